// Package sim simulates experiments through the public API, and has the slow and obvious reference implementations
// that fits are compared with. Tests import it with a dot. A parameter called noise is the standard deviation of
// Gaussian noise, and d or D is a diffusivity.
package sim

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"pgregory.net/rapid"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
)

// The context of the tests, and the unit interval with insulated, periodic and cold ends.
var (
	Ctx  = context.Background()
	Unit = operators.Axis{Max: 1}
	Ring = operators.Axis{Max: 1, Lower: operators.Periodic(), Upper: operators.Periodic()}
	Cold = operators.Axis{Max: 1, Lower: operators.Dirichlet(), Upper: operators.Dirichlet()}
)

// Laplacian returns diffusion on a box.
func Laplacian(d float64, axes ...operators.Axis) operators.Laplacian {
	return operators.Laplacian{Axes: axes, Diffusivity: d}
}

// Must is [testkit.Must].
func Must[T any](v T, err error) T { return testkit.Must(v, err) }

// Fit requires a fit to succeed.
func Fit(t require.TestingT, r pestr.Regressor, data pestr.Data) *pestr.Model {
	m, err := r.Fit(Ctx, data)
	require.NoError(t, err)
	return m
}

// Near requires two vectors to agree, relative to the largest element of want.
func Near(t require.TestingT, want, got []float64, tolerance float64, msg ...any) {
	require.Len(t, got, len(want), msg...)
	require.InDeltaSlice(t, want, got, tolerance*floats.Norm(want, math.Inf(1)), msg...)
}

// Kinds lists the kinds of some warnings.
func Kinds(warnings []pestr.Warning) (k []pestr.WarningKind) {
	for _, w := range warnings {
		k = append(k, w.Kind)
	}
	return k
}

// Centres returns the centres of n equal cells from 0 to length.
func Centres(n int, length float64) []float64 {
	return floats.Span(make([]float64, n), length/2/float64(n), length-length/2/float64(n))
}

// Span returns n evenly spaced numbers from lo to hi.
func Span(n int, lo, hi float64) []float64 { return floats.Span(make([]float64, n), lo, hi) }

