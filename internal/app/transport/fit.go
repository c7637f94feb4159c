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

// Fit is that of an experiment. A coefficient is NaN if the readings do not give it, and its
// error is NaN unless it was estimated.
type Fit struct {
	*Experiment
	Coefficients
	StdErr Coefficients
	layout

	Model     *pestr.Model
	Residuals []float64 // of each reading

	// Misfit says why the stated physics cannot be right, and what to try. It is empty if it can.
	Misfit string

	theta      estimates
	resolution int // of its family
}

// Fit fits the experiment, leaves out the junk that the fit shows, and checks the stated physics.
func (e *Experiment) Fit(ctx context.Context) (*Fit, error) {
	const rounds = 3 // a large outlier can hide a smaller one
	f, err := e.fit(ctx)
	for round := 0; round < rounds && err == nil && f.leaveOutOutliers(); round++ {
		f, err = e.calibrate(ctx, f.resolution, f.theta)
	}
	if err != nil {
		return nil, err
	}
	if err := f.judge(ctx); err != nil {
		return nil, err
	}
	f.describe()
	f.warnOfMisses()
	f.nameFaultyEnds()
	return f, nil
}

// hasOffsets reports whether each sensor is allowed one. Between measured ends, the likelihood learns their size,
// which may be next to none.
func (e *Experiment) hasOffsets() bool {
	if e.Offsets != nil {
		return *e.Offsets
	}
	return e.measured() && !e.Discrepancy && !e.Mean
}

// fewSensors is the most that a logger usually has.
const fewSensors = 16

func (e *Experiment) regressor() pestr.Regressor {
	r := pestr.Regressor{Select: e.Select, Origin: e.origin, Offsets: e.hasOffsets(), Discrepancy: e.Discrepancy,
		Progress: e.Progress}
	sensors := len(histories(e.Readings))
	// Offsets alone are free, and those of the ends may then come out at any size.
	r.Correlated = r.Offsets && e.measured() && !e.Discrepancy && len(e.Readings) >= leastHistory*sensors
	if r.Select == nil && e.Initial == nil && e.measured() && sensors <= fewSensors && !e.Discrepancy {
		const spare = 6 // a start that the ends have shaped is smooth, and more modes would only mimic the sensors
		r.Select = pestr.BIC{MaxK: sensors + spare}
	}
	if e.Robust {
		r.Noise = pestr.Robust{}
	}
	return r
}

// fit calibrates the experiment. The polynomials of a line are few at first, and are refined only near the estimates.
func (e *Experiment) fit(ctx context.Context) (*Fit, error) {
	const first, finer, finest = 36, 3, 324
	var near estimates
	if e.Binding { // a scan of so many parameters would take minutes
		sketch, err := e.sketchBinding(ctx)
		if err != nil {
			return nil, e.explain(err)
		}
		near = sketch.theta
	}
	for resolution := first; ; resolution *= finer {
		f, err := e.calibrate(ctx, resolution, near)
		if err != nil || e.Dim > 1 || resolution >= finest || !f.warns(pestr.WarnUnresolved) || math.IsNaN(f.D) {
			return f, err
		}
		near = f.theta
	}
}

// sketchBinding returns the sketch with binding that lies nearest to the one without.
func (e *Experiment) sketchBinding(ctx context.Context) (sketch *Fit, err error) {
	unbound := *e
	unbound.Binding = false
	var known estimates
	for _, stage := range []*Experiment{&unbound, e} {
		s, err := stage.early().newSketcher(ctx, min(len(histories(e.Readings)), fewSensors)+spareModes)
		if err != nil {
			return nil, err
		}
		if sketch, err = s.descend(known, 2); err != nil {
			return nil, err
		}
		known = sketch.theta
	}
	return sketch, nil
}

// calibrate makes one calibration. It starts from any estimates that it is given, and keeps near them.
func (e *Experiment) calibrate(ctx context.Context, resolution int, near estimates) (_ *Fit, err error) {
	part := e.thinned(e.mostCalibrated())
	family, r := e.newFamily(resolution), part.regressor()
	family.keepNear(near)
	f := &Fit{Experiment: e, Coefficients: family.stated, resolution: resolution}
	if f.layout, err = part.arrange(); err != nil {
		return nil, err
	}
	var c *pestr.Calibration
	switch {
	case family.parameters == nil:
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

// mostCalibrated returns how many readings a calibration takes. More add little to a real record, whose errors are
// mostly slow misfit. Without a response to compute, each fit is far quicker.
func (e *Experiment) mostCalibrated() int {
	if e.driven() || e.Initial != nil || e.hasOffsets() {
		return 16_000
	}
	return 300_000
}

// keepNear starts each parameter that has an estimate from that. The drift stays within a factor of it, as
// does any parameter that is positive.
func (f *family) keepNear(near estimates) {
	const factor = 10
	for j := range f.parameters {
		p := &f.parameters[j]
		if !near.has(p.Name) {
			continue
		}
		switch p.Start = min(max(near[p.Name], p.Min), p.Max); {
		case p.Name == drift: // which is about the logarithm of the Péclet number
			p.Min, p.Max = max(p.Min, p.Start-math.Log(factor)), min(p.Max, p.Start+math.Log(factor))
		case p.Min > 0:
			p.Min, p.Max = max(p.Min, p.Start/factor), min(p.Max, p.Start*factor)
		}
	}
}

func (f *Fit) findResiduals(ctx context.Context) error {
	residuals, err := f.Model.Residuals(ctx, f.Data)
	if err == nil {
		f.Residuals = indices.Gather(residuals, f.Index)
	}
	return err
}

func (f *Fit) warns(kind pestr.WarningKind) bool {
	return slices.ContainsFunc(f.Model.Warnings(), func(w pestr.Warning) bool { return w.Kind == kind })
}

// AmbientLevel returns the level that a decay tends to, and its error if it was fitted.
func (f *Fit) AmbientLevel() (level, stdErr float64) {
	for _, effect := range f.Model.Effects() {
		if effect.Name == ambientName {
			return effect.Value, effect.StdErr
		}
	}
	return f.Ambient.Value, math.NaN()
}

// placeOfOffset returns where the sensor lies whose offset the library has given some name.
func (f *Fit) placeOfOffset(name string) string {
	var site int
	if series, ok := f.Data.(pestr.Series); ok {
		if _, err := fmt.Sscanf(name, "offset of site %d", &site); err == nil {
			name = fmt.Sprint(mat.Row(nil, site, series.Sites))
		}
	}
	return strings.Trim(strings.TrimPrefix(strings.TrimPrefix(name, "offset of "), "offset at "), "[]")
}

// describe notes the offsets and the levels that were fitted.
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
		const most = 20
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
