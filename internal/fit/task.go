package fit

import (
	"cmp"
	"context"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit/noise"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
)

// Task is all that a fit is given, but for its equation.
type Task struct {
	Settings
	Data       *design.Sample
	Selector   choose.Selector
	Noise      noise.Law // nil means Gaussian
	Offsets    bool
	Correlated bool
	Histories  int // how many sources have one

	// Operator is that of the equation, or of the start of its family. It says only what kind of modes there are.
	Operator modal.Operator

	// Discrepancy says that the Estimator is one that fits a random forcing too.
	Discrepancy bool

	steadyMixture bool // see WithSteadyMixture
}

// LearnsErrors reports whether even a fit with no unknown parameters must learn the sizes of the errors of the sites.
// Only their size tells constants from a static field, or from a steady mixture of modes.
func (t Task) LearnsErrors() bool { return t.Correlated || t.Offsets && (t.Static || t.steadyMixture) }

// LearnsSizes reports whether a fit has any random part, and so needs the likelihood of package marginal.
func (t Task) LearnsSizes() bool { return t.LearnsErrors() || t.Histories > 0 }

// An Estimator makes the model of a task by least squares. Its data is surveyed
// and weighed.
type Estimator interface {
	// Pilot makes one of those from which the noise learns its weights.
	Pilot(ctx context.Context, t Task, selector choose.Selector) (*fitted.Model, error)

	// Final makes the result.
	Final(ctx context.Context, t Task) (*fitted.Model, error)
}

// Known is the Estimator of an equation with no unknown parameters, by least squares.
type Known struct {
	evolve.Equation
	projection *projection // that the survey made; may be nil
	last       *Problem    // whose modes and responses serve each later weighing of the readings
}

// Pilot implements Estimator.
func (eq *Known) Pilot(ctx context.Context, t Task, selector choose.Selector) (*fitted.Model, error) {
	problem, err := eq.Bind(ctx, t)
	if err != nil {
		return nil, err
	}
	return problem.Fit(ctx, selector)
}

// Bind returns the problem of a task, with the modes that earlier ones have found.
func (eq *Known) Bind(ctx context.Context, t Task) (problem *Problem, err error) {
	if eq.last != nil && eq.last.Evolution.End == t.Data.Last && eq.last.HistoryTerms == t.HistoryTerms {
		problem, err = eq.last.On(ctx, t.Settings, t.Data)
	} else {
		problem, err = t.Bind(ctx, eq.Equation, t.Data)
	}
	if err != nil {
		return nil, err
	}
	if eq.last == nil && eq.projection != nil {
		if err := problem.Use(eq.projection.spectrum); err != nil {
			return nil, err
		}
		problem.work.projection = eq.projection
	}
	eq.last = problem
	return problem, nil
}

// Final implements Estimator.
func (eq *Known) Final(ctx context.Context, t Task) (*fitted.Model, error) {
	return eq.Pilot(ctx, t, t.Selector)
}

// Fit fits an equation to data that is not yet surveyed.
func (t Task) Fit(ctx context.Context, eq evolve.Equation) (*fitted.Model, error) {
	if err := t.countFields(ctx); err != nil {
		return nil, err
	}
	readsOnce := !eq.Driven() && !t.Offsets && t.law() == noise.Gaussian{} && !t.Selector.Scope().Boxed
	if !readsOnce || !t.Data.LargeGrid() {
		return t.Estimate(ctx, &Known{Equation: eq})
	}
	projection, err := t.surveyAndProject(ctx, eq.Operator)
	if err != nil {
		return nil, err
	}
	return t.estimate(ctx, &Known{Equation: eq, projection: projection})
}

// surveyAndProject surveys a large grid in the pass that projects its frames on the modes that
// the selector will ask for first. Reading the frames takes most of such a fit.
func (t Task) surveyAndProject(ctx context.Context, op modal.Operator) (*projection, error) {
	readings := len(t.Data.T) * t.Data.Places() // if none is missing
	complete := choose.Record{Rows: readings, N: float64(readings), Dim: t.Data.Dim()}
	k := complete.WorthTrying(cmp.Or(t.Selector.Scope().Most, complete.FirstCeiling()))
	spectrum, err := modal.NewSpectrum(ctx, op, k, t.Static)
	if err != nil {
		return nil, err
	}
	p := &projection{spectrum: spectrum, modes: spectrum.Available(k)}
	if p.Projection, err = t.Data.SurveyAndProject(ctx, t.Pool, spectrum.Head(p.modes)); err != nil {
		return nil, err
	}
	return p, t.check(t.Data)
}

