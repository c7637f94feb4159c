package rbf

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	geo "github.com/pestr/pestr/internal/discretize/geometry"
	"github.com/pestr/pestr/internal/discretize/medium"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const pi2 = math.Pi * math.Pi

var (
	dirichlet = medium.Wall{Dirichlet: true}
	neumann   = medium.Wall{}
	noFlux    = medium.Wall{NoFlux: true}

	// quarter is the Laplacian that gives a shape of half size the eigenvalues of the full size.
	quarter = medium.Coefficients{D: medium.Tensor{XX: 0.25, YY: 0.25}}
)

// polygon returns the loop whose edge i starts at vertex i.
func polygon(vertices ...r2.Vec) (loop []geo.Curve) {
	for i, from := range vertices {
		loop = append(loop, func(s float64) r2.Vec { return geo.Between(from, vertices[(i+1)%len(vertices)], s) })
	}
	return loop
}

// strip is [−½, ½]×[0, 0.1]. With insulated long sides, its low modes depend on x alone.
var strip = polygon(r2.Vec{X: -0.5}, r2.Vec{X: 0.5}, r2.Vec{X: 0.5, Y: 0.1}, r2.Vec{X: -0.5, Y: 0.1})

// ell is three squares of side ½.
var ell = polygon(r2.Vec{}, r2.Vec{Y: 0.5}, r2.Vec{X: -0.5, Y: 0.5}, r2.Vec{X: -0.5, Y: -0.5},
	r2.Vec{X: 0.5, Y: -0.5}, r2.Vec{X: 0.5})

// uniform returns the problem with constant coefficients. The walls are given by edge, and repeat if too few.
func uniform(loop []geo.Curve, c medium.Coefficients, walls ...medium.Wall) *Operator {
	p := &Operator{
		Shape:        testkit.Must(geo.NewShape([][]geo.Curve{loop}, 2e-15)),
		Coefficients: func(r2.Vec) (medium.Coefficients, error) { return c, nil },
		Stretch:      func(r2.Vec) float64 { return 1 },
		Tolerance:    1e-3,
		Pool:         parallel.Serial,
	}
	for edge := range loop {
		p.Walls = append(p.Walls, walls[edge%len(walls)])
	}
	return p
}

// solve checks that each true error is within its estimate, and each estimate within the tolerance.
func solve(t *testing.T, p *Operator, want ...float64) *Modes {
	m, err := p.Solve(t.Context(), len(want))
	require.NoError(t, err)
	require.Len(t, m.Values, len(want))
	for j, lambda := range want {
		assert.InDelta(t, lambda, m.Values[j], m.Errors[j], "mode %d", j)
		assert.LessOrEqual(t, m.Errors[j], p.Tolerance*max(lambda, 1), "mode %d", j)
	}
	return m
}

// assertMode checks that mode j is a multiple of a function, and has unit norm in the quadrature of the modes.
func assertMode(t *testing.T, m *Modes, j int, shape func(r2.Vec) float64) {
	const gain = 3
	nodes, weights := m.Quadrature(1)
	values := kernel.New(len(m.Values), len(nodes))
	m.Eval(values, nodes, gain)
	var own, cross, other float64
	for q, x := range nodes {
		got, want := values.At(j, q)/gain, shape(x)
		own, cross, other = own+weights[q]*got*got, cross+weights[q]*got*want, other+weights[q]*want*want
	}
	assert.InDelta(t, 1, own, 1e-6, "the squared norm of mode %d", j)
	assert.InDelta(t, 1, cross*cross/(own*other), 1e-6, "the squared cosine of mode %d with its closed form", j)

	alone := kernel.New(len(m.Values), 1) // a few points take a path of their own
	m.Eval(alone, nodes[7:8], gain)
	assert.InDelta(t, values.At(j, 7), alone.At(j, 0), 1e-6)
}

// The map x = A(ξ − (½, ½)) takes −Δu + 2∂u/∂ξ₁ + ∂u/∂ξ₂ + 3u on the unit square to a parallelogram with D = AAᵀ and
// v = A(2, 1)ᵀ, and keeps its eigenvalues. Those are 3, plus one along ξ₁, plus one along ξ₂.
func TestEveryTermOnAShearedSquare(t *testing.T) {
	const a, b, c, d = 0.5, 0.2, 0.1, 0.4 // A, by rows
	at := func(s, t float64) r2.Vec { return r2.Vec{X: a*(s-0.5) + b*(t-0.5), Y: c*(s-0.5) + d*(t-0.5)} }
	coefficients := medium.Coefficients{
		D: medium.Tensor{XX: a*a + b*b, XY: a*c + b*d, YY: c*c + d*d}, V: r2.Vec{X: 2*a + b, Y: 2*c + d}, C: 3,
	}
	// Between the walls without flux, the modes along ξ₁ are e^(2ξ₁) with λ = 0, and then one with λ = π² + 1.
	// Along ξ₂, e^(ξ₂/2)·sin ωξ₂ has λ = ω² + ¼, and meets a Robin wall with H = −ω·cot ω − ½.
	const omega = 0.75 * math.Pi
	p := uniform(polygon(at(0, 0), at(1, 0), at(1, 1), at(0, 1)), coefficients,
		dirichlet, noFlux, medium.Wall{H: omega - 0.5}, noFlux)
	p.Varies = true
	p.Stretch = func(n r2.Vec) float64 { return math.Hypot(a*n.X+c*n.Y, b*n.X+d*n.Y) } // |Aᵀn|

	const lowest = 3 + omega*omega + 0.25
	assertMode(t, solve(t, p, lowest, lowest+pi2+1), 0, func(x r2.Vec) float64 {
		first, second := 0.5+(d*x.X-b*x.Y)/(a*d-b*c), 0.5+(a*x.Y-c*x.X)/(a*d-b*c)
		return math.Exp(2*first+second/2) * math.Sin(omega*second)
	})
}

