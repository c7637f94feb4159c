package transport

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/base/indices"
)

// Fit is that of an experiment. A coefficient is NaN if the readings do not give it, and its
// error is NaN unless it was estimated.
type Fit struct {
	*Experiment
	Coefficients
	StdErr    Coefficients
	Model     *pestr.Model
	Residuals []float64 // of each reading

	// Misfit says why the stated physics cannot be right, and what to try. It is empty if it can.
	Misfit string

	offsets  bool
	unknowns int
	theta    map[string]float64 // the estimates, by the names of the family's parameters
}

// Fit fits the experiment, with the safeguards that the statement leaves open.
func (e *Experiment) Fit(ctx context.Context) (*Fit, error) {
	const rounds = 3 // a large outlier can hide a smaller one
	f, err := e.fitWithOffsetsIfShown(ctx)
	for round := 0; round < rounds && err == nil && f.leaveOutOutliers(); round++ {
		f, err = e.fitWithOffsetsIfShown(ctx)
	}
	if err != nil {
		return nil, err
	}
	if e.D == 0 && !e.Discrepancy {
		f.challenge(ctx)
	}
	f.describe()
	f.warnOfMisses()
	return f, ctx.Err()
}

func (e *Experiment) regressor(offsets bool) pestr.Regressor {
	r := pestr.Regressor{Select: e.Select, Origin: e.origin, Offsets: offsets, Discrepancy: e.Discrepancy,
		Progress: e.Progress}
	if e.Robust {
		r.Noise = pestr.Robust{}
	}
	return r
}

// fit makes one fit, as stated.
func (e *Experiment) fit(ctx context.Context, offsets bool) (_ *Fit, err error) {
	family := e.newFamily()
	r := e.regressor(offsets)
	data, _ := e.Data()
	f := &Fit{Experiment: e, Coefficients: family.stated, offsets: offsets, unknowns: len(family.parameters)}
	var c *pestr.Calibration
	switch {
	case family.parameters == nil:
		r.Operator = family.equation(family.stated)
		f.Model, err = r.Fit(ctx, data)
	case family.onlyScales():
		r.Operator = family.equation(family.at([]float64{1}))
		c, err = r.CalibrateScale(ctx, data)
	default:
		c, err = r.Calibrate(ctx, data, func(theta []float64) pestr.Operator { return family.equation(family.at(theta)) },
			family.parameters...)
	}
	if err != nil && !(c != nil && errors.Is(err, pestr.ErrUnidentified)) {
		return nil, e.explain(err)
	}
	f.StdErr = family.stdErrs(c)
	if c != nil {
		f.Coefficients, f.Model, f.theta = family.at(c.Theta), c.Model, map[string]float64{}
		for j, p := range family.parameters {
			f.theta[p.Name] = c.Theta[j]
		}
	}
	return f, f.findResiduals(ctx)
}

func (f *Fit) findResiduals(ctx context.Context) error {
	data, index := f.Data()
	residuals, err := f.Model.Residuals(ctx, data)
	if err == nil {
		f.Residuals = indices.Gather(residuals, index)
	}
	return err
}

// explain names the line of a reading that is outside a region.
func (e *Experiment) explain(err error) error {
	if bad := new(pestr.DataError); errors.As(err, &bad) && errors.Is(err, pestr.ErrOutside) {
		data, _ := e.Data()
		var places mat.Matrix
		switch data := data.(type) {
		case pestr.Points:
			places = data.X
		case pestr.Series:
			places = data.Sites
		}
		place := mat.Row(nil, bad.Row, places)
		there := where(e.Readings, func(r record.Reading) bool { return slices.Equal(r.X[:e.Dim], place) })
		return fmt.Errorf("%s: the place %g is outside the outline; check the units of both", record.Lines(there[:1]), place)
	}
	return err
}

func (c Coefficients) list() []float64 { return []float64{c.D, c.Velocity, c.Decay, c.Step} }

