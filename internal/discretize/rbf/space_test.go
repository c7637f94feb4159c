package rbf

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/spatial/r2"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/base/indices"
	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/discretize/medium"
	"github.com/pestr/pestr/internal/testkit"
)

// layOut returns the coarsest space of a problem.
func layOut(t *testing.T, p *Operator) *discretization {
	return testkit.Must(p.newPlan(t.Context(), 1, testkit.Must(p.summarize(t.Context())))).layOut(1)
}

var anisotropic = medium.Coefficients{D: medium.Tensor{XX: 1, XY: 0.4, YY: 0.7}}

// Anisotropy and unlike walls give every corner singular functions, in coordinates of its own.
func TestGradientsMatchDifferencesAndNearMissesNoFunction(t *testing.T) {
	const h = 1e-6
	d := layOut(t, uniform(ell, anisotropic, dirichlet, medium.Wall{H: 50}, neumann))
	require.NotEmpty(t, d.singular)
	rapid.Check(t, func(t *rapid.T) {
		x := r2.Vec{X: rapid.Float64Range(-0.49, -0.01).Draw(t, "x"), Y: rapid.Float64Range(-0.49, 0.49).Draw(t, "y")}
		stencil := []r2.Vec{x, {X: x.X + h, Y: x.Y}, {X: x.X - h, Y: x.Y}, {X: x.X, Y: x.Y + h}, {X: x.X, Y: x.Y - h}}
		var all table
		d.tabulate(&all, indices.Range(d.size()), stencil, valuesAndGradients)
		near := d.near(stencil[:1])
		for j := range d.size() {
			f, gradient := all.f.Row(j), r2.Vec{X: all.dx.At(j, 0), Y: all.dy.At(j, 0)}
			differences := r2.Vec{X: (f[1] - f[2]) / (2 * h), Y: (f[3] - f[4]) / (2 * h)}
			if miss := geo.Distance(gradient, differences); !(miss < 1e-6*(1+geo.Length(gradient))) {
				t.Fatalf("function %d has the gradient %v, but the differences %v", j, gradient, differences)
			}
			if math.Abs(f[0]) > 1e-9 && !slices.Contains(near, j) {
				t.Fatalf("function %d is %g, but is left out", j, f[0])
			}
		}
	})
}

// A mode goes as r^ν at a corner, with ν = π/θ between like walls and π/2θ between unlike ones. θ is the angle in the
// metric D⁻¹, so between the axes cos θ = −Dxy/√(Dxx·Dyy).
func TestTheExponentOfAnAnisotropicCorner(t *testing.T) {
	theta := 2*math.Pi - math.Acos(-0.4/math.Sqrt(0.7))
	for _, c := range []struct {
		walls []medium.Wall
		want  float64
	}{
		{[]medium.Wall{dirichlet}, math.Pi / theta},
		{[]medium.Wall{neumann}, math.Pi / theta},
		{[]medium.Wall{dirichlet, neumann}, math.Pi / (2 * theta)},
		{[]medium.Wall{neumann, dirichlet}, math.Pi / (2 * theta)},
	} {
		p := uniform(ell, anisotropic, c.walls...)
		joins := p.Shape.Corners()
		inner := joins[slices.IndexFunc(joins, func(j geo.Corner) bool { return j.Out.From == r2.Vec{} })]
		corner := testkit.Must(p.newCorner(inner))
		assert.InEpsilon(t, c.want, corner.exponent, 1e-12, "walls %v", c.walls)

		// The leading term vanishes on a Dirichlet wall, and has no flux n·D∇u through a Neumann one.
		leading := corner.terms[0]
		leading.width = 1e6 // a window that is flat
		var on table
		alone := space{singular: []singularFunction{leading}}
		alone.tabulate(&on, []int{polynomials}, []r2.Vec{{Y: 0.1}, {X: 0.1}}, valuesAndGradients)
		for i, edge := range []int{0, 5} {
			flux := anisotropic.D.Apply(r2.Vec{X: on.dx.At(0, i), Y: on.dy.At(0, i)})
			residual := []float64{flux.X, flux.Y}[i]
			if p.Walls[edge].Dirichlet {
				residual = on.f.At(0, i)
			}
			assert.Less(t, math.Abs(residual), 1e-9*geo.Length(flux), "walls %v, edge %d", c.walls, edge)
		}
	}
}
