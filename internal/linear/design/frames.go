package design

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// chunkNumbers bounds the elements of a columns×frames matrix, to 32 MiB. A longer record is taken in chunks of frames.
const chunkNumbers = 1 << 22

// framesPerChunk returns the most frames for which a columns×frames matrix stays within chunkNumbers.
func (p *LeastSquares) framesPerChunk() int { return max(1, chunkNumbers/max(p.Columns.Width(), 1)) }

// decay returns the factor in time of each column, such as e^(−λt), in the frames [f0, f1). It is columns×frames, and
// is stored in buf. If keep is not nil, the factors are zero in each frame that it marks false.
func (p *LeastSquares) decay(buf *kernel.Buffer, f0, f1 int, keep []bool) kernel.Mat {
	k := p.Columns.Width()
	scratch := buf.Mat(k+2, f1-f0)
	decay := scratch.RowRange(0, k)
	t := scratch.Row(k)
	start := scratch.Row(k + 1)
	for f := range t {
		t[f] = max(p.elapsed(p.Sample.T[f0+f]), 0)
		start[f] = 1
		if keep != nil && !keep[f0+f] {
			start[f] = 0
		}
	}
	if p.Columns.Relax != nil {
		p.relax(decay, start, t)
	} else {
		p.exponentials(decay, start, t)
	}
	if p.columnFilter != nil { // whitenedFrames has checked that all the frames are in one chunk
		decay.Copy(p.columnFilter.whitenFrames(decay.T()).T().Clone())
	}
	return decay
}

// exponentials sets decay[j, f] to start[f]·e^(−λⱼ·t[f]), where λⱼ is the rate of column j.
func (p *LeastSquares) exponentials(decay kernel.Mat, start, t []float64) {
	for j := range decay.Rows {
		rate := p.Columns.Rate(j)
		if j > 0 && rate == p.Columns.Rate(j-1) {
			copy(decay.Row(j), decay.Row(j-1))
		} else {
			kernel.Decay(decay.Row(j), start, rate, t)
		}
	}
}

// relax sets decay[j, f] to start[f] times the factor that Relax gives column j at the time t[f]. A static column has
// the factor 1.
func (p *LeastSquares) relax(decay kernel.Mat, start, t []float64) {
	factors := make([]float64, p.Columns.Len())
	for f, elapsed := range t {
		p.Columns.Relax(factors, elapsed)
		for j, mode := range p.Columns.Mode {
			if p.Columns.Static[j] {
				decay.Set(j, f, start[f])
			} else {
				decay.Set(j, f, start[f]*factors[mode])
			}
		}
	}
}

// amplitudes returns the amplitude of each mode in each frame, modes×frames: the sum of coef[j]·decay[j, f] over the
// mode's columns j.
func (p *LeastSquares) amplitudes(decay kernel.Mat, coef []float64) kernel.Mat {
	a := kernel.New(p.Columns.Len(), decay.Cols)
	for j, mode := range p.Columns.Mode {
		kernel.Axpy(a.Row(mode), coef[j], decay.Row(j))
	}
	return a
}

// project returns the projection of the chunk of frames that starts at f0, with any centre coef taken from U. It also
// returns weights, with a row for each column, by which addCross sums the projection over time. They are decay itself,
// unless that has low rank, and only a few combinations of the frames were projected. The projection of the first chunk
// includes the spatial Gram matrix.
func (p *LeastSquares) project(
	ctx context.Context, f0 int, decay kernel.Mat, coef []float64,
) (*Projection, kernel.Mat, error) {
	f1, wantGram := f0+decay.Cols, gramRequest(f0 == 0)
	if p.Projection != nil && coef == nil {
		part := p.Projection.part(f0, f1)
		if wantGram && part.gram == nil { // SurveyAndProject made the projection before the gaps were known
			gram, err := spatialGram(ctx, p.Pool, p.Sample, p.Columns.Modes)
			part.gram = gram
			return part, decay, err
		}
		return part, decay, nil
	}
	space := newTransform(p.Sample, p.Columns.Modes, p.Pool)
	var c centre
	if coef != nil {
		c = centre{amplitudes: p.amplitudes(decay, coef), beta: coef[p.Columns.Width():]}
	} else if s, ok := space.(denseTransform); ok && s.Places() >= taskPlaces && !s.weighted() {
		if factors, ok := s.factorDecay(decay); ok {
			projection, err := s.analyseCombinations(ctx, f0, factors.basis, wantGram)
			return projection, factors.weights, err
		}
	}
	projection, err := space.analyse(ctx, f0, f1, c, wantGram)
	return projection, decay, err
}

