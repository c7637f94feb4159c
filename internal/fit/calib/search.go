// Package calib estimates the parameters θ of an equation, by the likelihood of package marginal.
//
// A search descends from the start, or if that does not plainly succeed, from a scan of the ranges. It then measures
// the errors of θ, judges each parameter by its profile, and fits the model there.
package calib

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/fit/marginal"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A search is one calibration, under one weighing of the readings.
type search struct {
	fit.Task
	parameters []Parameter

	// problem binds the readings at θ, and family gives the equation. The latter is nil if all the
	// problems share their modes.
	problem func(theta []float64) (*fit.Problem, error)
	family  Family
	reacts  bool

	likelihood *marginal.Likelihood // nil under a Discrepancy
}

func (s *search) ranges() []minimize.Range {
	ranges := make([]minimize.Range, len(s.parameters))
	for j, p := range s.parameters {
		ranges[j] = p.Range
	}
	return ranges
}

// locate finds the least deviance in the whole of the ranges.
//
// A thorough scan takes most of a calibration, and often there is no need of it. If few modes explain a strong signal,
// pin θ down, and leave only white noise, then no other θ can do much better.
func (s *search) locate(ctx context.Context) (*minimize.Minimum, error) {
	sc := s.newScanner()
	if s.family == nil && !s.reacts && len(sc.guesses) == 1 { // the scan reads only a projection
		return sc.scan(ctx)
	}
	for _, fromStart := range []bool{true, false} {
		m, err := sc.attempt(ctx, fromStart)
		if err != nil {
			return nil, err
		}
		if m == nil {
			continue
		}
		p := marginal.Of(m)
		white, err := p.LeavesWhiteNoise()
		if err != nil {
			return nil, err
		}
		sc.partless = white && !s.Correlated && !s.likelihood.ShortRecord()
		switch settled := white && s.sharp(m) && p.ExplainsMostVariance(); {
		case settled && sc.partless:
			return marginal.GrowModes(m)
		case settled:
			return p.DescendAllParts()
		}
	}
	return sc.scan(ctx)
}

// sharp reports whether a minimum pins down every parameter, well inside its range.
func (s *search) sharp(m *minimize.Minimum) bool {
	const (
		errors = 3
		most   = 0.1 // of the range, on the natural scale
		short  = 0.4 // on that scale, whatever the range: a factor of 1.5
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
