package design

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
)

// lowRank is a matrix in the form weights·basis, where basis has only a few rows.
type lowRank struct{ weights, basis kernel.Mat }

// factorLowRank factors a by Gram–Schmidt on its rows, with pivoting, until each row is reproduced to rounding error.
// It reports false if that takes more than maxRank rows of basis, or if a is zero.
func factorLowRank(a kernel.Mat, maxRank int) (lowRank, bool) {
	const tolerance = 4e-15 // relative to a row's length: a few rounding errors of an exponential
	rest := kernel.Reuse(a.Rows, a.Cols)
	defer kernel.Recycle(rest.Data)
	rest.Copy(a)
	weights, basis := kernel.New(a.Rows, maxRank), kernel.New(maxRank, a.Cols)
	norm2 := make([]float64, a.Rows)
	for j := range norm2 {
		norm2[j] = kernel.Dot(a.Row(j), a.Row(j))
	}
	remaining := slices.Clone(norm2) // the squared length of each row of rest
	for rank := 0; ; rank++ {
		// The pivot is the row whose residual is largest, relative to its original length.
		pivot, share := -1, tolerance*tolerance
		for j, residual2 := range remaining {
			if residual2 > share*norm2[j] {
				pivot, share = j, residual2/norm2[j]
			}
		}
		if pivot < 0 {
			return lowRank{weights.ColRange(0, rank), basis.RowRange(0, rank)}, rank > 0
		}
		if rank == maxRank {
			return lowRank{}, false
		}

		// The pivot's residual, at unit length, is the next row of the basis. Project it out of the rows that are not yet
		// done.
		q := basis.Row(rank)
		kernel.Axpy(q, 1/math.Sqrt(share*norm2[pivot]), rest.Row(pivot))
		for j, residual2 := range remaining {
			if row := rest.Row(j); residual2 > tolerance*tolerance*norm2[j] {
				weights.Set(j, rank, kernel.Dot(q, row))
				kernel.Axpy(row, -weights.At(j, rank), q)
				remaining[j] = kernel.Dot(row, row)
			}
		}
	}
}

// factorDecay returns decay, columns×frames, in low-rank form, or false if that would save too little work. Decaying
// exponentials are nearly dependent, so a few dozen combinations of the frames determine ZᵀU, and only those
// combinations need to be projected on the modes.
func (s denseTransform) factorDecay(decay kernel.Mat) (lowRank, bool) {
	const (
		maxRank       = 64  // a higher rank means that the factors in time are not nearly dependent
		placesPerRank = 128 // places for each unit of rank, so that factoring costs little beside projecting
	)
	// At this rank, combining and projecting take half the work of projecting alone.
	k, frames := s.modes.Len(), decay.Cols
	halfTheWork := k * frames / (k + frames) / 2
	return factorLowRank(decay, min(halfTheWork, s.Places()/placesPerRank, maxRank))
}

// analyseCombinations is analyse for linear combinations of the frames from f0 on. Each row of mix gives one
// combination, which takes the place of a frame in the result. VᵀV is still summed over the frames themselves.
func (s denseTransform) analyseCombinations(
	ctx context.Context, f0 int, mix kernel.Mat, wantGram gramRequest,
) (*Projection, error) {
	const step = 32 // frames at a time, so that the sum of squares leaves them in cache
	places := s.Places()
	combined := &Sample{Sites: s.Sites, Axes: s.Axes, Names: s.Names, Outside: s.Outside}
	combined.gaps.place = s.gaps.place
	for range s.Values {
		values := kernel.Reuse(mix.Rows, places)
		defer kernel.Recycle(values.Data)
		combined.Values = append(combined.Values, values)
	}

	// Form mix·frames for each value, and VᵀV in the same pass.
	sums := kernel.New(len(s.Values), len(s.Values))
	work := func(w *denseScratch, task int) error {
		i0, i1 := task*taskPlaces, min((task+1)*taskPlaces, places)
		w.sums = kernel.New(sums.Rows, sums.Cols)
		for lo := 0; lo < mix.Cols; lo += step {
			hi := min(lo+step, mix.Cols)
			for v, values := range w.load(s.Sample, tile{f0 + lo, f0 + hi, i0, i1}, centre{}, nil, w.sums) {
				kernel.Gemm(combined.Values[v].ColRange(i0, i1), 1, mix.ColRange(lo, hi), values)
			}
		}
		return nil
	}
	merge := func(w *denseScratch, _ int) { sums.Add(w.sums) }
	if err := parallel.Run(ctx, s.pool, parallel.Blocks(places, taskPlaces), work, merge); err != nil {
		return nil, err
	}
	projection, err := denseTransform{combined, s.modes, s.pool}.analyse(ctx, 0, mix.Rows, centre{}, wantGram)
	if err != nil {
		return nil, err
	}
	projection.values = sums
	return projection, nil
}
