package transport

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/indices"
)

// Fit is a fitted experiment. A coefficient is NaN if the readings do not identify it.
type Fit struct {
	*Experiment
	Coefficients
	StdErr Coefficients // the standard errors; NaN for a coefficient that was not estimated
	layout

	Model     *pestr.Model
	Residuals []float64 // each reading minus its fitted value, in the order of Readings

	// Misfit says why the stated physics cannot be right, and what to try. If it is not empty, D should be withheld.
	Misfit string

	theta      estimates // the fitted parameters; nil if no calibration was needed
	resolution int       // as in family
}

// Fit fits the experiment, refits it without any outliers that the residuals show, and checks the stated physics.
func (e *Experiment) Fit(ctx context.Context) (*Fit, error) {
	const rounds = 3 // the most refits; a large outlier can hide a smaller one
	f, err := e.fit(ctx)
	for round := 0; round < rounds && err == nil && f.leaveOutOutliers(); round++ {
		f, err = e.calibrate(ctx, f.resolution, f.theta)
	}
	if err != nil {
		return nil, err
	}
	if err := f.diagnose(ctx); err != nil {
		return nil, err
	}
	f.describe()
	f.warnOfOutliers()
	f.nameFaultyEnds()
	return f, nil
}

// hasOffsets reports whether each sensor is allowed a constant error. By default it is if an end is measured: the
// likelihood then learns the size of the offsets, which may be almost zero.
func (e *Experiment) hasOffsets() bool {
	if e.Offsets != nil {
		return *e.Offsets
	}
	return e.measured() && !e.Discrepancy && !e.Mean
}

// fewSensors is the most sensors that a logger usually has.
const fewSensors = 16

// regressor returns the library's settings for the experiment, without an Operator.
func (e *Experiment) regressor() pestr.Regressor {
	r := pestr.Regressor{Select: e.Select, Origin: e.origin, Offsets: e.hasOffsets(), Discrepancy: e.Discrepancy,
		Progress: e.Progress}
	sensors := len(histories(e.Readings))
	// Without Correlated, the offsets have no prior, and those of the ends may come out at any size.
	r.Correlated = r.Offsets && e.measured() && !e.Discrepancy && len(e.Readings) >= leastHistory*sensors
	if r.Select == nil && e.Initial == nil && e.measured() && sensors <= fewSensors && !e.Discrepancy {
		// An initial state that the ends have shaped is smooth, and more modes would only follow the sensors' errors.
		const spare = 6 // modes beyond one for each sensor
		r.Select = pestr.BIC{MaxK: sensors + spare}
	}
	if e.Robust {
		r.Noise = pestr.Robust{}
	}
	return r
}

// fit calibrates the experiment. On a line it starts at a coarse resolution, and while the library warns that the
// solution is unresolved, it calibrates again at a finer one near the last estimates.
func (e *Experiment) fit(ctx context.Context) (*Fit, error) {
	const (
		first  = 36  // the first resolution, in modes
		finer  = 3   // the factor of each refinement
		finest = 324 // the last resolution, after two refinements
	)
	var near estimates
	if e.Binding { // the library's scan over this many parameters would take minutes
		fit, err := e.roughBindingFit(ctx)
		if err != nil {
			return nil, e.explain(err)
		}
		near = fit.theta
	}
	for resolution := first; ; resolution *= finer {
		f, err := e.calibrate(ctx, resolution, near)
		if err != nil || e.Dim > 1 || resolution >= finest || !f.warns(pestr.WarnUnresolved) || math.IsNaN(f.D) {
			return f, err
		}
		near = f.theta
	}
}

// roughBindingFit returns a rough fit with binding, which it starts from a rough fit without binding.
func (e *Experiment) roughBindingFit(ctx context.Context) (fit *Fit, err error) {
	unbound := *e
	unbound.Binding = false
	var known estimates
	for _, stage := range []*Experiment{&unbound, e} {
		s, err := stage.shortened().newRoughFitter(min(len(histories(e.Readings)), fewSensors) + spareModes)
		if err != nil {
			return nil, err
		}
		if fit, err = s.descend(ctx, known, 2); err != nil {
			return nil, err
		}
		known = fit.theta
	}
	return fit, nil
}

