package operators

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/fault"
	"github.com/pestr/pestr/internal/parallel"
	"github.com/pestr/pestr/internal/sturm"
)

// Carriers makes the operator [pestr.Drivable].
func (o SturmLiouville) Carriers(ctx context.Context, n int) ([]pestr.Carrier, error) {
	c, err := o.carrier(ctx, n, false)
	if err != nil {
		return nil, err
	}
	return []pestr.Carrier{c}, nil
}

// carrier returns that of o, with a Coupling if it needs one or plain is set.
func (o SturmLiouville) carrier(ctx context.Context, n int, plain bool) (pestr.Carrier, error) {
	if n < 4 || n > 2000 {
		return pestr.Carrier{}, fault.New(fault.ErrSetting, "%d functions along an axis requested; ask for 4 to 2000", n)
	}
	medium, err := o.medium()
	if err != nil {
		return pestr.Carrier{}, err
	}
	if plain || needsGalerkin(medium) {
		return o.coupledCarrier(ctx, medium, n+frontPolynomials(medium.Peclet))
	}
	spectrum, loads, err := medium.Carrier(ctx, n)
	if err != nil {
		return pestr.Carrier{}, err
	}
	return o.onAxis(medium, spectrum, loads), nil
}

// coupledCarrier returns that of the medium without its drift, and the drift as a Coupling.
func (o SturmLiouville) coupledCarrier(ctx context.Context, medium *sturm.Medium, n int) (pestr.Carrier, error) {
	still := medium.Still()
	spectrum, loads, err := still.LeanCarrier(ctx, n)
	if err != nil {
		return pestr.Carrier{}, err
	}
	coupling, err := medium.Coupling(spectrum, loads)
	if err != nil {
		return pestr.Carrier{}, err
	}
	c := o.onAxis(still, spectrum, loads)
	c.Coupling = coupling.Dense()
	return c, nil
}

// onAxis maps a carrier from the unit interval.
func (o SturmLiouville) onAxis(medium *sturm.Medium, spectrum *sturm.Spectrum, loads [2][]float64) pestr.Carrier {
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
	return c
}

// Carriers makes the operator [pestr.Drivable].
func (l Laplacian) Carriers(ctx context.Context, n int) ([]pestr.Carrier, error) {
	return l.general().Carriers(ctx, n)
}

// Carriers makes the operator [pestr.Drivable], unless it drifts along a periodic axis.
func (a AdvectionDiffusion) Carriers(ctx context.Context, n int) ([]pestr.Carrier, error) {
	defer parallel.StepAside(ctx)()
	lines, err := a.lines()
	if err != nil || slices.ContainsFunc(lines,
		func(l line) bool { return l.Lower.kind == periodic && l.velocity != 0 }) {
		return nil, err
	}
	carriers := make([]pestr.Carrier, len(lines))
	for i, l := range lines {
		if carriers[i], err = l.general().carrier(ctx, n, l.peclet > 0); err != nil {
			return nil, err
		}
	}
	return carriers, nil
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
