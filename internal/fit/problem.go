// Package fit runs one fit. A [Task] weighs its readings by a law of package noise,
// and has package residual look at the result. In between, a [Problem] binds readings to an equation, offers them
// to a selector of package choose as a source of factors, and returns a model of
// package fitted.
package fit

import (
	"context"
	"sync"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/evolve/history"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
)

// Settings is the part of a pestr.Regressor that is neither operator nor selector.
type Settings struct {
	Origin float64
	Static bool
	Pool   parallel.Pool

	// Ceiling is the least with which a selector starts, if it is known that the
	// field has fine detail.
	Ceiling int

	// HistoryTerms is how many terms each source with a History has, or 0 if there is none.
	HistoryTerms int
}

// Survey counts the readings of a sample, and checks that they can be fitted.
func (s Settings) Survey(ctx context.Context, data *design.Sample) error {
	if err := data.Survey(ctx, s.Pool); err != nil {
		return err
	}
	return s.check(data)
}

// check reports a surveyed sample that cannot be fitted.
func (s Settings) check(data *design.Sample) error {
	if data.Rows == 0 {
		return design.ErrNoReadings
	}
	return data.CheckOrigin(s.Origin)
}

// Problem is readings, and the equation to fit them with. It is not safe for
// concurrent use, nor are those derived from it.
type Problem struct {
	Settings
	Evolution *evolve.Evolution // with its sources not yet resolved
	Effort    Effort

	// Nearby may be a model of the same readings under a similar equation. The fit of a reaction
	// then starts from it.
	Nearby *fitted.Model

	// Errors, if not nil, are the constants and drifts of the sites, which the fit of a linear equation allows for.
	Errors *design.SiteErrors

	// Histories has the prior of each source with a History.
	Histories []history.Prior

	begin    float64 // the caller's time of the first reading
	work     *workspace
	resolved *evolve.Evolution // with its responses, once Linear has needed them
}

// Bind returns the problem of a surveyed sample, at full effort.
func (s Settings) Bind(ctx context.Context, eq evolve.Equation, data *design.Sample) (*Problem, error) {
	if data.Offsets != nil {
		eq = eq.WithSensorOffsets()
	}
	eq.HistoryTerms = s.HistoryTerms
	evolution, err := evolve.New(ctx, eq, s.Origin, data.Last)
	if err != nil {
		return nil, err
	}
	clocked, err := evolution.Retime(ctx, data)
	if err != nil {
		return nil, err
	}
	work := &workspace{operator: eq.Operator, static: s.Static, data: clocked}
	return &Problem{Settings: s, Evolution: evolution, Effort: Full, begin: data.First, work: work}, nil
}

// On returns the problem of the same readings, weighed anew or with others missing. It has the modes
// and the responses that p has found.
func (p *Problem) On(ctx context.Context, s Settings, data *design.Sample) (*Problem, error) {
	clocked, err := p.Evolution.Retime(ctx, data)
	if err != nil {
		return nil, err
	}
	on := *p
	on.Settings, on.begin, on.work = s, data.First, &workspace{operator: p.work.operator, static: s.Static, data: clocked}
	if p.work.spectrum != nil {
		err = on.work.adopt(p.work.spectrum)
	}
	return &on, err
}

// Data returns the readings, by the clock of the evolution.
func (p *Problem) Data() *design.Sample { return p.work.data }

// With returns the problem at another effort.
func (p *Problem) With(effort Effort) *Problem {
	with := *p
	with.Effort, with.resolved = effort, nil
	return &with
}

// Scaled returns the problem with its operator multiplied by factor. The two share
// their modes, and any projection.
func (p *Problem) Scaled(ctx context.Context, factor float64) (*Problem, error) {
	scaled := *p
	scaled.resolved = nil
	var err error
	scaled.Evolution, err = p.Evolution.Scaled(ctx, factor)
	return &scaled, err
}

// Carried reports whether a numerical system carries the first k modes, as under a strong drift.
// A fit then takes ten times as long.
func (p *Problem) Carried(ctx context.Context, k int) bool {
	spectrum, err := p.work.modes(ctx, max(k, 1))
	return err == nil && spectrum.Basis.Evolve != nil && spectrum.Basis.Errors != nil
}

// Linear returns the least-squares problem in the modes of the operator: the
// readings less the known response, with the unknown ones as covariates. It
// leaves out any reaction.
func (p *Problem) Linear(ctx context.Context) (*Readings, error) {
	r := &Readings{Evolution: p.Evolution, pool: p.Pool, effort: p.Effort, ceiling: p.Ceiling, begin: p.begin,
		work: p.work}
	if !p.Evolution.Driven() {
		return r, nil
	}
	// A response is defined only in the domain, which any basis will show.
	spectrum, err := p.work.modes(ctx, 1)
	if err != nil {
		return nil, err
	}
	if p.resolved == nil {
		if p.resolved, err = p.Evolution.Resolve(ctx, p.Data(), p.Effort.Refinement); err != nil {
			return nil, err
		}
	}
	r.Evolution = p.resolved
	rest, err := r.Evolution.Subtract(ctx, p.Pool, p.Data(), spectrum.Basis)
	if err != nil {
		return nil, err
	}
	r.squaredNorms = sync.OnceValue(func() []float64 { return squaredNorms(rest) })
	return r.of(rest), nil
}

// Source returns the factors of the problem. With a reaction they are those of
// its linearization, about the fit under the selector.
func (p *Problem) Source(ctx context.Context, selector choose.Selector) (*Readings, error) {
	if p.Evolution.Reaction == nil {
		return p.Linear(ctx)
	}
	if p.Nearby != nil {
		if readings, err := p.follow(ctx, selector); err == nil {
			return readings, nil
		}
	}
	solved, err := p.solveReaction(ctx, selector)
	return solved.readings, err
}

// Fit estimates the field.
func (p *Problem) Fit(ctx context.Context, selector choose.Selector) (*fitted.Model, error) {
	solve := p.solveLinear
	if p.Evolution.Reaction != nil {
		solve = p.solveReaction
	}
	solved, err := solve(ctx, selector)
	if err != nil {
		return nil, err
	}
	data := solved.readings.Data()
	model, err := fitted.New(withoutPriorRows(solved.choice, data.Priors), solved.readings.Evolution, fitted.Provenance{
		Record:      solved.readings.Record(),
		N:           data.N,
		Absorbed:    data.Absorbed,
		OddWeights:  data.OddWeights,
		Priors:      data.Priors,
		Probe:       fitted.Probe(data),
		Convergence: solved.convergence,
		Pool:        p.Pool,
	})
	if err == nil && data.Offsets != nil {
		err = solved.readings.addOffsets(ctx, model)
	}
	if err == nil && data.Errors != nil {
		err = solved.readings.restateNoise(ctx, model)
	}
	return model, err
}

// A solution is a choice, and the linear problem that it was made from.
type solution struct {
	readings    *Readings
	choice      *choose.Choice
	convergence fitted.Convergence
}

func (p *Problem) solveLinear(ctx context.Context, selector choose.Selector) (solution, error) {
	readings, err := p.Linear(ctx)
	if err != nil {
		return solution{}, err
	}
	if readings, err = readings.Under(p.Errors).Smoothed(p.Histories); err != nil {
		return solution{}, err
	}
	choice, err := selector.Choose(ctx, readings)
	return solution{readings: readings, choice: choice}, err
}
