// Package calib estimates the parameters θ of an equation. For each θ it takes a
// problem of package fit, whose coefficients are refitted, and it minimizes the RSS
// over θ with package profile.
//
// A search scans the ranges with few modes, descends with generously many, judges
// each parameter by its profile, and fits the model at the minimum.
package calib

import (
	"cmp"
	"context"
	"math"

	"github.com/pestr/pestr/internal/choose"
	"github.com/pestr/pestr/internal/design"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/indices"
	"github.com/pestr/pestr/internal/profile"
)

// A search is one calibration.
type search struct {
	ctx context.Context
	fit.Settings
	data       *design.Sample
	selector   choose.Selector
	parameters []Parameter

	// problem returns that of any θ.
	problem func(theta []float64) (*fit.Problem, error)

	failure error // why some θ was first found impossible
}

func (s *search) run() (*Result, error) {
	theta, err := s.scan()
	if err != nil {
		return nil, err
	}
	minimum, cutoffs, err := s.descend(theta)
	if err != nil {
		return nil, err
	}
	findings, err := s.judge(minimum, cutoffs)
	if err != nil {
		return nil, err
	}
	if minimum, err = s.holdBounds(minimum, findings, cutoffs); err != nil {
		return nil, err
	}
	model, err := s.model(minimum)
	if err != nil {
		return nil, err
	}
	return s.report(model, minimum, findings)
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
	s.failure = cmp.Or(s.failure, err)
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
	return profile.Problem{RSS: rss, Ranges: s.ranges(), DOF: max(s.data.N-float64(coefficients), 1)}
}

// descend alternates between the cutoff and θ, until the cutoff settles.
func (s *search) descend(theta []float64) (minimum *profile.Minimum, used choose.Cutoffs, err error) {
	const maxRounds = 4 // two are usual
	for range maxRounds {
		next, err := s.cutoffs(theta)
		if err != nil {
			return nil, used, err
		}
		used.Sparing = next.Sparing
		if minimum != nil && closeEnough(used.Generous, next.Generous) {
			break
		}
		used.Generous = next.Generous
		if minimum, err = s.objective(used.Generous, fit.Trial).Minimize(theta, s.all()); err != nil {
			return nil, used, err
		}
		if math.IsInf(minimum.RSS, 1) {
			return nil, used, s.failure
		}
		theta = minimum.Theta
	}
	return minimum, used, nil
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
	return choose.FindCutoffs(s.ctx, src, s.selector.Scope(), problem.Projected())
}
