package pestr

import (
	"context"
	"io"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit/discrepancy"
	"github.com/pestr/pestr/internal/fit/infer"
	"github.com/pestr/pestr/internal/fit/store"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
)

// Model is a fitted field. It is immutable and safe for concurrent use, and the
// slices that it returns are the caller's.
type Model struct{ fit *fitted.Model }

// newModel wraps the result of an internal fit, and converts its error.
func newModel(fit *fitted.Model, err error) (*Model, error) {
	if err != nil {
		return nil, exportError(err)
	}
	return &Model{fit}, nil
}

// fitted returns the internal model. For a nil or zero Model it returns an empty one, with no modes and no
// readings.
func (m *Model) fitted() *fitted.Model {
	if m == nil || m.fit == nil {
		return fitted.Empty()
	}
	return m.fit
}

// K returns the number of modes.
func (m *Model) K() int { return m.fitted().Modes() }

// N returns the number of readings fitted. A weight above 1 counts as that many.
func (m *Model) N() float64 { return m.fitted().N }

// RSS returns the weighted residual sum of squares.
func (m *Model) RSS() float64 { return m.fitted().Estimate.RSS }

// Noise returns the estimated standard deviation of a reading of weight 1,
// √(RSS/(N − p)) for p effective coefficients. It is +Inf if p reaches N.
//
// If several fields of a [Multifield] were read, it is the noise of the first of them. See [Model.NoiseAt].
func (m *Model) Noise() float64 { return m.fitted().Noise() }

// NoiseAt returns the estimated standard deviation of a reading of weight 1 at x. It differs
// from [Model.Noise] only in the later fields of a [Multifield], if those were read.
func (m *Model) NoiseAt(x []float64) (float64, error) {
	f := m.fitted()
	if err := f.Check(); err != nil {
		return 0, err
	}
	if err := f.Span.Basis.CheckPoint(x); err != nil {
		return 0, err
	}
	return f.Noise() * f.Level(x), nil
}

// Coefficients returns α, the coefficient of each mode in the initial state.
func (m *Model) Coefficients() []float64 { return m.fitted().Coefficients() }

// Eigenvalues returns λ, the rate of decay of each mode. Under a drift too strong for real
// modes, they are the operator's lowest rates of decay, and belong to no single one of the fitted functions.
// With a fitted Discrepancy they are the eigenvalues of the operator without its drift.
func (m *Model) Eigenvalues() []float64 { return m.fitted().Eigenvalues() }

// Cutoffs returns the cutoff of each factor under [AxisBIC], and otherwise nil.
func (m *Model) Cutoffs() []int { return slices.Clone(m.fitted().Cutoffs) }

// Path returns the score of each cutoff that the selector considered. It is nil
// for a selector without a criterion.
func (m *Model) Path() []Score {
	var path []Score
	for _, score := range m.fitted().Path {
		score.Cutoffs = slices.Clone(score.Cutoffs)
		path = append(path, Score(score))
	}
	return path
}

// Warnings returns the reasons to doubt the fit, if any.
func (m *Model) Warnings() []Warning { return exportWarnings(m.fitted().Warnings) }

// Summary describes the fit in plain text: its size and noise, any calibrated
// parameters and effects, the first ten coefficients, and the warnings. The text
// is for people, and may change between releases.
func (m *Model) Summary() string { return infer.Summary(m.fitted()) }

// Predict returns the field at place x and time t. That includes a static field
// and the response to sources, but no covariates or offsets.
func (m *Model) Predict(x []float64, t float64) (float64, error) { return m.fitted().At(x, t) }

// Initial returns the initial state at x, which is the prediction at Origin.
func (m *Model) Initial(x []float64) (float64, error) {
	return m.Predict(x, m.fitted().Evolution.Origin)
}

// Static returns the static part of the field at x, which is zero unless
// [Regressor.Static] was set.
func (m *Model) Static(x []float64) (float64, error) { return m.fitted().Static(x) }

// Contributions returns each mode's term αₖe^(−λₖ(t − Origin))ψₖ(x). Their sum is
// the prediction, less any static field and response to sources. Under a [Regressor.Discrepancy] each
// has its forced part too, and the last term includes the local detail.
func (m *Model) Contributions(x []float64, t float64) ([]float64, error) {
	return m.fitted().Contributions(x, t)
}

// Forcing returns the estimate of the ξ of [Regressor.Discrepancy], which shows where
// and when the equation fails. It is the steady source that would take the field from
// one time of the readings to the next, for the two times around t. It is zero after the
// last time, and without a Discrepancy.
func (m *Model) Forcing(x []float64, t float64) (float64, error) { return m.fitted().Forcing(x, t) }