// stdErrs carries those of the parameters over to the coefficients, to first order.
func (f *family) stdErrs(c *pestr.Calibration) Coefficients {
	const nudge = 1e-4 // standard errors
	errs := slices.Repeat([]float64{math.NaN()}, len(f.stated.list()))
	for i := 0; c != nil && i < len(errs); i++ {
		slopes := mat.NewVecDense(len(c.Theta), nil)
		for j, stdErr := range c.StdErr {
			theta := slices.Clone(c.Theta)
			if theta[j] += nudge * stdErr; c.Status[j] == pestr.Estimated {
				slopes.SetVec(j, (f.at(theta).list()[i]-f.at(c.Theta).list()[i])/nudge)
			}
		}
		if variance := mat.Inner(slopes, c.Correlation, slopes); variance > 0 || i == 0 && f.D == 0 {
			errs[i] = math.Sqrt(variance)
		}
	}
	return Coefficients{D: errs[0], Velocity: errs[1], Decay: errs[2], Step: errs[3]}
}

// fitWithOffsetsIfShown allows for an offset of each sensor between measured ends, if that fits
// clearly better. The state of a short record could hide them, so that is fitted both ways.
func (e *Experiment) fitWithOffsetsIfShown(ctx context.Context) (*Fit, error) {
	const clearly, long = 0.85, 30 // of the RSS; times in which the slowest mode fades
	if e.Offsets != nil || !e.measured() || e.Discrepancy {
		return e.fit(ctx, e.Offsets != nil && *e.Offsets)
	}
	plain, err := e.fit(ctx, false)
	if err == nil {
		family := e.newFamily()
		fadings := plain.D * math.Pow(math.Pi/family.length, 2) * family.duration
		if fadings > long && plain.steadyShare() < 1-clearly {
			return plain, nil
		}
	}
	shifted, failure := e.fit(ctx, true)
	switch {
	case failure != nil || math.IsNaN(shifted.D) && err == nil:
		return plain, err
	case err != nil || math.IsNaN(plain.D):
		return shifted, nil
	}
	// Frozen modes fit offsets as well as offsets do, but take more numbers to.
	better := shifted.Model.RSS() < clearly*plain.Model.RSS() || shifted.Model.K() < plain.Model.K()
	if better && shifted.bic() < plain.bic() {
		return shifted, nil
	}
	return plain, nil
}

func (f *Fit) bic() float64 {
	n, numbers := f.Model.N(), f.Model.K()+len(f.Model.Effects())+f.unknowns
	return n*math.Log(f.Model.RSS()/n) + float64(numbers)*math.Log(n)
}

// misses returns the readings with their residuals for values.
func (f *Fit) misses() []record.Reading {
	misses := slices.Clone(f.Readings)
	for i, residual := range f.Residuals {
		misses[i].U = residual
	}
	return misses
}

// steadyShare returns that of the RSS which is in the mean residual of each sensor.
func (f *Fit) steadyShare() (share float64) {
	for _, h := range histories(f.misses()) {
		share += math.Pow(floats.Sum(valuesOf(h)), 2) / float64(len(h))
	}
	return share / floats.Dot(f.Residuals, f.Residuals)
}

// describe notes the offsets and the levels that were fitted.
func (f *Fit) describe() {
	var offsets []string
	for _, effect := range f.Model.Effects() {
		switch {
		case strings.HasPrefix(effect.Name, "offset"):
			offsets = append(offsets, fmt.Sprintf("%+.3g", effect.Value))
		case strings.HasSuffix(effect.Name, " end"):
			f.note("The level at %s is %.4g ± %.2g.", effect.Name, effect.Value, effect.StdErr)
		}
	}
	if f.offsets {
		const most = 20
		f.note("Each sensor is allowed an offset, the ends first: %s.", strings.Join(offsets[:min(len(offsets), most)], ", "))
	}
}
