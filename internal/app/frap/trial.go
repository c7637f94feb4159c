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

// A trial is the fit of a study in one domain, under one kind of kinetics. Its slices are replaced, and never written
// to, so a copy can go its own way.
type trial struct {
	*study
	spread
	shapes kernel.Mat // shapes×modes
	modes  kernel.Mat // observed bins×modes
	view   kernel.Mat // patterns×modes

	edges  string  // what the domain says of the edges, in words; empty for walls
	rivals []trial // in the other domains that were tried

	kinetics   kinetics
	free       []int     // the parameters that are fitted
	bleach     []float64 // the amplitude of each mode at the moment of the bleach
	brightness []float64 // g of each frame, over that of the first after the bleach
	bands      []band
	reduced    *reduction
	deviance   float64
}

// in returns the trial in another domain, with the bleach yet to be fitted.
func (t trial) in(d domain) trial {
	t.rates, t.modes, t.shapes = d.basis.Eigenvalues(), d.modesIn(t.Observed), t.study.shapes
	if d.bounds != t.closed.bounds {
		t.shapes = t.shapesIn(d)
	}
	t.view = kernel.Product(t.patterns, t.modes)
	return t
}

// firstTrial fits plain diffusion between walls.
func (s *study) firstTrial(ctx context.Context) (trial, error) {
	t := trial{study: s, bands: newBands(s.patterns.Rows, len(s.trusted))}.in(s.closed)
	if t.kinetics[diffusivity] = s.D; s.D == 0 {
		t.free = append(t.free, diffusivity)
	}
	if s.Static {
		t.free = append(t.free, immobile, delay)
	}
	// With no bleach fitted yet, that counts as texture. The first fit is then cautious, and not led off.
	t.bleach = make([]float64, len(t.rates))
	const rounds = 3
	for round := range rounds {
		if err := t.relearn(ctx); err != nil {
			return t, err
		}
		if round < rounds-1 {
			if err := t.scan(ctx); err != nil {
				return t, err
			}
		}
		if err := t.descend(ctx); err != nil {
			return t, err
		}
	}
	return t, nil
}

// refit fits a trial whose domain or kinetics were changed, from where it stands.
func (t *trial) refit(ctx context.Context) error {
	const rounds = 2
	for range rounds {
		if err := t.descend(ctx); err != nil {
			return err
		}
		if err := t.relearn(ctx); err != nil {
			return err
		}
	}
	return t.descend(ctx)
}

// ranges returns that of each parameter, which is what the frames could show and a margin.
func (t *trial) ranges() []minimize.Range {
	const margin = 30
	times, width := t.after(), float64(max(t.Cell.Width, t.Cell.Height))*t.closed.binSize()
	slowest, fastest := 1/(margin*times[len(times)-1]), margin/times[1]
	return []minimize.Range{
		diffusivity: {Min: slowest / t.rates[len(t.rates)-1], Max: fastest * math.Pow(width/math.Pi, 2)},
		immobile:    {Min: -0.25, Max: 1, Unit: 1},
		delay:       {Max: 4 * t.gap(), Unit: t.gap()},
		slowShare:   {Max: 1, Unit: 1},
		slowness:    {Min: 1e-3, Max: 1},
		onRate:      {Min: slowest, Max: fastest},
		offRate:     {Min: slowest, Max: fastest},
	}
}

// gap returns the seconds between the frames on either side of the bleach.
func (s *study) gap() float64 { return -s.times[len(s.Reference)-1] }

func (t *trial) problem() minimize.Problem {
	return minimize.Problem{Ranges: t.ranges(), DOF: float64(len(t.reduced.readings)), Workers: runtime.GOMAXPROCS(0)}
}

// design returns the reduced readings of each shape under some kinetics.
func (t *trial) design(ctx context.Context, k kinetics) (kernel.Mat, error) {
	factors, err := t.factors(ctx, k, t.reduced.keys)
	if err != nil {
		return kernel.Mat{}, err
	}
	return t.reduced.design(t.shapes, t.view, factors), nil
}

// solve returns the likeliest coefficients of the shapes under some kinetics, and the residuals. Those end with the
// terms of the priors: each coefficient is standard normal, and so is the delay, in units of the gap.
func (t *trial) solve(ctx context.Context, k kinetics) (coefficients, residuals []float64, err error) {
	readings, err := t.design(ctx, k)
	if err != nil {
		return nil, nil, err
	}
	shapes := readings.Rows
	design := kernel.New(shapes, readings.Cols+shapes)
	design.ColRange(0, readings.Cols).Copy(readings)
	design.ColRange(readings.Cols, design.Cols).Copy(kernel.Identity(shapes))
	residuals = slices.Concat(t.reduced.readings, make([]float64, shapes))
	op := newRegression(shapes, design.Cols, func() (kernel.Mat, error) { return design, nil })
	model, err := pestr.Regressor{Operator: op, Select: pestr.Fixed(shapes), Workers: 1}.Fit(ctx, asPoints(residuals))
	if err != nil {
		return nil, nil, err
	}
	coefficients = model.Coefficients()
	for j, c := range coefficients {
		kernel.Axpy(residuals, -c, design.Row(j))
	}
	return coefficients, append(residuals, k[delay]/t.gap()), nil
}

