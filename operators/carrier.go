package operators

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/fault"
)

// Carriers makes the operator [pestr.Drivable].
func (o SturmLiouville) Carriers(ctx context.Context, n int) ([]pestr.Carrier, error) {
	if n < 4 || n > 2000 {
		return nil, fault.New(fault.ErrSetting, "%d functions along an axis requested; ask for 4 to 2000", n)
	}
	medium, err := o.medium()
	if err != nil {
		return nil, err
	}
	spectrum, loads, err := medium.Carrier(ctx, n)
	if err != nil {
		return nil, err
	}
	c := pestr.Carrier{Basis: elementBasis{o.Axis, medium, spectrum}, Ends: [2]float64{o.Axis.Min, o.Axis.Max}}
	for side, b := range []Boundary{o.Axis.Lower, o.Axis.Upper} {
		scale := math.Sqrt(o.Axis.length())
		if b.kind != dirichlet { // the data is a derivative
			scale *= o.Axis.length()
		}
		if b.kind != periodic {
			c.Loads[side] = floats.ScaleTo(loads[side], scale, loads[side])
		}
	}
	return []pestr.Carrier{c}, nil
}

// Carriers makes the operator [pestr.Drivable].
func (l Laplacian) Carriers(ctx context.Context, n int) ([]pestr.Carrier, error) {
	return l.general().Carriers(ctx, n)
}

// Carriers makes the operator [pestr.Drivable], unless it drifts along a periodic axis.
func (a AdvectionDiffusion) Carriers(ctx context.Context, n int) ([]pestr.Carrier, error) {
	lines, err := a.lines()
	if err != nil || slices.ContainsFunc(lines,
		func(l line) bool { return l.Lower.kind == periodic && l.velocity != 0 }) {
		return nil, err
	}
	constant := func(c float64) func(float64) float64 { return func(float64) float64 { return c } }
	var p Product
	for _, l := range lines {
		p = append(p, SturmLiouville{Axis: l.Axis, Diffusivity: constant(l.diffusivity),
			Velocity: constant(l.velocity), Decay: constant(l.decay)})
	}
	return p.Carriers(ctx, n)
}

// Carriers makes the operator [pestr.Drivable], if all its factors are.
func (p Product) Carriers(ctx context.Context, n int) (all []pestr.Carrier, err error) {
	if err := p.check(); err != nil {
		return nil, err
	}
	for _, op := range p {
		var carriers []pestr.Carrier
		if d, ok := op.(pestr.Drivable); ok {
			carriers, err = d.Carriers(ctx, n)
		}
		if carriers == nil {
			return nil, err
		}
		all = append(all, carriers...)
	}
	return all, nil
}
