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

// requireSameIntervals checks both kinds, in each layout, against those of one point at a time.
func requireSameIntervals(t *testing.T, m *pestr.Model, at pestr.Grid) {
	t.Helper()
	points := asPoints(observe(at, func([]float64, float64) float64 { return 0 }, 0, testkit.Rand(1)))
	var want [4][]float64
	for i, time := range points.T {
		x := mat.Row(nil, i, points.X)
		lo, hi, err := m.Interval(x, time, 0.9)
		require.NoError(t, err)
		low, high, err := m.PredictionInterval(x, time, 0.9)
		require.NoError(t, err)
		for n, v := range []float64{lo, hi - lo, low, high - low} {
			want[n] = append(want[n], v)
		}
	}
	points.U = nil
	sites := points.X.(*mat.Dense).Slice(0, len(points.T)/len(at.T), 0, len(at.Axes))
	for _, data := range []pestr.Data{at, pestr.Series{Sites: sites, T: at.T}, points} {
		lo, hi, err := m.IntervalAll(bg, data, 0.9)
		require.NoError(t, err)
		low, high, err := m.PredictionIntervalAll(bg, data, 0.9)
		require.NoError(t, err)
		for i := range lo {
			hi[i], high[i] = hi[i]-lo[i], high[i]-low[i]
		}
		for n, got := range [][]float64{lo, hi, low, high} {
			near(t, want[n], got, 1e-7, "%T, %d", data, n)
		}
	}
}

func TestIntervalAllIsIntervalAtEachPoint(t *testing.T) {
	field := func(x []float64, t float64) float64 { return 30 + 9*math.Cos(math.Pi*x[0])*math.Exp(-t) + x[len(x)-1] }
	plate, rod := laplacian(0.1, unit, unit), laplacian(0.1, unit)
	oblong := laplacian(0.1, unit, operators.Axis{Max: 1.3})
	heater := pestr.Source{Shape: func(x []float64) float64 { return x[0] * x[0] }, Unknown: true}
	drifting := func(axis operators.Axis, v float64) pestr.Operator {
		return operators.AdvectionDiffusion{Axes: []operators.Axis{axis}, Diffusivity: 0.05, Velocity: []float64{v}}
	}
	for name, c := range map[string]struct {
		pestr.Regressor
		dim int
	}{
		"orthogonal":  {pestr.Regressor{Operator: plate, Select: pestr.Fixed(20)}, 2},
		"dense":       {pestr.Regressor{Operator: oblong, Select: pestr.Shrink{MaxK: 60}}, 2},
		"a box":       {pestr.Regressor{Operator: laplacian(0.1, unit, cold, ring), Select: pestr.Shrink{MaxK: 40}}, 3},
		"static":      {pestr.Regressor{Operator: plate, Select: pestr.Fixed(12), Static: true}, 2},
		"travelling":  {pestr.Regressor{Operator: drifting(ring, 0.3), Select: pestr.Fixed(5)}, 1},
		"carried":     {pestr.Regressor{Operator: drifting(unit, 3), Select: pestr.Fixed(4), Origin: 0.1}, 1},
		"binding":     {pestr.Regressor{Operator: operators.Binding{Operator: rod, On: 1, Off: 2}}, 1},
		"a source":    {pestr.Regressor{Operator: pestr.Equation{Operator: rod, Sources: []pestr.Source{heater}}}, 1},
		"a clock":     {pestr.Regressor{Operator: pestr.Equation{Operator: rod, Rate: math.Exp}}, 1},
		"offsets":     {pestr.Regressor{Operator: rod, Offsets: true}, 1},
		"counts":      {pestr.Regressor{Operator: rod, Noise: pestr.Poisson{}}, 1},
		"discrepancy": {pestr.Regressor{Operator: rod, Discrepancy: true, Select: pestr.Fixed(5)}, 1},
		"a reaction": {pestr.Regressor{Select: pestr.Fixed(3), Operator: pestr.Equation{Operator: rod, Modes: 12,
			Reaction: func(u float64, _ []float64, _ float64) float64 { return -u * u / 300 }}}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			g, at := pestr.Grid{T: span(8, 0.1, 1)}, pestr.Grid{T: []float64{0.1, 0.47, 1.2}}
			for a := range c.dim {
				g.Axes, at.Axes = append(g.Axes, centres(9, 1)), append(at.Axes, span(4+a, 0.03, 0.9))
			}
			g = observe(g, field, 1, testkit.Rand(1))
			for i, u := range g.U {
				g.U[i] = math.Round(u)
			}
			requireSameIntervals(t, fit(t, c.Regressor, g), at)
		})
	}
	t.Run("calibrated", func(t *testing.T) {
		g := observe(line(9), field, 0.1, testkit.Rand(1))
		m := must(pestr.Regressor{Operator: rod}.CalibrateScale(bg, g)).Model
		requireSameIntervals(t, m, pestr.Grid{Axes: [][]float64{span(5, 0, 1)}, T: []float64{0, 0.7}})
	})
}

