package pestr_test

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
)

func step(at, left, right float64) func(x []float64) float64 {
	return func(x []float64) float64 {
		if x[0] < at {
			return left
		}
		return right
	}
}

// couple is what a step from 17 to 0 at x = 0.4 becomes, far from any wall.
func couple(x []float64, t float64) float64 { return 8.5 * math.Erfc((x[0]-0.4)/(2*math.Sqrt(1e-3*t))) }

func TestAKnownStepSpreadsAsAnErrorFunction(t *testing.T) {
	g := observe(pestr.Grid{Axes: [][]float64{span(41, 0, 1)}, T: []float64{0.5, 2}}, couple, 0, testkit.Rand(1))
	eq := pestr.Equation{Operator: laplacian(1e-3, unit), Initial: step(0.4, 17, 0)}
	for _, data := range layouts(g) {
		m := fit(t, pestr.Regressor{Operator: eq}, data)
		assert.Zero(t, m.K())
		assert.Empty(t, m.Warnings())
		near(t, g.U, must(m.PredictAll(bg, data)), 1e-5)
		assert.Equal(t, 17.0, must(m.Initial([]float64{0.39})))
	}
}

func TestOneProfileOrOneSensorGivesD(t *testing.T) {
	for _, at := range []pestr.Grid{
		{Axes: [][]float64{span(60, 0.2, 0.6)}, T: []float64{2}},
		{Axes: [][]float64{{0.45}}, T: span(60, 0.1, 2)},
	}[:testkit.Size(1, 2)] {
		eq := pestr.Equation{Operator: laplacian(0.1, unit), Initial: step(0.4, 17, 0)}
		c := must(pestr.Regressor{Operator: eq}.CalibrateScale(bg, observe(at, couple, 0.05, testkit.Rand(1))))
		assert.InDelta(t, 0.01, c.Theta[0], 3*c.StdErr[0])
		assert.Less(t, c.StdErr[0], 1e-4)
		assert.Empty(t, c.Model.Warnings())
	}
}

func TestAKnownStartThatBreaksTheBoundaryData(t *testing.T) {
	slab := operators.Axis{Max: 0.3, Lower: operators.Dirichlet()}
	eq := pestr.Equation{
		Operator: laplacian(0.01, slab),
		Initial:  step(0, 0, 0),
		Sources:  []pestr.Source{{On: pestr.Lower(0), Func: func([]float64, float64) float64 { return 1 }}},
	}
	g := observe(pestr.Grid{Axes: [][]float64{span(6, 0.02, 0.3)}, T: span(10, 0.1, 3)}, bath, 0, testkit.Rand(1))
	near(t, g.U, must(fit(t, pestr.Regressor{Operator: eq}, g).PredictAll(bg, g)), 1e-6)
}

func TestASelectorCorrectsAKnownStart(t *testing.T) {
	truth := func(x []float64, t float64) float64 { return couple(x, t) + 2 }
	g := observe(pestr.Grid{Axes: [][]float64{span(41, 0, 1)}, T: []float64{0.5, 2}}, truth, 0.01, testkit.Rand(1))
	eq := pestr.Equation{Operator: laplacian(1e-3, unit), Initial: step(0.4, 17, 0)}
	assert.InDeltaSlice(t, []float64{2}, fit(t, pestr.Regressor{Operator: eq, Select: pestr.BIC{}}, g).Coefficients(),
		0.01)
}

func TestAKnownStartUnderAReaction(t *testing.T) {
	logistic := func(_ []float64, t float64) float64 { return 1 / (1 + 9*math.Exp(-6*t)) }
	g := observe(line(5), logistic, 0.01, testkit.Rand(1))
	eq := pestr.Equation{Operator: laplacian(0.1, unit), Modes: 8, Reaction: fisher, Initial: step(0, 0.1, 0.1)}
	m := fit(t, pestr.Regressor{Operator: eq}, g)
	assert.Zero(t, m.K())
	assert.Less(t, squaredError(m, g, logistic), 1e-10)
}

func TestAKnownStartOnAGridOfAnyDimension(t *testing.T) {
	u := func(x []float64, t float64) float64 { return math.Cos(math.Pi*x[0]) * math.Exp(-0.1*math.Pi*math.Pi*t) }
	for dim := 1; dim <= 3; dim++ {
		g := observe(pestr.Grid{Axes: slices.Repeat([][]float64{centres(5, 1)}, dim), T: []float64{0.5, 1}}, u, 0,
			testkit.Rand(1))
		eq := pestr.Equation{
			Operator: laplacian(0.1, slices.Repeat([]operators.Axis{unit}, dim)...),
			Initial:  func(x []float64) float64 { return u(x, 0) },
			Modes:    20,
		}
		m := fit(t, pestr.Regressor{Operator: eq}, g)
		near(t, g.U, must(m.PredictAll(bg, g)), 1e-6)
		lo, hi, err := m.IntervalAll(bg, g, 0.95)
		require.NoError(t, err)
		near(t, lo, hi, 1e-6)
	}
}

func TestNarrowSourcesAreNotMissed(t *testing.T) {
	// Each has unit power, and the walls are insulated, so the mean of the field is t.
	const half = 0.005
	var centre float64
	inside := func(x []float64) float64 {
		for _, coordinate := range x {
			if math.Abs(coordinate-centre) > half {
				return 0
			}
		}
		return math.Pow(2*half, -float64(len(x)))
	}
	for dim := 1; dim <= testkit.Size(1, 2); dim++ {
		at := pestr.Grid{Axes: slices.Repeat([][]float64{centres(20, 1)}, dim), T: []float64{1}}
		eq := pestr.Equation{
			Operator: laplacian(0.5, slices.Repeat([]operators.Axis{unit}, dim)...),
			Sources:  []pestr.Source{{Shape: inside}},
			Initial:  step(0, 0, 0),
			Modes:    testkit.Size(32, 0),
		}
		for _, centre = range []float64{0.5013, 0.37, 0.8}[:testkit.Size(1, 3)] {
			m := fit(t, pestr.Regressor{Operator: eq}, observe(at, warmRod, 0, testkit.Rand(1)))
			assert.InDelta(t, 1, stat.Mean(must(m.PredictAll(bg, at)), nil), 0.02, "%d dimensions, at %g", dim, centre)
		}
	}
}

func TestSourcesActWhileTheRateIsZero(t *testing.T) {
	rate := func(t float64) float64 { return max(t-0.5, 0) }
	u := func(x []float64, t float64) float64 { return t * math.Cos(math.Pi*x[0]) }
	source := func(x []float64, t float64) float64 {
		return math.Cos(math.Pi*x[0]) * (1 + rate(t)*0.1*math.Pi*math.Pi*t)
	}
	g := observe(line(8), u, 0, testkit.Rand(1))
	eq := pestr.Equation{Operator: laplacian(0.1, unit), Rate: rate, Sources: []pestr.Source{{Func: source}}}
	near(t, g.U, must(fit(t, pestr.Regressor{Operator: eq, Select: pestr.Fixed(1)}, g).PredictAll(bg, g)), 1e-4)
}
