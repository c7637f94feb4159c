package fem

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r2"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/discretize/medium"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
)

// The map x = Aξ takes −Δu + 2∂u/∂ξ₁ + 3u on the unit square to a parallelogram with D = AAᵀ and v = A(2, 0)ᵀ, and
// keeps its eigenvalues. Those are 3, plus one along ξ₁, plus one along ξ₂.
func TestEigenvaluesOfAShearedSquare(t *testing.T) {
	shear := func(p r3.Vec) r3.Vec { return r3.Vec{X: p.X + 0.5*p.Y, Y: 0.25*p.X + p.Y} }
	c := medium.Coefficients{D: medium.Tensor{XX: 1.25, XY: 0.75, YY: 1.0625}, V: r2.Vec{X: 2, Y: 0.5}, C: 3}
	const omega = 0.75 * math.Pi // sin ωξ meets a Robin wall with H = −ω·cot ω = ω
	for name, w := range map[string]struct {
		walls []medium.Wall
		want  []float64
	}{
		// Along ξ₁, λ = (jπ)² + 1 for j ≥ 1, and without Dirichlet walls also 0.
		"Dirichlet": {[]medium.Wall{dirichlet}, []float64{4 + 2*pi2, 4 + 5*pi2, 4 + 5*pi2}},
		"Neumann":   {[]medium.Wall{neumann}, []float64{3, 3 + pi2, 4 + pi2}},
		"no flux":   {[]medium.Wall{noFlux}, []float64{3, 3 + pi2, 4 + pi2}},
		"Robin": {[]medium.Wall{noFlux, noFlux, dirichlet, {H: omega}},
			[]float64{3 + omega*omega, 4 + pi2 + omega*omega}},
	} {
		physics := uniform(c, w.walls...)
		physics.Stretch = func(n r2.Vec) float64 { return math.Sqrt(r2.Dot(n, c.D.Apply(n))) } // |Aᵀn|
		m := solveAtOrder(t, mapped(cube(2, 2), shear), physics, 6, len(w.want))
		assert.False(t, m.HasDrift(), name)
		assert.InEpsilonSlice(t, w.want, m.Values, 1e-5, name)
	}
}

// With the drift v = 4, the modes are ψ = √2·e^(2x)·sin jπx, orthonormal in the weight e^(−4x).
func TestModesOfADriftingSegment(t *testing.T) {
	const k = 4
	physics := uniform(medium.Coefficients{D: isotropic, V: r2.Vec{X: 4}}, dirichlet)
	m := testkit.Must(Solve(t.Context(), parallel.Serial, cube(1, 1), physics, k))
	points, weights := m.Quadrature(2)
	values := kernel.New(k, len(points))
	m.Eval(values, points, 3)
	for j := range k {
		omega, norm := float64(j+1)*math.Pi, 0.0
		assert.InEpsilon(t, omega*omega+4, m.Values[j], 1e-8)
		for q, x := range points {
			want := 3 * math.Sqrt2 * math.Exp(2*x.X) * math.Sin(omega*x.X)
			require.InDelta(t, math.Abs(want), math.Abs(values.At(j, q)), 1e-4)
			norm += weights[q] * want * want
		}
		assert.InEpsilon(t, 9, norm, 1e-9)
	}
}

// On three unit arms with pinned tips, a mode is the same on all arms and flat at the hub, so that √λ = (j − ½)π, or
// it is zero at the hub, in two ways, so that √λ = jπ.
func TestEigenvaluesOfAStarOfSegments(t *testing.T) {
	star := &Mesh{Nodes: []r3.Vec{{}, {X: 1}, {Y: -1}, {X: -0.6, Z: 0.8}}, Cells: [][]int{{0, 1}, {0, 2}, {0, 3}}}
	star.FindFacets()
	physics := uniform(medium.Coefficients{D: isotropic}, dirichlet)
	m := testkit.Must(Solve(t.Context(), parallel.Serial, star, physics, 4))
	for j, want := range []float64{pi2 / 4, pi2, pi2, 2.25 * pi2} {
		assert.InDelta(t, want, m.Values[j], m.Errors[j])
		assert.Less(t, m.Errors[j], 1e-7*want)
	}
}

// With a consistent mass, λ = 6(1 − c)/(h²(2 + c)) for c = cos jπh.
func TestLinearElementsHaveTheirKnownDispersion(t *testing.T) {
	const h = 0.1
	m := solveAtOrder(t, cube(1, 10), uniform(medium.Coefficients{D: isotropic}, neumann), 1, 5)
	require.Len(t, m.Values, 5)
	for j, lambda := range m.Values {
		c := math.Cos(float64(j) * math.Pi * h)
		assert.InDelta(t, 6*(1-c)/(h*h*(2+c)), lambda, 1e-9)
	}
}

// The first eigenvalue of a unit cube is dim·π²·D, and a Ritz value lies above it.
func TestLinearElementsEstimateTheirError(t *testing.T) {
	tilt := func(p r3.Vec) r3.Vec { return r3.Vec{X: p.X, Y: 0.6 * p.Y, Z: 0.8 * p.Y} }
	physics := uniform(medium.Coefficients{D: medium.Tensor{XX: 7, YY: 7}}, dirichlet)
	for name, mesh := range map[string]*Mesh{
		"triangles": cube(2, 12), "triangles in space": mapped(cube(2, 12), tilt), "tetrahedra": cube(3, 6),
	} {
		m := testkit.Must(Solve(t.Context(), parallel.Serial, mesh, physics, 1))
		miss := m.Values[0] - 7*float64(mesh.Dim())*pi2
		assert.Less(t, miss, m.Errors[0], name)
		assert.Greater(t, miss, m.Errors[0]/3, name)
	}
}

// For a small H, the first mode is nearly constant, and λ = H·surface/volume.
func TestAWeakRobinWallLosesThroughItsWholeSurface(t *testing.T) {
	const loss = 1e-4
	for dim := 1; dim <= 3; dim++ {
		physics := uniform(medium.Coefficients{D: isotropic}, medium.Wall{H: loss})
		m := testkit.Must(Solve(t.Context(), parallel.Serial, cube(dim, 2), physics, 1))
		assert.InEpsilon(t, 2*float64(dim)*loss, m.Values[0], 1e-4, "dimension %d", dim)
		_, weights := m.Quadrature(2)
		assert.InEpsilon(t, 1, floats.Sum(weights), 1e-12, "dimension %d", dim)
	}
}

func TestAMeshWithNoFreeNodeIsRefused(t *testing.T) {
	_, err := Solve(t.Context(), parallel.Serial, cube(2, 1), uniform(medium.Coefficients{D: isotropic}, dirichlet), 1)
	assert.ErrorIs(t, err, fault.ErrOperator)
}
