package frap

import (
	"context"
	"errors"
	"math"
	"runtime"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A trialFit is the fit of a projection in one domain, under one kind of kinetics. Its slices are replaced and never
// written to, so a copy can be refitted without changing the original.
type trialFit struct {
	*projection
	relaxation
	components kernel.Mat // components×modes: the prior's components, in this domain
	modes      kernel.Mat // observed bins×modes: the values of the modes
	toPatterns kernel.Mat // patterns×modes: the readings that each mode gives

	edges        string     // the finding on how dye crosses the edges of this domain; empty for walls
	alternatives []trialFit // the fits in the other domains that were tried

	kinetics   kinetics
	free       []int      // the indices in kinetics of the parameters that are fitted
	bleach     []float64  // what the bleach adds to each mode at the moment of the bleach
	brightness []float64  // the fading g of each frame, which is 1 up to the first frame after the bleach
	bands      []band     // the covariance of the errors
	reduced    *reduction // the readings, whitened and reduced under bands and brightness
	deviance   float64    // the deviance of the readings, with the penalties of the priors

	// modelErrors holds the standard errors under the fitted noise and texture alone, before any jackknife widened them.
	// It is set by calibrate.
	modelErrors kinetics
}

// in returns a copy of t in the domain d, with the bleach yet to be fitted.
func (t trialFit) in(d domain) trialFit {
	t.eigenvalues, t.modes, t.components = d.basis.Eigenvalues(), d.modesIn(t.Observed), t.projection.components
	if d.bounds != t.closed.bounds {
		t.components = t.componentsIn(d)
	}
	t.toPatterns = kernel.Product(t.patterns, t.modes)
	return t
}

// firstFit fits plain diffusion between walls. It alternates between estimating the errors' covariance and fitting the
// kinetics.
func (s *projection) firstFit(ctx context.Context) (trialFit, error) {
	t := trialFit{projection: s, bands: newBands(s.patterns.Rows, len(s.fittedFrames))}.in(s.closed)
	if t.kinetics[diffusivity] = s.D; s.D == 0 {
		t.free = append(t.free, diffusivity)
	}
	if s.Static {
		t.free = append(t.free, immobile, delay)
	}

	// With no bleach fitted yet, the recovery counts as texture in the first round. That overstates the errors, so real
	// texture cannot mislead the first estimate.
	t.bleach = make([]float64, len(t.eigenvalues))
	const rounds = 3 // the number of alternations; all but the last scan the whole range of D
	for round := range rounds {
		if err := t.updateErrorModel(ctx); err != nil {
			return t, err
		}
		if round < rounds-1 {
			if err := t.scan(ctx); err != nil {
				return t, err
			}
		}
		if err := t.optimize(ctx); err != nil {
			return t, err
		}
	}
	return t, nil
}

// refit fits t again from its present kinetics, after its domain or its free parameters have changed.
func (t *trialFit) refit(ctx context.Context) error {
	const rounds = 2 // how often the errors' covariance is estimated anew
	for range rounds {
		if err := t.optimize(ctx); err != nil {
			return err
		}
		if err := t.updateErrorModel(ctx); err != nil {
			return err
		}
	}
	return t.optimize(ctx)
}

// ranges returns the range to search for each parameter of the kinetics: what the frames could resolve, and a margin. D
// runs from where the finest mode hardly decays in the recording to where the coarsest is gone in one step.
func (t *trialFit) ranges() []minimize.Range {
	const margin = 30 // the factor by which the rates reach past 1/duration and 1/(first step)
	times, width := t.after(), float64(max(t.Cell.Width, t.Cell.Height))*t.closed.binSize()
	slowest, fastest := 1/(margin*times[len(times)-1]), margin/times[1]
	return []minimize.Range{
		diffusivity: {Min: slowest / t.eigenvalues[len(t.eigenvalues)-1], Max: fastest * math.Pow(width/math.Pi, 2)},
		immobile:    {Min: -0.25, Max: 1, Unit: 1},
		delay:       {Max: 4 * t.gap(), Unit: t.gap()},
		slowShare:   {Max: 1, Unit: 1},
		slowRatio:   {Min: 1e-3, Max: 1},
		onRate:      {Min: slowest, Max: fastest},
		offRate:     {Min: slowest, Max: fastest},
	}
}

// gap returns the seconds between the frames on either side of the bleach.
func (s *projection) gap() float64 { return -s.times[len(s.Reference)-1] }

// searchSpace returns the settings of a minimisation over the kinetics.
func (t *trialFit) searchSpace() minimize.Problem {
	return minimize.Problem{Ranges: t.ranges(), DOF: float64(len(t.reduced.readings)), Workers: runtime.GOMAXPROCS(0)}
}

// design returns the components×readings matrix of the reduced readings that each component gives under the kinetics k.
func (t *trialFit) design(ctx context.Context, k kinetics) (kernel.Mat, error) {
	factors, err := t.factors(ctx, k, t.reduced.keys)
	if err != nil {
		return kernel.Mat{}, err
	}
	return t.reduced.design(t.components, t.toPatterns, factors), nil
}

// solve returns the posterior mode of the components' coefficients c under the kinetics k, and the residuals. It is the
// ridge regression that minimises ‖y − Zᵀc‖² + ‖c‖², for the reduced readings y and the design Z. The residuals end
// with the terms of the priors: each coefficient is standard normal, and so is the delay, in units of the gap.
func (t *trialFit) solve(ctx context.Context, k kinetics) (coefficients, residuals []float64, err error) {
	readings, err := t.design(ctx, k)
	if err != nil {
		return nil, nil, err
	}

	// The prior enters as one further reading of 0 for each coefficient: the design is [Z I].
	count := readings.Rows
	design := kernel.New(count, readings.Cols+count)
	design.ColRange(0, readings.Cols).Copy(readings)
	design.ColRange(readings.Cols, design.Cols).Copy(kernel.Identity(count))
	residuals = slices.Concat(t.reduced.readings, make([]float64, count))
	op := newRegression(count, design.Cols, func() (kernel.Mat, error) { return design, nil })
	model, err := pestr.Regressor{Operator: op, Select: pestr.Fixed(count), Workers: 1}.Fit(ctx, asPoints(residuals))
	if err != nil {
		return nil, nil, err
	}
	coefficients = model.Coefficients()
	for j, c := range coefficients {
		kernel.Axpy(residuals, -c, design.Row(j))
	}
	return coefficients, append(residuals, k[delay]/t.gap()), nil
}

// objective returns the function of the kinetics to minimise: n·log RSS for the n reduced readings, which is their
// deviance with the scale of the errors profiled out. It is +Inf where the regression fails.
func (t *trialFit) objective(ctx context.Context) minimize.Function {
	return func(x []float64) (float64, []float64, error) {
		_, residuals, err := t.solve(ctx, kinetics(x))
		if err != nil {
			return math.Inf(1), nil, ctx.Err()
		}
		return float64(len(t.reduced.readings)) * math.Log(floats.Dot(residuals, residuals)), residuals, nil
	}
}

// scan moves D to the best point of a geometric grid over its whole range, unless D is given.
func (t *trialFit) scan(ctx context.Context) error {
	if t.D > 0 {
		return nil
	}
	const step = 3 // the ratio of neighbouring points
	r := t.ranges()[diffusivity]
	var guesses []kinetics
	for d := r.Min; d <= r.Max; d *= step {
		guesses = append(guesses, t.kinetics.with([]int{diffusivity}, []float64{d}))
	}
	return t.startFromBest(ctx, guesses)
}

// startFromBest sets the kinetics to the guess that fits best. It first clamps the guesses' free parameters, in place.
func (t *trialFit) startFromBest(ctx context.Context, guesses []kinetics) error {
	deviances := make([]float64, len(guesses))
	err := parallel.Each(ctx, parallel.Pool{}, len(guesses), func(i int) (err error) {
		for j, r := range t.ranges() {
			if slices.Contains(t.free, j) {
				guesses[i][j] = r.Clamp(guesses[i][j])
			}
		}
		deviances[i], _, err = t.objective(ctx)(guesses[i][:])
		return err
	})
	t.kinetics = guesses[floats.MinIdx(deviances)]
	return err
}

// optimize moves the free parameters to the nearest minimum of the objective, and fits the bleach there.
func (t *trialFit) optimize(ctx context.Context) error {
	found, err := t.searchSpace().Minimize(ctx, t.objective(ctx), slices.Clone(t.kinetics[:]), t.free)
	if err != nil {
		return err
	}
	t.kinetics = kinetics(found.X())
	return t.fitBleach(ctx)
}

// fitBleach sets t.bleach and t.deviance for the present kinetics.
func (t *trialFit) fitBleach(ctx context.Context) error {
	coefficients, residuals, err := t.solve(ctx, t.kinetics)
	if rank := new(pestr.RankError); errors.As(err, &rank) {
		return errors.New("the frames do not show the shape of the bleach; check -pre and -spot")
	} else if err != nil {
		return err
	}
	t.bleach = kernel.Product(kernel.Wrap(coefficients, 1, len(coefficients)), t.components).Data
	t.deviance = t.reduced.rest + floats.Dot(residuals, residuals)
	return nil
}

// amplitudes returns the times×modes matrix of what the bleach adds to each mode, without fading. The times are in
// seconds from the first frame after the bleach.
func (t *trialFit) amplitudes(ctx context.Context, times ...float64) (kernel.Mat, error) {
	factors, err := t.factors(ctx, t.kinetics, times)
	if err == nil {
		factors.ScaleColumns(t.bleach)
	}
	return factors, err
}

// updateErrorModel estimates the fading, and then the covariance of each band from the residuals of the present fit. It
// reduces the readings anew under both.
func (t *trialFit) updateErrorModel(ctx context.Context) error {
	amplitudes, err := t.amplitudes(ctx, t.after()...)
	if err != nil {
		return err
	}
	t.brightness = t.fading(amplitudes)
	residuals, fitted := t.timeSeries, kernel.Product(amplitudes, t.toPatterns.T())
	residuals.readings = residuals.readings.Clone()
	for n := range fitted.Rows {
		f := len(t.Reference) + n
		kernel.Axpy(residuals.readings.Row(f), -t.brightness[f], fitted.Row(n))
	}
	residuals, t.bands = residuals.frames(t.fittedFrames), slices.Clone(t.bands)
	if err := parallel.Each(ctx, parallel.Pool{}, len(t.bands), func(b int) (err error) {
		t.bands[b], err = residuals.estimateCovariance(ctx, t.bands[b])
		return err
	}); err != nil {
		return err
	}
	t.reduced, err = t.frames(t.fittedFrames).reduce(t.bands, indices.Gather(t.brightness, t.fittedFrames))
	return err
}

// fading returns g for each frame: the frame's mean level, over the level that it would have if the dye only moved as
// the amplitudes say. Between walls that level hardly changes, but dye that crosses an open edge raises it.
func (t *trialFit) fading(amplitudes kernel.Mat) []float64 {
	brightness, first := slices.Repeat([]float64{1}, len(t.times)), len(t.Reference)
	means := kernel.Product(kernel.Wrap(t.mean, 1, len(t.mean)), t.modes).Data
	for n := 0; n < amplitudes.Rows && !t.NoFade; n++ {
		moved := kernel.Dot(means, amplitudes.Row(n)) - kernel.Dot(means, amplitudes.Row(0))
		if ratio := t.levels[first+n] / (t.levels[first] + moved); ratio > 0 {
			brightness[first+n] = ratio
		}
	}
	return brightness
}

// calibrate returns the estimates of the free parameters and their standard errors, and moves t to the estimates. Both
// are NaN for a parameter that is not identified. It uses pestr's marginal likelihood, which integrates over the
// bleach. The delay is held fixed, since only its prior determines it unless much of the dye is immobile.
func (t *trialFit) calibrate(ctx context.Context) (estimates, stdErrs kinetics, err error) {
	free := slices.DeleteFunc(slices.Clone(t.free), func(j int) bool { return j == delay })
	estimates, stdErrs = t.kinetics, kinetics(slices.Repeat([]float64{math.NaN()}, parameterCount))
	if len(free) == 0 {
		return estimates, stdErrs, nil
	}
	var parameters []pestr.Parameter
	for _, j := range free {
		r := t.ranges()[j]
		parameters = append(parameters, pestr.Parameter{Start: t.kinetics[j], Min: r.Min, Max: r.Max})
	}
	family := func(theta []float64) pestr.Operator {
		k := t.kinetics.with(free, theta)
		design := func() (kernel.Mat, error) { return t.design(ctx, k) }
		return newRegression(t.components.Rows, len(t.reduced.readings), design)
	}
	regressor := pestr.Regressor{Select: pestr.Shrink{MaxK: t.components.Rows}}
	c, err := regressor.Calibrate(ctx, asPoints(t.reduced.readings), family, parameters...)
	if c == nil {
		return estimates, stdErrs, err
	}
	estimates, stdErrs = estimates.with(free, c.Theta), stdErrs.with(free, c.StdErr)
	t.modelErrors = stdErrs.with(free, c.NoiseStdErr)
	for _, j := range free {
		if !math.IsNaN(estimates[j]) {
			t.kinetics[j] = estimates[j]
		}
	}
	return estimates, stdErrs, t.fitBleach(ctx)
}
