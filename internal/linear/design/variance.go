package design

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A Form adds to dst[j] a quadratic form gⱼᵀAgⱼ, for each column gⱼ of g.
type Form func(dst []float64, g kernel.Mat, scratch *kernel.Buffer)

// Forms sets dst, a value matrix, to the form of a vector g for each reading. g is the reading's row of Z, followed by
// its element of each of terms. Each of terms is a value matrix, or is empty for zero.
func (p *LeastSquares) Forms(ctx context.Context, dst kernel.Mat, terms []kernel.Mat, form Form) error {
	return p.FormsOf(ctx, dst, nil, terms, func(sums []float64, g kernel.Mat, _ []int, scratch *kernel.Buffer) {
		form(sums, g, scratch)
	})
}

// FormsOf is Forms for the listed readings, or all of them for nil. Its form is also given the reading of each column
// of g.
func (p *LeastSquares) FormsOf(
	ctx context.Context, dst kernel.Mat, list []int, terms []kernel.Mat,
	form func(dst []float64, g kernel.Mat, readings []int, scratch *kernel.Buffer),
) error {
	type scratch struct {
		rowScratch
		g, sums, form kernel.Buffer
	}
	r, width := p.columnRows(list), p.Columns.Width()
	return parallel.Run(ctx, p.Pool, r.tasks(), func(s *scratch, task int) error {
		return r.forEachBlock(ctx, &s.rowScratch, task, func(z kernel.Mat, readings []int) {
			// Make room for the columns that have decayed to zero, and for the further terms.
			g := z
			if z.Rows < width+len(terms) {
				g = s.g.Zeros(width+len(terms), z.Cols)
				g.RowRange(0, z.Rows).Copy(z)
			}
			for j, term := range terms {
				for n := 0; n < len(readings) && term.Rows > 0; n++ {
					g.Set(width+j, n, term.At(p.Sample.Cell(readings[n])))
				}
			}
			sums := s.sums.Zeros(1, z.Cols).Data
			form(sums, g, readings, &s.form)
			for n, i := range readings {
				dst.Data[i] = sums[n]
			}
		})
	}, nil)
}

// Variances sets dst, a value matrix of zeros, to the variance of an estimate's prediction at each reading, in units of
// the noise variance. terms holds the derivatives of the predictions by the coefficients after the columns, as in
// Forms.
func (p *LeastSquares) Variances(ctx context.Context, dst kernel.Mat, e *lsq.Estimate, terms []kernel.Mat) error {
	present := func(term kernel.Mat) bool { return term.Rows > 0 }
	decays := p.Columns.Evolve == nil && p.Columns.Relax == nil && p.Sample.Averages == nil && p.Columns.Width() > 0
	if !decays || slices.ContainsFunc(terms, present) {
		return p.Forms(ctx, dst, terms, e.Whitener().Variances)
	}

	// If the coefficients are independent, the variance is Σ var(αⱼ)·zⱼ²: a prediction from the squared modes.
	if e.Root.Width == 0 && e.Extra.Rows == 0 {
		squared := *p
		squared.Columns.Modes = p.Columns.Squared()
		return squared.Predict(ctx, dst, e.Variances()[:p.Columns.Width()])
	}
	if g, ok := newGridTransform(p.Sample, p.Columns.Functions(), p.Pool); ok && e.Root.IsDense() && g.paysByLines() {
		return g.variances(ctx, dst, e.Whitener().Matrix(), p.elapsed)
	}
	return p.Forms(ctx, dst, terms, e.Whitener().Variances)
}

// paysByLines reports whether variances is much faster than taking each reading's row separately.
func (g *gridTransform) paysByLines() bool {
	const gain = 4 // the least factor by which it must cut the work, and the fewest points on a line
	last := g.tables[len(g.tables)-1]
	return gain*last.Cols <= g.modes.Len() && last.Rows >= gain
}

// variances sets dst to ‖W·z‖² for the row z of each reading, where W is the whitener, errors×modes. A line is the
// readings of a frame that differ only along the last axis. On a line, each element of z is a constant times one of
// that axis's few functions. So W is first summed, with those constants, over the modes that share a function. For K
// modes, a reading then takes K multiplications for each function, in place of K²/2 in all.
func (g *gridTransform) variances(
	ctx context.Context, dst, whitener kernel.Mat, elapsed func(t float64) float64,
) error {
	const linesAtOnce = 24 // lines in one task: a whole number of register tiles
	last := len(g.tables) - 1
	along := g.tables[last].T().Clone() // functions×points

	// groups[b] lists the modes whose last factor is function b, and parts[b] holds their columns of W, as rows.
	groups, parts := make([][]int, along.Rows), make([]kernel.Mat, along.Rows)
	for j, function := range g.modes.Index[last] {
		groups[function] = append(groups[function], j)
	}
	columns := whitener.T().Clone()
	for b, group := range groups {
		parts[b] = columns.Gather(group)
	}
	type scratch struct{ factors, sums, white kernel.Buffer }
	lines, errors := len(dst.Data)/along.Cols, whitener.Rows
	return parallel.Run(ctx, g.pool, parallel.Blocks(lines, linesAtOnce), func(s *scratch, task int) error {
		first := task * linesAtOnce
		count := min(linesAtOnce, lines-first)

		// For each line and each function b, sum the columns of W over groups[b], times the modes' constants on that line.
		sums := s.sums.Zeros(count, along.Rows*errors)
		for b, group := range groups {
			factors := s.factors.Mat(count, len(group))
			for n := range count {
				g.lineFactors(factors.Row(n), first+n, group, elapsed)
			}
			kernel.Gemm(sums.ColRange(b*errors, (b+1)*errors), 1, factors, parts[b])
		}

		// W·z at each point of a line is those sums times the functions' values there. Add up its squares.
		for n := range count {
			summed := kernel.Wrap(sums.Row(n), along.Rows, errors).T()
			line := dst.Data[(first+n)*along.Cols:][:along.Cols]
			for lo := 0; lo < errors; lo += blockRows {
				white := s.white.Zeros(min(blockRows, errors-lo), along.Cols)
				kernel.Gemm(white, 1, summed.RowRange(lo, lo+white.Rows), along)
				kernel.AddSquares(line, white)
			}
		}
		return nil
	}, nil)
}

// lineFactors sets dst[n] to the part of modes[n] that is constant on a line: its decay, times its factors along all
// axes but the last. Lines are numbered through all the frames.
func (g *gridTransform) lineFactors(dst []float64, line int, modes []int, elapsed func(t float64) float64) {
	for n := range dst {
		dst[n] = 1
	}
	for a := len(g.tables) - 2; a >= 0; a-- {
		values := g.tables[a].Row(line % g.tables[a].Rows)
		for n, j := range modes {
			dst[n] *= values[g.modes.Index[a][j]]
		}
		line /= g.tables[a].Rows
	}
	for n, j := range modes {
		if exponent := g.modes.Rates[j] * elapsed(g.T[line]); exponent > kernel.Extinct {
			dst[n] = 0
		} else {
			dst[n] *= math.Exp(-exponent)
		}
	}
}
