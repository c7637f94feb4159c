package fem

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/parallel"
	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/discretize/medium"
	"github.com/pestr/pestr/internal/testkit"
)

// polygon returns the shape whose edge i starts at vertex i.
func polygon(vertices ...r2.Vec) *geo.Shape {
	var loop []geo.Curve
	for i, from := range vertices {
		loop = append(loop, func(s float64) r2.Vec { return geo.Between(from, vertices[(i+1)%len(vertices)], s) })
	}
	return testkit.Must(geo.NewShape([][]geo.Curve{loop}, 2e-15))
}

// quarter is the Laplacian that gives a shape of half size the eigenvalues of the full size.
var quarter = medium.Coefficients{D: medium.Tensor{XX: 0.25, YY: 0.25}}

// solveRegion checks that each true error is within its estimate, and each estimate within the tolerance.
func solveRegion(t *testing.T, r Region, want ...float64) *Modes {
	r.Pool = parallel.Serial
	m, err := r.Solve(t.Context(), len(want))
	require.NoError(t, err)
	require.Len(t, m.Values, len(want))
	for j, lambda := range want {
		assert.InDelta(t, lambda, m.Values[j], m.Errors[j], "mode %d", j)
		assert.LessOrEqual(t, m.Errors[j], r.Tolerance*m.Values[j], "mode %d", j)
	}
	return m
}

// The eigenvalues of the unit disk are squares of Bessel zeros j, and its first mode is J₀(jr)/(√π·J₁(j)).
func TestADiskHasBesselModesUpToItsCurvedWall(t *testing.T) {
	circle := func(s float64) r2.Vec { return r2.Scale(0.5, geo.Heading(2*math.Pi*s)) }
	shape := testkit.Must(geo.NewShape([][]geo.Curve{{circle}}, 2e-15))
	m := solveRegion(t, Region{Physics: uniform(quarter, dirichlet), Shape: shape, Tolerance: 1e-5},
		5.783185962947, 14.681970642124, 14.681970642124)
	zero := math.Sqrt(5.783185962947)
	for bearing := 0.0; bearing < 6; bearing += 0.7 {
		for _, r := range []float64{0.3, 0.9, 0.998, 1.002} { // 0.998 is mostly between an arc and its chord
			x := toSpace(r2.Scale(r/2, geo.Heading(bearing)))
			want := 2 * math.J0(zero*min(r, 1)) / (math.SqrtPi * math.J1(zero))
			assert.InDelta(t, want, math.Abs(valuesAt(m.Functions, x).At(0, 0)), 1e-4, "at %v", x)
			assert.Equal(t, r < 1, m.Near(x, 1e-9), "at %v", x)
		}
	}
}

// The first mode of the L of three unit squares goes as r^(2/3) at the inner corner. The values are from Trefethen
// and Betcke (2006), "Computed eigenmodes of planar regions".
func TestErrorEstimatesHoldAtAReentrantCorner(t *testing.T) {
	shape := polygon(r2.Vec{}, r2.Vec{Y: 0.5}, r2.Vec{X: -0.5, Y: 0.5}, r2.Vec{X: -0.5, Y: -0.5},
		r2.Vec{X: 0.5, Y: -0.5}, r2.Vec{X: 0.5})
	solveRegion(t, Region{Physics: uniform(quarter, dirichlet), Shape: shape, Tolerance: 1e-4},
		9.639723844022, 15.197251926454, 2*pi2)
}

// strip is [−½, ½]×[0, 0.1]. With insulated long sides, its low modes depend on x alone.
func strip(coefficients func(x float64) medium.Coefficients, tolerance float64) Region {
	physics := uniform(medium.Coefficients{}, neumann, dirichlet)
	physics.Coefficients = func(p r2.Vec) (medium.Coefficients, error) { return coefficients(p.X + 0.5), nil }
	physics.Drifts = coefficients(0).V != r2.Vec{}
	shape := polygon(r2.Vec{X: -0.5}, r2.Vec{X: 0.5}, r2.Vec{X: 0.5, Y: 0.1}, r2.Vec{X: -0.5, Y: 0.1})
	return Region{Physics: physics, Shape: shape, Varies: true, Tolerance: tolerance}
}

// With D = 1 on the first third and D = 4 beyond, a wave takes as long through either layer, and λ = (3jπ/2)².
func TestErrorEstimatesHoldAcrossAJumpInDiffusivity(t *testing.T) {
	solveRegion(t, strip(func(x float64) medium.Coefficients {
		if x < 1./3 {
			return medium.Coefficients{D: isotropic}
		}
		return medium.Coefficients{D: medium.Tensor{XX: 4, YY: 4}}
	}, 1e-4), 2.25*pi2, 9*pi2)
}

// In y = log(1 + x), −((1 + x)²u′)′ + 5(1 + x)u′ + 3u is −u″ + 4u′ + 3u, so λ = (jπ/log 2)² + 7.
func TestEigenvaluesWithVaryingDiffusionAndDrift(t *testing.T) {
	const gap = pi2 / (math.Ln2 * math.Ln2)
	solveRegion(t, strip(func(x float64) medium.Coefficients {
		d := (1 + x) * (1 + x)
		return medium.Coefficients{D: medium.Tensor{XX: d, YY: d}, V: r2.Vec{X: 5 * (1 + x)}, C: 3}
	}, 1e-4), gap+7, 4*gap+7)
}

// −u″ + 10⁸(x − ½)²u is a harmonic oscillator, with the least eigenvalue 10⁴. The next mode adds a half-wave across
// the strip. Both are far narrower than the waves for which the first mesh is made, so they need refinement.
func TestRefinementFindsModesThatTheFirstMeshMisses(t *testing.T) {
	r := strip(func(x float64) medium.Coefficients {
		return medium.Coefficients{D: isotropic, C: 1e8 * (x - 0.5) * (x - 0.5)}
	}, 1e-4)
	r.Varies = false // true would make the first mesh fine
	solveRegion(t, r, 1e4, 1e4+100*pi2)
}