// AsSeries lists the readings of a grid by site.
func AsSeries(g pestr.Grid) pestr.Series {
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

// AsPoints lists the readings of a grid one by one.
func AsPoints(g pestr.Grid) pestr.Points {
	sites := AsSeries(g).Sites.(*mat.Dense)
	n, d := sites.Dims()
	p := pestr.Points{U: g.U, Covariates: g.Covariates}
	for _, t := range g.T {
		p.T = append(p.T, slices.Repeat([]float64{t}, n)...)
	}
	p.X = mat.NewDense(len(p.T), d, slices.Repeat(sites.RawMatrix().Data, len(g.T)))
	return p
}

// Layouts returns the readings of a grid as a Grid, a Series and Points.
func Layouts(g pestr.Grid) []pestr.Data { return []pestr.Data{g, AsSeries(g), AsPoints(g)} }

// Observe returns the grid with readings of a field, plus noise.
func Observe(g pestr.Grid, field func(x []float64, t float64) float64, noise float64, rng *rand.Rand) pestr.Grid {
	p := AsPoints(g)
	g.U = make([]float64, len(p.T))
	for i, t := range p.T {
		g.U[i] = field(p.X.(*mat.Dense).RawRowView(i), t) + noise*rng.NormFloat64()
	}
	return g
}

// ModesAt returns the value at x of each mode after the time t: e^(−λt)·ψ(x), unless the basis is an Evolver.
func ModesAt(b pestr.Basis, x []float64, t float64) []float64 {
	z := make([]float64, len(b.Eigenvalues()))
	if e, ok := b.(pestr.Evolver); ok {
		Must(e.Evolve(t)).Eval(z, x)
		return z
	}
	b.Eval(z, x)
	for j, lambda := range b.Eigenvalues() {
		z[j] *= math.Exp(-lambda * t)
	}
	return z
}

// Expansion returns the solution that starts with the coefficients alpha.
func Expansion(b pestr.Basis, alpha []float64) func([]float64, float64) float64 {
	return func(x []float64, t float64) float64 { return floats.Dot(ModesAt(b, x, t), alpha) }
}

// DenseDesign returns the whole design matrix and the readings, each row times the root of its weight. The columns
// are the evolved modes, then, if static is set, the modes with a nonzero rate as they are at time 0, and then the
// covariates. Missing readings are left out.
func DenseDesign(b pestr.Basis, p pestr.Points, static bool) (*mat.Dense, *mat.VecDense) {
	var rows, u []float64
	for i, t := range p.T {
		if math.IsNaN(p.U[i]) {
			continue
		}
		x := mat.Row(nil, i, p.X)
		row := ModesAt(b, x, t)
		for j, psi := range ModesAt(b, x, 0) {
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

// LeastSquares is the reference for a fit: it minimizes ‖u − z·coef‖² by gonum's QR of the whole matrix.
func LeastSquares(z mat.Matrix, u *mat.VecDense) (coef []float64, rss float64) {
	var qr mat.QR
	var a, r mat.VecDense
	qr.Factorize(z)
	_ = qr.SolveVecTo(&a, false, u) // a large condition number is not an error here
	r.MulVec(z, &a)
	r.SubVec(u, &r)
	return a.RawVector().Data, mat.Dot(&r, &r)
}

// A Scenario is a random operator, and a grid on which its first K modes are well determined.
type Scenario struct {
	Op    operators.AdvectionDiffusion
	K     int
	Basis pestr.Basis
	Grid  pestr.Grid // with noisy readings of the solution from Alpha
	Alpha []float64  // the true coefficients
	Rng   *rand.Rand
}

// Regressor fits exactly the modes of the scenario.
func (s Scenario) Regressor() pestr.Regressor {
	return pestr.Regressor{Operator: s.Op, Select: pestr.Fixed(s.K)}
}

// DrawScenario draws a Scenario in one to three dimensions.
func DrawScenario(t *rapid.T) Scenario { return DrawScenarioIn(t, rapid.IntRange(1, 3).Draw(t, "dim")) }

// DrawScenarioIn draws a Scenario in dim dimensions.
func DrawScenarioIn(t *rapid.T, dim int) Scenario {
	s := Scenario{Rng: testkit.Rand(rapid.Uint64().Draw(t, "seed"))}
	drift := rapid.Bool().Draw(t, "drift")
	s.Op = operators.AdvectionDiffusion{Diffusivity: 0.01, Velocity: make([]float64, dim)}
	wall := rapid.SampledFrom([]operators.Boundary{operators.Neumann(), operators.Dirichlet(),
		operators.Robin(2.5), operators.NoFlux()})
	for a := range dim {
		axis := operators.Axis{Min: float64(a), Max: float64(a) + 1 + 0.2*s.Rng.Float64(),
			Lower: wall.Draw(t, "lower"), Upper: wall.Draw(t, "upper")}
		if rapid.IntRange(0, 3).Draw(t, "periodic") == 0 {
			axis.Lower, axis.Upper = operators.Periodic(), operators.Periodic()
		}
		if drift {
			s.Op.Velocity[a] = 0.03 * (2*s.Rng.Float64() - 1)
		}
		x := Centres([]int{30, 11, 6}[dim-1]+s.Rng.IntN(3), axis.Max-axis.Min)
		floats.AddConst(axis.Min, x)
		if rapid.Bool().Draw(t, "uneven") {
			for i := range x {
				x[i] += 0.01 * s.Rng.Float64()
			}
		}
		s.Op.Axes = append(s.Op.Axes, axis)
		s.Grid.Axes = append(s.Grid.Axes, x)
	}
	s.K = rapid.IntRange(1, 12).Draw(t, "k")
	s.Basis = Must(s.Op.Eigenpairs(Ctx, s.K))
	s.Alpha = testkit.Fill(s.K, s.Rng.NormFloat64)
	s.Grid.T = []float64{0.3, 0, 0.05, 1, 4}
	s.Grid = Observe(s.Grid, Expansion(s.Basis, s.Alpha), 0.1, s.Rng)
	return s
}

// Puncture marks readings as missing, in any of the ways that real data has: places that are never read, scattered
// holes, and most or all of one frame.
func (s Scenario) Puncture(t *rapid.T) {
	places := len(s.Grid.U) / len(s.Grid.T)
	mask := rapid.Bool().Draw(t, "mask")
	holes := rapid.Bool().Draw(t, "holes")
	frame := rapid.SampledFrom([]float64{0, 0.7, 1}).Draw(t, "frame")
	for i := range s.Grid.U {
		if mask && i%places%7 == 3 || holes && s.Rng.Float64() < 0.05 || i/places == 3 && s.Rng.Float64() < frame {
			s.Grid.U[i] = math.NaN()
		}
	}
}
