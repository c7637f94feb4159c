package pestr_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"
	"pgregory.net/rapid"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
)

func TestPathsMatchSeparateFits(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawScenario(t)
		z, u := denseDesign(must(s.op.Eigenpairs(bg, 12)), asPoints(s.grid), false)
		n := float64(u.Len())
		rss := make([]float64, 13)
		for k := 1; k <= 12; k++ {
			_, rss[k] = leastSquares(z.Slice(0, u.Len(), 0, k), u)
		}
		for selector, formula := range map[pestr.Selector]func(k, rss float64) float64{
			pestr.BIC{MaxK: 12}: func(k, rss float64) float64 { return n*math.Log(rss/n) + math.Log(n)*k },
			pestr.AIC{MaxK: 12}: func(k, rss float64) float64 { return n*math.Log(rss/n) + 2*k },
			pestr.GCV{MaxK: 12}: func(k, rss float64) float64 { return n * rss / (n - k) / (n - k) },
		} {
			m := fit(t, pestr.Regressor{Operator: s.op, Select: selector}, s.grid)
			require.NotEmpty(t, m.Path())
			for _, score := range m.Path() {
				require.InEpsilon(t, formula(float64(score.K), rss[score.K]), score.Value, 1e-8)
				require.LessOrEqual(t, formula(float64(m.K()), rss[m.K()]), score.Value+1e-7)
			}
		}
	})
}

func square(n, frames int) pestr.Grid {
	return pestr.Grid{Axes: [][]float64{centres(n, 1), centres(n, 1)}, T: span(frames, 0, 1)}
}

func TestCutoffsFallBetweenClusters(t *testing.T) {
	op := laplacian(0.01, ring, ring)
	g := observe(square(16, 3), expansion(must(op.Eigenpairs(bg, 2)), []float64{1, 1}), 0.01, testkit.Rand(1))
	m := fit(t, pestr.Regressor{Operator: op, Select: pestr.BIC{MaxK: 20}}, g)
	var cutoffs []int
	for _, s := range m.Path() {
		cutoffs = append(cutoffs, s.K)
	}
	assert.Equal(t, []int{1, 5, 9, 13}, cutoffs) // lattice points in a circle
	assert.Equal(t, 5, m.K())
	assert.Empty(t, m.Warnings())
	assert.Equal(t, []pestr.WarningKind{pestr.WarnCluster},
		kinds(fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(2)}, g).Warnings()))
}

func TestCeilingGrowsOrWarns(t *testing.T) {
	op, rng := laplacian(1e-4, unit), testkit.Rand(1)
	alpha := testkit.Fill(150, func() float64 { return 1 + rng.Float64() })
	for _, noise := range []float64{0, 0.1} {
		g := observe(pestr.Grid{Axes: [][]float64{centres(400, 1)}, T: span(3, 0, 1)},
			expansion(must(op.Eigenpairs(bg, 150)), alpha), noise, rng)
		m := fit(t, pestr.Regressor{Operator: op}, g)
		assert.Equal(t, 150, m.K())
		assert.Empty(t, m.Warnings())
		m = fit(t, pestr.Regressor{Operator: op, Select: pestr.BIC{MaxK: 100}}, g)
		assert.Equal(t, []pestr.WarningKind{pestr.WarnCeiling}, kinds(m.Warnings()))
	}
}

func TestTinyAndConstantData(t *testing.T) {
	for n := 1; n <= 6; n++ {
		for _, level := range []float64{0, 7} {
			p := pestr.Points{X: mat.NewDense(n, 1, testkit.Fill(n, testkit.Rand(1).Float64)), T: make([]float64, n),
				U: testkit.Fill(n, func() float64 { return level })}
			m := fit(t, pestr.Regressor{Operator: laplacian(1, unit)}, p)
			assert.InDeltaSlice(t, []float64{level}, m.Coefficients(), 1e-13)
		}
	}
}

func TestAxisBICMatchesAnExhaustiveSearch(t *testing.T) {
	op, rng := laplacian(0.001, unit, cold), testkit.Rand(1)
	mode := func(i, j int, x []float64, t float64) float64 {
		a, b := float64(i)*math.Pi, float64(j+1)*math.Pi
		return math.Cos(a*x[0]) * math.Sin(b*x[1]) * math.Exp(-0.001*(a*a+b*b)*t)
	}
	for _, axis := range [][]float64{centres(20, 1), testkit.Fill(20, rng.Float64)} {
		g := observe(pestr.Grid{Axes: [][]float64{axis, centres(9, 1)}, T: span(3, 0, 1)},
			func(x []float64, t float64) float64 { return mode(6, 1, x, t) + mode(2, 0, x, t) }, 0.1, rng)
		p := asPoints(g)
		m := fit(t, pestr.Regressor{Operator: op, Select: pestr.AxisBIC{MaxK: []int{9, 4}}}, g)
		require.Len(t, m.Path(), 36)
		for _, s := range m.Path() {
			z := mat.NewDense(len(p.U), s.K, nil)
			z.Apply(func(i, j int, _ float64) float64 {
				return mode(j/s.Cutoffs[1], j%s.Cutoffs[1], mat.Row(nil, i, p.X), p.T[i])
			}, z)
			_, rss := leastSquares(z, mat.NewVecDense(len(p.U), p.U))
			require.InEpsilon(t, rss, s.RSS, 1e-9)
		}
		assert.Equal(t, []int{7, 2}, m.Cutoffs())
		assert.Equal(t, 14, m.K())
		assert.InDelta(t, mode(6, 1, []float64{0.3, 0.4}, 0.5)+mode(2, 0, []float64{0.3, 0.4}, 0.5),
			must(m.Predict([]float64{0.3, 0.4}, 0.5)), 0.05)
		for _, data := range layouts(g) {
			near(t, m.Coefficients(), fit(t, pestr.Regressor{Operator: op, Select: pestr.AxisBIC{}}, data).Coefficients(),
				1e-9)
		}
	}
}
