package pestr_test

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"pgregory.net/rapid"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
)

func TestMain(m *testing.M) { testkit.Main(m) }

var (
	bg   = context.Background()
	unit = operators.Axis{Max: 1}
	ring = operators.Axis{Max: 1, Lower: operators.Periodic(), Upper: operators.Periodic()}
	cold = operators.Axis{Max: 1, Lower: operators.Dirichlet(), Upper: operators.Dirichlet()}
)

func laplacian(d float64, axes ...operators.Axis) operators.Laplacian {
	return operators.Laplacian{Axes: axes, Diffusivity: d}
}

// must unwraps the result of a call that has no reason to fail.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func fit(t require.TestingT, r pestr.Regressor, data pestr.Data) *pestr.Model {
	m, err := r.Fit(bg, data)
	require.NoError(t, err)
	return m
}

// near requires two vectors to agree, relative to the largest element of want.
func near(t require.TestingT, want, got []float64, tolerance float64, msg ...any) {
	require.Len(t, got, len(want), msg...)
	require.InDeltaSlice(t, want, got, tolerance*floats.Norm(want, math.Inf(1)), msg...)
}

func kinds(warnings []pestr.Warning) (k []pestr.WarningKind) {
	for _, w := range warnings {
		k = append(k, w.Kind)
	}
	return k
}

func centres(n int, length float64) []float64 {
	return floats.Span(make([]float64, n), length/2/float64(n), length-length/2/float64(n))
}

func span(n int, lo, hi float64) []float64 { return floats.Span(make([]float64, n), lo, hi) }

// asSeries lists the readings of a grid by site.
func asSeries(g pestr.Grid) pestr.Series {
	n := 1
	for _, axis := range g.Axes {
		n *= len(axis)
	}
	sites := mat.NewDense(n, len(g.Axes), nil)
	for i := range n {
		for a, rest := len(g.Axes)-1, i; a >= 0; a, rest = a-1, rest/len(g.Axes[a]) {
			sites.Set(i, a, g.Axes[a][rest%len(g.Axes[a])])
		}
	}
	s := pestr.Series{Sites: sites, T: g.T, Covariates: g.Covariates}
	if g.U != nil {
		s.U = mat.NewDense(len(g.T), n, g.U)
	}
	return s
}

// asPoints lists the readings of a grid one by one.
func asPoints(g pestr.Grid) pestr.Points {
	sites := asSeries(g).Sites.(*mat.Dense)
	n, d := sites.Dims()
	p := pestr.Points{U: g.U, Covariates: g.Covariates}
	for _, t := range g.T {
		p.T = append(p.T, slices.Repeat([]float64{t}, n)...)
	}
	p.X = mat.NewDense(len(p.T), d, slices.Repeat(sites.RawMatrix().Data, len(g.T)))
	return p
}

func layouts(g pestr.Grid) []pestr.Data { return []pestr.Data{g, asSeries(g), asPoints(g)} }

// observe returns the grid with readings of a field, plus noise.
func observe(g pestr.Grid, field func(x []float64, t float64) float64, noise float64, rng *rand.Rand) pestr.Grid {
	p := asPoints(g)
	g.U = make([]float64, len(p.T))
	for i, t := range p.T {
		g.U[i] = field(p.X.(*mat.Dense).RawRowView(i), t) + noise*rng.NormFloat64()
	}
	return g
}

// modesAt evaluates each evolved mode by the definition.
func modesAt(b pestr.Basis, x []float64, t float64) []float64 {
	z := make([]float64, len(b.Eigenvalues()))
	if e, ok := b.(pestr.Evolver); ok {
		must(e.Evolve(t)).Eval(z, x)
		return z
	}
	b.Eval(z, x)
	for j, lambda := range b.Eigenvalues() {
		z[j] *= math.Exp(-lambda * t)
	}
	return z
}

func expansion(b pestr.Basis, alpha []float64) func([]float64, float64) float64 {
	return func(x []float64, t float64) float64 { return floats.Dot(modesAt(b, x, t), alpha) }
}