// frameStats computes the statistics of frames whose modes keep their shapes. With Ψ the modes at the places
// (places×columns), E their factors in time (frames×columns), and ∘ the elementwise product,
//
//	ZᵀZ = (ΨᵀΨ) ∘ (EᵀE),   ZᵀU = diag(Ψᵀ Uᵀ E).
//
// The first identity holds over the rectangle, and is then corrected for the holes and the extras.
func (p *LeastSquares) frameStats(ctx context.Context, centre []float64) (*lsq.Stats, error) {
	var (
		stats   *lsq.Stats
		spatial *lsq.Band
		buf     kernel.Buffer
	)
	defer buf.Recycle()

	// Sum the cross products, and EᵀE over the frames of the rectangle, a chunk of frames at a time.
	frames, chunk := len(p.Sample.T), p.framesPerChunk()
	for f0 := 0; f0 < frames; f0 += chunk {
		f1 := min(f0+chunk, frames)
		decay := p.decay(&buf, f0, f1, nil)
		projection, weights, err := p.project(ctx, f0, decay, centre)
		if err != nil {
			return nil, err
		}
		if f0 == 0 {
			spatial = projection.gram
			if stats, err = p.newStats(spatial); err != nil {
				return nil, err
			}
		}
		p.addCross(stats, projection, weights)
		if p.Sample.gaps.frame != nil {
			decay = p.decay(&buf, f0, f1, p.Sample.gaps.frame)
		}
		if err := p.addTemporal(ctx, stats.Gram, decay); err != nil {
			return nil, err
		}
	}
	p.multiplySpatial(stats.Gram, spatial)
	null := p.nullColumns(spatial)
	if p.Projection == nil {
		spatial.Recycle()
	}

	// If the correction for the gaps loses too many digits, start again row by row.
	exact, err := p.correctForGaps(ctx, stats.Gram, null)
	if err != nil {
		return nil, err
	}
	if !exact {
		return p.rowStats(ctx, centre)
	}
	return stats, nil
}

// newStats returns zero statistics with the structure that the Gram matrix will have.
func (p *LeastSquares) newStats(spatial *lsq.Band) (*lsq.Stats, error) {
	k, m := p.Columns.Width(), len(p.Sample.Values)
	switch {
	case spatial.IsDense() || p.Sample.gaps.irregular():
		if err := checkDense(k); err != nil {
			return nil, err
		}
		return lsq.NewStats(k, k, m), nil
	case p.Columns.Plain():
		return lsq.NewStats(k, 0, m), nil
	}
	return lsq.NewStats(k, 1, m), nil // the modes are orthogonal, so only the two columns of one mode overlap
}

// addCross adds a chunk of frames to VᵀV and VᵀZ, for the values V. The weights are the ones that project returned.
func (p *LeastSquares) addCross(stats *lsq.Stats, projection *Projection, weights kernel.Mat) {
	stats.Values.Add(projection.values)
	for v, amplitudes := range projection.amplitudes {
		for j, mode := range p.Columns.Mode {
			stats.Cross.Row(v)[j] += kernel.Dot(weights.Row(j), amplitudes.Row(mode))
		}
	}
}

// addTemporal adds decay·decayᵀ within the band of gram.
func (p *LeastSquares) addTemporal(ctx context.Context, gram *lsq.Band, decay kernel.Mat) error {
	if !gram.IsDense() {
		for i := range gram.N {
			first, row := gram.Row(i)
			for j := range row {
				row[j] += kernel.Dot(decay.Row(i), decay.Row(first+j))
			}
		}
		return ctx.Err()
	}
	const step = 192 // rows of gram in one task: a whole number of register tiles
	g := gram.Mat()
	return parallel.Each(ctx, p.Pool.Quiet(), parallel.Blocks(g.Rows, step), func(task int) error {
		i0, i1 := task*step, min((task+1)*step, g.Rows)
		kernel.Gemm(g.Slice(i0, i1, 0, i0), 1, decay.RowRange(i0, i1), decay.RowRange(0, i0).T())
		kernel.Gram(g.Slice(i0, i1, i0, i1), 1, decay.RowRange(i0, i1))
		return nil
	})
}

// multiplySpatial multiplies element (i, j) of gram by the element of spatial for the modes of columns i and j.
func (p *LeastSquares) multiplySpatial(gram, spatial *lsq.Band) {
	for i, mode := range p.Columns.Mode {
		first, row := gram.Row(i)
		if p.Columns.Plain() && spatial.IsDense() && first == 0 {
			kernel.Mul(row, row, spatial.Mat().Row(i))
			continue
		}
		for j := range row {
			row[j] *= spatial.At(mode, p.Columns.Mode[first+j])
		}
	}
}

// nullColumns lists the columns whose mode is zero, to rounding error, at every place of the rectangle.
func (p *LeastSquares) nullColumns(spatial *lsq.Band) []int {
	null := negligibleColumns(spatial)
	return indices.Where(p.Columns.Width(), func(j int) bool {
		_, found := slices.BinarySearch(null, p.Columns.Mode[j])
		return found
	})
}

