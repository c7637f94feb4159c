package pestr_test

import (
	"context"
	"errors"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
)

func TestStripesAboveTheCeilingAreFound(t *testing.T) {
	const d, w = 1e-4, 40 * math.Pi
	stripes := func(x []float64, t float64) float64 { return math.Cos(w*x[0]) * math.Exp(-d*w*w*t) }
	g := observe(pestr.Grid{Axes: [][]float64{centres(200, 1)}, T: span(4, 0, 0.2)}, stripes, 0.01, testkit.Rand(1))
	r := pestr.Regressor{Operator: laplacian(d, unit)}
	a := must(r.NewAccumulator(bg, 100))
	require.NoError(t, a.Add(bg, g))
	models := []*pestr.Model{must(a.Fit(bg, nil)), fit(t, r, asPoints(g)), must(r.CalibrateScale(bg, g)).Model}
	for _, r.Select = range []pestr.Selector{pestr.BIC{}, pestr.Shrink{}} {
		models = append(models, fit(t, r, g))
	}
	for i, m := range models {
		assert.InDelta(t, 1, must(m.Initial([]float64{0})), 0.03, "model %d", i)
	}
}

func TestAPulseUpstreamIsKeptUnderStrongDrift(t *testing.T) {
	for _, peclet := range []float64{30, 44} {
		pulse := func(x []float64, t float64) float64 {
			variance := 0.0016 + 2*t/peclet
			return 0.04 / math.Sqrt(variance) * math.Exp(-math.Pow(x[0]-0.25-t, 2)/(2*variance))
		}
		g := observe(pestr.Grid{Axes: [][]float64{span(60, 0, 1)}, T: span(8, 0, 0.05)}, pulse, 0.01, testkit.Rand(1))
		op := operators.AdvectionDiffusion{Axes: []operators.Axis{cold}, Diffusivity: 1 / peclet, Velocity: []float64{1}}
		for _, selector := range []pestr.Selector{pestr.BIC{}, pestr.Shrink{}} {
			m := fit(t, pestr.Regressor{Operator: op, Select: selector}, g)
			assert.Less(t, math.Sqrt(squaredError(m, g, pulse)), 0.005, "%T at %g", selector, peclet)
		}
	}
}

func TestAFieldThatIsNotPinnedDownIsWarnedOf(t *testing.T) {
	half := observe(pestr.Grid{Axes: [][]float64{span(20, 0, 0.5)}, T: span(10, 0, 0.1)}, warmRod, 0.01, testkit.Rand(1))
	for _, selector := range []pestr.Selector{pestr.Fixed(14), pestr.AIC{}} {
		assert.Contains(t, kinds(fit(t, rodRegressor(nil, selector), half).Warnings()), pestr.WarnUncertain)
	}
	for seed := range testkit.Seeds(100, 1000) {
		rng := testkit.Rand(seed)
		p := pestr.Points{X: mat.NewDense(30, 1, testkit.Fill(30, rng.Float64)), T: testkit.Fill(30, rng.Float64)}
		for i, time := range p.T {
			p.U = append(p.U, warmRod([]float64{p.X.At(i, 0)}, time/rodD)+0.2*rng.NormFloat64())
		}
		if m := fit(t, pestr.Regressor{Operator: laplacian(1, unit)}, p); m.Warnings() == nil {
			assert.Less(t, math.Abs(must(m.Initial([]float64{0}))), 25.0, "seed %d", seed)
		}
	}
}

func TestStdErrsFollowModesThatChangePlaces(t *testing.T) {
	family := func(d []float64) pestr.Operator {
		return operators.Product{laplacian(d[0], unit), laplacian(d[1], unit)}
	}
	u := func(x []float64, t float64) float64 {
		return 1 + (2*math.Cos(math.Pi*x[0])-math.Cos(math.Pi*x[1]))*math.Exp(-0.1*math.Pi*math.Pi*t)
	}
	d := pestr.Parameter{Start: 0.2, Min: 0.01, Max: 1}
	for seed := range uint64(3) {
		c := must(pestr.Regressor{}.Calibrate(bg, observe(square(12, 8), u, 0.05, testkit.Rand(seed)), family, d, d))
		assert.Less(t, slices.Max(c.Model.StdErrs()), 0.01)
	}
}

func TestACalibrationTellsOfTheOperatorsErrorAndOfLackOfFit(t *testing.T) {
	g := observe(logged(20, 10), warmRod, 0.02, testkit.Rand(1))
	slowOnly := func(theta []float64) pestr.Operator {
		return pestr.OperatorFunc(func(ctx context.Context, k int) (pestr.Basis, error) {
			if theta[0] > rodD/2 {
				return nil, errors.New("too fast for me")
			}
			return laplacian(theta[0], unit).Eigenpairs(ctx, k)
		})
	}
	_, err := pestr.Regressor{}.Calibrate(bg, g, slowOnly, pestr.Parameter{Start: 1e-3, Min: 1e-4, Max: 1})
	assert.ErrorContains(t, err, "too fast for me")

	fading := func(x []float64, t float64) float64 { return 1 + (warmRod(x, t)-1)*math.Exp(-t/2) }
	c := must(rodRegressor(nil, nil).CalibrateScale(bg, observe(logged(20, 10), fading, 0.02, testkit.Rand(1))))
	assert.Contains(t, kinds(c.Model.Warnings()), pestr.WarnLackOfFit)
}
