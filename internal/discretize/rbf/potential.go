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

// potential is log 𝓜, whose gradient is D⁻¹V/2. A nil potential is zero.
type potential struct {
	*space
	coef kernel.Mat
}

// maxPeclet bounds the range of 2 log 𝓜. It is lower than for closed forms,
// because 𝓜 magnifies the error of the modes as well as rounding.
const maxPeclet = 20

func (p *potential) at(t *table, points []r2.Vec) []float64 {
	values := kernel.New(1, len(points))
	if p != nil {
		p.eval(t, values, p.coef, points)
	}
	return values.Data
}

// findPotential returns log 𝓜, with its least value 0, or nil without drift.
func (p *Problem) findPotential(ctx context.Context, o *overview) (*potential, error) {
	const smooth = 1e-4 // a misfit that any smooth potential gets below
	if o.drift == 0 {
		return nil, nil
	}
	best, misfit, err := p.refinePotential(ctx, o)
	if err != nil {
		return nil, err
	}
	if misfit > max(smooth, p.Tolerance) {
		return nil, fault.New(fault.ErrOperator, "the drift has no smooth potential: D⁻¹v has curl, or circles a hole. "+
			"Such an operator has complex modes; use a drift v = D∇V, or AdvectionDiffusion with a periodic axis")
	}
	values := best.at(new(table), o.nodes)
	if peclet := 2 * (slices.Max(values) - slices.Min(values)); peclet > maxPeclet {
		return nil, fault.New(fault.ErrOperator, "the Péclet number across the region is %.3g, and above %d the modes "+
			"cancel beyond their precision; shrink the region, or use AdvectionDiffusion on a box", peclet, maxPeclet)
	}
	best.coef.Data[0] -= slices.Min(values)
	return best, nil
}

// refinePotential fits on finer and finer lattices, while that halves the misfit.
// One that stays shows drift with no potential.
func (p *Problem) refinePotential(ctx context.Context, o *overview) (best *potential, misfit float64, err error) {
	const (
		coarsest, finest, step = 0.12, 0.02, 1.6 // from about a hundred functions to a few thousand
		points                 = 8
		exact                  = 1e-7 // the error of the differences that measure it
	)
	misfit = math.Inf(1)
	for spacing := coarsest; spacing > finest && misfit > exact; spacing /= step {
		d, err := (&plan{Problem: p, spacing: spacing}).discretize(ctx, 1, points)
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

// misfit returns the root mean square error of the gradient, relative to a strong drift.
func (p *potential) misfit(o *overview) float64 {
	const h = 1e-5
	var t table
	sum := 0.0
	for i, x := range o.nodes {
		v := p.at(&t, []r2.Vec{{X: x.X + h, Y: x.Y}, {X: x.X - h, Y: x.Y}, {X: x.X, Y: x.Y + h}, {X: x.X, Y: x.Y - h}})
		gradient := r2.Vec{X: (v[0] - v[1]) / (2 * h), Y: (v[2] - v[3]) / (2 * h)}
		sum += r2.Norm2(r2.Sub(gradient, o.values[i].LogGainSlope()))
	}
	return math.Sqrt(sum/float64(len(o.nodes))) / max(o.drift, 1)
}

// fitPotential finds log 𝓜 by least squares on its gradient.
func (d *discretization) fitPotential(ctx context.Context) (*potential, error) {
	// The constant has no gradient, so its column can carry the right-hand side.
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
	return nil, fault.New(fault.ErrConvergence, "the potential of the drift could not be fitted; simplify the region")
}
