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

// A rough fit is a least-squares fit with no standard errors. It takes a few dozen fits at fixed coefficients, where a
// calibration takes hundreds. It serves to compare statements, and to find where a calibration should start.

// estimates holds the values of the parameters of a family, by their names.
type estimates map[string]float64

// A roughFitter makes the rough fits of one experiment.
type roughFitter struct {
	*family
	regressor pestr.Regressor // for white Gaussian noise, and without an Operator
	layout    layout
	problem   minimize.Problem // the ranges of θ and the tolerance of the descent
}

// newRoughFitter returns a fitter that gives an unknown initial state at most the given number of modes.
func (e *Experiment) newRoughFitter(modes int) (*roughFitter, error) {
	const (
		coarse  = 24   // the resolution of the family, in modes
		roughly = 0.01 // a relative fall in the RSS that is not worth another step
	)
	s := &roughFitter{family: e.newFamily(coarse), regressor: e.regressor()}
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

// fitAt returns the linear least-squares fit at the fixed parameters theta.
func (s *roughFitter) fitAt(ctx context.Context, theta []float64) (f *Fit, err error) {
	f = &Fit{Experiment: s.Experiment, Coefficients: s.at(theta), layout: s.layout, theta: s.named(theta)}
	r := s.regressor
	r.Operator = s.equation(f.Coefficients)
	if f.Model, err = r.Fit(ctx, s.layout.Data); err != nil {
		return nil, err
	}
	return f, f.findResiduals(ctx)
}

// named returns the parameters theta by their names.
func (f *family) named(theta []float64) estimates {
	named := estimates{}
	for j, p := range f.parameters {
		named[p.Name] = theta[j]
	}
	return named
}

// deviance returns n·log RSS and the residuals at theta, as a minimize.Function does. It is +Inf where the fit fails.
func (s *roughFitter) deviance(ctx context.Context, theta []float64) (float64, []float64, error) {
	f, err := s.fitAt(ctx, theta)
	if err != nil {
		return math.Inf(1), nil, ctx.Err()
	}
	return s.problem.DOF * math.Log(floats.Dot(f.Residuals, f.Residuals)), f.Residuals, nil
}

// descend returns the rough fit at a local minimum of the RSS near the known estimates, which may lack some parameters.
// It ranks the starting guesses by their RSS, descends from the best tries of them, and keeps the lowest minimum.
func (s *roughFitter) descend(ctx context.Context, known estimates, tries int) (*Fit, error) {
	if math.Abs(known[driftName]) > math.Asinh(realModesPeclet) { // each fit is costly, so the search is shorter
		tries, s.problem.Tolerance = 1, 5*s.problem.Tolerance
	}
	deviance := minimize.Function(func(theta []float64) (float64, []float64, error) { return s.deviance(ctx, theta) })
	var starts []minimize.Point
	for _, guess := range s.guesses(known) {
		theta := make([]float64, len(s.parameters))
		for j, p := range s.parameters {
			if theta[j] = p.Start; guess.has(p.Name) {
				theta[j] = s.problem.Ranges[j].Clamp(guess[p.Name])
			}
		}
		start, err := deviance.At(theta)
		if err != nil {
			return nil, err
		}
		starts = append(starts, start)
	}
	slices.SortStableFunc(starts, func(a, b minimize.Point) int { return cmp.Compare(a.Deviance(), b.Deviance()) })
	for _, start := range starts[:min(tries, len(starts))] {
		found, err := s.problem.Descend(ctx, start, indices.Range(len(s.parameters)))
		if err != nil {
			return nil, err
		}
		if s.problem.Incumbent == nil || found.Deviance() < s.problem.Incumbent.Deviance() {
			s.problem.Incumbent = found
		}
	}
	return s.fitAt(ctx, s.problem.Incumbent.X())
}

// has reports whether the named parameter has an estimate that is not NaN.
func (e estimates) has(name string) bool {
	value, ok := e[name]
	return ok && !math.IsNaN(value)
}

// with returns a copy of the estimates, in which others are added or take their place.
func (e estimates) with(others estimates) estimates {
	both := estimates{}
	maps.Copy(both, e)
	maps.Copy(both, others)
	return both
}

// guesses returns the starting points of a descent from the known estimates. There are several if the speed or the
// binding is not known, since far from its minimum the RSS is too flat in those for a descent.
func (s *roughFitter) guesses(known estimates) (guesses []estimates) {
	switch j := s.index(speedName); {
	case j >= 0 && !known.has(speedName):
		for _, factor := range []float64{1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 1e3} {
			guesses = append(guesses, known.with(estimates{speedName: factor * s.parameters[j].Start}))
		}
		return guesses
	case s.Binding && !known.has(releaseName):
		return s.bindingGuesses(known)
	}
	return []estimates{known}
}

// bindingGuesses returns starting points for binding, given the estimates without it: one of slow exchange, which only
// adds a tail, and three of quick exchange. In a flow, quick exchange adds v²R/((1 + R)·k_off) to the dispersion, where
// R = k_on/k_off. Those guesses choose k_off so that this term takes over much of the fitted D.
func (s *roughFitter) bindingGuesses(unbound estimates) []estimates {
	const (
		slow  = 3   // k_off·duration for slow exchange
		quick = 30  // k_off·duration for quick exchange, if no flow was fitted
		share = 0.7 // the share of the fitted D that quick exchange takes over in a flow
	)
	guesses := []estimates{unbound.with(estimates{releaseName: slow / s.duration, retentionName: 0.1})}
	for _, ratio := range []float64{0.2, 0.7, 2} {
		guess := unbound.with(estimates{releaseName: quick / s.duration, retentionName: ratio})
		if unbound.has(speedName) && unbound.has(driftName) {
			d, peclet := unbound[speedName]/math.Cosh(unbound[driftName]), math.Sinh(unbound[driftName])
			v := d * peclet / s.length
			guess[releaseName], guess[driftName] = v*v*ratio/(1+ratio)/(share*d), math.Asinh(peclet/(1-share))
		}
		guesses = append(guesses, guess)
	}
	return guesses
}
