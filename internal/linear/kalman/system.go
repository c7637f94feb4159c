// Package kalman is the filter and the smoother behind a discrepancy. It lies between package design, which gives it a
// [Record], and package lsq.
//
// The field is that of the equation, plus a random part whose state x is a row of these blocks:
//
//	a  the forced amplitude of each mode    a′ = −λa + f
//	f  its forcing, if that has a memory τ  τf′ = −f + white noise; with no memory, f is the white noise
//	d  the drift of each site               an Ornstein–Uhlenbeck process, correlated between the sites
//	s  the constant of each site
//
// From one frame to the next x ← xT + N(0, Q), and the readings of a frame are xZᵀ + N(0, I): every variance is in
// units of that of the white noise.
//
// To least squares the random part is one more error of the readings. A [Filter] whitens it, and so gives the
// statistics of a generalized least-squares problem: this is the augmented Kalman filter. Given the coefficients, a
// [Smoother] then gives the state and its variance, by the backward recursions for the adjoint r and its variance N
// (the modified Bryson–Frazier smoother). The same recursions give [Pass.Score], the gradient of the likelihood.
package kalman

import (
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Dynamics says what becomes of the modes. Its functions are safe for concurrent use.
type Dynamics struct {
	Rates []float64

	// Step returns the map over some time. If it is nil, the modes just decay.
	Step func(elapsed float64) (Map, error)

	// Start returns the map of the initial state to some time. If it is nil, that is Step,
	// which only turns modes of equal rate into each other as they decay.
	Start func(elapsed float64) (Map, error)
}

// Local is the random terms of the sites. Either covariance is empty if the sites have no such term.
type Local struct {
	Drift    kernel.Mat // the covariance of the drifts at any one time
	Memory   float64    // in which their correlation falls to 1/e
	Constant kernel.Mat // the covariance of the constants
}

// Prior is the variance of each mode's initial and static amplitude, which are then part of the state. Either may be
// nil. It stands in for the Columns of a System in a Problem.
type Prior struct{ Initial, Static []float64 }

// Past is a forcing that acted before the origin too, as it has in a record that starts midway through the life of a
// field. It leaves amplitudes that are correlated with the forcing at the origin. Like a Prior, it serves only a
// likelihood: a Smoother takes the initial state to be independent of the forcing.
type Past struct {
	Length float64 // of time
	Share  float64 // from 0 to 1, of the covariance that the forcing builds up in that time
	First  int     // the lowest mode that has a past
}

// System is the model of a record. Its coefficients are those of Columns, which may be none, and then those of the
// covariates.
type System struct {
	Dynamics
	Forcing []float64 // the variance that each mode receives in unit time, over times far longer than Memory
	Memory  float64   // of the forcing; 0 if it is white
	Local   Local

	Prior Prior
	Past  Past

	Columns    modal.Columns
	Covariates int

	Pool parallel.Pool
}

// Modes returns the number of forced modes.
func (s *System) Modes() int { return len(s.Rates) }

// Size returns the number of coefficients.
func (s *System) Size() int { return s.Columns.Width() + s.Covariates }

// A layout says where each block of the state starts. The forced amplitudes come first, and carry the initial ones
// of a Prior along, unless Dynamics.Start gives those a block of their own. The static amplitudes of a Prior follow.
// All these lie before the forcing, and the readings see them through R.
type layout struct{ modes, static, forcing, drift, constant, width int }

func (s *System) layout() (l layout) {
	l.modes = s.Modes()
	if l.static = l.modes; s.Start != nil {
		l.static += len(s.Prior.Initial)
	}
	l.forcing = l.static + len(s.Prior.Static)
	if l.drift = l.forcing; s.Memory > 0 {
		l.drift += l.modes
	}
	l.constant = l.drift + s.Local.Drift.Rows
	l.width = l.constant + s.Local.Constant.Rows
	return l
}

func (l layout) hasMemory() bool { return l.drift > l.forcing }

// LocalTerms returns the part of some states that is the drifts of the sites, followed by their constants.
func (s *System) LocalTerms(states kernel.Mat) kernel.Mat {
	return states.ColRange(s.layout().drift, states.Cols)
}

// Separable reports whether each mode can be filtered alone, if the frames allow it.
func (s *System) Separable() bool {
	l := s.layout()
	return l.width == l.drift && s.Start == nil && (s.Step == nil || s.Columns.Plain() && s.Memory == 0)
}

// centre returns coefficients that take a level out of U, or nil if no column is steady.
// Without that, a large offset would leave no digits for the residual sum of squares.
func (s *System) centre(level float64) []float64 {
	for j := range s.Columns.Count(1) {
		if s.Columns.Static[j] || s.Rates[0] == 0 && s.Start == nil {
			centre := make([]float64, s.Size())
			centre[j] = level
			return centre
		}
	}
	return nil
}

// step returns the map of the forced amplitudes over some time.
func (d Dynamics) step(elapsed float64) (Map, error) {
	if d.Step == nil || elapsed == 0 {
		return Decay(d.Rates, elapsed), nil
	}
	return d.Step(elapsed)
}

// InitialMap returns the map of the initial state to some time.
func (d Dynamics) InitialMap(elapsed float64) (Map, error) {
	if d.Start == nil {
		return d.step(elapsed)
	}
	return d.Start(elapsed)
}

// startInState returns the map of the initial amplitudes to some time if they have a block of the state, or else none.
func (s *System) startInState(t float64) (Map, error) {
	if l := s.layout(); l.static == l.modes {
		return Map{}, nil
	}
	return s.Start(t)
}

// split returns the initial and the static amplitudes in some coefficients, one set to a row.
func (s *System) split(coef kernel.Mat) (initial, static kernel.Mat) {
	initial, static = kernel.New(coef.Rows, s.Modes()), kernel.New(coef.Rows, s.Modes())
	for i := range coef.Rows {
		for j, mode := range s.Columns.Mode {
			if s.Columns.Static[j] {
				static.Set(i, mode, coef.At(i, j))
			} else {
				initial.Set(i, mode, coef.At(i, j))
			}
		}
	}
	return initial, static
}

func asRow(v []float64) kernel.Mat { return kernel.Wrap(v, 1, len(v)) }