// denseDesign writes out the weighted design matrix: modes, then static modes,
// then covariates.
func denseDesign(b pestr.Basis, p pestr.Points, static bool) (*mat.Dense, *mat.VecDense) {
	var rows, u []float64
	for i, t := range p.T {
		if math.IsNaN(p.U[i]) {
			continue
		}
		x := mat.Row(nil, i, p.X)
		row := modesAt(b, x, t)
		for j, psi := range modesAt(b, x, 0) {
			if static && b.Eigenvalues()[j] != 0 {
				row = append(row, psi)
			}
		}
		for _, c := range p.Covariates {
			row = append(row, c.Values[i])
		}
		w := 1.0
		if p.Weights != nil {
			w = math.Sqrt(p.Weights[i])
		}
		floats.Scale(w, row)
		rows = append(rows, row...)
		u = append(u, w*p.U[i])
	}
	return mat.NewDense(len(u), len(rows)/len(u), rows), mat.NewVecDense(len(u), u)
}

// leastSquares is the slow twin of a fit: gonum's QR of the whole matrix.
func leastSquares(z mat.Matrix, u *mat.VecDense) (coef []float64, rss float64) {
	var qr mat.QR
	var a, r mat.VecDense
	qr.Factorize(z)
	_ = qr.SolveVecTo(&a, false, u) // a large condition number is not an error here
	r.MulVec(z, &a)
	r.SubVec(u, &r)
	return a.RawVector().Data, mat.Dot(&r, &r)
}

// A scenario is a random operator, and a grid on which k modes are well determined.
type scenario struct {
	op    operators.AdvectionDiffusion
	k     int
	basis pestr.Basis
	grid  pestr.Grid // with noisy readings of alpha
	alpha []float64
	rng   *rand.Rand
}

func (s scenario) regressor() pestr.Regressor {
	return pestr.Regressor{Operator: s.op, Select: pestr.Fixed(s.k)}
}

func drawScenario(t *rapid.T) scenario { return drawScenarioIn(t, rapid.IntRange(1, 3).Draw(t, "dim")) }

func drawScenarioIn(t *rapid.T, dim int) scenario {
	s := scenario{rng: testkit.Rand(rapid.Uint64().Draw(t, "seed"))}
	drift := rapid.Bool().Draw(t, "drift")
	s.op = operators.AdvectionDiffusion{Diffusivity: 0.01, Velocity: make([]float64, dim)}
	wall := rapid.SampledFrom([]operators.Boundary{operators.Neumann(), operators.Dirichlet(),
		operators.Robin(2.5), operators.NoFlux()})
	for a := range dim {
		axis := operators.Axis{Min: float64(a), Max: float64(a) + 1 + 0.2*s.rng.Float64(),
			Lower: wall.Draw(t, "lower"), Upper: wall.Draw(t, "upper")}
		if rapid.IntRange(0, 3).Draw(t, "periodic") == 0 {
			axis.Lower, axis.Upper = operators.Periodic(), operators.Periodic()
		}
		if drift {
			s.op.Velocity[a] = 0.03 * (2*s.rng.Float64() - 1)
		}
		x := centres([]int{30, 11, 6}[dim-1]+s.rng.IntN(3), axis.Max-axis.Min)
		floats.AddConst(axis.Min, x)
		if rapid.Bool().Draw(t, "uneven") {
			for i := range x {
				x[i] += 0.01 * s.rng.Float64()
			}
		}
		s.op.Axes = append(s.op.Axes, axis)
		s.grid.Axes = append(s.grid.Axes, x)
	}
	s.k = rapid.IntRange(1, 12).Draw(t, "k")
	s.basis = must(s.op.Eigenpairs(bg, s.k))
	s.alpha = testkit.Fill(s.k, s.rng.NormFloat64)
	s.grid.T = []float64{0.3, 0, 0.05, 1, 4}
	s.grid = observe(s.grid, expansion(s.basis, s.alpha), 0.1, s.rng)
	return s
}

// puncture marks readings as missing, in one of the ways that real data is.
func (s scenario) puncture(t *rapid.T) {
	places := len(s.grid.U) / len(s.grid.T)
	mask := rapid.Bool().Draw(t, "mask")
	holes := rapid.Bool().Draw(t, "holes")
	frame := rapid.SampledFrom([]float64{0, 0.7, 1}).Draw(t, "frame")
	for i := range s.grid.U {
		if mask && i%places%7 == 3 || holes && s.rng.Float64() < 0.05 || i/places == 3 && s.rng.Float64() < frame {
			s.grid.U[i] = math.NaN()
		}
	}
}
