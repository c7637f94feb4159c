package cheb

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// sample returns f at the n+1 nodes.
func sample(f func(float64) float64, n int) (values []float64) {
	for i := range n + 1 {
		values = append(values, f(Node(i, n)))
	}
	return values
}

// The definition is Σ cₖ cos kθ, where cos θ = 2s − 1.
func TestAtAndFitMatchTheDefinition(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := Series(rapid.SliceOfN(rapid.Float64Range(-1, 1), 2, 20).Draw(t, "coefficients"))
		definition := func(s float64) (sum float64) {
			for k, v := range c {
				sum += v * math.Cos(float64(k)*math.Acos(2*s-1))
			}
			return sum
		}
		s := rapid.Float64Range(0, 1).Draw(t, "s")
		assert.InDelta(t, definition(s), c.At(s), 1e-12)
		assert.InDeltaSlice(t, c, Fit(sample(definition, len(c)-1)), 1e-12)
	})
}

func TestCalculusOfAnExponential(t *testing.T) {
	c := Fit(sample(func(s float64) float64 { return math.Exp(3 * s) }, 20))
	for _, s := range []float64{0, 0.13, 0.5, 0.92, 1} {
		assert.InEpsilon(t, math.Exp(3*s), c.At(s), 1e-13)
		assert.InEpsilon(t, 3*math.Exp(3*s), c.Derivative().At(s), 1e-10)
		assert.InDelta(t, math.Expm1(3*s)/3, c.Integral().At(s), 1e-13)
	}
}

// A smooth function hides the highest coefficients, which a random series does not. The series may be empty.
func TestDerivativeUndoesIntegral(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := Series(rapid.SliceOfN(rapid.Float64Range(-1, 1), 0, 12).Draw(t, "coefficients"))
		assert.InDeltaSlice(t, c, c.Integral().Derivative(), 1e-13)
		assert.InDelta(t, 0, c.Integral().At(0), 1e-14)
	})
}

func TestTailMeasuresTheErrorOfInterpolation(t *testing.T) {
	// Runge's function is even about ½, so its last coefficient is zero at an odd degree.
	runge := func(s float64) float64 { return 1 / (1 + 25*(2*s-1)*(2*s-1)) }
	for _, n := range []int{17, 32, 65} {
		c, worst := Fit(sample(runge, n)), 0.0
		for s := 0.0; s < 1; s += 0.003 {
			worst = max(worst, math.Abs(c.At(s)-runge(s)))
		}
		assert.InDelta(t, 0, math.Log10(c.Tail()/worst), 1, "degree %d", n)
	}
}

func TestChopDropsOnlyTrailingCoefficients(t *testing.T) {
	c := Series{1, 0, -0.5, 0.1, -0.01}
	assert.Equal(t, Series{1, 0, -0.5}, c.Chop(0.1))
	assert.Empty(t, c.Chop(1))
	assert.Zero(t, c.Chop(1).At(0.3))
}
