package choose

import (
	"context"

	"github.com/pestr/pestr/internal/base/fault"
)

// None takes no modes, for an initial state that is known. Only the covariates are fitted.
type None struct{}

// Scope implements Selector.
func (None) Scope() Scope { return Scope{Exact: true, Cutoff: true} }

// Choose implements Selector.
func (None) Choose(ctx context.Context, src Source) (*Choice, error) {
	sys, err := noModes(ctx, src)
	if err != nil {
		return nil, err
	}
	return sys.choice("the known initial state", 0), nil
}

// noModes returns the factored system of the covariates alone. It returns an error if they are not all identifiable.
func noModes(ctx context.Context, src Source) (*System, error) {
	supply, err := src.Modes(ctx, 1)
	if err != nil {
		return nil, err
	}
	if supply.Static {
		return nil, fault.New(fault.ErrSetting,
			"Static needs modes, and with Equation.Initial a nil Select fits none; set a selector")
	}

	// A source cannot factor an empty span, so factor one column of zeros, and then drop it.
	one, err := src.Factor(ctx, supply.Blank())
	if err != nil {
		return nil, err
	}
	sys := newSystem(src, supply.Head(0))
	sys.Factor = one.Head(0)
	if sys.rank, err = sys.Factor.Rank(ctx, 0); err != nil {
		return nil, err
	}
	if j := sys.rank.Confounded; j >= 0 {
		return nil, fault.New(fault.ErrSetting,
			"the readings cannot tell %s from the other covariates or unknown sources; leave it out",
			sys.record.Covariates[j])
	}
	return sys, nil
}