// Explained returns the share of the signal that the equation explains by itself, from
// the initial state, the sources and any static field. The rest of the fit's variance
// over the readings is what the forcing of a [Regressor.Discrepancy] made, which in a
// long record is most of it. Without a Discrepancy the share is 1.
func (m *Model) Explained() float64 {
	if f := m.fitted().Forced; f != nil {
		return f.Explained
	}
	return 1
}

// Update adds new readings to a model with a [Regressor.Discrepancy], and returns the new model. No reading may be
// earlier than the model's last. The result is the fit to all the readings with the same modes, parameters and
// sizes of the random parts, so fit anew now and then. The work of an update or a forecast does not grow with the
// number of past readings, but for one pass over them when a site is new.
//
// It warns if the new readings contradict the model, and the warning stays until a later one takes its place. Under
// [Robust] noise it leaves out new outliers, which [Model.Discounted] lists. The model m does not change.
func (m *Model) Update(ctx context.Context, data Data) (*Model, error) {
	sample, err := m.adaptReadings(ctx, data)
	if err != nil {
		return nil, err
	}
	return newModel(discrepancy.Update(ctx, m.fit, sample))
}

// PredictAll returns the field at every place and time of at, in the order of
// its U (row by row for a [Series]), as fast as that layout allows. U may be
// nil. If at has covariates, their effect is added, and any Exposure multiplies the sum.
//
// A place outside the domain is an error, unless U is NaN there at every time;
// the result is then NaN too.
func (m *Model) PredictAll(ctx context.Context, at Data) ([]float64, error) {
	sample, err := m.adaptPlaces(at, 1)
	if err != nil {
		return nil, err
	}
	u, err := m.fitted().Predict(ctx, sample)
	return u.Data, exportError(err)
}

// Residuals returns each reading less its prediction and any offset of its site, in
// the order of [Model.PredictAll]. It is NaN where the reading is missing.
func (m *Model) Residuals(ctx context.Context, data Data) ([]float64, error) {
	sample, err := m.adaptReadings(ctx, data)
	if err != nil {
		return nil, err
	}
	residuals, err := m.fitted().Residuals(ctx, sample)
	return residuals.Data, exportError(err)
}

// maxResults is the most float64 values that one call may return, which take 8 GiB.
const maxResults = 1 << 30

// adaptPlaces checks the model, and converts the places and times of at to their internal form. The caller will
// return the given number of copies of the field there, so it is an error if they would exceed maxResults. One copy
// is always allowed if at has a U, which is as large.
func (m *Model) adaptPlaces(at Data, copies int) (*design.Sample, error) {
	if err := m.fitted().Check(); err != nil {
		return nil, err
	}
	sample, err := adaptData(at)
	if err != nil {
		return nil, err
	}
	const sliceHeader = 3 // the words that each copy takes besides its values
	rows, cols := sample.Shape()
	results := float64(copies) * float64(rows*cols+sliceHeader)
	if fitsInMemory := sample.HasU() && copies == 1; results > min(maxResults, math.MaxInt/8) && !fitsInMemory {
		return nil, fault.New(ErrTooLarge, "%.3g values in one result, and the limit is %d; "+
			"ask for fewer times or draws at once", results, maxResults)
	}
	return sample, nil
}

// adaptReadings is adaptPlaces for data that must have a U. It also counts the readings, finds the missing ones,
// and refuses infinite ones.
func (m *Model) adaptReadings(ctx context.Context, data Data) (*design.Sample, error) {
	sample, err := m.adaptPlaces(data, 1)
	if err != nil {
		return nil, err
	}
	return sample, exportError(sample.Survey(ctx, m.fitted().Pool))
}

// ISE returns the integrated squared error ‖ĝ − g‖² of the initial state
// against a known one, in the norm of [Integrator], which the basis must be. It
// refines the quadrature until the result settles to nine digits, or up to
// about a million nodes if g is not smooth.
func (m *Model) ISE(ctx context.Context, g func(x []float64) float64) (float64, error) {
	if g == nil {
		return 0, fault.New(ErrSetting, "the known initial state is nil")
	}
	ise, err := infer.ISE(ctx, m.fitted(), g)
	return ise, exportError(err)
}

// Effect is the fitted coefficient of a [Covariate], the strength of a [Source], or
// the offset of a sensor.
type Effect struct {
	Name          string
	Value, StdErr float64
}

