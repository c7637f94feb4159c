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
	Offsets    bool      // each site has an unknown constant error
	Correlated bool      // the errors of each site drift in time
	Histories  int       // how many sources have an unknown course in time

	// Operator is the operator of the equation or, in a calibration, of the family at its starting parameters. It is used
	// only to learn what kind of modes there are.
	Operator modal.Operator

	// Discrepancy says that the Estimator also fits a random forcing.
	Discrepancy bool

	steadyMixture bool // see WithSteadyMixture
}

// LearnsErrors reports whether even a fit with no unknown parameters must estimate the variances of the sites' errors.
// Drifting errors always need that. Offsets need it beside a static field or a steady mixture of modes, since only
// their variance tells them apart from such a field.
func (t Task) LearnsErrors() bool { return t.Correlated || t.Offsets && (t.Static || t.steadyMixture) }

// HasRandomParts reports whether a fit has a random part whose variance is unknown, and so needs the likelihood of
// package marginal.
func (t Task) HasRandomParts() bool { return t.LearnsErrors() || t.Histories > 0 }

// An Estimator makes the model of a task, whose data is surveyed and weighed.
type Estimator interface {
	// Pilot makes a preliminary fit, from which a noise law learns its weights.
	Pilot(ctx context.Context, t Task, selector choose.Selector) (*fitted.Model, error)

	// Final makes the fit that the caller gets, with the task's own selector.
	Final(ctx context.Context, t Task) (*fitted.Model, error)
}

// Known is the Estimator of an equation with no unknown parameters, by least squares.
type Known struct {
	evolve.Equation
	projection *projection // of the frames, if the survey made one; may be nil
	last       *Problem    // the latest problem, whose modes and responses are reused when the weights change
}

// Pilot implements Estimator.
func (eq *Known) Pilot(ctx context.Context, t Task, selector choose.Selector) (*fitted.Model, error) {
	problem, err := eq.Bind(ctx, t)
	if err != nil {
		return nil, err
	}
	return problem.Fit(ctx, selector)
}

// Bind returns the problem of a task. It reuses the modes and responses of the last problem, unless the end of the
// record or the number of history terms has changed.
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
	// A plain Gaussian fit needs the frames of a grid only for their projection on the lowest modes.
	onePass := !eq.Driven() && !t.Offsets && t.law() == noise.Gaussian{} && !t.Selector.Scope().Boxed
	if !onePass || !t.Data.LargeGrid() {
		return t.Estimate(ctx, &Known{Equation: eq})
	}
	projection, err := t.surveyAndProject(ctx, eq.Operator)
	if err != nil {
		return nil, err
	}
	return t.estimate(ctx, &Known{Equation: eq, projection: projection})
}

// surveyAndProject surveys a large grid and, in the same pass, projects its frames on the modes that the selector will
// ask for first. Reading the frames from memory takes most of the time of such a fit.
func (t Task) surveyAndProject(ctx context.Context, op modal.Operator) (*projection, error) {
	readings := len(t.Data.T) * t.Data.Places() // if none is missing
	complete := choose.Record{Rows: readings, N: float64(readings), Dim: t.Data.Dim()}
	k := complete.CapModes(cmp.Or(t.Selector.Scope().Most, complete.FirstCeiling()))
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

// withData returns the task with other data.
func (t Task) withData(data *design.Sample) Task {
	t.Data = data
	return t
}

// Estimate surveys the data, and makes its model with an estimator.
func (t Task) Estimate(ctx context.Context, e Estimator) (_ *fitted.Model, err error) {
	if err := cmp.Or(t.Survey(ctx, t.Data), t.countFields(ctx)); err != nil {
		return nil, err
	}
	if t.Histories > 0 {
		if err := t.initHistories(); err != nil {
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

// estimate weights the readings, fits them, and inspects the residuals. If the residuals hold detail above the
// selector's ceiling, or finer than the terms of a history, it starts again with more modes or terms.
func (t Task) estimate(ctx context.Context, e Estimator) (*fitted.Model, error) {
	if t.Data.Fields > 1 && t.Discrepancy {
		return nil, fault.New(fault.ErrSetting, "a Discrepancy is not supported for several fields, since its forcing has "+
			"one size for them all; leave it out, or fit the fields one at a time")
	}
	pilot := noise.Pilot{Selector: t.Selector, Pool: t.Pool}
	pilot.Fit = func(weighed *design.Sample, selector choose.Selector) (*fitted.Model, error) {
		return e.Pilot(ctx, t.withData(weighed), selector)
	}
	law := t.law()
	weighed, err := law.Weigh(ctx, t.Data, pilot)
	if err != nil {
		return nil, err
	}
	model, err := e.Final(ctx, t.withData(weighed))
	if err != nil {
		return nil, err
	}
	// The number of fields was unknown or wrong, as when the operator failed at the start of a calibration.
	if fields := model.Span.Basis.Fields; fields != t.Data.Fields {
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

// lookAhead searches a model's residuals for signal in modes above those that it has. It returns a ceiling that would
// include that signal, or 0 if there is none.
func lookAhead(ctx context.Context, m *fitted.Model, data *design.Sample) (int, error) {
	if m.Evolution.Reaction != nil {
		return 0, nil
	}
	// A sample cannot resolve more modes than it has distinct sites, however often its layout lists each site.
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

// Residuals returns the sample that a model was fitted to, ready for Around. Its readings are replaced by the model's
// residuals, it is located, its times are by the model's clock, and the responses to any unknown sources are added as
// covariates.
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
