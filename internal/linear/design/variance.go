package design

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A Form adds to dst a quadratic form of each column of g.
type Form func(dst []float64, g kernel.Mat, scratch *kernel.Buffer)

// Forms sets dst, in the shape of the values, to a form of the row of each reading. A row is the columns, and then
// further terms, each in that shape or empty for zero.
func (p *Problem) Forms(ctx context.Context, dst kernel.Mat, terms []kernel.Mat, form Form) error {
	return p.FormsOf(ctx, dst, nil, terms, func(sums []float64, g kernel.Mat, _ []int, scratch *kernel.Buffer) {
		form(sums, g, scratch)
	})
}

// FormsOf is Forms for the listed readings, or all for nil. Its form is also told the reading of each column.
func (p *Problem) FormsOf(
	ctx context.Context, dst kernel.Mat, list []int, terms []kernel.Mat,
	form func(dst []float64, g kernel.Mat, readings []int, scratch *kernel.Buffer),
) error {
	type scratch struct {
		block
		g, sums, form kernel.Buffer
	}
	r, width := p.bareRows(list), p.Columns.Width()
	return parallel.Run(ctx, p.Pool, r.tasks(), func(s *scratch, task int) error {
		return r.walk(ctx, &s.block, task, func(z kernel.Mat, readings []int) {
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

// Variances sets dst, a zero matrix, to that of the prediction of each reading from an estimate.
// The terms are the gradients by its coefficients after the columns, as in Forms.
func (p *Problem) Variances(ctx context.Context, dst kernel.Mat, e *lsq.Estimate, terms []kernel.Mat) error {
	present := func(term kernel.Mat) bool { return term.Rows > 0 }
	decays := p.Columns.Evolve == nil && p.Columns.Relax == nil && p.Sample.Averages == nil && p.Columns.Width() > 0
	if !decays || slices.ContainsFunc(terms, present) {
		return p.Forms(ctx, dst, terms, e.Whitener().Variances)
	}
	if e.Root.Width == 0 && e.Extra.Rows == 0 { // independent errors: a field of the squared modes
		squared := *p
		squared.Columns.Modes = p.Columns.Squared()
		return squared.Predict(ctx, dst, e.Variances()[:p.Columns.Width()])
	}
	if g, ok := newGrid(p.Sample, p.Columns.Functions(), p.Pool); ok && e.Root.IsDense() && g.sharesLines() {
		return g.variances(ctx, dst, e.Whitener().Matrix(), p.elapsed)
	}
	return p.Forms(ctx, dst, terms, e.Whitener().Variances)
}

// sharesLines reports whether it pays to sum over the other axes first, along each line of the last.
func (g *grid) sharesLines() bool {
	const gain = 4
	last := g.tables[len(g.tables)-1]
	return gain*last.Cols <= g.modes.Len() && last.Rows >= gain
}

// variances sets dst to ‖W·z‖² for the row z of each reading. Along a line of the last axis, z is
// fixed factors times that axis's few functions. So W is first summed over the modes that share
// one of those, and a reading then takes K multiplications for each function, in place of K²/2.
func (g *grid) variances(ctx context.Context, dst, whitener kernel.Mat, elapsed func(t float64) float64) error {
	const linesAtOnce = 24 // a register tile
	last := len(g.tables) - 1
	along := g.tables[last].T().Clone() // functions×points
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
		sums := s.sums.Zeros(count, along.Rows*errors)
		for b, group := range groups {
			factors := s.factors.Mat(count, len(group))
			for n := range count {
				g.lineFactors(factors.Row(n), first+n, group, elapsed)
			}
			kernel.Gemm(sums.ColRange(b*errors, (b+1)*errors), 1, factors, parts[b])
		}
		for n := range count {
			summed, line := kernel.Wrap(sums.Row(n), along.Rows, errors).T(), dst.Data[(first+n)*along.Cols:][:along.Cols]
			for lo := 0; lo < errors; lo += blockRows {
				white := s.white.Zeros(min(blockRows, errors-lo), along.Cols)
				kernel.Gemm(white, 1, summed.RowRange(lo, lo+white.Rows), along)
				kernel.AddSquares(line, white)
			}
		}
		return nil
	}, nil)
}

// lineFactors sets dst to some modes on a line, counted through all the frames, without their last factor.
func (g *grid) lineFactors(dst []float64, line int, modes []int, elapsed func(t float64) float64) {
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