// Effects returns the coefficient of each covariate, and then the strength of
// each source whose strength is unknown. With [Regressor.Offsets], the offset of
// each measured boundary series follows, and then the offset of each site that has readings.
func (m *Model) Effects() []Effect {
	var effects []Effect
	for _, e := range infer.Effects(m.fitted()) {
		effects = append(effects, Effect(e))
	}
	return effects
}

// StdErrs returns the standard error of each of the [Model.Coefficients].
func (m *Model) StdErrs() []float64 { return infer.StdErrs(m.fitted()) }

// Covariance returns the covariance of the [Model.Coefficients], for up to 8,192
// of them. Under [Shrink] it is the posterior covariance.
func (m *Model) Covariance() (*mat.SymDense, error) { return infer.Covariance(m.fitted()) }

// Interval returns a pointwise interval for the field at x and t, at a level
// such as 0.95. It allows for the error of parameters that were calibrated.
//
// With a cutoff, such as that of [BIC], it shows only the noise in the modes that
// were kept. It leaves out the modes that were dropped, and that the cutoff was
// chosen from the data. Near Origin, where those modes have not yet decayed, it
// is far too narrow: on the paper's simulation, a 95% interval covers under half
// of the initial state. Use [Shrink] there.
func (m *Model) Interval(x []float64, t, level float64) (lo, hi float64, err error) {
	return infer.Interval(m.fitted(), x, t, level, infer.Field)
}

// PredictionInterval is like [Model.Interval], for a new reading of weight 1 with
// no covariates and no offset: it adds the noise, and any drift of a sensor. Under [Poisson] noise its ends are
// whole counts, for an Exposure of 1.
func (m *Model) PredictionInterval(x []float64, t, level float64) (lo, hi float64, err error) {
	return infer.Interval(m.fitted(), x, t, level, infer.Reading)
}

// IntervalAll returns an [Model.Interval] around each value of [Model.PredictAll], in
// that order. It works by matrix products, and is far faster than a loop. Under a
// [Regressor.Discrepancy], all the times together take one pass through the record.
func (m *Model) IntervalAll(ctx context.Context, at Data, level float64) (lo, hi []float64, err error) {
	return m.intervals(ctx, at, level, infer.Field)
}

// PredictionIntervalAll is like [Model.IntervalAll], for [Model.PredictionInterval]. Each new reading has the
// StdDev or the Exposure that at gives it, and the variance that a weight below 1 implies.
func (m *Model) PredictionIntervalAll(ctx context.Context, at Data, level float64) (lo, hi []float64, err error) {
	return m.intervals(ctx, at, level, infer.Reading)
}

// intervals returns an interval at each place and time of at, for the target: the field, or a new reading of it.
func (m *Model) intervals(
	ctx context.Context, at Data, level float64, target infer.Target,
) (lo, hi []float64, err error) {
	sample, err := m.adaptPlaces(at, 1)
	if err != nil {
		return nil, nil, err
	}
	lo, hi, err = infer.Intervals(ctx, m.fitted(), sample, level, target)
	return lo, hi, exportError(err)
}

// Draws returns n whole fields, drawn from the normal distribution behind
// [Model.Interval], each laid out as by [Model.PredictAll]. They show what
// intervals cannot: how the errors at different places and times go together.
// The same seed gives the same fields, wherever they are evaluated.
func (m *Model) Draws(ctx context.Context, at Data, n int, seed uint64) ([][]float64, error) {
	sample, err := m.adaptPlaces(at, n)
	if err != nil {
		return nil, err
	}
	if n < 0 {
		return nil, fault.New(ErrSetting, "%d draws requested; ask for 0 or more", n)
	}
	draws, err := infer.Draws(ctx, m.fitted(), sample, n, seed)
	return draws, exportError(err)
}

// Save writes the whole model, for [LoadModel]. The format has a version and a
// checksum, and is the same on every machine. The operator is not saved.
func (m *Model) Save(w io.Writer) error { return store.SaveModel(w, m.fitted()) }

// LoadModel reads what [Model.Save] wrote. op must be the Operator of the
// Regressor that made it, also for a model from [Regressor.CalibrateScale];
// anything else is an [ErrOperator].
func LoadModel(ctx context.Context, r io.Reader, op Operator) (*Model, error) {
	return newModel(store.LoadModel(ctx, r, func(saved store.Request) (evolve.Equation, error) {
		if saved.Theta != nil {
			return evolve.Equation{}, fault.New(ErrOperator,
				"the model came from Calibrate, and its intervals need the whole family; use LoadCalibratedModel")
		}
		return Regressor{Origin: saved.Origin, Discrepancy: saved.Discrepancy}.adaptEquation(op)
	}))
}
