package kalman

import (
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Dynamics says how the amplitudes of the modes evolve without forcing. Its functions are safe for concurrent use.
type Dynamics struct {
	Rates []float64 // the decay rate λ of each mode

	// Step returns the map of the forced amplitudes over a length of time. If it is nil, each decays as e^(−λt).
	Step func(elapsed float64) (Map, error)

	// Start returns the map of the initial amplitudes from the origin to a time. If it is nil, they move as the forced
	// amplitudes do, and any Step must only rotate modes of equal rate into each other as they decay.
	Start func(elapsed float64) (Map, error)
}

// Local is the prior of the local terms. Each covariance is sites×sites, or empty if the sites have no such term.
type Local struct {
	Drift    kernel.Mat // the stationary covariance of the drifts
	Memory   float64    // the time in which the autocorrelation of a drift falls to 1/e
	Constant kernel.Mat // the covariance of the constants
}

// Prior holds the prior variance of each mode's initial and static amplitude. Either may be nil. Amplitudes with a
// Prior are part of the state, and not coefficients, which is how a Marginal integrates them out.
type Prior struct{ Initial, Static []float64 }

// Past says how much the forcing acted before the origin, as it has in a record that starts midway through the life of
// a field. It leaves amplitudes that are correlated with the forcing at the origin. Like a Prior, it serves only a
// likelihood: a Smoother takes the initial state to be independent of the forcing.
type Past struct {
	Length float64 // the time for which the forcing acted
	Share  float64 // the fraction, from 0 to 1, that P₀ gets of the covariance built up in that time
	First  int     // the lowest mode that has a past
}

// System is the state-space model of a record, apart from the designs Z, which come with the frames. Its coefficients β
// are one for each of the Columns, and then one for each covariate.
type System struct {
	Dynamics
	Forcing []float64 // the variance that each mode receives in unit time, over times far longer than Memory
	Memory  float64   // the correlation time τ of the forcing; 0 if it is white
	Local   Local

	Prior Prior
	Past  Past

	Columns    modal.Columns // the initial and the static amplitudes that are coefficients; there may be none
	Covariates int           // the number of covariates

	Pool parallel.Pool
}

// Modes returns the number of forced modes.
func (s *System) Modes() int { return len(s.Rates) }

// Size returns the number of coefficients.
func (s *System) Size() int { return s.Columns.Width() + s.Covariates }

// A layout says where each block starts in the state vector. The forced amplitudes come first. The initial amplitudes
// of a Prior are added into that block, unless Dynamics.Start moves them differently: they then have the block [modes,
// static), and stay there at their values at the origin.
type layout struct {
	modes    int // the number of modes, and so the end of the forced amplitudes
	static   int // the static amplitudes of a Prior
	forcing  int // the forcing, if it has a memory; all that lies before is amplitudes
	drift    int // the drifts of the sites
	constant int // the constants of the sites
	width    int // the length of the state
}

// layout returns where the blocks of the system's state lie. An absent block has no length.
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

// hasMemory reports whether the forcing is part of the state.
func (l layout) hasMemory() bool { return l.drift > l.forcing }

// LocalTerms returns the columns of the states that hold the drifts of the sites, followed by their constants.
func (s *System) LocalTerms(states kernel.Mat) kernel.Mat {
	return states.ColRange(s.layout().drift, states.Cols)
}

// Separable reports whether the system lets each mode be filtered alone. The record must also be Uniform.
func (s *System) Separable() bool {
	l := s.layout()
	return l.width == l.drift && s.Start == nil && (s.Step == nil || s.Columns.Plain() && s.Memory == 0)
}

// centre returns coefficients that give the lowest mode the constant amplitude level, or nil if that mode has no column
// that is constant in time. The filter subtracts their fit from the readings, since a large offset would leave no
// digits for the residual sum of squares.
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

// step returns the map of the forced amplitudes over a length of time.
func (d Dynamics) step(elapsed float64) (Map, error) {
	if d.Step == nil || elapsed == 0 {
		return Decay(d.Rates, elapsed), nil
	}
	return d.Step(elapsed)
}

// InitialMap returns the map of the initial amplitudes from the origin to a time.
func (d Dynamics) InitialMap(elapsed float64) (Map, error) {
	if d.Start == nil {
		return d.step(elapsed)
	}
	return d.Start(elapsed)
}

// startInState returns the map of the initial amplitudes from the origin to time t, if they have their own block of the
// state. Otherwise it returns the zero Map.
func (s *System) startInState(t float64) (Map, error) {
	if l := s.layout(); l.static == l.modes {
		return Map{}, nil
	}
	return s.Start(t)
}

// split returns the initial and the static amplitude of each mode, for each row of coefficients.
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
