package fit

import (
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A calibration fits a reaction at many values of θ. Each fit starts from one nearby, which
// spares it the stages, the choice of a cutoff, and usually the reduction.

// resume starts the search where that of another model ended, in as many modes.
func (r *reactor) resume(ctx context.Context, m *fitted.Model) error {
	const same = 1e-9
	flow := m.Evolution.Flow
	if err := r.discretize(ctx, flow.Space.Modes.Len(), flow.Size); err != nil {
		return err
	}
	r.Sample, r.Directions = r.all.Data(), r.ceiling(r.all, m.Span.Len())
	alpha, beta := slices.Clone(m.Coefficients()), m.Estimate.Coef[m.Span.Len():]
	before, now := flow.Rule.Weights, r.Rule.Weights
	if before.Rows == now.Rows && before.Cols == now.Cols &&
		floats.Distance(before.Data, now.Data, 2) <= same*floats.Norm(now.Data, 2) {
		r.Inherit(flow.Reduction)
	} else {
		alpha = r.amplitudesOf(m)
	}
	return r.startAt(ctx, alpha, beta)
}

// amplitudesOf projects the initial state of a model on as many of the reactor's own modes.
func (r *reactor) amplitudesOf(m *fitted.Model) []float64 {
	state := kernel.New(1, r.Rule.Nodes.Rows)
	for i := range state.Data {
		if x := r.Rule.Nodes.Row(i); m.Span.Basis.Contains(x) {
			state.Data[i] = kernel.Dot(m.Coefficients(), m.Span.Basis.At(x, m.Span.Len()))
		}
	}
	return kernel.Product(state, r.Rule.Weights).Data[:min(m.Span.Len(), r.modes.Len())]
}

// follow returns the linearization about the fit at the cutoff of the nearby model. That
// takes the last of the way itself.
func (p *Problem) follow(ctx context.Context, selector choose.Selector) (*Readings, error) {
	r, err := p.newReactor(ctx, selector)
	if err != nil {
		return nil, err
	}
	if err := r.resume(ctx, p.Nearby); err != nil {
		return nil, err
	}
	if r.iterate, err = r.Approach(ctx, r.iterate); err != nil {
		return nil, err
	}
	return r.linearize(ctx, r.all)
}
