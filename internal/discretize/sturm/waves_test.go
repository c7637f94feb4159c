package sturm

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
	"github.com/pestr/pestr/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// wavesAt returns gain times the modes at some points, one mode to a row.
func wavesAt(w *Waves, gain float64, points ...float64) kernel.Mat {
	values := kernel.New(len(w.Eigenvalues()), len(points))
	w.Eval(values, points, slices.Repeat([]float64{gain}, len(points)))
	return values
}

// distanceFromOrthonormal returns the largest entry of G − I, for the Gram matrix G of the rows of values.
func distanceFromOrthonormal(values kernel.Mat, weights []float64) float64 {
	weighted := values.Clone()
	for j := range weighted.Rows {
		floats.Mul(weighted.Row(j), weights)
	}
	return floats.Distance(kernel.Product(weighted, values.T()).Data, kernel.Identity(values.Rows).Data, math.Inf(1))
}

// By Sturm's theorem, the solution of −φ″ = μφ that meets both ends and has j zeros is mode j. The coefficients give
// hyperbolic, linear (−2 at both ends, or −1 against Dirichlet), barely curved and harmonic modes.
func TestConstantWavesSolveTheirProblem(t *testing.T) {
	const k, h = 4, 1e-4
	var rule quadrature.Rule
	rule.Append(0, 1, 2, 20)
	coefficients := []float64{-7, -2, -1, 0, 0.1, 3, math.Inf(1)}
	for _, a := range coefficients {
		for _, b := range coefficients {
			w := Constant(a, b, k)
			values := wavesAt(w, 1, rule.X...)
			assert.Less(t, distanceFromOrthonormal(values, rule.W), 1e-11, "ends %g, %g", a, b)
			inner := wavesAt(w, 1, 0.3-h, 0.3, 0.3+h)
			ends := []kernel.Mat{wavesAt(w, 1, 0, h, 2*h), wavesAt(w, 1, 1, 1-h, 1-2*h)}
			for j, mu := range w.Eigenvalues() {
				which := []any{"ends %g, %g, mode %d", a, b, j}
				f := inner.Row(j)
				assert.InDelta(t, mu*f[1], (2*f[1]-f[0]-f[2])/(h*h), 1e-4, which...)
				for side, loss := range []float64{a, b} {
					if f := ends[side].Row(j); math.IsInf(loss, 1) {
						assert.Zero(t, f[0], which...)
					} else {
						assert.InDelta(t, loss*f[0], (4*f[1]-3*f[0]-f[2])/(2*h), 1e-4, which...)
					}
				}
				zeros, sign := 0, 1.0 // a mode starts out positive
				for _, v := range values.Row(j) {
					if v*sign < 0 {
						zeros, sign = zeros+1, -sign
					}
				}
				assert.Equal(t, j, zeros, which...)
			}
		}
	}
}

func TestPeriodicWavesAreTheFourierSeries(t *testing.T) {
	const k, gain = 41, 3
	w, points := Periodic(k), testkit.Fill(37, testkit.Rand(1).Float64) // more than one block of 32 points
	values := wavesAt(w, gain, points...)
	for j, mu := range w.Eigenvalues() {
		omega := 2 * math.Pi * math.Ceil(float64(j)/2)
		assert.InDelta(t, omega*omega, mu, 1e-9)
		for i, s := range points {
			want := []float64{math.Sin(omega * s), math.Cos(omega * s)}[j%2] * math.Sqrt2
			if j == 0 {
				want = 1
			}
			assert.InDelta(t, gain*want, values.At(j, i), 1e-12)
		}
	}
	assert.InEpsilon(t, 40*math.Pi, w.Wavenumber(), 1e-14)
}

// An end that gains holds the mode e^(−50s), which is steeper than the next mode is fast.
func TestWavenumberCountsGrowth(t *testing.T) {
	assert.InEpsilon(t, 50, Constant(-50, 0, 2).Wavenumber(), 1e-12)
}
