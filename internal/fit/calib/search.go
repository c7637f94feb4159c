package calib

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/fit/marginal"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A calibration is the estimation of θ under one set of weights of the readings.
type calibration struct {
	fit.Task
	parameters []Parameter

	problem func(theta []float64) (*fit.Problem, error) // binds the readings to the equation at θ
	family  Family                                      // nil for Scale, whose problems all share their modes
	reacts  bool                                        // the equation has a reaction

	likelihood *marginal.Likelihood // nil under a Discrepancy
}

// ranges returns the range of each parameter.
func (s *calibration) ranges() []minimize.Range {
	ranges := make([]minimize.Range, len(s.parameters))
	for j, p := range s.parameters {
		ranges[j] = p.Range
	}
	return ranges
}

// findMinimum finds the least deviance over the whole of the ranges.
//
// A thorough scan takes most of a calibration, so two cheap descents come first: one from the caller's start, and one
// from a single sweep of the grid. If either explains most of the variance with few modes, determines θ well, and
// leaves only white noise, then no other θ can do much better, and there is no scan.
func (s *calibration) findMinimum(ctx context.Context) (*minimize.Minimum, error) {
	sc := s.newScanner()
	if s.family == nil && !s.reacts && len(sc.guesses) == 1 { // the scan is cheap, since it reads only a projection
		return sc.scan(ctx)
	}
	for _, fromStart := range []bool{true, false} {
		m, err := sc.descendOnce(ctx, fromStart)
		if err != nil {
			return nil, err
		}
		if m == nil {
			continue
		}
		p := marginal.Of(m)
		white, err := p.LeavesWhiteNoise(ctx)
		if err != nil {
			return nil, err
		}
		sc.whiteNoiseOnly = white && !s.Correlated && !s.likelihood.ShortRecord()
		switch settled := white && s.wellDetermined(m) && p.ExplainsMostVariance(); {
		case settled && sc.whiteNoiseOnly:
			return marginal.GrowModes(ctx, m)
		case settled:
			return p.DescendAllParts(ctx)
		}
	}
	return sc.scan(ctx)
}

// wellDetermined reports whether a minimum has a narrow interval for every parameter, wholly inside its range.
func (s *calibration) wellDetermined(m *minimize.Minimum) bool {
	const (
		errors = 3   // the half-width of the interval, in standard errors
		most   = 0.1 // a half-width that is narrow, as a share of the range on the natural scale
		short  = 0.4 // a half-width on that scale that is narrow whatever the range: a factor of 1.5
	)
	for j, r := range s.ranges() {
		theta, reach := m.X()[j], errors*math.Sqrt(m.Covariance(j, j))
		width := r.Distance(theta, theta+math.Copysign(reach, theta))
		if !(reach > 0 && r.Min < theta-reach && theta+reach < r.Max && width < max(most*r.Distance(r.Min, r.Max), short)) {
			return false
		}
	}
	return true
}
