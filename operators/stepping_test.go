package operators_test

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/operators"
)

// These tests fit noisy readings of a finite-volume solution, and hold the fit to
// that solution, also at a later time that it has not seen.

var times = []float64{0, 0.02, 0.05, 0.1, 0.2, 0.4}

func cells(n int, length float64) []float64 {
	return floats.Span(make([]float64, n), length/2/float64(n), length-length/2/float64(n))
}

func recovers(t *testing.T, op pestr.Operator, axes [][]float64, truth []float64) *pestr.Model {
	const noise = 0.02
	rng, seen := testkit.Rand(1), len(times)-1
	data := pestr.Grid{Axes: axes, T: times[:seen], U: slices.Clone(truth[:len(truth)/len(times)*seen])}
	floats.AddScaled(data.U, noise, testkit.Fill(len(data.U), rng.NormFloat64))
	m, err := pestr.Regressor{Operator: op}.Fit(t.Context(), data)
	require.NoError(t, err)
	residuals, err := m.Residuals(t.Context(), pestr.Grid{Axes: axes, T: times, U: truth})
	require.NoError(t, err)
	residuals = slices.DeleteFunc(residuals, math.IsNaN)
	assert.Less(t, floats.Norm(residuals, 2)/math.Sqrt(float64(len(residuals))), noise/5)
	return m
}

// transport solves u′ = (Du′)′ − vu′ − cu on [0, 1]. ghost returns the value
// beyond an end.
func transport(x []float64, d, v, c func(float64) float64, ghost func(u []float64, end int) float64) []float64 {
	h, u := x[1]-x[0], make([]float64, len(x))
	for i := range u {
		u[i] = math.Exp(-80 * (x[i] - 0.35) * (x[i] - 0.35))
	}
	// Each cell's rate is a combination of itself and its two neighbours.
	type stencil struct{ left, own, right float64 }
	stencils := make([]stencil, len(x))
	for i, x := range x {
		left, right := d(x-h/2)/(h*h), d(x+h/2)/(h*h)
		stencils[i] = stencil{left: left + v(x)/(2*h), own: -left - right - c(x), right: right - v(x)/(2*h)}
	}
	padded := make([]float64, len(x)+2)
	return testkit.March(u, times, 2e-5, func(dst, u []float64, _ float64) {
		padded[0], padded[len(u)+1] = ghost(u, 0), ghost(u, len(u)-1)
		copy(padded[1:], u)
		for i, s := range stencils {
			dst[i] = s.left*padded[i] + s.own*u[i] + s.right*padded[i+2]
		}
	})
}

func TestLinesRecoverASteppedField(t *testing.T) {
	x := cells(200, 1)
	const d, v, h = 0.1, 0.8, 1.0 / 200
	t.Run("no flux", func(t *testing.T) {
		m := recovers(t, AdvectionDiffusion{Axes: []Axis{both(1, NoFlux())}, Diffusivity: d, Velocity: []float64{v}},
			[][]float64{x},
			transport(x, constant(d), constant(v), constant(0), func(u []float64, end int) float64 {
				return u[end] * math.Exp(math.Copysign(v*h/d, float64(end)-1))
			}))
		u, err := m.PredictAll(t.Context(), pestr.Grid{Axes: [][]float64{cells(1e5, 1)}, T: []float64{0, 0.1, 50}})
		require.NoError(t, err)
		for later := range slices.Chunk(u[1e5:], 1e5) {
			assert.InEpsilon(t, floats.Sum(u[:1e5]), floats.Sum(later), 1e-8, "the mass is conserved")
		}
	})
	t.Run("periodic", func(t *testing.T) {
		recovers(t, AdvectionDiffusion{Axes: []Axis{both(1, Periodic())}, Diffusivity: d,
			Decay: 1, Velocity: []float64{3}}, [][]float64{x},
			transport(x, constant(d), constant(3), constant(1), func(u []float64, end int) float64 {
				return u[len(u)-1-end]
			}))
	})
	t.Run("variable", func(t *testing.T) {
		op := SturmLiouville{Axis: both(1, Dirichlet()), Diffusivity: func(x float64) float64 { return 0.05 + 0.2*x*x },
			Velocity: math.Cos, Decay: math.Exp}
		recovers(t, op, [][]float64{x},
			transport(x, op.Diffusivity, op.Velocity, op.Decay, func(u []float64, end int) float64 {
				return -u[end]
			}))
	})
}

func TestPlatesRecoverASteppedField(t *testing.T) {
	const n, d = 100, 0.3
	x := cells(n, 2)
	cases := map[string]pestr.Operator{
		"square": Product{Laplacian{Axes: []Axis{{Max: 2}}, Diffusivity: d},
			SturmLiouville{Axis: Axis{Max: 2}, Diffusivity: constant(d)}},
		"disk": Disk{Center: [2]float64{1, 1}, Radius: 1, Diffusivity: d},
		"L":    Reuse(basis(t, RBF{Region: ell, Diffusivity: d}, 100)),
	}
	for name, op := range testkit.Few(cases, "disk") {
		t.Run(name, func(t *testing.T) {
			b := basis(t, op, 1)
			u := make([]float64, n*n)
			inside := make([]bool, n*n)
			for i := range u {
				u[i], inside[i] = math.NaN(), b.Contains([]float64{x[i/n], x[i%n]})
				if inside[i] {
					u[i] = math.Exp(-12 * (math.Pow(x[i/n]-1.1, 2) + math.Pow(x[i%n]-0.55, 2)))
				}
			}
			recovers(t, op, [][]float64{x, x}, testkit.March(u, times, 4e-4, func(dst, u []float64, _ float64) {
				testkit.Diffuse(dst, u, n, d, 2.0/n, inside)
			}))
		})
	}
}
