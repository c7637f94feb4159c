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
	return func(factor, decay float64) pestr.Operator { return scaledOperator{&shared, affine{factor, decay}} }
}

// A scaledOperator is a member of a family from Scaling.
type scaledOperator struct {
	shared *pestr.Operator // 𝓛; the pointer identifies the family
	affine affine
}

// A scalingCache holds the modes and the carriers of a family's 𝓛 that one calibration has computed. It needs no
// lock, since a calibration's calls of its operators never overlap.
type scalingCache struct {
	of       *pestr.Operator         // the family's shared pointer
	plain    bool                    // the value of pestr.WantsPlainModes
	modes    map[int]pestr.Basis     // by the k asked for
	carriers map[int][]pestr.Carrier // by the n asked for
}

// scaledName names the inner operator in errors.
const scaledName = "the operator given to Scaling"

// cache checks o, and returns its family's cache. Outside a calibration that is a new, empty one.
func (o scaledOperator) cache(ctx context.Context) (*scalingCache, error) {
	if err := cmp.Or(o.check(), ctx.Err()); err != nil {
		return nil, err
	}
	plain := pestr.WantsPlainModes(ctx)
	s, found := memo.Find(ctx, func(s *scalingCache) bool { return s.of == o.shared && s.plain == plain })
	if !found {
		s = &scalingCache{of: o.shared, plain: plain, modes: map[int]pestr.Basis{}, carriers: map[int][]pestr.Carrier{}}
		memo.Keep(ctx, s)
	}
	return s, nil
}

// check returns an error unless the factor, the decay and the inner operator are valid.
func (o scaledOperator) check() error {
	if !fault.Positive(o.affine.scale) || !fault.Finite(o.affine.shift) {
		return invalid("the factor is %g and the decay is %g; give a positive factor, and a finite decay",
			o.affine.scale, o.affine.shift)
	}
	return checkInner(scaledName, *o.shared)
}

// Eigenpairs returns the modes of 𝓛, with the eigenvalues factor·λ + decay.
func (o scaledOperator) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	s, err := o.cache(ctx)
	if err != nil {
		return nil, err
	}
	if s.modes[k] == nil {
		if s.modes[k], err = innerModes(ctx, scaledName, *o.shared, k); err != nil {
			return nil, err
		}
	}
	if viewOf(s.modes[k]).hasDerivedFields() {
		return nil, invalid("%s has a flux, which the factor would not reach; put the WithFlux outermost", scaledName)
	}
	return o.affine.basis(s.modes[k]), nil
}

// Carriers returns the carriers of 𝓛, if it has any, with their rates, loads and couplings scaled.
func (o scaledOperator) Carriers(ctx context.Context, n int) (scaled []pestr.Carrier, err error) {
	s, err := o.cache(ctx)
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
	u := o.affine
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

// Reduce returns the reduction of 𝓛, if it has one, scaled. It depends on the loads, and so is not cached.
func (o scaledOperator) Reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	reducible, ok := (*o.shared).(pestr.Reducible)
	if err := o.check(); err != nil || !ok {
		return nil, err
	}
	r, err := reducible.Reduce(ctx, n, loads)
	if r == nil || err != nil || fault.IsNil(r.Basis) || r.Project == nil {
		return r, err
	}
	return o.affine.reduction(r), nil
}
