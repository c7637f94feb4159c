package pestr_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
)

// The mean of a mode over a rectangle and a period has a closed form.
func TestMeansOverDistrictsAndPeriods(t *testing.T) {
	const rate = 2 * rodD * math.Pi * math.Pi
	meanCos := func(from float64) float64 {
		return (math.Sin(math.Pi*(from+0.25)) - math.Sin(math.Pi*from)) / (0.25 * math.Pi)
	}
	var a pestr.Averages
	for i := range 32 {
		x, y, from := float64(i%4)/4, float64(i/4%4)/4, float64(i/16)
		district := operators.Polygon{Vertices: [][2]float64{{x, y}, {x + 0.25, y}, {x + 0.25, y + 0.25}, {x, y + 0.25}}}
		mean := 5 + meanCos(x)*meanCos(y)*(math.Exp(-rate*from)-math.Exp(-rate*(from+1)))/rate
		require.NoError(t, operators.AppendMean(&a, district, from, from+1, mean))
	}
	m := fit(t, pestr.Regressor{Operator: laplacian(rodD, unit, unit), Select: pestr.Fixed(4)}, a)
	assert.InDeltaSlice(t, []float64{5, 0, 0, 0.5}, m.Coefficients(), 1e-7)
	assert.Equal(t, 32.0, m.N())
	near(t, a.U, must(m.PredictAll(bg, pestr.Averages{X: a.X, T: a.T, Weights: a.Weights, Reading: a.Reading})), 1e-8)
}

// pairs returns the means of two of the readings each, far apart.
func pairs(g pestr.Grid) pestr.Averages {
	p := asPoints(g)
	a := pestr.Averages{X: p.X, T: p.T, U: make([]float64, len(p.U)/2)}
	for j, u := range p.U {
		i := min(j, len(p.U)-1-j)
		if j >= len(a.U) {
			i = j - len(a.U)
		}
		a.Reading, a.U[i] = append(a.Reading, i), a.U[i]+u/2
	}
	return a
}

func TestAveragesOfAnyEvolution(t *testing.T) {
	g := observe(line(10), warmRod, 0.01, testkit.Rand(1))
	for i, op := range []pestr.Operator{
		heatedRod, growingRod, operators.Binding{Operator: laplacian(rodD, unit), On: 1, Off: 2},
		operators.AdvectionDiffusion{Axes: []operators.Axis{ring}, Diffusivity: rodD, Velocity: []float64{0.3}},
	} {
		r := pestr.Regressor{Operator: op, Select: pestr.Fixed(3)}
		m := fit(t, r, g)
		exact := g
		exact.U = must(m.PredictAll(bg, g))
		near(t, m.Coefficients(), fit(t, r, pairs(exact)).Coefficients(), 1e-4, "operator %d", i)
	}
	c := must(rodRegressor(pestr.Robust{}, nil).CalibrateScale(bg,
		pairs(observe(logged(20, 20), warmRod, 0.02, testkit.Rand(1)))))
	assert.InDelta(t, 1, c.Theta[0], 3*c.StdErr[0])
}

func TestBadAverages(t *testing.T) {
	for says, change := range map[string]func(a *pestr.Averages){
		"row 3 of Reading is 99": func(a *pestr.Averages) { a.Reading[3] = 99 },
		"no row has the Reading": func(a *pestr.Averages) { a.U = append(a.U, 1) },
		"Reading has 2 values":   func(a *pestr.Averages) { a.Reading = a.Reading[:2] },
		"row 23 of X is [7]":     func(a *pestr.Averages) { a.X.(*mat.Dense).Set(23, 0, 7) },
		"row 23 of T is -1":      func(a *pestr.Averages) { a.T[23] = -1 },
		"Weights has 1 values":   func(a *pestr.Averages) { a.Weights = []float64{1} },
	} {
		a := pairs(observe(line(2), warmRod, 0.01, testkit.Rand(1)))
		change(&a)
		assert.ErrorContains(t, second(rodRegressor(nil, nil).Fit(bg, a)), says)
	}
}
