package operators

import (
	"cmp"
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/memo"
	"github.com/pestr/pestr/internal/base/snapshot"
)

// Scaling returns the family factor·𝓛 + decay of any operator 𝓛, whose members all have the same modes. A
// calibration then computes those once, and not at each value of its parameters:
//
//	scaled := operators.Scaling(op)
//	family := func(theta []float64) pestr.Operator { return scaled(theta[0], theta[1]) }
//
// Call Scaling outside the family, as here. The operator must not change. The members keep its capabilities.
func Scaling(op pestr.Operator) func(factor, decay float64) pestr.Operator {
	shared := snapshot.Of(op)
	return func(factor, decay float64) pestr.Operator { return scaledOperator{&shared, units{factor, decay}} }
}

// A scaledOperator is a member of a family from Scaling, which the pointer tells from any other.
type scaledOperator struct {
	shared *pestr.Operator
	units  units
}

// solutions is what one calibration has asked of the operator of such a family. Its calls never overlap.
type solutions struct {
	of       *pestr.Operator
	plain    bool
	modes    map[int]pestr.Basis
	carriers map[int][]pestr.Carrier
}

const scaledName = "the operator given to Scaling"

// known checks o, and returns what has been solved so far.
func (o scaledOperator) known(ctx context.Context) (*solutions, error) {
	if err := cmp.Or(o.check(), ctx.Err()); err != nil {
		return nil, err
	}
	plain := pestr.WantsPlainModes(ctx)
	s, found := memo.Find(ctx, func(s *solutions) bool { return s.of == o.shared && s.plain == plain })
	if !found {
		s = &solutions{of: o.shared, plain: plain, modes: map[int]pestr.Basis{}, carriers: map[int][]pestr.Carrier{}}
		memo.Keep(ctx, s)
	}
	return s, nil
}

func (o scaledOperator) check() error {
	if !fault.Positive(o.units.scale) || !fault.Finite(o.units.shift) {
		return invalid("the factor is %g and the decay is %g; give a positive factor, and a finite decay",
			o.units.scale, o.units.shift)
	}
	return checkInner(scaledName, *o.shared)
}

func (o scaledOperator) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	s, err := o.known(ctx)
	if err != nil {
		return nil, err
	}
	if s.modes[k] == nil {
		if s.modes[k], err = innerModes(ctx, scaledName, *o.shared, k); err != nil {
			return nil, err
		}
	}
	if viewOf(s.modes[k]).derived() {
		return nil, invalid("%s has a flux, which the factor would not reach; put the WithFlux outermost", scaledName)
	}
	return o.units.basis(s.modes[k]), nil
}

func (o scaledOperator) Carriers(ctx context.Context, n int) (scaled []pestr.Carrier, err error) {
	s, err := o.known(ctx)
	drivable, ok := (*o.shared).(pestr.Drivable)
	if err != nil || !ok {
		return nil, err
	}
	if s.carriers[n] == nil {
		carriers, err := drivable.Carriers(ctx, n)
		if err != nil {
			return nil, err
		}
		s.carriers[n] = carriers
	}
	u := o.units
	for _, c := range s.carriers[n] {
		if !fault.IsNil(c.Basis) {
			c.Basis = u.basis(c.Basis).(pestr.Integrator)
		}
		for side, load := range c.Loads {
			c.Loads[side] = slices.Clone(load)
			floats.Scale(u.scale, c.Loads[side])
		}
		c.Coupling = u.coupling(c.Coupling)
		scaled, u.shift = append(scaled, c), 0 // the eigenvalues of the axes add up, so one takes the decay
	}
	return scaled, nil
}

func (o scaledOperator) Reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	reducible, ok := (*o.shared).(pestr.Reducible)
	if err := o.check(); err != nil || !ok {
		return nil, err
	}
	r, err := reducible.Reduce(ctx, n, loads)
	if r == nil || err != nil || fault.IsNil(r.Basis) || r.Project == nil {
		return r, err
	}
	return o.units.reduction(r), nil
}