// negligibleColumns lists, ascending, the columns of a Gram matrix whose length is rounding error beside the longest.
func negligibleColumns(gram *lsq.Band) []int {
	const rounding = 1e-22 // as a share of the largest sum of squares; a mode is evaluated to about 1e-13
	largest := 0.0
	for j := range gram.N {
		largest = max(largest, *gram.Diag(j))
	}
	return indices.Where(gram.N, func(j int) bool { return *gram.Diag(j) < rounding*largest })
}

// clearColumn zeroes row and column j of a dense Gram matrix, for a column that is only rounding error. That error
// differs from one sum to the next, and once the column is scaled to unit length, it would leave the statistics
// indefinite.
func clearColumn(gram *lsq.Band, j int) {
	for i := range gram.N {
		gram.Mat().Set(max(i, j), min(i, j), 0)
	}
}

// correctForGaps turns the Gram matrix of the rectangle into the Gram matrix of the readings: it subtracts the rows of
// the holes, and adds the rows of the extras. null is what nullColumns returned. It reports false if the subtraction
// cancelled too many digits of a column.
func (p *LeastSquares) correctForGaps(ctx context.Context, gram *lsq.Band, null []int) (exact bool, err error) {
	const leastLeft = 1. / 64 // the least ratio of a diagonal element to what was subtracted: under two digits lost
	gaps := p.Sample.gaps
	var holes kernel.Mat
	if gaps.holes != nil {
		if holes, err = p.weightedRows(gaps.holes).gram(ctx); err != nil {
			return false, err
		}
		gram.Add(-1, lsq.AsBand(holes))
		for _, j := range null {
			holes.Set(j, j, 0)
			clearColumn(gram, j)
		}
	}
	if gaps.extras != nil {
		extras, err := p.weightedRows(gaps.extras).gram(ctx)
		if err != nil {
			return false, err
		}
		gram.Add(1, lsq.AsBand(extras))
		for _, j := range negligibleColumns(gram) {
			if slices.Contains(null, j) {
				clearColumn(gram, j)
			}
		}
	}
	for j := range holes.Rows {
		if *gram.Diag(j) < leastLeft*holes.At(j, j) {
			return false, nil
		}
	}
	return true, nil
}

// predictFrames is Predict for frames whose modes keep their shapes. It synthesizes each frame from its amplitudes.
func (p *LeastSquares) predictFrames(ctx context.Context, dst kernel.Mat, coef []float64) error {
	var buf kernel.Buffer
	space := newTransform(p.Sample, p.Columns.Modes, p.Pool)
	for f0 := 0; f0 < dst.Rows; f0 += p.framesPerChunk() {
		f1 := min(f0+p.framesPerChunk(), dst.Rows)
		amplitudes := p.amplitudes(p.decay(&buf, f0, f1, nil), coef)
		if err := space.synthesize(ctx, dst.RowRange(f0, f1), amplitudes); err != nil {
			return err
		}
	}
	return nil
}

// frameProblem returns the problem of frame f alone. Modes that have Evolve set are frozen as they are at that time.
func (p *LeastSquares) frameProblem(f int) (*LeastSquares, error) {
	frame := &LeastSquares{Sample: p.Sample.frames(f, f+1), Pool: parallel.Serial}
	if p.Columns.Evolve == nil {
		frame.Columns, frame.Origin, frame.Scale = p.Columns, p.Origin, p.Scale
		return frame, nil
	}
	modes, err := p.Columns.Snapshot(max(p.elapsed(p.Sample.T[f]), 0))
	if err != nil {
		return nil, err
	}
	frame.Columns = modal.NewColumns(modes, nil)
	return frame, nil
}

// snapshotStats computes the statistics of each frame separately, and sums them. It is for modes that change shape, and
// for weights that differ from frame to frame.
func (p *LeastSquares) snapshotStats(ctx context.Context, centre []float64) (*lsq.Stats, error) {
	incomplete := p.Sample.gaps.incomplete
	work := func(stats **lsq.Stats, f int) error {
		frame, err := p.frameProblem(f)
		if err != nil {
			return err
		}
		if incomplete != nil && incomplete[f] {
			if err := frame.Sample.Survey(ctx, parallel.Serial); err != nil {
				return err
			}
		}
		*stats, err = frame.frameStats(ctx, centre)
		return err
	}
	total := lsq.NewStats(p.Columns.Width(), 0, len(p.Sample.Values))
	err := parallel.Run(ctx, p.Pool, len(p.Sample.T), work, func(stats **lsq.Stats, _ int) { total.Add(*stats) })
	return total, err
}

// predictSnapshots is Predict for frames whose modes change shape. It predicts each frame separately.
func (p *LeastSquares) predictSnapshots(ctx context.Context, dst kernel.Mat, coef []float64) error {
	return parallel.Each(ctx, p.Pool, dst.Rows, func(f int) error {
		frame, err := p.frameProblem(f)
		if err != nil {
			return err
		}
		return frame.predictFrames(ctx, dst.RowRange(f, f+1), coef)
	})
}
