package root

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func TestCubeRootsHaveFullPrecisionAtAnyScale(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		scale := math.Pow(10, float64(rapid.IntRange(-30, 30).Draw(t, "decade")))
		cube := rapid.Float64Range(0.01, 7).Draw(t, "cube") * scale * scale * scale
		sign := rapid.SampledFrom([]float64{-1, 1}).Draw(t, "sign")
		f := func(x float64) float64 { return sign * (x*x*x - cube) }
		assert.InEpsilon(t, math.Cbrt(cube), Find(f, -scale, 2*scale), 1e-15)
	})
}

func TestAZeroAtEitherEndIsReturned(t *testing.T) {
	f := func(x float64) float64 { return x - 2 }
	assert.Equal(t, 2.0, Find(f, 2, 5))
	assert.Equal(t, 2.0, Find(f, -1, 2))
}

// Bisection takes about 55 calls for 53 bits. A simple zero must take far fewer. Where the secant is of no
// use, the bracket must still halve in every six calls.
func TestCallsAreFewAndInsideTheBracket(t *testing.T) {
	for name, c := range map[string]struct {
		f         func(float64) float64
		zero      float64
		mostCalls int
	}{
		"simple":       {func(x float64) float64 { return math.Exp(x) - 2 }, math.Ln2, 14},
		"steep":        {func(x float64) float64 { return math.Expm1(500 * (x - 0.3)) }, 0.3, 100},
		"ninth power":  {func(x float64) float64 { return math.Pow(x-0.3, 9) }, 0.3, 6 * 55},
		"jump":         {func(x float64) float64 { return math.Copysign(1, x-0.3) + 0.999 }, 0.3, 6 * 55},
		"infinite end": {func(x float64) float64 { return math.Log(x) + 1 }, 1 / math.E, 30},
	} {
		calls := 0
		got := Find(func(x float64) float64 {
			calls++
			assert.True(t, 0 <= x && x <= 1, "%s: f is called at %g", name, x)
			return c.f(x)
		}, 0, 1)
		assert.InEpsilon(t, c.zero, got, 1e-15, name)
		assert.LessOrEqual(t, calls, c.mostCalls, name)
	}
}
