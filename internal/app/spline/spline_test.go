package spline

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/testkit"
)

// sample returns the same readings as a grid and as points, less one that is missing.
func sample(u func(x, y, t float64) float64) (pestr.Grid, pestr.Points) {
	g := pestr.Grid{Axes: [][]float64{{0, 0.2, 0.5, 0.6, 0.8, 1}, {-1, -0.5, 0, 0.3, 0.9}},
		T: []float64{0.1, 0.4, 0.5, 1.2, 1.9}}
	var p pestr.Points
	var places []float64
	for _, t := range g.T {
		for _, x := range g.Axes[0] {
			for _, y := range g.Axes[1] {
				g.U = append(g.U, u(x, y, t))
				if len(g.U) == 40 {
					g.U[39] = math.NaN()
					continue
				}
				places = append(places, x, y)
				p.T = append(p.T, t)
				p.U = append(p.U, g.U[len(g.U)-1])
			}
		}
	}
	p.X = mat.NewDense(len(p.T), 2, places)
	return g, p
}

func space() *Space {
	return NewSpace(0.3, Axis{Max: 2, Size: 5}, Axis{Max: 1, Size: 6, Velocity: 0.7, Wall: Dirichlet},
		Axis{Min: -1, Max: 1, Size: 5, Wall: Periodic})
}

func TestPolynomialSolutionsAreReproduced(t *testing.T) {
	u := func(x, y, t float64) float64 { return math.Pow(x-0.7*t, 3) + 1.8*t*(x-0.7*t) + y*y + 0.6*t }
	g, _ := sample(u)
	for _, weight := range []float64{1e-2, 1e2} {
		f, err := space().Grid(g).Solve(t.Context(), [2]float64{weight, 0})
		require.NoError(t, err)
		assert.InDelta(t, u(0.33, 0.77, 0), space().At(f.Coef, []float64{0.33, 0.77}, 0), 1e-10)
		assert.InDelta(t, u(1, -0.2, 2), space().OnGrid(f.Coef, [][]float64{{0, 1}, {-0.2}}, []float64{2})[1], 1e-10)
	}
}

func TestStructuredFitEqualsADenseOne(t *testing.T) {
	rng, s, weights := testkit.Rand(1), space(), [2]float64{3, 0.1}
	g, p := sample(func(_, _, _ float64) float64 { return rng.NormFloat64() })
	z := mat.NewDense(len(p.U), s.size, nil)
	z.Apply(func(i, j int, _ float64) float64 {
		unit := make([]float64, s.size)
		unit[j] = 1
		return s.At(unit, mat.Row(nil, i, p.X), p.T[i])
	}, z)
	var a, term, smoother, hat, coef mat.Dense
	a.Mul(z.T(), z)
	size := mat.Trace(&a)
	for i, penalty := range []*mat.Dense{s.equation.Dense(), s.boundary.Dense()} {
		term.Scale(weights[i]*size/mat.Trace(penalty), penalty)
		a.Add(&a, &term)
	}
	require.NoError(t, smoother.Solve(&a, z.T()))
	hat.Mul(z, &smoother)
	coef.Mul(&smoother, mat.NewVecDense(len(p.U), p.U))
	rss := 0.0
	for i, u := range p.U {
		rss += math.Pow(u-s.At(coef.RawMatrix().Data, mat.Row(nil, i, p.X), p.T[i]), 2)
	}
	for _, problem := range []*Regression{s.Grid(g), s.Points(p)} {
		f, err := problem.Solve(t.Context(), weights)
		require.NoError(t, err)
		assert.InDeltaSlice(t, coef.RawMatrix().Data, f.Coef, 1e-7)
		assert.InEpsilon(t, 149*rss/math.Pow(149-mat.Trace(&hat), 2), f.GCV, 1e-9)
	}
}

func TestPenaltiesAreTheIntegrals(t *testing.T) {
	// For u = x²t on the unit square: ∫∫(x² − 2t)² = 13/15, and ∫(2t)² = 4/3 at x = 1.
	s := NewSpace(1, Axis{Max: 1, Size: 4}, Axis{Max: 1, Size: 5})
	axis := []float64{0, 0.2, 0.4, 0.7, 1}
	g := pestr.Grid{Axes: [][]float64{axis}, T: axis}
	for i := range 25 {
		g.U = append(g.U, axis[i%5]*axis[i%5]*axis[i/5])
	}
	f, err := s.Grid(g).Solve(t.Context(), [2]float64{})
	require.NoError(t, err)
	c := mat.NewVecDense(s.size, f.Coef)
	assert.InEpsilonSlice(t, []float64{13. / 15, 4. / 3},
		[]float64{mat.Inner(c, s.equation.Dense(), c), mat.Inner(c, s.boundary.Dense(), c)}, 1e-9)
}

func TestTuningFindsTheBestOfAWideGrid(t *testing.T) {
	p := NewSpace(1, Axis{Max: 1, Size: 9}, Axis{Max: 1, Size: 9}).Points(paper.Rod{}.Sample(testkit.Rand(1), 700, 0.1))
	best, err := p.Tune(t.Context(), nil)
	require.NoError(t, err)
	assert.True(t, best.Interior)
	for i := range 13 * 13 {
		f, err := p.Solve(t.Context(), [2]float64{math.Pow10(i/13 - 5), math.Pow10(i%13 - 5)})
		require.NoError(t, err)
		assert.Greater(t, f.GCV, best.GCV*(1-1e-4))
	}
}