// In y = log r, for r = x + 3/2, −(r²u′)′ + 5ru′ is −u″ + 4u′. So λ = (jπ/log 2)² + 4, and ψ = r²·sin(jπy/log 2).
func TestVaryingDiffusionAndDrift(t *testing.T) {
	const omega = math.Pi / math.Ln2
	p := uniform(strip, medium.Coefficients{}, neumann, dirichlet)
	p.Varies = true
	p.Coefficients = func(x r2.Vec) (medium.Coefficients, error) {
		r := x.X + 1.5
		return medium.Coefficients{D: medium.Tensor{XX: r * r, YY: r * r}, V: r2.Vec{X: 5 * r}}, nil
	}
	assertMode(t, solve(t, p, omega*omega+4, 4*omega*omega+4), 1, func(x r2.Vec) float64 {
		return math.Pow(x.X+1.5, 2) * math.Sin(2*omega*math.Log(x.X+1.5))
	})
}

// The eigenvalues of the insulated unit disk are squares of the zeros of Jₙ′.
func TestAnInsulatedDiskHasAnExactSteadyStateAndAPair(t *testing.T) {
	circle := func(s float64) r2.Vec { return r2.Scale(0.5, geo.Heading(2*math.Pi*s)) }
	m := solve(t, uniform([]geo.Curve{circle}, quarter, neumann), 0, 3.389957716672, 3.389957716672)
	assert.Zero(t, m.Values[0])
	assert.Equal(t, m.Values[1], m.Values[2])
	values := kernel.New(3, 2)
	m.Eval(values, []r2.Vec{{}, {X: 0.3, Y: -0.4}}, 1)
	assert.InEpsilonSlice(t, []float64{2 / math.SqrtPi, 2 / math.SqrtPi}, values.Row(0), 1e-8) // 1/√area
}

// The first mode of the L of three unit squares goes as r^(2/3) at the inner corner. The values are from Trefethen
// and Betcke (2006), "Computed eigenmodes of planar regions".
func TestSingularFunctionsResolveAReentrantCorner(t *testing.T) {
	m := solve(t, uniform(ell, quarter, dirichlet), 9.639723844022, 15.197251926454, 2*pi2)
	assert.InEpsilon(t, 9.639723844022, m.Values[0], 1e-7)
}

func TestADriftWithoutUsableModesIsRefused(t *testing.T) {
	for message, velocity := range map[string]func(r2.Vec) r2.Vec{
		"curl":   func(x r2.Vec) r2.Vec { return r2.Vec{X: -x.Y, Y: x.X} },
		"Péclet": func(r2.Vec) r2.Vec { return r2.Vec{X: 6.25} }, // vL/D = 25
	} {
		p := uniform(strip, quarter, dirichlet)
		p.Varies = true
		p.Coefficients = func(x r2.Vec) (medium.Coefficients, error) {
			return medium.Coefficients{D: quarter.D, V: velocity(x)}, nil
		}
		_, err := p.Solve(t.Context(), 1)
		assert.ErrorIs(t, err, fault.ErrOperator)
		assert.ErrorContains(t, err, message)
	}
}

// A box with a narrow slot along its axis of symmetry has the odd modes of its upper half, with the rest of the axis
// pinned. The half has no gap to bridge, so it is a twin for the functions that part the two banks.
func TestASlotWithARoundEndPartsItsBanks(t *testing.T) {
	testkit.Costly(t)
	const radius = 0.01
	foot := r2.Vec{X: -0.2}
	end := func(s float64) r2.Vec { return r2.Scale(radius, geo.Heading(math.Pi*(1-s/2))) }
	sides := polygon(end(1), r2.Vec{X: 0.3, Y: radius}, r2.Vec{X: 0.3, Y: 0.15}, r2.Vec{X: -0.2, Y: 0.15}, foot)[:4]
	upper := append([]geo.Curve{end}, sides...)
	var lower []geo.Curve
	for _, c := range slices.Backward(upper) {
		lower = append(lower, func(s float64) r2.Vec { return r2.Vec{X: c(1 - s).X, Y: -c(1 - s).Y} })
	}
	half := uniform(slices.Concat(upper, polygon(foot, end(0))[:1]), quarter, neumann)
	half.Walls[len(upper)] = dirichlet
	odd := testkit.Must(half.Solve(t.Context(), 1))
	whole := testkit.Must(uniform(slices.Concat(upper, lower), quarter, neumann).Solve(t.Context(), 2))
	assert.InEpsilon(t, odd.Values[0], whole.Values[1], 1e-4)
}
