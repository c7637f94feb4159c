package operators

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/discretize/sturm"
)

// Carriers makes the operator [pestr.Drivable].
func (o SturmLiouville) Carriers(ctx context.Context, n int) ([]pestr.Carrier, error) {
	c, err := o.carrier(ctx, n)
	if err != nil {
		return nil, err
	}
	return []pestr.Carrier{c}, nil
}

// checkCarrierSize returns an error unless n is a valid number of functions for the carrier of one axis.
func checkCarrierSize(n int) error {
	if n < 4 || n > 2000 {
		return fault.New(fault.ErrSetting, "%d functions along an axis requested; ask for 4 to 2000", n)
	}
	return nil
}

// carrier returns the carrier of o, in about n polynomials. It is diagonal if the drift can be symmetrised, and
// otherwise has the drift as a Coupling.
func (o SturmLiouville) carrier(ctx context.Context, n int) (pestr.Carrier, error) {
	if err := checkCarrierSize(n); err != nil {
		return pestr.Carrier{}, err
	}
	medium, err := o.medium()
	if err != nil {
		return pestr.Carrier{}, err
	}
	if needsGalerkin(medium) {
		return o.coupledCarrier(ctx, medium, n+frontPolynomials(medium.Peclet))
	}
	c := sturm.Carrier{Medium: medium}
	if c.Spectrum, c.Loads, err = medium.Carrier(ctx, n); err != nil {
		return pestr.Carrier{}, err
	}
	return o.onAxis(c), nil
}

// plainCarrier returns a carrier whose functions are orthonormal in the plain norm, with the drift as a Coupling,
// whatever the Péclet number. It has about n polynomials, and more to resolve a front.
func (o SturmLiouville) plainCarrier(ctx context.Context, n int) (pestr.Carrier, error) {
	medium, err := o.medium()
	if err != nil {
		return pestr.Carrier{}, err
	}
	return o.coupledCarrier(ctx, medium, n+frontPolynomials(medium.Peclet))
}

// coupledCarrier returns the carrier of the medium without its drift, in about n polynomials, with the drift as a
// Coupling.
func (o SturmLiouville) coupledCarrier(ctx context.Context, medium *sturm.Medium, n int) (pestr.Carrier, error) {
	c, err := medium.Coupled(ctx, n)
	if err != nil {
		return pestr.Carrier{}, err
	}
	return o.onAxis(c), nil
}

// carrier returns the carrier of the line, in about n polynomials. A drift that can be symmetrised goes to the
// general solver. No drift, or a stronger one, goes to the solver for constant coefficients.
func (l line) carrier(ctx context.Context, n int) (pestr.Carrier, error) {
	if err := checkCarrierSize(n); err != nil {
		return pestr.Carrier{}, err
	}
	if l.velocity != 0 && l.peclet == 0 {
		return l.asSturmLiouville().carrier(ctx, n)
	}
	return l.plainCarrier(ctx, n)
}

// plainCarrier is SturmLiouville.plainCarrier for constant coefficients.
func (l line) plainCarrier(ctx context.Context, n int) (pestr.Carrier, error) {
	return l.coupledCarrier(ctx, n+frontPolynomials(l.axisPeclet()))
}

// axisPeclet returns |v|L/D, the Péclet number of this axis alone.
func (l line) axisPeclet() float64 { return math.Abs(l.velocity) * l.length() / l.diffusivity }

// coupledCarrier is SturmLiouville.coupledCarrier for constant coefficients. Without drift there is no Coupling.
func (l line) coupledCarrier(ctx context.Context, n int) (pestr.Carrier, error) {
	problem, err := l.asSturmLiouville().unitProblem()
	if err != nil {
		return pestr.Carrier{}, err
	}
	c, err := sturm.Uniform(ctx, problem, n)
	if err != nil {
		return pestr.Carrier{}, err
	}
	if !fault.Finite(c.Spectrum.Values...) {
		return pestr.Carrier{}, l.overflow()
	}
	return l.asSturmLiouville().onAxis(c), nil
}

// onAxis maps a carrier from the unit interval to o.Axis, whose length is L. The functions shrink by √L to stay
// orthonormal, so the loads grow by √L. A periodic end, or the centre of a solid body, takes no data and gets no
// load.
func (o SturmLiouville) onAxis(unit sturm.Carrier) pestr.Carrier {
	c := pestr.Carrier{Basis: o.basis(unit.Medium, unit.Spectrum), Ends: [2]float64{o.Axis.Min, o.Axis.Max}}
	if unit.Coupling.Rows > 0 {
		c.Coupling = unit.Coupling.Dense()
	}
	for side, b := range []Boundary{o.Axis.Lower, o.Axis.Upper} {
		scale := math.Sqrt(o.Axis.length())
		if b.kind != dirichlet { // the data is a derivative, and d/ds = L·d/dx on the unit interval
			scale *= o.Axis.length()
		}
		if b.kind != periodic && (side > 0 || !o.solid()) {
			c.Loads[side] = floats.ScaleTo(unit.Loads[side], scale, unit.Loads[side])
		}
	}
	return c
}

// Carriers makes the operator [pestr.Drivable].
func (l Laplacian) Carriers(ctx context.Context, n int) ([]pestr.Carrier, error) {
	return l.asAdvectionDiffusion().Carriers(ctx, n)
}

// Carriers makes the operator [pestr.Drivable], unless it drifts along a periodic axis.
func (a AdvectionDiffusion) Carriers(ctx context.Context, n int) ([]pestr.Carrier, error) {
	lines, err := a.lines()
	if err != nil || slices.ContainsFunc(lines,
		func(l line) bool { return l.Lower.kind == periodic && l.velocity != 0 }) {
		return nil, err
	}
	carriers := make([]pestr.Carrier, len(lines))
	for i, l := range lines {
		if carriers[i], err = l.carrier(ctx, n); err != nil {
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
