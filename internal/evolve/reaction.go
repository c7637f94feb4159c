package evolve

import (
	"context"

	"github.com/pestr/pestr/internal/evolve/semilinear"
	"github.com/pestr/pestr/internal/linear/modal"
)

// React returns the evolution with a Flow, which is the Galerkin system of its reaction in at most the given number
// of modes, and also returns the span of those modes. size is a typical size of the field. If there are sources,
// Resolve must come first.
func (e *Evolution) React(ctx context.Context, modes int, size float64) (*Evolution, *modal.Span, error) {
	space, span, err := e.eigenspace(ctx, modes, 0, "a Reaction")
	if err != nil {
		return nil, nil, err
	}
	if span.Basis.Relax != nil {
		return nil, nil, errRelaxes("a Reaction")
	}
	flow := semilinear.NewFlow(semilinear.Equation{
		Space:    space,
		Rule:     space.Rule(),
		Clock:    e.clock,
		Scale:    e.Scale,
		Reaction: e.Reaction,
		Offset:   e.Known,
		Size:     size,
	})
	return e.WithFlow(flow), span, nil
}

// WithFlow returns the evolution with another Galerkin system for its reaction.
func (e *Evolution) WithFlow(flow *semilinear.Flow) *Evolution {
	with := *e
	with.Flow = flow
	return &with
}

// Linearized returns an operator whose mode j is ∂u/∂αⱼ, the derivative of the solution by its initial amplitude j,
// taken at the initial amplitudes alpha. Without a reaction it is the operator itself. b is any basis of the
// operator, and supplies all but the modes.
func (e *Evolution) Linearized(b *modal.Basis, alpha []float64) modal.Operator {
	if e.Flow == nil {
		return e.Operator
	}
	op := e.Operator
	op.Eigenpairs = func(ctx context.Context, k int) (*modal.Basis, error) {
		tangent := *b
		tangent.Modes = e.Flow.Tangent(ctx, alpha, min(k, e.Flow.Space.Modes.Len()))
		return &tangent, nil
	}
	return op
}
