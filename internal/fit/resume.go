package fit

import (
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A calibration fits a reaction at many values of the parameters θ. Each fit starts from the model at a nearby θ. That
// spares it the growing windows of time, the search for a cutoff, and usually the building of a reduction (the few
// quadrature nodes at which the reaction is evaluated).

// resume sets up a Galerkin system with as many modes as a nearby model's, and makes that model's fit the iterate.
func (r *reactionFit) resume(ctx context.Context, m *fitted.Model) error {
	const same = 1e-9 // the relative difference under which two sets of modes count as equal
	flow := m.Evolution.Flow
	if err := r.discretize(ctx, flow.Space.Modes.Len(), flow.Size); err != nil {
		return err
	}
	r.Sample, r.Directions = r.whole.Data(), r.ceiling(r.whole, m.Span.Len())
	alpha, beta := slices.Clone(m.Coefficients()), m.Estimate.Coef[m.Span.Len():]
	// The weights of a rule project values at its nodes on the modes. If they have not changed, neither have the modes,
	// and the amplitudes and the reduction carry over. Otherwise the initial state is projected anew.
	before, now := flow.Rule.Weights, r.Rule.Weights
	if before.Rows == now.Rows && before.Cols == now.Cols &&
		floats.Distance(before.Data, now.Data, 2) <= same*floats.Norm(now.Data, 2) {
		r.Inherit(flow.Reduction)
	} else {
		alpha = r.amplitudesOf(m)
	}
	return r.startAt(ctx, alpha, beta)
}

// amplitudesOf projects the initial state of a model on the modes of the Galerkin system. It returns no more amplitudes
// than the model has.
func (r *reactionFit) amplitudesOf(m *fitted.Model) []float64 {
	state := kernel.New(1, r.Rule.Nodes.Rows)
	for i := range state.Data {
		if x := r.Rule.Nodes.Row(i); m.Span.Basis.Contains(x) {
			state.Data[i] = kernel.Dot(m.Coefficients(), m.Span.Basis.At(x, m.Span.Len()))
		}
	}
	return kernel.Product(state, r.Rule.Weights).Data[:min(m.Span.Len(), r.modes.Len())]
}

// linearizeFromNearby descends from the Nearby model at that model's cutoff, and returns the linearization about the
// result. The descent stops short, since solving the linearization takes the last Gauss–Newton step.
func (p *Problem) linearizeFromNearby(ctx context.Context, selector choose.Selector) (*Readings, error) {
	r, err := p.newReactionFit(ctx, selector)
	if err != nil {
		return nil, err
	}
	if err := r.resume(ctx, p.Nearby); err != nil {
		return nil, err
	}
	if r.iterate, err = r.Approach(ctx, r.iterate); err != nil {
		return nil, err
	}
	return r.linearize(ctx, r.whole)
}