// objective returns the deviance of the reduced readings, with the size of their errors left open.
func (t *trial) objective(ctx context.Context) minimize.Function {
	return func(x []float64) (float64, []float64, error) {
		_, residuals, err := t.solve(ctx, kinetics(x))
		if err != nil {
			return math.Inf(1), nil, ctx.Err()
		}
		return float64(len(t.reduced.readings)) * math.Log(floats.Dot(residuals, residuals)), residuals, nil
	}
}

// scan moves D to the best of a grid over its whole range, unless it is given.
func (t *trial) scan(ctx context.Context) error {
	if t.D > 0 {
		return nil
	}
	const step = 3 // a ratio
	r := t.ranges()[diffusivity]
	var guesses []kinetics
	for d := r.Min; d <= r.Max; d *= step {
		guesses = append(guesses, t.kinetics.with([]int{diffusivity}, []float64{d}))
	}
	return t.startFromBest(ctx, guesses)
}

// startFromBest sets the kinetics to the guess that fits best.
func (t *trial) startFromBest(ctx context.Context, guesses []kinetics) error {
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

// descend moves the free parameters to the nearest minimum, and fits the bleach there.
func (t *trial) descend(ctx context.Context) error {
	found, err := t.problem().Minimize(t.objective(ctx), slices.Clone(t.kinetics[:]), t.free)
	if err != nil {
		return err
	}
	t.kinetics = kinetics(found.X())
	return t.fitBleach(ctx)
}

// fitBleach sets the bleach and the deviance.
func (t *trial) fitBleach(ctx context.Context) error {
	coefficients, residuals, err := t.solve(ctx, t.kinetics)
	if rank := new(pestr.RankError); errors.As(err, &rank) {
		return errors.New("the frames do not show the shape of the bleach; check -pre and -spot")
	} else if err != nil {
		return err
	}
	t.bleach = kernel.Product(kernel.Wrap(coefficients, 1, len(coefficients)), t.shapes).Data
	t.deviance = t.reduced.rest + floats.Dot(residuals, residuals)
	return nil
}

// amplitudes returns what the bleach adds to each mode, with a row for each time since the first frame.
func (t *trial) amplitudes(ctx context.Context, times ...float64) (kernel.Mat, error) {
	factors, err := t.factors(ctx, t.kinetics, times)
	if err == nil {
		factors.ScaleColumns(t.bleach)
	}
	return factors, err
}

// relearn learns the fading and the texture from what the fit leaves, and reduces the record anew.
func (t *trial) relearn(ctx context.Context) error {
	amplitudes, err := t.amplitudes(ctx, t.after()...)
	if err != nil {
		return err
	}
	t.brightness = t.fading(amplitudes)
	errs, fitted := t.record, kernel.Product(amplitudes, t.view.T())
	errs.readings = errs.readings.Clone()
	for n := range fitted.Rows {
		f := len(t.Reference) + n
		kernel.Axpy(errs.readings.Row(f), -t.brightness[f], fitted.Row(n))
	}
	errs, t.bands = errs.frames(t.trusted), slices.Clone(t.bands)
	if err := parallel.Each(ctx, parallel.Pool{}, len(t.bands), func(b int) (err error) {
		t.bands[b], err = errs.learn(t.bands[b])
		return err
	}); err != nil {
		return err
	}
	t.reduced, err = t.frames(t.trusted).reduce(t.bands, indices.Gather(t.brightness, t.trusted))
	return err
}

// fading returns g for each frame: its level, over what that would be if the dye only moved as fitted. Between walls
// the level would hardly change, but dye that crosses an open edge raises it.
func (t *trial) fading(amplitudes kernel.Mat) []float64 {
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

// calibrate returns the estimates of the free parameters and their standard errors, which are NaN for one that is not
// identified. The library's marginal likelihood integrates over the bleach. The delay stays as it is, since only
// its prior holds it unless much is immobile.
func (t *trial) calibrate(ctx context.Context) (estimates, stdErrs kinetics, err error) {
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
		return newRegression(t.shapes.Rows, len(t.reduced.readings), func() (kernel.Mat, error) { return t.design(ctx, k) })
	}
	regressor := pestr.Regressor{Select: pestr.Shrink{MaxK: t.shapes.Rows}}
	c, err := regressor.Calibrate(ctx, asPoints(t.reduced.readings), family, parameters...)
	if c == nil {
		return estimates, stdErrs, err
	}
	estimates, stdErrs = estimates.with(free, c.Theta), stdErrs.with(free, c.StdErr)
	for _, j := range free {
		if !math.IsNaN(estimates[j]) {
			t.kinetics[j] = estimates[j]
		}
	}
	return estimates, stdErrs, t.fitBleach(ctx)
}
