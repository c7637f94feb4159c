package transport

import (
	"cmp"
	"context"
	"maps"
	"math"
	"runtime"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A sketch is a rough fit by least squares, with no errors. It takes a few dozen fits at fixed coefficients, where a
// calibration takes hundreds, and serves to compare statements and to find where a calibration should start.

// estimates holds the values of the parameters of a family, by their names.
type estimates map[string]float64

// A sketcher makes the sketches of one experiment.
type sketcher struct {
	*family
	ctx       context.Context
	regressor pestr.Regressor
	layout    layout
	problem   minimize.Problem
}

// newSketcher returns one that fits up to so many modes.
func (e *Experiment) newSketcher(ctx context.Context, modes int) (*sketcher, error) {
	const coarse, roughly = 24, 0.01 // polynomials; a share of the RSS that is not worth another step
	s := &sketcher{family: e.newFamily(coarse), ctx: ctx, regressor: e.regressor()}
	s.regressor.Correlated, s.regressor.Noise, s.regressor.Progress, s.regressor.Workers = false, nil, nil, 1
	if e.Initial == nil {
		s.regressor.Select = pestr.BIC{MaxK: max(modes, 1)}
	}
	s.problem = minimize.Problem{DOF: float64(len(e.Readings)), Tolerance: roughly * float64(len(e.Readings)),
		Workers: runtime.GOMAXPROCS(0)}
	for _, p := range s.parameters {
		s.problem.Ranges = append(s.problem.Ranges, minimize.Range{Min: p.Min, Max: p.Max, Unit: 1})
	}
	var err error
	s.layout, err = e.arrange()
	return s, err
}

// fitAt returns the fit at some parameters.
func (s *sketcher) fitAt(theta []float64) (f *Fit, err error) {
	f = &Fit{Experiment: s.Experiment, Coefficients: s.at(theta), layout: s.layout, theta: s.named(theta)}
	r := s.regressor
	r.Operator = s.equation(f.Coefficients)
	if f.Model, err = r.Fit(s.ctx, s.layout.Data); err != nil {
		return nil, err
	}
	return f, f.findResiduals(s.ctx)
}

func (f *family) named(theta []float64) estimates {
	named := estimates{}
	for j, p := range f.parameters {
		named[p.Name] = theta[j]
	}
	return named
}

// deviance is a minimize.Function.
func (s *sketcher) deviance(theta []float64) (float64, []float64, error) {
	f, err := s.fitAt(theta)
	if err != nil {
		return math.Inf(1), nil, s.ctx.Err()
	}
	return s.problem.DOF * math.Log(floats.Dot(f.Residuals, f.Residuals)), f.Residuals, nil
}

// descend returns the sketch that is nearest to some estimates, which may lack some parameters.
// It then tries so many of the best of its guesses.
func (s *sketcher) descend(known estimates, tries int) (*Fit, error) {
	if math.Abs(known[drift]) > math.Asinh(realModes) { // each fit is costly
		tries, s.problem.Tolerance = 1, 5*s.problem.Tolerance
	}
	var starts []minimize.Point
	for _, guess := range s.guesses(known) {
		theta := make([]float64, len(s.parameters))
		for j, p := range s.parameters {
			if theta[j] = p.Start; guess.has(p.Name) {
				theta[j] = s.problem.Ranges[j].Clamp(guess[p.Name])
			}
		}
		start, err := minimize.Function(s.deviance).At(theta)
		if err != nil {
			return nil, err
		}
		starts = append(starts, start)
	}
	slices.SortStableFunc(starts, func(a, b minimize.Point) int { return cmp.Compare(a.Deviance(), b.Deviance()) })
	for _, start := range starts[:min(tries, len(starts))] {
		found, err := s.problem.Descend(start, indices.Range(len(s.parameters)))
		if err != nil {
			return nil, err
		}
		if s.problem.Rival == nil || found.Deviance() < s.problem.Rival.Deviance() {
			s.problem.Rival = found
		}
	}
	return s.fitAt(s.problem.Rival.X())
}

func (e estimates) has(name string) bool {
	value, ok := e[name]
	return ok && !math.IsNaN(value)
}

// with returns a copy of the estimates with some others.
func (e estimates) with(others estimates) estimates {
	both := estimates{}
	maps.Copy(both, e)
	maps.Copy(both, others)
	return both
}

// guesses returns where to start from, given some estimates. There are several if those lack a parameter on which the
// RSS is too flat for a descent.
func (s *sketcher) guesses(known estimates) (guesses []estimates) {
	switch j := s.index(speed); {
	case j >= 0 && !known.has(speed):
		for _, factor := range []float64{1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 1e3} {
			guesses = append(guesses, known.with(estimates{speed: factor * s.parameters[j].Start}))
		}
		return guesses
	case s.Binding && !known.has(release):
		return s.bindingGuesses(known)
	}
	return []estimates{known}
}

// bindingGuesses returns starts for binding, given the estimates without it. A slow one only adds a tail. A quick one
// in a flow takes over much of the dispersion, to which it adds v²R/((1 + R)·k_off), for the retention R.
func (s *sketcher) bindingGuesses(unbound estimates) []estimates {
	const slow, quick, share = 3, 30, 0.7 // releases in the record; of the dispersion
	guesses := []estimates{unbound.with(estimates{release: slow / s.duration, retention: 0.1})}
	for _, ratio := range []float64{0.2, 0.7, 2} {
		guess := unbound.with(estimates{release: quick / s.duration, retention: ratio})
		if unbound.has(speed) && unbound.has(drift) {
			d, peclet := unbound[speed]/math.Cosh(unbound[drift]), math.Sinh(unbound[drift])
			v := d * peclet / s.length
			guess[release], guess[drift] = v*v*ratio/(1+ratio)/(share*d), math.Asinh(peclet/(1-share))
		}
		guesses = append(guesses, guess)
	}
	return guesses
}
