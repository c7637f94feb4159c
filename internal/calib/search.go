// Package calib estimates the parameters θ of an equation. For each θ it takes a
// problem of package fit, whose coefficients are refitted, and it minimizes the RSS
// over θ with package profile.
//
// A search scans the ranges with few modes, descends with generously many, checks
// that the minimum is no artefact, judges each parameter by its errors and its profile,
// and fits the model there.
package calib

import (
	"cmp"
	"context"
	"math"

	"github.com/pestr/pestr/internal/choose"
	"github.com/pestr/pestr/internal/design"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/fitted"
	"github.com/pestr/pestr/internal/indices"
	"github.com/pestr/pestr/internal/profile"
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

	// problem returns that of any θ.
	problem func(theta []float64) (*fit.Problem, error)

	limit int // on the modes, below the selector's own; 0 means none

	// Why some θ was impossible: the first time, and the last.
	failure, lastFailure error
}

// on returns the search on a surveyed sample.
func (s search) on(data *design.Sample) (*search, error) {
	s.data, s.n = data, data.Independent()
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
	*profile.Minimum
	choose.Cutoffs
}

// locate finds the least RSS in the whole of the ranges.
func (s *search) locate() (location, error) {
	start, err := s.scan()
	if err != nil {
		return location{}, err
	}
	return s.descend(start)
}

// conclude judges a minimum, and fits the model there.
func (s *search) conclude(found location) (*Result, error) {
	found, artefact, err := s.vet(found)
	if err != nil {
		return nil, err
	}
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

func (s *search) ranges() []profile.Range {
	ranges := make([]profile.Range, len(s.parameters))
	for j, p := range s.parameters {
		ranges[j] = p.Range
	}
	return ranges
}

// all lists the parameters.
func (s *search) all() []int { return indices.Range(len(s.parameters)) }

// source returns the factors at θ.
func (s *search) source(theta []float64, effort fit.Effort) (choose.Source, error) {
	problem, err := s.problem(theta)
	if err != nil {
		return nil, err
	}
	return problem.With(effort).Source(s.ctx, s.selector)
}

// excuse notes an error at some θ, which makes that θ impossible. It returns an
// error only if the whole search must stop.
func (s *search) excuse(err error) error {
	s.failure, s.lastFailure = cmp.Or(s.failure, err), err
	return s.ctx.Err()
}

// objective returns the problem of the RSS with k modes.
func (s *search) objective(k int, effort fit.Effort) profile.Problem {
	rss := func(theta []float64) (float64, error) {
		src, err := s.source(theta, effort)
		if err != nil {
			return math.Inf(1), s.excuse(err)
		}
		rss, err := choose.RSS(s.ctx, src, k)
		if err != nil {
			return math.Inf(1), s.excuse(err)
		}
		return rss, nil
	}
	coefficients := k + len(s.data.Names) + len(s.parameters)
	if s.Static {
		coefficients += k
	}
	return profile.Problem{RSS: rss, Ranges: s.ranges(), DOF: max(s.n-float64(coefficients), 1)}
}

// descend alternates between the cutoff and θ, until the cutoff settles.
func (s *search) descend(theta []float64) (found location, err error) {
	const maxRounds = 4 // two are usual
	for range maxRounds {
		next, err := s.cutoffs(theta)
		if err != nil {
			return found, err
		}
		found.Sparing = next.Sparing
		if found.Minimum != nil && closeEnough(found.Generous, next.Generous) {
			break
		}
		found.Generous = next.Generous
		if found.Minimum, err = s.objective(found.Generous, fit.Trial).Minimize(theta, s.all()); err != nil {
			return found, err
		}
		if math.IsInf(found.RSS, 1) {
			return found, s.failure
		}
		theta = found.Theta
	}
	return found, nil
}

// closeEnough reports whether a descent with the cutoff used can stand for one
// with the cutoff wanted. Too many modes do less harm than too few.
func closeEnough(used, wanted int) bool { return used-used/4 <= wanted && wanted <= used+used/8 }

func (s *search) cutoffs(theta []float64) (choose.Cutoffs, error) {
	problem, err := s.problem(theta)
	if err != nil {
		return choose.Cutoffs{}, err
	}
	src, err := problem.With(fit.Trial).Source(s.ctx, s.selector)
	if err != nil {
		return choose.Cutoffs{}, err
	}
	return choose.FindCutoffs(s.ctx, src, s.scope(), problem.Projected())
}
