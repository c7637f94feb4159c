package operators_test

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/sim"
	. "github.com/pestr/pestr/operators"
)

// linearElements is diffusion on the unit interval, with a consistent mass and insulated ends.
func linearElements(cells int) Matrix {
	n, h := cells+1, 1/float64(cells)
	stiffness, mass := mat.NewSymBandDense(n, 1, nil), mat.NewSymBandDense(n, 1, nil)
	for i := range cells {
		for _, node := range []int{i, i + 1} {
			stiffness.SetSymBand(node, node, stiffness.At(node, node)+1/h)
			mass.SetSymBand(node, node, mass.At(node, node)+h/3)
		}
		stiffness.SetSymBand(i, i+1, -1/h)
		mass.SetSymBand(i, i+1, h/6)
	}
	return Matrix{Stiffness: stiffness, Mass: mass, Nodes: mat.NewVecDense(n, sim.Span(n, 0, 1))}
}

// walk is a chain of states, with rates up and down it.
func walk(n int, up, down float64) *sim.Rates {
	r := sim.NewRates(n)
	for i := range n - 1 {
		r.Flow(i, i+1, up)
		r.Flow(i+1, i, down)
	}
	return r
}

func at(node int) func(x []float64) float64 {
	return func(x []float64) float64 { return max(1-math.Abs(x[0]-float64(node)), 0) }
}

func everyNode(n int, times ...float64) pestr.Grid {
	return pestr.Grid{Axes: [][]float64{sim.Span(n, 0, float64(n-1))}, T: times}
}

// solved returns the solution of an equation with a known start, on a grid.
func solved(t *testing.T, eq pestr.Equation, g pestr.Grid) []float64 {
	g = sim.Observe(g, func([]float64, float64) float64 { return 0 }, 1, testkit.Rand(1))
	m := sim.Fit(t, pestr.Regressor{Operator: eq}, g)
	assert.NotContains(t, sim.Kinds(m.Warnings()), pestr.WarnUnresolved)
	return sim.Must(m.PredictAll(t.Context(), g))
}

func TestMatrixMatchesLinearElements(t *testing.T) {
	for _, cells := range []int{100, 3000} {
		h := 1 / float64(cells)
		want := sequence(min(cells+1, testkit.Size(101, 200)), func(j float64) float64 {
			return 12 * math.Pow(math.Sin(j*math.Pi*h/2), 2) / (h * h * (2 + math.Cos(j*math.Pi*h)))
		})
		spectrumIs(t, want, basis(t, linearElements(cells), len(want)).Eigenvalues(), 1e-10, 0)
	}
}

func TestMatrixFindsTheModesOfAnyGraph(t *testing.T) {
	rng := testkit.Rand(1)
	const n = 300
	for name, neighbour := range map[string]func(i int) []int{
		"tree":    func(i int) []int { return []int{(i - 1) / 2} },
		"star":    func(int) []int { return []int{0} },
		"random":  func(i int) []int { return []int{rng.IntN(i), rng.IntN(i)} },
		"pieces":  func(i int) []int { return []int{i - 1}[:min(i%70, 1)] },
		"lattice": func(i int) []int { return []int{max(i-17, 0), i - 1} },
	} {
		t.Run(name, func(t *testing.T) {
			graph := sim.NewRates(n)
			for i := 1; i < n; i++ {
				for _, j := range neighbour(i) {
					graph.Link(i, j, 0.5+rng.Float64())
				}
			}
			var twin mat.EigenSym
			require.True(t, twin.Factorize(mat.NewSymDense(n, mat.DenseCopyOf(graph).RawMatrix().Data), false))
			spectrumIs(t, twin.Values(nil)[:12], basis(t, Matrix{Stiffness: graph}, 12).Eigenvalues(), 1e-10, 0.01)
		})
	}
}

func TestMatrixEvolvesADefectiveChain(t *testing.T) {
	const poisson = 0.175467369768 // e⁻⁵5⁵/5!
	chain := Matrix{Stiffness: walk(8, 1, 0)}
	assert.InDelta(t, poisson, solved(t, pestr.Equation{Operator: chain, Initial: at(0)}, everyNode(8, 1, 5))[8+5], 1e-11)

	// The same from readings of the first states alone, with no warning that modes are missing.
	g := everyNode(8, 0, 0.1)
	g.U = walk(8, 1, 0).Solve(at(0), g.T)
	m := sim.Fit(t, pestr.Regressor{Operator: chain}, g)
	assert.InDelta(t, poisson, sim.Must(m.Predict([]float64{5}, 5)), 1e-11)
	assert.Empty(t, m.Warnings())
	assert.Equal(t, []float64{0, 1, 1, 1, 1, 1, 1, 1}, m.Eigenvalues())
}

