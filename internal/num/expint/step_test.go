package expint

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
	"github.com/pestr/pestr/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// row returns a matrix of one row.
func row(values ...float64) kernel.Mat { return kernel.Wrap(values, 1, len(values)) }

// pointwise returns the Force that sets each entry of g from the same entry of a and the time.
func pointwise(force func(a, t float64) float64) func(g, a kernel.Mat, t []float64) error {
	return func(g, a kernel.Mat, times []float64) error {
		for i, t := range times {
			for j, v := range a.Row(i) {
				g.Set(i, j, force(v, t))
			}
		}
		return nil
	}
}

// The values of z lie on both sides of ±4, where the recurrence changes direction.
func TestMomentsMatchQuadrature(t *testing.T) {
	var rule quadrature.Rule
	rule.Append(0, 1, 100, 20)
	for _, z := range []float64{-30, -4.01, -3.99, -1e-9, 0, 0.3, 3.99, 4.01, 50, 900} {
		got, want := make([]float64, Nodes), make([]float64, Nodes)
		for q, s := range rule.X {
			for j := range want {
				want[j] += rule.W[q] * math.Exp(-z*(1-s)) * math.Pow(s, float64(j))
			}
		}
		assert.InDelta(t, math.Exp(-z), moments(got, z), 1e-14*max(1, math.Exp(-z)), "z = %g", z)
		assert.InEpsilonSlice(t, want, got, 1e-12, "z = %g", z)
	}
}

// The force g = 7t⁶ + λt⁷ has the solution t⁷ + C·e^(−λt).
func TestAStepIsExactForAPolynomialForceAtAnyStiffness(t *testing.T) {
	const t0, h = 0.5, 0.75
	for _, rate := range []float64{-2, 0, 1, 40, 1e9} {
		exact := func(t, c float64) float64 { return math.Pow(t, 7) + c*math.Exp(-rate*(t-t0)) }
		s := System{Rates: []float64{rate}, Explicit: true, Tolerance: 1e-8, OtherRowsTolerance: 1e-8,
			Force: pointwise(func(_, t float64) float64 { return (7 + rate*t) * math.Pow(t, 6) })}
		panel, _, err := s.Step(row(exact(t0, 1), exact(t0, -3)).T().Clone(), t0, h, 1)
		require.NoError(t, err)
		for _, time := range []float64{t0, 0.81, t0 + h} {
			want := []float64{exact(time, 1), exact(time, -3)}
			assert.InDeltaSlice(t, want, panel.At(time).Data, 1e-9, "λ = %g", rate)
		}
	}
}

// sineResponse solves a′ + λa = sin ωt from a(0) = 0.
func sineResponse(rate, omega, t float64) float64 {
	sin, cos := math.Sincos(omega * t)
	return (rate*sin - omega*cos + omega*math.Exp(-rate*t)) / (rate*rate + omega*omega)
}

func TestTheErrorEstimateOfAStepIsCautiousButNotUseless(t *testing.T) {
	const omega, tolerance = 3, 1e-6
	for _, rate := range []float64{0, 5, 300} {
		s := System{Rates: []float64{rate}, Explicit: true, Tolerance: tolerance,
			Force: pointwise(func(_, t float64) float64 { return math.Sin(omega * t) })}
		panel, excess, err := s.Step(row(0), 0, 1, 1)
		require.NoError(t, err)
		worst := 0.0
		for time := 0.0; time < 1; time += 0.02 {
			worst = max(worst, math.Abs(panel.At(time).At(0, 0)-sineResponse(rate, omega, time)))
		}
		assert.Greater(t, excess*tolerance, worst, "λ = %g", rate)
		assert.Less(t, excess*tolerance, 1000*worst, "λ = %g", rate)
	}
}

func TestAStepWhoseIterationDivergesHasInfiniteError(t *testing.T) {
	s := System{Rates: []float64{0}, Tolerance: 1e-8, Force: pointwise(func(a, _ float64) float64 { return -100 * a })}
	panel, excess, err := s.Step(row(1), 0, 1, 1)
	require.NoError(t, err)
	assert.Nil(t, panel)
	assert.Equal(t, math.Inf(1), excess)
}
