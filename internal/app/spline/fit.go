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

// Regression is a penalised regression: a Space, and the sufficient statistics of the readings u.
type Regression struct {
	*Space
	gram  kernel.Mat // ZᵀZ
	cross []float64  // Zᵀu
	sum   float64    // uᵀu
	n     float64    // the number of readings
}

// addRow adds the reading u at time t and place x to the statistics, if sign is 1. With sign −1 and u = 0, it takes
// that row of Z out of the Gram matrix and the count.
func (p *Regression) addRow(sign, t float64, x []float64, u float64) {
	index, values := p.designRow(t, x)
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
func (s *Space) Points(data pestr.Points) *Regression {
	p := &Regression{Space: s, gram: kernel.New(s.size, s.size), cross: make([]float64, s.size)}
	for i, u := range data.U {
		p.addRow(1, data.T[i], mat.Row(nil, i, data.X), u)
	}
	return p
}

// Grid returns the problem for a grid, whose Gram matrix is a Kronecker product
// less the rows of any missing readings.
func (s *Space) Grid(data pestr.Grid) *Regression {
	factors := s.basisMatrices(data.T, data.Axes)
	p := &Regression{Space: s, gram: kronecker(factors, factors), cross: make([]float64, s.size),
		n: float64(len(data.U))}
	u := slices.Clone(data.U)
	x := make([]float64, len(data.Axes))
	for i, v := range u {
		if math.IsNaN(v) {
			// The index of the missing reading gives its place, and what remains is its frame.
			frame := i
			for a, axis := range slices.Backward(data.Axes) {
				x[a], frame = axis[frame%len(axis)], frame/len(axis)
			}
			p.addRow(-1, data.T[frame], x, 0)
			u[i] = 0
		}
	}
	for a := range factors {
		factors[a] = factors[a].T()
	}
	p.cross, p.sum = kroneckerApply(u, factors), kernel.Dot(u, u)
	return p
}

// Fit is the solution for one pair of weights.
type Fit struct {
	Coef []float64 // c, the coefficient of each spline

	// Weights holds the relative weights w of the equation's penalty and the boundary's: λᵢ = wᵢ·tr(ZᵀZ)/tr(Pᵢ).
	Weights [2]float64

	RSS float64 // the residual sum of squares
	DOF float64 // the effective degrees of freedom: the trace of the hat matrix
	GCV float64 // n·RSS/(n − DOF)²

	// Interior reports that the loss had stopped falling at the edges of Tune's grid of weights.
	Interior bool
}

var errSingular = errors.New("the readings and the penalties do not determine the splines")

// Solve returns the fit with the given weights, and its DOF and GCV.
func (p *Regression) Solve(ctx context.Context, weights [2]float64) (*Fit, error) {
	f, factor, err := p.solve(ctx, weights)
	if err != nil {
		return nil, err
	}
	return f, p.crossValidate(ctx, f, factor)
}

// solve solves the normal equations Ac = Zᵀu, where A = ZᵀZ + λ₀P₀ + λ₁P₁. It returns the fit without its DOF and GCV,
// and the Cholesky factor of A.
func (p *Regression) solve(ctx context.Context, weights [2]float64) (*Fit, *lsq.Band, error) {
	trace := func(m kernel.Mat) float64 { return mat.Trace(m.Dense()) }
	a := kernel.Wrap(slices.Clone(p.gram.Data), p.size, p.size)
	kernel.Axpy(a.Data, weights[1]*trace(p.gram)/trace(p.boundary), p.boundary.Data)
	factor, err := eigen.Shifted(ctx, a, p.equation, weights[0]*trace(p.gram)/trace(p.equation), 0)
	if factor == nil {
		return nil, nil, errors.Join(err, errSingular)
	}
	f := &Fit{Coef: slices.Clone(p.cross), Weights: weights}
	factor.Solve(f.Coef)
	// RSS = uᵀu − 2cᵀZᵀu + cᵀZᵀZc, which rounding can make negative.
	f.RSS = p.sum - 2*kernel.Dot(f.Coef, p.cross)
	for i, c := range f.Coef {
		f.RSS += c * kernel.Dot(f.Coef, p.gram.Row(i))
	}
	f.RSS = max(f.RSS, 0)
	return f, factor, nil
}

// crossValidate sets the fit's DOF = tr(A⁻¹ZᵀZ) and its GCV, given the Cholesky factor of A. That costs twice what the
// fit did.
func (p *Regression) crossValidate(ctx context.Context, f *Fit, factor *lsq.Band) error {
	inverse, err := factor.Inverse(ctx, nil)
	if err != nil {
		return err
	}
	// A⁻¹ is stored as its lower triangle, so the terms off the diagonal count twice.
	covariance := inverse.Square(lsq.LTL)
	for i := range f.Coef {
		_, row := covariance.Row(i)
		f.DOF += 2*kernel.Dot(row, p.gram.Row(i)) - row[i]*p.gram.At(i, i)
	}
	f.GCV = p.n * f.RSS / ((p.n - f.DOF) * (p.n - f.DOF))
	return nil
}
