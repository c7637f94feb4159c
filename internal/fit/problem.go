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
	Origin float64 // the time of the initial state
	Static bool    // the field also has a part that does not change, with its own coefficient for each mode
	Pool   parallel.Pool

	// Ceiling is the least ceiling with which a selector starts. It is 0 unless an earlier fit left fine detail in its
	// residuals.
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

// check returns an error if a surveyed sample has no readings, or has one before Origin.
func (s Settings) check(data *design.Sample) error {
	if data.Rows == 0 {
		return design.ErrNoReadings
	}
	return data.CheckOrigin(s.Origin)
}

// Problem is a sample of readings, bound to the equation to fit them with. It is not safe for concurrent use, nor are
// the problems derived from it.
type Problem struct {
	Settings
	Evolution *evolve.Evolution // the responses to its sources are not yet computed
	Effort    Effort

	// Nearby, if not nil, is a model of the same readings under a similar equation. The fit of a reaction starts from that
	// model.
	Nearby *fitted.Model

	// Errors, if not nil, are the random constants and drifts of the sites. The fit of a linear equation allows for them
	// by generalized least squares.
	Errors *design.SiteErrors

	// Histories has the prior of each source with a History.
	Histories []history.Prior

	begin    float64 // the caller's time of the first reading
	work     *workspace
	resolved *evolve.Evolution // Evolution with its responses computed; nil until Linear needs them
}

// Bind returns the problem of fitting an equation to a surveyed sample, at Full effort. It computes no modes yet.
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

// On returns the problem for another version of the same sample, with new weights or with other readings missing. It
// reuses the modes and the responses that p has computed.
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

// Data returns the sample, with its times converted to the clock of the evolution.
func (p *Problem) Data() *design.Sample { return p.work.data }

// With returns a copy of the problem at another effort. The copy shares the modes, but computes its own responses.
func (p *Problem) With(effort Effort) *Problem {
	with := *p
	with.Effort, with.resolved = effort, nil
	return &with
}

// Scaled returns the problem with its operator multiplied by factor. The two problems share their modes, and any
// projection of the frames on the modes.
func (p *Problem) Scaled(ctx context.Context, factor float64) (*Problem, error) {
	scaled := *p
	scaled.resolved = nil
	var err error
	scaled.Evolution, err = p.Evolution.Scaled(ctx, factor)
	return &scaled, err
}

// EvolvesNumerically reports whether the first k modes are numerical and do not simply decay, but evolve by a system of
// their own, as under a strong advection. A fit then takes ten times as long.
func (p *Problem) EvolvesNumerically(ctx context.Context, k int) bool {
	spectrum, err := p.work.modes(ctx, max(k, 1))
	return err == nil && spectrum.Basis.Evolve != nil && spectrum.Basis.Errors != nil
}

// Linear returns the least-squares problem in the modes of the operator. The response to the known sources is
// subtracted from the readings, and the responses to the unknown sources are covariates. Any reaction is ignored.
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
	return r.withData(rest), nil
}

// Source returns the linear problem from which a selector takes its factors. With a reaction, that is the linearization
// about the nonlinear fit under the given selector.
func (p *Problem) Source(ctx context.Context, selector choose.Selector) (*Readings, error) {
	if p.Evolution.Reaction == nil {
		return p.Linear(ctx)
	}
	if p.Nearby != nil {
		if readings, err := p.linearizeFromNearby(ctx, selector); err == nil {
			return readings, nil
		}
	}
	solved, err := p.solveReaction(ctx, selector)
	return solved.readings, err
}

// Fit has the selector choose the modes and estimate their coefficients, and returns the model.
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

// A solution is a selector's choice, and the linear problem that the choice was made from.
type solution struct {
	readings    *Readings
	choice      *choose.Choice
	convergence fitted.Convergence // zero unless the equation has a reaction
}

// solveLinear runs the selector on the linear problem, with the errors of the sites and the priors of the histories.
func (p *Problem) solveLinear(ctx context.Context, selector choose.Selector) (solution, error) {
	readings, err := p.Linear(ctx)
	if err != nil {
		return solution{}, err
	}
	if readings, err = readings.WithSiteErrors(p.Errors).WithHistoryPriors(p.Histories); err != nil {
		return solution{}, err
	}
	choice, err := selector.Choose(ctx, readings)
	return solution{readings: readings, choice: choice}, err
}
