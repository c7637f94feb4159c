package expint

import (
	"errors"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
)

var errStuck = errors.New("stuck")

// newTrajectory returns the solution of a′ + Λa = force(a, t) over a horizon of 2.
func newTrajectory(rates []float64, start kernel.Mat, force func(a, t float64) float64) *Trajectory {
	return &Trajectory{
		System: System{Rates: rates, Force: pointwise(force), Tolerance: 1e-9, OtherRowsTolerance: 1e-9},
		Start:  start, Horizon: 2, Steps: 4, Stuck: func(float64) error { return errStuck },
	}
}

// Bernoulli's equation a′ + λa = −a² has the solution a₀e^(−λt)/(1 + a₀(1 − e^(−λt))/λ).
func TestANonlinearTrajectoryMatchesItsClosedForm(t *testing.T) {
	// The second row is the steeper, so its own tolerance must set the steps.
	rates, start := []float64{-3, 0.5, 200}, kernel.Wrap([]float64{0.1, 0.2, 0.1, 9, 30, 2}, 2, 3)
	force := func(a, _ float64) float64 { return -a * a }
	tr := newTrajectory(rates, start, force)
	for _, time := range []float64{1.7, 0, 0.004, 5, 0.6} { // 5 is past the horizon
		got := testkit.Must(tr.At(t.Context(), time))
		for i, a0 := range start.Data {
			rate := rates[i%len(rates)]
			decay := math.Exp(-rate * time)
			assert.InDelta(t, a0*decay/(1+a0*(1-decay)/rate), got.Data[i], 1e-8, "entry %d at t = %g", i, time)
		}
		fresh := testkit.Must(newTrajectory(rates, start, force).At(t.Context(), time))
		assert.Equal(t, fresh, got, "earlier requests change the solution at t = %g", time)
	}
}

func TestStepsFollowTheForceAndNotTheStiffness(t *testing.T) {
	const omega = 20
	rates := []float64{0, 3, 1e4, 1e12}
	for _, amplitude := range []float64{1e-20, 1e20} { // the tolerance is relative
		tr := newTrajectory(rates, row(0, 0, 0, 0), func(_, t float64) float64 { return amplitude * math.Sin(omega*t) })
		tr.Explicit = true
		got := testkit.Must(tr.At(t.Context(), 1.9))
		for m, rate := range rates {
			assert.InEpsilon(t, amplitude*sineResponse(rate, omega, 1.9), got.At(0, m), 1e-7, "λ = %g", rate)
		}
		assert.Less(t, len(tr.panels), 200)
	}
}

func TestAJumpInTheForceIsPassed(t *testing.T) {
	tr := newTrajectory([]float64{2}, row(0), func(_, t float64) float64 { return math.Floor(t / 0.77) })
	tr.Explicit = true
	assert.InDelta(t, -math.Expm1(-2*(1.5-0.77))/2, testkit.Must(tr.At(t.Context(), 1.5)).At(0, 0), 1e-8)
}

// The pulse is a triangle of area 1, so narrow that it falls between the nodes of an ordinary step.
func TestStopsRevealANarrowPulse(t *testing.T) {
	const centre, width = 0.77, 1e-4
	tr := newTrajectory([]float64{0}, row(0), func(_, t float64) float64 {
		return max(1-math.Abs(t-centre)/width, 0) / width
	})
	tr.Explicit, tr.Size, tr.Stops = true, 1, []float64{centre - width, centre, centre + width}
	assert.InDelta(t, 1, testkit.Must(tr.At(t.Context(), 2)).At(0, 0), 1e-8)
}

// The solution of a′ = a² from 1 is 1/(1 − t).
func TestABlowUpIsReportedAtItsTime(t *testing.T) {
	tr := newTrajectory([]float64{0}, row(1), func(a, _ float64) float64 { return a * a })
	var when float64
	tr.Stuck = func(t float64) error { when = t; return errStuck }
	_, err := tr.At(t.Context(), 1.5)
	require.ErrorIs(t, err, errStuck)
	assert.InDelta(t, 1, when, 1e-5)
	assert.InEpsilon(t, 10, testkit.Must(tr.At(t.Context(), 0.9)).At(0, 0), 1e-7)
}

func TestAnErrorOfTheForceSparesEarlierTimes(t *testing.T) {
	errLate := errors.New("no data so late")
	tr := newTrajectory([]float64{1}, row(1), nil)
	tr.Force = func(g, _ kernel.Mat, times []float64) error {
		if times[len(times)-1] > 0.8 {
			return errLate
		}
		g.Zero()
		return nil
	}
	assert.InEpsilon(t, math.Exp(-0.79), testkit.Must(tr.At(t.Context(), 0.79)).At(0, 0), 1e-12)
	_, err := tr.At(t.Context(), 0.81)
	assert.ErrorIs(t, err, errLate)
}
