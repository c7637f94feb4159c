package pestr

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit/calib"
	"github.com/pestr/pestr/internal/fit/infer"
	"github.com/pestr/pestr/internal/fit/store"
	"github.com/pestr/pestr/internal/model/fitted"
)

// Parameter is an unknown of a family of operators. The search covers its whole
// range, on a logarithmic scale if the range excludes zero, so Start may be far off.
//
// An infinite bound lies a million times Start away. If Min and Max are both 0,
// both are infinite.
type Parameter struct {
	Name            string
	Start, Min, Max float64
}

// Calibration holds estimated parameters, in the order given.
type Calibration struct {
	// Theta and StdErr are NaN for a parameter that is not Estimated. StdErr allows
	// for the offsets and drifts of the sites. If the residuals show more than those errors
	// explain, a jackknife widens StdErr, and [Model.Summary] says so. It cannot allow for
	// an error of the equation that all the readings share.
	Theta, StdErr []float64

	// Model is the fit at Theta. Its intervals allow for the error of Theta and for the
	// errors that the sites were found to have. Its warnings include any lack of fit.
	Model *Model

	Status      []Status
	Correlation *mat.SymDense // 0 between parameters that are not both Estimated
	Profiles    []Profile

	// NoiseStdErr is what StdErr would be if the noise were independent.
	NoiseStdErr []float64
}

// Status says whether the data determined a parameter.
type Status string

// The states of a parameter.
const (
	Estimated    Status = fitted.Estimated    // the data determined it
	AtMin        Status = fitted.AtMin        // it ended on its lower bound
	AtMax        Status = fitted.AtMax        // it ended on its upper bound
	Unidentified Status = fitted.Unidentified // very different values fit as well
)

// Profile shows how the fit worsens as one parameter moves and the others adapt.
// The values with a Deviance below 3.84 form a 95% confidence interval. Under a [Regressor.Discrepancy]
// the others adapt only roughly, so each Deviance is an upper bound, and the profile ends once it has passed 3.84.
type Profile struct {
	Theta    []float64 // ascending
	Deviance []float64 // the rise in −2·log likelihood, scaled so that it agrees with StdErr
}

// maxParameters is the most parameters in one calibration. A search by finite differences suits far fewer.
const maxParameters = 32

// Calibrate estimates the parameters of a family of operators, such as a
// diffusivity, a drift or a Robin coefficient, and ignores r.Operator. Values of θ at
// which the operator returns an error count as impossible.
//
// It maximizes one marginal likelihood. The coefficients are integrated out under the
// prior of [Shrink], and each site may have a constant error and a drifting one, whose
// sizes are learned with θ. It warns if it finds such errors without r.Offsets or r.Correlated,
// since a wrong equation looks the same. It then fits the model with r.Select.
//
// With r.Discrepancy, the forcing and the local detail are parts of that likelihood too, and it
// does not warn of them.
//
// With a [Fixed] cutoff and no Discrepancy, θ has the least RSS in those modes, unless
// r.Correlated is set.
//
// Independent values of θ are fitted in parallel, but family and the Eigenpairs of its
// operators are called one at a time, so they need no lock.
//
// If a parameter ends on a bound or is not identified, the error is
// [ErrUnidentified], and the Calibration is returned too, for the other parameters.
func (r Regressor) Calibrate(
	ctx context.Context, data Data, family func(theta []float64) Operator, params ...Parameter,
) (*Calibration, error) {
	if family == nil {
		return nil, fault.New(ErrOperator, "the family is nil; give a function from the parameters to an Operator")
	}
	parameters, err := adaptParameters(params)
	if err != nil {
		return nil, err
	}
	equationAt := r.adaptFamily(ctx, family)
	first, _ := equationAt(calib.Starts(parameters)) // an error makes only the start impossible
	task, err := r.newTask(data, first)
	if err != nil {
		return nil, err
	}
	return newCalibration(calib.Parameters(ctx, task, equationAt, parameters))
}

// CalibrateScale estimates the factor Theta[0] by which r.Operator should be
// multiplied: for pure diffusion, the true D over the one given. It is like
// [Regressor.Calibrate], but searches every scale that the data could show, and is
// much faster, because the modes do not change. A [Grid] or a [Series] is
// projected on them once, unless it needs more modes than its size suggests.
//
// It works by running the operator's clock faster, which multiplies every rate in it. For a
// [Relaxer] that may be another thing than multiplying the eigenvalues, and the model then warns.
func (r Regressor) CalibrateScale(ctx context.Context, data Data) (*Calibration, error) {
	task, equation, err := r.prepare(data)
	if err != nil {
		return nil, err
	}
	return newCalibration(calib.Scale(ctx, task, equation))
}

