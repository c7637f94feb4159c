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

// Model fits the readings at some θ with a selector, allowing for the errors that the point has found.
func (p *Point) Model(theta []float64, selector choose.Selector) (*fitted.Model, error) {
	return cmp.Or(p.evident, p).model(theta, selector, fit.Full)
}

func (p *Point) model(theta []float64, selector choose.Selector, effort fit.Effort) (*fitted.Model, error) {
	l := p.l
	l.makeRoom()
	problem, err := l.problem(theta, approach{effort: effort, nearby: p.nearby}, false)
	if err != nil {
		return nil, err
	}
	// Offsets alone are free constants, as they are in a plain fit.
	if l.Data.Offsets == nil || l.LearnsErrors() || p.sizes()[wander] > 0 {
		problem.Errors = p.errors()
	}
	problem.Histories = p.sizes().historyPriors()
	model, err := problem.Fit(l.ctx, selector)
	if err == nil && problem.Errors != nil {
		found, unit := l.errors(p.sizes()), p.Noise()
		model.Errors = &design.ErrorSizes{
			White: unit * found.White, Constant: unit * found.Constant, Drift: unit * found.Drift, Memory: found.Memory,
		}
	}
	return model, err
}

// Known is the fit.Estimator of an equation with no unknown parameters, but with random parts of unknown sizes.
type Known struct {
	fit.Known
	last *Point // under the last weights; nil at first
}

// Pilot implements fit.Estimator.
func (eq *Known) Pilot(ctx context.Context, t fit.Task, selector choose.Selector) (*fitted.Model, error) {
	problem, err := eq.Bind(ctx, t)
	if err != nil {
		return nil, err
	}
	only := func([]float64) (*fit.Problem, error) { return problem, nil }
	l, err := New(ctx, t, Family{Problem: only, Workers: 1, Reacts: eq.Reaction != nil})
	if err != nil {
		return nil, err
	}
	m, err := l.Resume(eq.last)
	if m == nil && err == nil {
		m, err = l.learnSizes()
	}
	if err == nil {
		m, err = l.Concluded(m)
	}
	if err != nil {
		return nil, err
	}
	eq.last = Of(m)
	return eq.last.Model(nil, selector)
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
	return model, eq.last.WarnOfMisfit(model, report.Pattern)
}

// learnSizes finds the minimum of a likelihood with no θ, from the guess that has every part.
func (l *Likelihood) learnSizes() (*minimize.Minimum, error) {
	guesses := l.Guesses()
	start, err := (&Point{l: l, x: guesses[len(guesses)-1]}).Resolved()
	if err != nil {
		return nil, err
	}
	return start.Complete()
}
