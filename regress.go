package pestr

import (
	"cmp"
	"context"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/fit/discrepancy"
	"github.com/pestr/pestr/internal/fit/infer"
	"github.com/pestr/pestr/internal/fit/marginal"
)

// Regressor fits a field that obeys u′ + 𝓛u = 0 to noisy readings of it:
//
//	û(x, t) = Σ αₖ e^(−λₖ(t − Origin)) ψₖ(x).
//
// Only Operator must be set.
type Regressor struct {
	Operator Operator
	Select   Selector // nil means BIC{}, or no modes with an [Equation.Initial]
	Origin   float64  // the time of the initial state

	// Static adds a field Σ γₖψₖ(x) that does not change in time, such as an
	// immobile fraction or an uneven lamp, in the same modes. A mode with λ = 0
	// is static already, and counts as part of the evolving field.
	Static bool

	// Noise says how the readings scatter; nil means Gaussian{}.
	Noise Noise

	// Offsets gives each site an unknown constant error, which [Model.Effects]
	// reports. Readings at exactly the same place are of one site, as are Averages
	// over the same places with the same weights. A measured series
	// of boundary data has one too. What the readings cannot tell from offsets, such
	// as the level of an insulated rod, is set so that the offsets are least, and its
	// intervals allow for that. The fit takes as long as one of [Points].
	//
	// With Static, only smoothness tells the field from the offsets. Their size is then learned, as
	// under Correlated, and a nil Select means Shrink{}.
	Offsets bool

	// Correlated says that the errors at each site drift, with the correlation e^(−Δt/τ) over a time Δt.
	// The size of the drift and its memory τ are learned from the marginal likelihood, along with the size
	// of a constant error at each site, and the fit and its intervals allow for them. [Model.Summary]
	// reports them. A calibration looks for both kinds of error unasked, and warns if it finds
	// them, unless Correlated or, for the constants, Offsets says that the sensors are the cause.
	//
	// Most sites must be read more than once. It does not go with a Reaction.
	Correlated bool

	// Discrepancy is for an equation that is only nearly right. It adds an unknown
	// forcing ξ, which may have a memory in time,
	//
	//	u′ + 𝓛u = f + ξ,
	//
	// and learns its size, smoothness and memory from the marginal likelihood. The field then
	// follows the readings, fills their gaps, and is less sure the further it forecasts.
	// The number of modes is chosen, and a selector only caps it with its K or MaxK.
	// See [Model.Forcing] and [Model.Update].
	//
	// In a network of stations, the field also has local detail, which is learned too: the modes past the
	// last, and a constant and a drift of each site's own. A prediction at exactly the place of a site follows
	// that site's history, and one elsewhere allows for not knowing it. With Offsets or Correlated, a site's
	// own terms are errors of its sensor instead, and no part of the field. In an image, and where sites are
	// not read again, all detail past the last mode counts as noise.
	//
	// It needs two times or more, and takes as long as some hundreds of fits. It does not
	// go with a Reaction, Poisson noise, or Averages over a period.
	Discrepancy bool

	// Workers limits the goroutines of each call on the Regressor and its
	// models; 0 means GOMAXPROCS. Results do not depend on it.
	Workers int

	// Progress, if not nil, is called as each pass over the data advances, one
	// call at a time, until done equals total. A fit may take several passes.
	// A calibration or a Discrepancy is reported as one pass, whose length is a guess.
	Progress func(done, total int)
}

// Fit estimates the field from the data.
func (r Regressor) Fit(ctx context.Context, data Data) (*Model, error) {
	task, equation, err := r.prepare(data)
	if err != nil {
		return nil, err
	}
	switch task = task.WithSteadyMixture(ctx); {
	case r.Discrepancy:
		return newModel(discrepancy.Fit(ctx, task, equation))
	case task.HasRandomParts(): // the sizes of the sites' errors or of a history need the marginal likelihood
		return newModel(task.Estimate(ctx, &marginal.Known{Known: fit.Known{Equation: equation}}))
	}

	// Otherwise fit directly. Too few readings cannot show a pattern in their residuals, so a short record gets an
	// explicit test for lack of fit.
	model, err := task.Fit(ctx, equation)
	if err == nil {
		err = infer.CheckShortRecord(ctx, model, task.Data)
	}
	return newModel(model, err)
}

// prepare checks the data, the settings and r.Operator, and converts them to their internal forms. An error in the
// data or the settings takes precedence over one in the operator.
func (r Regressor) prepare(data Data) (fit.Task, evolve.Equation, error) {
	equation, equationErr := r.adaptEquation(r.Operator)
	task, err := r.newTask(data, equation)
	return task, equation, cmp.Or(err, equationErr)
}

// newTask checks the data and the settings of r, and gathers them into the task of fitting the equation.
func (r Regressor) newTask(data Data, equation evolve.Equation) (task fit.Task, err error) {
	if task.Data, err = adaptData(data); err != nil {
		return task, err
	}
	if task.Settings, err = r.settings(); err != nil {
		return task, err
	}
	if task.Noise, err = r.noiseLaw(); err != nil {
		return task, err
	}
	if err := task.Noise.Check(task.Data); err != nil {
		return task, exportError(err)
	}
	task.Operator, task.Histories = equation.Operator, equation.CountHistories()
	task.Offsets, task.Correlated, task.Discrepancy = r.Offsets, r.Correlated, r.Discrepancy
	if r.Offsets && r.Static && fault.IsNil(r.Select) && equation.Initial == nil {
		// A cutoff would attribute the static field past its last mode to the offsets, with too small an error.
		r.Select = Shrink{}
	}
	task.Selector, err = adaptSelector(r.Select, equation)
	return task, err
}

// settings checks and returns the settings that a fit, a plan and an accumulator have in common.
func (r Regressor) settings() (fit.Settings, error) {
	switch {
	case !fault.Finite(r.Origin):
		return fit.Settings{}, fault.New(ErrSetting, "Origin is %g; give the time of the initial state", r.Origin)
	case r.Workers < 0:
		return fit.Settings{}, fault.New(ErrSetting, "Workers is %d; use 0 for all cores", r.Workers)
	}
	pool := parallel.Pool{Workers: r.Workers, Progress: r.Progress}
	return fit.Settings{Origin: r.Origin, Static: r.Static, Pool: pool}, nil
}