// LoadCalibratedModel is [LoadModel] for a model from [Regressor.Calibrate], and
// takes the same family.
func LoadCalibratedModel(ctx context.Context, r io.Reader, family func(theta []float64) Operator) (*Model, error) {
	return newModel(store.LoadModel(ctx, r, func(saved store.Request) (evolve.Equation, error) {
		if saved.Theta == nil || family == nil {
			return evolve.Equation{}, fault.New(ErrOperator,
				"the family is nil, or the model did not come from Calibrate; use LoadModel")
		}
		return Regressor{Origin: saved.Origin, Discrepancy: saved.Discrepancy}.adaptFamily(ctx, family)(saved.Theta)
	}))
}

// adaptFamily returns the function from θ to the internal form of the equation family(θ). One lock is held
// throughout every call of family and of its operators, so no two calls overlap, whatever the operators wrap. The
// function gives up waiting for the lock when ctx ends.
func (r Regressor) adaptFamily(ctx context.Context, family func(theta []float64) Operator) calib.Family {
	lock := parallel.NewLock()
	return func(theta []float64) (evolve.Equation, error) {
		if err := lock.Acquire(ctx); err != nil {
			return evolve.Equation{}, err
		}
		defer lock.Release()
		equation, err := r.adaptLocked(family(slices.Clone(theta)), lock)
		equation.Theta = theta
		return equation, err
	}
}

// adaptParameters checks the parameters, names any that have no name, and converts them for package calib.
func adaptParameters(params []Parameter) (adapted []calib.Parameter, err error) {
	switch {
	case len(params) == 0:
		return nil, fault.New(ErrSetting, "there are no parameters; give at least one, or use Fit")
	case len(params) > maxParameters:
		return nil, fault.New(ErrTooLarge, "%d parameters, and the limit is %d", len(params), maxParameters)
	}
	adapted = make([]calib.Parameter, len(params))
	for j, p := range params {
		name := cmp.Or(p.Name, fmt.Sprintf("parameter %d", j))
		if adapted[j], err = calib.NewParameter(name, p.Start, p.Min, p.Max); err != nil {
			return nil, err
		}
	}
	return adapted, nil
}

// newCalibration converts the result of package calib, with NaN for each parameter that was not estimated. A result
// may come with an error, such as ErrUnidentified, and then both are returned.
func newCalibration(result *calib.Result, err error) (*Calibration, error) {
	if result == nil {
		return nil, exportError(err)
	}
	c := &Calibration{Model: &Model{result.Model}, Correlation: result.Correlation}
	for j, p := range result.Model.Parameters {
		if p.Status != fitted.Estimated {
			p.Value, p.StdErr, p.NoiseStdErr = math.NaN(), math.NaN(), math.NaN()
		}
		c.Theta = append(c.Theta, p.Value)
		c.StdErr = append(c.StdErr, p.StdErr)
		c.NoiseStdErr = append(c.NoiseStdErr, p.NoiseStdErr)
		c.Status = append(c.Status, Status(p.Status))
		c.Profiles = append(c.Profiles, Profile(result.Profiles[j]))
	}
	return c, err
}

// Diagnosis shows whether the data obeys the equation.
type Diagnosis struct {
	// ByTime is the root mean square residual around each of Times, which are
	// the times of the data, or up to 32 groups of them if there are more than 256.
	Times, ByTime []float64

	// ByMode is the root mean square, over time, of the residuals' component
	// along each mode, divided by what noise alone would give. It is near 1 or below
	// for a mode that evolves as the operator says.
	ByMode []float64

	// PValue is the chance of so large a lack of fit if the equation is right, and the
	// noise is independent but for any errors of the sites that the model has. Excess is the
	// share of the RSS that the lack of fit explains. With millions of readings even a tiny Excess is significant.
	PValue, Excess float64

	// Warnings has an entry if PValue is below 0.01.
	Warnings []Warning
}

// Diagnose checks the model against the data that it was fitted to.
//
// It makes an F test against each of these alternatives, and reports the strongest:
//   - The slow, middle and fast modes decay at other rates, as under a wrong diffusivity or decay.
//   - There is a field that does not change, as under a wrong drift, boundary or source.
//   - A total changes that the equation conserves.
//   - The first mode follows any smooth course in time, as under a missing source.
//   - The field did not start from Equation.Initial.
//
// Each alternative has twice the modes, so that a low cutoff is not mistaken for wrong physics.
func (m *Model) Diagnose(ctx context.Context, data Data) (*Diagnosis, error) {
	sample, err := m.adaptReadings(ctx, data)
	if err != nil {
		return nil, err
	}
	d, err := infer.Diagnose(ctx, m.fit, sample)
	if err != nil {
		return nil, exportError(err)
	}
	return &Diagnosis{
		Times:    d.Times,
		ByTime:   d.ByTime,
		ByMode:   d.ByMode,
		PValue:   d.PValue,
		Excess:   d.Excess,
		Warnings: exportWarnings(d.Warnings),
	}, nil
}
