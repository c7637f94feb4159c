package spline

import (
	"context"
	"errors"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/num/eigen"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Problem is a Space and the sufficient statistics of some readings.
type Problem struct {
	*Space
	gram   kernel.Mat
	cross  []float64
	sum, n float64
}

func (p *Problem) addRow(sign, t float64, x []float64, u float64) {
	index, values := p.row(t, x)
	for n, i := range index {
		p.cross[i] += values[n] * u
		row, gain := p.gram.Row(i), sign*values[n]
		for m, j := range index {
			row[j] += gain * values[m]
		}
	}
	p.sum, p.n = p.sum+u*u, p.n+sign
}

// Points returns the problem for scattered readings, without weights or gaps.
func (s *Space) Points(data pestr.Points) *Problem {
	p := &Problem{Space: s, gram: kernel.New(s.size, s.size), cross: make([]float64, s.size)}
	for i, u := range data.U {
		p.addRow(1, data.T[i], mat.Row(nil, i, data.X), u)
	}
	return p
}

// Grid returns the problem for a grid, whose Gram matrix is a Kronecker product
// less the rows of any missing readings.
func (s *Space) Grid(data pestr.Grid) *Problem {
	tables := s.tables(data.T, data.Axes)
	p := &Problem{Space: s, gram: kronecker(tables, tables), cross: make([]float64, s.size), n: float64(len(data.U))}
	u := slices.Clone(data.U)
	x := make([]float64, len(data.Axes))
	for i, v := range u {
		if math.IsNaN(v) {
			frame := i
			for a, axis := range slices.Backward(data.Axes) {
				x[a], frame = axis[frame%len(axis)], frame/len(axis)
			}
			p.addRow(-1, data.T[frame], x, 0)
			u[i] = 0
		}
	}
	for a := range tables {
		tables[a] = tables[a].T()
	}
	p.cross, p.sum = transform(u, tables), kernel.Dot(u, u)
	return p
}

// Fit is the solution for one pair of weights.
type Fit struct {
	Coef []float64

	// The weights of the equation's penalty and the boundary's. At 1, a penalty
	// has the same trace as the Gram matrix.
	Weights [2]float64

	RSS, DOF, GCV float64 // DOF is the trace of the hat matrix

	// Interior reports that Tune found no better weights beyond its grid.
	Interior bool
}

var errSingular = errors.New("the readings and the penalties do not determine the splines")

// Solve fits with the given weights. DOF and GCV are set only if asked for.
func (p *Problem) Solve(ctx context.Context, weights [2]float64, gcv bool) (*Fit, error) {
	f, factor, err := p.solve(ctx, weights)
	if err != nil || !gcv {
		return f, err
	}
	return f, p.validate(ctx, f, factor)
}

// solve returns the fit without its DOF and GCV, and the factor of its equations.
func (p *Problem) solve(ctx context.Context, weights [2]float64) (*Fit, *lsq.Band, error) {
	trace := func(m kernel.Mat) float64 { return mat.Trace(m.Dense()) }
	a := kernel.Wrap(slices.Clone(p.gram.Data), p.size, p.size)
	kernel.Axpy(a.Data, weights[1]*trace(p.gram)/trace(p.boundary), p.boundary.Data)
	factor, err := eigen.Shifted(ctx, a, p.equation, weights[0]*trace(p.gram)/trace(p.equation), 0)
	if factor == nil {
		return nil, nil, errors.Join(err, errSingular)
	}
	f := &Fit{Coef: slices.Clone(p.cross), Weights: weights}
	factor.Solve(f.Coef)
	f.RSS = p.sum - 2*kernel.Dot(f.Coef, p.cross)
	for i, c := range f.Coef {
		f.RSS += c * kernel.Dot(f.Coef, p.gram.Row(i))
	}
	f.RSS = max(f.RSS, 0)
	return f, factor, nil
}

// validate sets DOF, the trace of the hat matrix, and GCV. That costs twice what the fit did.
func (p *Problem) validate(ctx context.Context, f *Fit, factor *lsq.Band) error {
	inverse, err := factor.Inverse(ctx, nil)
	if err != nil {
		return err
	}
	covariance := inverse.Square(true)
	for i := range f.Coef {
		_, row := covariance.Row(i)
		f.DOF += 2*kernel.Dot(row, p.gram.Row(i)) - row[i]*p.gram.At(i, i)
	}
	f.GCV = p.n * f.RSS / ((p.n - f.DOF) * (p.n - f.DOF))
	return nil
}