// calibrate estimates the unknown coefficients by the library's likelihood, at one resolution. A parameter that has an
// estimate in near starts there, and is kept close to it. A long record is thinned for the calibration, but the
// residuals are those of every reading. Parameters that are not identified are no error.
func (e *Experiment) calibrate(ctx context.Context, resolution int, near estimates) (_ *Fit, err error) {
	part := e.thinned(e.mostCalibrated())
	family, r := e.newFamily(resolution), part.regressor()
	family.narrowAround(near)
	f := &Fit{Experiment: e, Coefficients: family.stated, resolution: resolution}
	if f.layout, err = part.arrange(); err != nil {
		return nil, err
	}
	var c *pestr.Calibration
	switch {
	case family.parameters == nil: // every coefficient is stated
		r.Operator = family.equation(family.stated)
		f.Model, err = r.Fit(ctx, f.Data)
	case family.onlyScales():
		r.Operator = family.equation(family.at([]float64{1}))
		c, err = r.CalibrateScale(ctx, f.Data)
	default:
		c, err = r.Calibrate(ctx, f.Data, func(theta []float64) pestr.Operator { return family.equation(family.at(theta)) },
			family.parameters...)
	}
	if err != nil && !(c != nil && errors.Is(err, pestr.ErrUnidentified)) {
		return nil, e.explain(err)
	}
	if f.StdErr = family.stdErrs(c); c != nil {
		f.Coefficients, f.Model, f.theta = family.at(c.Theta), c.Model, family.named(c.Theta)
	}
	if part != e {
		if f.layout, err = e.arrange(); err != nil {
			return nil, err
		}
	}
	return f, f.findResiduals(ctx)
}

// mostCalibrated returns about how many readings a calibration may use. More add little for a real record, whose errors
// are mostly slow misfit. The limit is far higher if there is no boundary data, known start or offset, since each fit
// is then far quicker.
func (e *Experiment) mostCalibrated() int {
	if e.driven() || e.Initial != nil || e.hasOffsets() {
		return 16_000
	}
	return 300_000
}

// narrowAround starts each parameter from its estimate in near, if it has one. It also narrows the range of the Péclet
// number, and of every positive parameter, to a fixed factor on either side of that estimate.
func (f *family) narrowAround(near estimates) {
	const factor = 10 // how far a parameter may move from its estimate
	for j := range f.parameters {
		p := &f.parameters[j]
		if !near.has(p.Name) {
			continue
		}
		switch p.Start = min(max(near[p.Name], p.Min), p.Max); {
		case p.Name == driftName: // asinh Pe is about log 2Pe, so a factor becomes a shift
			p.Min, p.Max = max(p.Min, p.Start-math.Log(factor)), min(p.Max, p.Start+math.Log(factor))
		case p.Min > 0:
			p.Min, p.Max = max(p.Min, p.Start/factor), min(p.Max, p.Start*factor)
		}
	}
}

// findResiduals sets Residuals from the model.
func (f *Fit) findResiduals(ctx context.Context) error {
	residuals, err := f.Model.Residuals(ctx, f.Data)
	if err == nil {
		f.Residuals = indices.Gather(residuals, f.Index)
	}
	return err
}

// warns reports whether the model has a warning of the given kind.
func (f *Fit) warns(kind pestr.WarningKind) bool {
	return slices.ContainsFunc(f.Model.Warnings(), func(w pestr.Warning) bool { return w.Kind == kind })
}

// AmbientLevel returns the level that a decay tends to, and its standard error, which is NaN unless it was fitted.
func (f *Fit) AmbientLevel() (level, stdErr float64) {
	for _, effect := range f.Model.Effects() {
		if effect.Name == ambientName {
			return effect.Value, effect.StdErr
		}
	}
	return f.Ambient.Value, math.NaN()
}

// placeOfOffset returns the position of a sensor, or the name of an end, given the library's name for its offset.
func (f *Fit) placeOfOffset(name string) string {
	var site int
	if series, ok := f.Data.(pestr.Series); ok {
		if _, err := fmt.Sscanf(name, "offset of site %d", &site); err == nil {
			name = fmt.Sprint(mat.Row(nil, site, series.Sites))
		}
	}
	return strings.Trim(strings.TrimPrefix(strings.TrimPrefix(name, "offset of "), "offset at "), "[]")
}

// describe tells the user whether the record was thinned, and the offsets and the levels that were fitted.
func (f *Fit) describe() {
	if used := int(f.Model.N()); used < len(f.Readings) && !f.Robust {
		f.note("The fit rests on %d of the readings, spread over the record. The residuals are those of all.", used)
	}
	var offsets []string
	for _, effect := range f.Model.Effects() {
		switch {
		case strings.HasPrefix(effect.Name, "offset"):
			offsets = append(offsets, fmt.Sprintf("%+.3g at %s", effect.Value, f.placeOfOffset(effect.Name)))
		case strings.HasSuffix(effect.Name, " end"):
			f.note("The level at %s is %.4g ± %.2g.", effect.Name, effect.Value, effect.StdErr)
		}
	}
	if offsets != nil {
		const most = 20 // offsets listed
		f.note("Each sensor is allowed an offset: %s.", strings.Join(offsets[:min(len(offsets), most)], ", "))
	}
	if start := f.Initial; start != nil && !start.stepped() && start.Below.Fit {
		f.note("The initial level is %.4g ± %.2g.", f.Below, f.StdErr.Below)
	} else if start != nil {
		for _, side := range []struct {
			name          string
			fitted        bool
			level, stdErr float64
		}{{"below", start.Below.Fit, f.Below, f.StdErr.Below}, {"above", start.Above.Fit, f.Above, f.StdErr.Above}} {
			if side.fitted {
				f.note("The level %s the step is %.4g ± %.2g.", side.name, side.level, side.stdErr)
			}
		}
	}
}
