package rbf

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/fault"
	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/num/eigen"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A potential is log 𝓜, whose gradient is D⁻¹V/2, as a combination of trial functions. A nil potential is zero.
type potential struct {
	*space
	coef kernel.Mat // one column; its first element multiplies the constant
}

// maxPeclet bounds the Péclet number, the range of 2 log 𝓜. It is lower than for operators in closed form, because 𝓜
// magnifies the discretization error of the modes as well as their rounding.
const maxPeclet = 20

// at returns log 𝓜 at the points. t is scratch space.
func (p *potential) at(t *table, points []r2.Vec) []float64 {
	values := kernel.New(1, len(points))
	if p != nil {
		p.eval(t, values, p.coef, points)
	}
	return values.Data
}

// findPotential returns log 𝓜, with its least sampled value 0, or nil if there is no drift. It returns an error if the
// drift has no potential, or is too strong.
func (p *Operator) findPotential(ctx context.Context, o *summary) (*potential, error) {
	const smooth = 1e-4 // a relative misfit that the fit of any smooth potential gets below
	if o.drift == 0 {
		return nil, nil
	}
	best, misfit, err := p.refinePotential(ctx, o)
	if err != nil {
		return nil, err
	}
	if misfit > max(smooth, p.Tolerance) {
		return nil, fault.New(fault.ErrOperator,
			"the drift has no smooth potential: D⁻¹v has curl, or circles a hole. Such an operator has complex modes; "+
				"use a drift v = D∇V, or AdvectionDiffusion with a periodic axis")
	}
	values := best.at(new(table), o.nodes)
	if peclet := 2 * (slices.Max(values) - slices.Min(values)); peclet > maxPeclet {
		return nil, fault.New(fault.ErrOperator,
			"the Péclet number across the region is %.3g, and above %d the modes cancel beyond their precision; "+
				"shrink the region, or use AdvectionDiffusion on a box", peclet, maxPeclet)
	}
	best.coef.Data[0] -= slices.Min(values)
	return best, nil
}

// refinePotential fits log 𝓜 on finer and finer lattices, for as long as each halves the misfit. It returns the last
// fit and its misfit, which stays large if the drift has no potential.
func (p *Operator) refinePotential(ctx context.Context, o *summary) (best *potential, misfit float64, err error) {
	const (
		coarsest = 0.12 // the first spacing, which gives about a hundred functions
		finest   = 0.02 // the bound on the spacing, which gives a few thousand
		step     = 1.6  // the ratio of successive spacings
		points   = 8    // Gauss points in each direction of a triangle
		exact    = 1e-7 // the misfit at which to stop: the error of the differences that measure it
	)
	misfit = math.Inf(1)
	for spacing := coarsest; spacing > finest && misfit > exact; spacing /= step {
		d, err := (&plan{Operator: p, spacing: spacing}).discretize(ctx, 1, points)
		if d == nil || err != nil {
			return best, misfit, err
		}
		if best, err = d.fitPotential(ctx); err != nil {
			return nil, 0, err
		}
		previous := misfit
		misfit = best.misfit(o)
		if misfit > previous/2 {
			break
		}
	}
	return best, misfit, nil
}

// misfit returns the root mean square of ∇ log 𝓜 − D⁻¹V/2 over the sample points. It is relative to the largest
// |D⁻¹V/2|, if that is above 1.
func (p *potential) misfit(o *summary) float64 {
	const h = 1e-5 // the step of the central differences
	var t table
	sum := 0.0
	for i, x := range o.nodes {
		v := p.at(&t, []r2.Vec{
			{X: x.X + h, Y: x.Y}, {X: x.X - h, Y: x.Y}, {X: x.X, Y: x.Y + h}, {X: x.X, Y: x.Y - h},
		})
		gradient := r2.Vec{X: (v[0] - v[1]) / (2 * h), Y: (v[2] - v[3]) / (2 * h)}
		sum += r2.Norm2(r2.Sub(gradient, o.values[i].LogGainSlope()))
	}
	return math.Sqrt(sum/float64(len(o.nodes))) / max(o.drift, 1)
}

// fitPotential finds f = log 𝓜 by least squares on its gradient. The normal equations are the weak form
//
//	∫ ∇f·∇ψ = ∫ (D⁻¹V/2)·∇ψ   for every trial function ψ.
func (d *discretization) fitPotential(ctx context.Context) (*potential, error) {
	// The constant function has no gradient. Putting D⁻¹V/2 in its place makes column 0 the right-hand side.
	m, err := d.assemble(ctx, 1, func(w *worker, cell *geo.Cell) error {
		for q, x := range cell.Nodes {
			c, err := d.plan.Coefficients(x)
			if err != nil {
				return err
			}
			slope := c.LogGainSlope()
			w.dx.Row(0)[q], w.dy.Row(0)[q] = slope.X, slope.Y
		}
		w.addProduct(0, w.dx, w.dx, cell.Weights)
		w.addProduct(0, w.dy, w.dy, cell.Weights)
		return nil
	})
	if err != nil {
		return nil, err
	}
	n := d.size()
	gram, coef := m[0].Slice(1, n, 1, n), m[0].ColRange(0, 1).Clone()

	// Raise the ridge until the Gram matrix has a Cholesky factor.
	for rise := ridge; rise < 1; rise *= 10 {
		factor, err := eigen.Shifted(ctx, gram, gram, 0, rise)
		if err != nil {
			return nil, err
		}
		if factor != nil {
			coef.Data[0] = 0
			factor.Solve(coef.Data[1:])
			return &potential{space: d.space, coef: coef}, nil
		}
	}
	return nil, fault.New(fault.ErrConvergence,
		"the potential of the drift could not be fitted; simplify the region")
}