// Bateman's solution, for rates as far apart as those of radium and its daughters.
func TestMatrixKeepsSlowRatesBesideFastOnes(t *testing.T) {
	const slow, fast, last = 1.4e-11, 4e3, 1e-9
	chain := sim.NewRates(4)
	chain.Flow(0, 1, slow)
	chain.Flow(1, 2, fast)
	chain.Flow(2, 3, last)
	u := solved(t, pestr.Equation{Operator: Matrix{Stiffness: chain}, Initial: at(0)}, everyNode(4, 1e9, 5e10))[4:]
	parent := math.Exp(-slow * 5e10)
	assert.InEpsilon(t, parent, u[0], 1e-10)
	assert.InEpsilon(t, parent*slow/fast, u[1], 1e-6)
	assert.InEpsilon(t, parent*slow/(last-slow), u[2], 1e-9)
}

func TestMatrixMatchesATimeStepper(t *testing.T) {
	ring := walk(40, 2, 0.5)
	ring.Flow(39, 0, 2)
	for name, rates := range testkit.Few(map[string]*sim.Rates{
		"symmetric":        walk(400, 1, 1),
		"reversible":       walk(30, 1.5, 1),
		"strong drift":     walk(60, 2.7, 1),
		"ring":             ring,
		"large reversible": walk(1500, 1.01, 1),
		"large drifting":   walk(1500, 1.3, 1),
	}, "symmetric", "reversible", "strong drift", "ring") {
		t.Run(name, func(t *testing.T) {
			n, _ := rates.Dims()
			op, g := Matrix{Stiffness: rates}, everyNode(n, 0.5, 3, 20)
			feed := func(x []float64, t float64) float64 { return math.Sin(t+x[0]/9) * at(n/2)(x) }
			want := testkit.March(rates.Solve(at(7), []float64{0}), g.T, 0.004, func(dst, u []float64, t float64) {
				rates.Rate(dst, u, t)
				dst[n/2] += feed([]float64{float64(n / 2)}, t)
			})
			sim.Near(t, want, solved(t, pestr.Equation{Operator: op, Initial: at(7), Sources: []pestr.Source{{Func: feed}}}, g), 1e-6)

			// The modes, and a model in them that is saved.
			b := basis(t, op, 6)
			g.U = rates.Solve(func(x []float64) float64 { return sim.ModesAt(b, x, 0)[4] }, g.T)
			var file bytes.Buffer
			require.NoError(t, sim.Fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(6)}, g).Save(&file))
			m := sim.Must(pestr.LoadModel(t.Context(), &file, op))
			sim.Near(t, g.U, sim.Must(m.PredictAll(t.Context(), g)), 1e-6)
			assert.InDelta(t, 1, m.Coefficients()[4], 1e-5)
		})
	}
}

func TestMatrixFindsItsNodesDespiteRounding(t *testing.T) {
	b := basis(t, linearElements(10), 3)
	tenth := 0.1
	assert.True(t, b.Contains([]float64{3 * tenth}))
	assert.False(t, b.Contains([]float64{0.35}))
	assert.False(t, b.Contains([]float64{math.NaN()}))
	assert.False(t, b.Contains([]float64{0.3, 0}))
}

func TestMatrixRefusesBadInput(t *testing.T) {
	square := func(v ...float64) *mat.Dense { return mat.NewDense(2, 2, v) }
	k := square(1, -1, -1, 1)
	for i, c := range []struct {
		op   Matrix
		says string
	}{
		{Matrix{}, "Stiffness is nil"},
		{Matrix{Stiffness: new(mat.Dense)}, "Stiffness is 0×0"},
		{Matrix{Stiffness: mat.NewDense(2, 3, nil)}, "Stiffness is 2×3"},
		{Matrix{Stiffness: k, Mass: mat.NewDiagDense(3, nil)}, "Mass is 3×3"},
		{Matrix{Stiffness: k, Nodes: mat.NewDense(3, 1, nil)}, "Nodes is 3×1"},
		{Matrix{Stiffness: k, Nodes: square(1, 2, 1, 2)}, "the same point"},
		{Matrix{Stiffness: k, Nodes: square(1, 2, 1, math.NaN())}, "row 1 of Nodes"},
		{Matrix{Stiffness: square(1, math.Inf(1), 0, 1)}, "row 0 and column 1"},
		{Matrix{Stiffness: square(-1, 1, 2, -2)}, "backward diffusion"},
		{Matrix{Stiffness: k, Mass: square(1, 0, 0, 0)}, "positive definite"},
		{Matrix{Stiffness: k, Mass: square(1, 2, 2, 1)}, "singular or indefinite"},
		{Matrix{Stiffness: k, Mass: square(0.1, 0.3, 0.3, 0.9)}, "singular or indefinite"},
		{Matrix{Stiffness: k, Mass: square(2, 1, 0, 2)}, "not symmetric"},
	} {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			_, err := c.op.Eigenpairs(t.Context(), 2)
			require.ErrorIs(t, err, pestr.ErrOperator)
			assert.ErrorContains(t, err, c.says)
		})
	}
	g := everyNode(2, 1, 2)
	g.U = slices.Repeat([]float64{1}, 4)
	wall := pestr.Source{On: pestr.Lower(0), Shape: at(0)}
	_, err := pestr.Regressor{Operator: pestr.Equation{Operator: Matrix{Stiffness: k}, Sources: []pestr.Source{wall}}}.Fit(t.Context(), g)
	assert.ErrorContains(t, err, "a Matrix has no boundary")
}