// on returns the task with other data.
func (t Task) on(data *design.Sample) Task {
	t.Data = data
	return t
}

// Estimate surveys the data, and makes its model with an estimator.
func (t Task) Estimate(ctx context.Context, e Estimator) (_ *fitted.Model, err error) {
	if err := cmp.Or(t.Survey(ctx, t.Data), t.countFields(ctx)); err != nil {
		return nil, err
	}
	if t.Histories > 0 {
		if err := t.startHistories(); err != nil {
			return nil, err
		}
	}
	if t.Offsets {
		if t.Data, err = noise.WithOffsets(t.Data); err != nil {
			return nil, err
		}
	}
	return t.estimate(ctx, e)
}

// estimate weighs the readings, fits them, and inspects the residuals. If those hold
// detail above the selector's ceiling, or past the terms of a history, it starts again with more.
func (t Task) estimate(ctx context.Context, e Estimator) (*fitted.Model, error) {
	if t.Data.Fields > 1 && t.Discrepancy {
		return nil, fault.New(fault.ErrSetting, "a Discrepancy is not supported for several fields, since its forcing has "+
			"one size for them all; leave it out, or fit the fields one at a time")
	}
	pilot := noise.Pilot{Selector: t.Selector, Pool: t.Pool}
	pilot.Fit = func(weighed *design.Sample, selector choose.Selector) (*fitted.Model, error) {
		return e.Pilot(ctx, t.on(weighed), selector)
	}
	law := t.law()
	weighed, err := law.Weigh(ctx, t.Data, pilot)
	if err != nil {
		return nil, err
	}
	model, err := e.Final(ctx, t.on(weighed))
	if err != nil {
		return nil, err
	}
	if fields := model.Span.Basis.Fields; fields != t.Data.Fields { // the start of a family could not tell
		t.Data.Fields = fields
		return t.estimate(ctx, e)
	}
	report, err := residual.Inspect(ctx, model, weighed)
	if err != nil {
		return nil, err
	}
	if terms := t.moreTerms(model, report.Pattern); terms > t.HistoryTerms {
		t.HistoryTerms = terms
		return t.estimate(ctx, e)
	}
	if t.Ceiling == 0 && !t.Discrepancy && t.Selector.Scope().Grows() && report.MayHideDetail() {
		if t.Ceiling, err = lookAhead(ctx, model, weighed); err != nil {
			return nil, err
		}
		if t.Ceiling > 0 {
			return t.estimate(ctx, e)
		}
	}
	if model, err = law.Finish(ctx, model, t.Data, weighed); err != nil {
		return nil, err
	}
	if model.Warns(fault.WarnCeiling) && !t.Selector.Scope().Grows() {
		report = report.Truncated()
	}
	report.Warn(model)
	return model, model.WarnOfMismatch(ctx)
}

// lookAhead returns a ceiling that takes in the detail in a model's residuals, or 0.
func lookAhead(ctx context.Context, m *fitted.Model, data *design.Sample) (int, error) {
	if m.Evolution.Reaction != nil {
		return 0, nil
	}
	// Its sites bound the detail that a sample can show, however often its layout lists each.
	_, sites := data.SiteOrder()
	if sites <= m.Span.Reach() {
		return 0, nil
	}
	residuals, err := Residuals(ctx, m, data)
	if err != nil {
		return 0, err
	}
	readings := Around(m, residuals)
	readings.effort = Trial
	ceiling, err := choose.LookAhead(ctx, readings, m.Span.Reach(), sites, data.Places())
	if err != nil { // the operator may refuse so many modes, which is no fault of the fit
		return 0, ctx.Err()
	}
	return ceiling, nil
}

// Residuals returns the sample that a model was fitted to, ready for Around: with
// its residuals as the readings, located, by its clock, and with the responses to
// unknown sources as covariates.
func Residuals(ctx context.Context, m *fitted.Model, data *design.Sample) (*design.Sample, error) {
	values, err := m.Residuals(ctx, data)
	if err != nil {
		return nil, err
	}
	residuals, err := data.WithU(values).Locate(m.Span.Basis)
	if err != nil {
		return nil, err
	}
	if residuals, err = m.Evolution.Retime(ctx, residuals); err != nil {
		return nil, err
	}
	residuals.Priors = m.Priors
	return m.Evolution.WithUnknown(ctx, m.Pool, residuals, m.Span.Basis)
}
