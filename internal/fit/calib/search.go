// Package calib estimates the parameters θ of an equation. For each θ it takes a
// problem of package fit, whose coefficients are refitted, and it minimizes the RSS
// over θ with package minimize.
//
// A search descends from the start, or if that does not plainly succeed, from a scan of the
// ranges with few modes. It ends with generously many, checks that the minimum is no
// artefact, judges each parameter by its errors and its profile, and fits the model there.
package calib

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A search is one calibration.
type search struct {
	ctx context.Context
	fit.Settings
	data       *design.Sample // surveyed and weighed
	n          float64        // its independent readings
	selector   choose.Selector
	parameters []Parameter

	// prepare gives a search on new data its parameters and its problem.
	prepare func(s *search) error

	// problem returns that of any θ, and family its equation. The latter is nil if all the
	// problems share their modes.
	problem func(theta []float64) (*fit.Problem, error)
	family  Family
	reacts  bool

	limit   int           // on the modes, below the selector's own; 0 means none
	workers int           // how many values of θ may be fitted at once
	nearby  *fitted.Model // where the fit of a reaction starts; may be nil

	failures *failures
	meter    *meter
}

// on returns the search on a surveyed sample.
func (s search) on(data *design.Sample) (*search, error) {
	s.data, s.n = data, data.Independent()
	s.failures, s.nearby = new(failures), nil
	return &s, s.prepare(&s)
}

// scope returns the modes that the search may use.
func (s *search) scope() choose.Scope {
	if s.limit > 0 {
		return choose.Scope{Most: s.limit}
	}
	return s.selector.Scope()
}

// A location is a minimum, and the cutoffs that suit it.
type location struct {
	*minimize.Minimum
	choose.Cutoffs
	nearby *fitted.Model // for a reaction
}

// startingAt returns a location that is yet to be descended from.
func startingAt(theta []float64, nearby *fitted.Model) location {
	return location{Minimum: &minimize.Minimum{Theta: theta}, nearby: nearby}
}

// locate finds the least RSS in the whole of the ranges.
func (s *search) locate() (location, error) {
	sc := s.newScanner()
	if found, ok, err := sc.shortcut(); ok || err != nil {
		return found, err
	}
	start, err := sc.scan()
	if err != nil {
		return location{}, err
	}
	return s.settle(start)
}

// conclude judges a minimum, and fits the model there.
func (s *search) conclude(found location) (*Result, error) {
	s.meter.enter(concluding)
	found, artefact, err := s.vet(found)
	if err != nil {
		return nil, err
	}
	s = s.from(found.nearby)
	bars, err := s.errorBars(found.Minimum, found.Generous)
	if err != nil {
		return nil, err
	}
	findings, err := s.judge(bars, found.Cutoffs)
	if err != nil {
		return nil, err
	}
	if bars, err = s.holdBounds(bars, findings, found.Cutoffs); err != nil {
		return nil, err
	}
	for j := 0; artefact != "" && j < len(findings); j++ {
		findings[j].status, findings[j].cause = fitted.Unidentified, artefact
	}
	model, err := s.model(bars.Minimum)
	if err != nil {
		return nil, err
	}
	if err := s.testFit(model, bars.pattern); err != nil {
		return nil, err
	}
	return s.report(model, bars, findings), nil
}

func (s *search) ranges() []minimize.Range {
	ranges := make([]minimize.Range, len(s.parameters))
	for j, p := range s.parameters {
		ranges[j] = p.Range
	}
	return ranges
}

// all lists the parameters.
func (s *search) all() []int { return indices.Range(len(s.parameters)) }

// settle descends to a minimum, and measures it.
func (s *search) settle(theta []float64) (location, error) {
	found, err := s.descend(startingAt(theta, s.nearby))
	if err != nil {
		return found, err
	}
	return s.measure(found)
}

func (s *search) measure(found location) (_ location, err error) {
	found.Minimum, err = s.from(found.nearby).objective(found.Generous, fit.Trial).Measure(found.Minimum, s.all())
	return found, err
}

// descend alternates between the cutoff and θ, until the cutoff settles. It goes on from an
// earlier descent, or from a location with just a θ.
func (s *search) descend(found location) (_ location, err error) {
	const maxRounds = 4 // two are usual
	for range maxRounds {
		if s, err = s.from(found.nearby).near(found.Theta); err != nil {
			return found, err
		}
		next, err := s.cutoffs(found.Theta)
		if err != nil {
			return found, err
		}
		found.Sparing, found.nearby = next.Sparing, s.nearby
		if found.RSS > 0 && closeEnough(found.Generous, next.Generous) {
			break
		}
		found.Generous = next.Generous
		theta := found.Theta
		if found.Minimum, err = s.objective(found.Generous, fit.Trial).Descend(theta, s.all()); err != nil {
			return found, err
		}
		if math.IsInf(found.RSS, 1) {
			return found, s.failures.nearest(s.ranges(), theta)
		}
	}
	return found, nil
}

// closeEnough reports whether a descent with the cutoff used can stand for one
// with the cutoff wanted. Too many modes do less harm than too few.
func closeEnough(used, wanted int) bool { return used-used/4 <= wanted && wanted <= used+used/8 }

func (s *search) cutoffs(theta []float64) (choose.Cutoffs, error) {
	problem, err := s.problemAt(theta, fit.Trial)
	if err != nil {
		return choose.Cutoffs{}, err
	}
	src, err := problem.Source(s.ctx, s.selector)
	if err != nil {
		return choose.Cutoffs{}, err
	}
	return choose.FindCutoffs(s.ctx, src, s.scope(), problem.Projected())
}
