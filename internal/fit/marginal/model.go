package marginal

import (
	"cmp"
	"context"

	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/minimize"
)

// Model fits the readings at any θ with a selector, at full effort, allowing for the random parts of the point. After
// FinalEstimate those are only the parts that are significant or requested.
func (p *Point) Model(ctx context.Context, theta []float64, selector choose.Selector) (*fitted.Model, error) {
	return cmp.Or(p.forModel, p).model(ctx, theta, selector, fit.Full)
}

// model fits the readings at θ under the point's own sizes. If the fit allows for errors of the sites, the model
// records their untempered variances, in the units of the readings.
func (p *Point) model(
	ctx context.Context, theta []float64, selector choose.Selector, effort fit.Effort,
) (*fitted.Model, error) {
	l := p.l
	l.evict()
	problem, err := l.problem(theta, fitOptions{effort: effort, nearby: p.nearby})
	if err != nil {
		return nil, err
	}
	// Offsets with no drift are fitted as free constants, as in a plain fit, unless their variance is needed.
	if l.Data.Offsets == nil || l.LearnsErrors() || p.sizes()[driftRatio] > 0 {
		problem.Errors = p.siteErrors()
	}
	problem.Histories = p.sizes().historyPriors()
	model, err := problem.Fit(ctx, selector)
	if err == nil && problem.Errors != nil {
		found, unit := l.siteErrors(p.sizes()), p.Noise()
		model.Errors = &design.ErrorSizes{
			White: unit * found.White, Constant: unit * found.Constant, Drift: unit * found.Drift, Memory: found.Memory,
		}
	}
	return model, err
}

// Known is the fit.Estimator of an equation with no unknown parameters, but with random parts of unknown sizes.
type Known struct {
	fit.Known
	last *Point // the estimate under the last weights, from which the next search starts; nil at first
}

// Pilot implements fit.Estimator.
func (eq *Known) Pilot(ctx context.Context, t fit.Task, selector choose.Selector) (*fitted.Model, error) {
	problem, err := eq.Bind(ctx, t)
	if err != nil {
		return nil, err
	}
	only := func([]float64) (*fit.Problem, error) { return problem, nil }
	l, err := New(t, Family{Problem: only, Workers: 1, Reacts: eq.Reaction != nil})
	if err != nil {
		return nil, err
	}
	m, err := l.Resume(ctx, eq.last)
	if m == nil && err == nil {
		m, err = l.learnSizes(ctx)
	}
	if err == nil {
		m, err = l.FinalEstimate(ctx, m)
	}
	if err != nil {
		return nil, err
	}
	eq.last = Of(m)
	return eq.last.Model(ctx, nil, selector)
}

// Final implements fit.Estimator.
func (eq *Known) Final(ctx context.Context, t fit.Task) (*fitted.Model, error) {
	model, err := eq.Pilot(ctx, t, t.Selector)
	if err != nil {
		return nil, err
	}
	report, err := residual.Inspect(ctx, model, t.Data)
	if err != nil {
		return nil, err
	}
	return model, eq.last.WarnOfMisfit(ctx, model, report.Pattern)
}

// learnSizes minimizes a likelihood that has no θ, starting from the guess that has every part.
func (l *Likelihood) learnSizes(ctx context.Context) (*minimize.Minimum, error) {
	guesses := l.StartingSizes()
	start, err := (&Point{l: l, x: guesses[len(guesses)-1]}).Resolved(ctx)
	if err != nil {
		return nil, err
	}
	return start.DescendAllParts(ctx)
}