func TestIntervalAllOfMeansAndWithCovariates(t *testing.T) {
	g := observe(line(9), warmRod, 0.1, testkit.Rand(1))
	g.Covariates = []pestr.Covariate{{Name: "humidity", Values: testkit.Fill(len(g.U), testkit.Rand(2).NormFloat64)}}
	m := fit(t, pestr.Regressor{Operator: laplacian(0.1, unit), Select: pestr.Fixed(3)}, g)
	const level, student = 0.95, 2.0 // about, for so many readings
	covariance := must(m.Covariance())

	// The mean of two points at the start is linear in the coefficients.
	b := must(laplacian(0.1, unit).Eigenpairs(bg, 3))
	gradient := mat.NewVecDense(3, modesAt(b, []float64{0.1}, 0))
	gradient.AddVec(gradient, mat.NewVecDense(3, modesAt(b, []float64{0.4}, 0)))
	gradient.ScaleVec(0.5, gradient)
	mean := pestr.Averages{X: mat.NewDense(2, 1, []float64{0.1, 0.4}), T: []float64{0, 0}, Weights: []float64{0.5, 0.5},
		Reading: []int{0, 0}}
	lo, hi, err := m.IntervalAll(bg, mean, level)
	require.NoError(t, err)
	assert.InEpsilon(t, student*math.Sqrt(mat.Inner(gradient, covariance.SliceSym(0, 3), gradient)), (hi[0]-lo[0])/2, 0.02)

	// Far out, the error of the covariate's effect is all that counts.
	const far = 1e4
	humid := pestr.Points{X: mat.NewDense(1, 1, []float64{0.5}), T: []float64{1},
		Covariates: []pestr.Covariate{{Name: "humidity", Values: []float64{far}}}}
	lo, hi, err = m.IntervalAll(bg, humid, level)
	require.NoError(t, err)
	assert.InEpsilon(t, student*far*m.Effects()[0].StdErr, (hi[0]-lo[0])/2, 0.02)

	_, _, err = m.IntervalAll(bg, humid, 95)
	assert.ErrorIs(t, err, pestr.ErrSetting)
}

func TestIntervalAllOutsideTheDomain(t *testing.T) {
	disk := operators.Disk{Radius: 1, Diffusivity: 0.1}
	g := observe(pestr.Grid{Axes: [][]float64{span(7, -0.7, 0.7), span(7, -0.7, 0.7)}, T: span(3, 0, 1)},
		func(x []float64, _ float64) float64 { return x[0] }, 0.1, testkit.Rand(1))
	m := fit(t, pestr.Regressor{Operator: disk, Select: pestr.Fixed(3)}, g)
	at := pestr.Grid{Axes: [][]float64{{0, 0.9}, {0.9}}, T: []float64{0}}
	_, _, err := m.IntervalAll(bg, at, 0.95)
	require.ErrorIs(t, err, pestr.ErrOutside)
	at.U = []float64{0, math.NaN()}
	lo, hi, err := m.IntervalAll(bg, at, 0.95)
	require.NoError(t, err)
	assert.Less(t, lo[0], hi[0])
	assert.True(t, math.IsNaN(lo[1]) && math.IsNaN(hi[1]))
}
