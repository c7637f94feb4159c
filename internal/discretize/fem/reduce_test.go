package fem

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/spatial/r2"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/discretize/medium"
	"github.com/pestr/pestr/internal/num/expint"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
	"github.com/pestr/pestr/internal/testkit"
)

// The problems in the plane are stated on the unit square, and solved on one with this side. That exercises Stretch,
// and saves time, since Reduce samples every load at a fixed spacing.
const extent = 1. / 32

// A drifting problem is on the unit square, with the diffusivity tensor.
type drifting struct {
	velocity func(r2.Vec) r2.Vec // without divergence, so that v·∇u = ∇·(vu)
	plain    bool
	share    float64 // of the drift, that the modes take in
}

var tensor = medium.Tensor{XX: 1, XY: 0.3, YY: 0.6}

// downhill returns the drift D∇V of V = peclet·(0.75x + 0.25y).
func downhill(peclet float64) func(r2.Vec) r2.Vec {
	return func(r2.Vec) r2.Vec { return tensor.Apply(r2.Vec{X: 0.75 * peclet, Y: 0.25 * peclet}) }
}

// drifts has each way in which a drift is split between the weight and the Coupling.
var drifts = map[string]drifting{
	"in the weight":   {velocity: downhill(3), share: 1},
	"in the coupling": {velocity: downhill(3), plain: true},
	"half in each":    {velocity: downhill(27.5), share: 0.5},
	"with curl":       {velocity: func(p r2.Vec) r2.Vec { return r2.Vec{X: 3 - 4*p.Y, Y: 4*p.X - 1} }},
}

// reduce returns the reduction for some loads, and the sum of their g.
func (d drifting) reduce(
	t *testing.T, decay func(r2.Vec) float64, walls []medium.Wall, loads ...Load,
) (*Reduction, []float64) {
	const area = extent * extent
	physics := Physics{
		Coefficients: func(x r2.Vec) (medium.Coefficients, error) {
			p := r2.Scale(1/extent, x)
			scaled := medium.Tensor{XX: area * tensor.XX, XY: area * tensor.XY, YY: area * tensor.YY}
			return medium.Coefficients{D: scaled, V: r2.Scale(extent, d.velocity(p)), C: decay(p)}, nil
		},
		Wall:       func(edge int) medium.Wall { return walls[edge] },
		Stretch:    func(r2.Vec) float64 { return extent },
		Drifts:     true,
		Unweighted: d.plain,
	}
	cells := 2
	if d.share == 0.5 { // a steep weight, and thin layers
		cells = 4
	}
	m := solveAtOrder(t, mapped(cube(2, cells), func(p r3.Vec) r3.Vec { return r3.Scale(extent, p) }), physics, 6, 12)
	require.InDelta(t, d.share, m.symmetricShare(), 1e-9)
	r, err := m.Reduce(t.Context(), loads, 0)
	require.NoError(t, err)
	g := make([]float64, len(r.Rates))
	for _, l := range loads {
		floats.Add(g, testkit.Must(r.Project(l)))
	}
	return r, g
}

// onSquare adapts a function on the unit square to the mesh.
func onSquare(f func(r2.Vec) float64) func(r3.Vec) float64 {
	return func(x r3.Vec) float64 { return f(r2.Scale(1/extent, toPlane(x))) }
}

// fieldAt returns the field with some amplitudes at the points.
func fieldAt(r *Reduction, amplitudes []float64, points ...r3.Vec) []float64 {
	return kernel.Product(kernel.Wrap(amplitudes, 1, len(amplitudes)), valuesAt(r.Functions, points...)).Data
}

// evolve returns the solution of a′ + Λa = aΩ after a time.
func evolve(r *Reduction, start []float64, time float64) []float64 {
	a := kernel.Wrap(slices.Clone(start), 1, len(start))
	expint.NewExponential(expint.Generator(r.Rates, r.Coupling, 1)).Advance(a, time)
	return a.Data
}

func TestAClosedBoxKeepsItsMass(t *testing.T) {
	var line quadrature.Rule
	line.Append(0, 1, 4, 6)
	var points []r3.Vec
	var weights []float64
	for i, x := range line.X {
		for j, y := range line.X {
			points, weights = append(points, r3.Vec{X: extent * x, Y: extent * y}), append(weights, line.W[i]*line.W[j])
		}
	}
	initial := Load{Shape: onSquare(func(p r2.Vec) float64 { return 4 * p.X * (1 - p.Y) })} // of mass 1
	for name, d := range drifts {
		t.Run(name, func(t *testing.T) {
			r, start := d.reduce(t, func(r2.Vec) float64 { return 0 }, slices.Repeat([]medium.Wall{noFlux}, 4), initial)
			// Mass is kept as far as the elements hold the inverse of the weight, so less well if that is steep.
			tolerance := 1e-5
			if d.share == 0.5 {
				tolerance = 1e-2
			}
			var field []float64
			for _, time := range []float64{0, 0.05, 3} {
				field = fieldAt(r, evolve(r, start, time), points...)
				assert.InDelta(t, 1, floats.Dot(weights, field), tolerance, "t = %g", time)
			}
			if name == "with curl" {
				return
			}
			// By now the field is Boltzmann's, e^V/∫e^V.
			slope, want := tensor.Solve(d.velocity(r2.Vec{})), make([]float64, len(points))
			for q, x := range points {
				want[q] = math.Exp(r2.Dot(slope, toPlane(x)) / extent)
			}
			floats.Scale(1/floats.Dot(weights, want), want)
			assert.Less(t, floats.Distance(want, field, 2), tolerance*floats.Norm(want, 2))
		})
	}
}

// The source and the data of the walls are those that make u = e^(5t)·w a solution, for w = 1 + x² + xy − y³. The
// amplitudes then solve a(5 + Λ − Ω) = g.
func TestAReductionReproducesAManufacturedSolution(t *testing.T) {
	const growth, loss = 5, 2
	w := func(p r2.Vec) float64 { return 1 + p.X*p.X + p.X*p.Y - p.Y*p.Y*p.Y }
	gradient := func(p r2.Vec) r2.Vec { return r2.Vec{X: 2*p.X + p.Y, Y: p.X - 3*p.Y*p.Y} }
	decay := func(p r2.Vec) float64 { return 1 + 4*p.Y }
	walls := []medium.Wall{noFlux, dirichlet, neumann, {H: loss}}
	for name, d := range drifts {
		t.Run(name, func(t *testing.T) {
			loads := []Load{{Shape: onSquare(func(p r2.Vec) float64 {
				diffusion := 2*tensor.XX + 2*tensor.XY - 6*p.Y*tensor.YY
				return (growth+decay(p))*w(p) - diffusion + r2.Dot(d.velocity(p), gradient(p))
			})}}
			for edge, n := range []r2.Vec{{X: -1}, {X: 1}, {Y: -1}, {Y: 1}} {
				loads = append(loads, Load{Boundary: true, Edge: edge, Shape: onSquare(func(p r2.Vec) float64 {
					flux := r2.Dot(n, tensor.Apply(gradient(p)))
					switch wall := walls[edge]; {
					case wall.Dirichlet:
						return w(p)
					case wall.NoFlux:
						flux -= r2.Dot(n, d.velocity(p)) * w(p)
					}
					return flux/r2.Dot(n, tensor.Apply(n)) + walls[edge].H*w(p)
				})})
			}
			r, g := d.reduce(t, decay, walls, loads...)
			system := expint.Generator(r.Rates, r.Coupling, -1)
			for j := range g {
				system.Row(j)[j] += growth
			}
			var a mat.VecDense
			require.NoError(t, a.SolveVec(system.Dense().T(), mat.NewVecDense(len(g), g)))
			for _, p := range []r2.Vec{{}, {X: 1, Y: 0.4}, {X: 0.3, Y: 1}, {X: 0.6, Y: 0.2}, {X: 0.1, Y: 0.7}} {
				got := fieldAt(r, a.RawVector().Data, toSpace(r2.Scale(extent, p)))[0]
				assert.InDelta(t, w(p), got, 1e-4, "at %v", p)
			}
		})
	}
}

// rod returns the modes of −u″ on [0, 1].
func rod(t *testing.T, wall medium.Wall, k int) *Modes {
	physics := uniform(medium.Coefficients{D: isotropic}, wall)
	return testkit.Must(Solve(t.Context(), parallel.Serial, cube(1, 1), physics, k))
}

// Early on, a wall that is raised to 1 makes the layer erfc(x/2√t), which the six modes alone cannot hold.
func TestAReductionFollowsTheLayerAtARaisedWall(t *testing.T) {
	const time = 0.003
	m, raised := rod(t, dirichlet, 6), Load{Boundary: true, Edge: -1, Shape: func(r3.Vec) float64 { return 1 }}
	r := testkit.Must(m.Reduce(t.Context(), []Load{raised}, 0))
	a := testkit.Must(r.Project(raised))
	for j, rate := range r.Rates {
		a[j] *= -math.Expm1(-rate*time) / rate
	}
	for _, x := range []float64{0, 0.02, 0.1, 0.2, 0.5, 0.95, 1} {
		want := math.Erfc(min(x, 1-x) / (2 * math.Sqrt(time)))
		assert.InDelta(t, want, fieldAt(r, a, r3.Vec{X: x})[0], 1e-3, "x = %g", x)
	}

	points := []r3.Vec{{X: 0.1}, {X: 0.63}}
	started := kernel.Product(r.Start, valuesAt(r.Functions, points...))
	assert.InDeltaSlice(t, valuesAt(m.Functions, points...).Data, started.Data, 1e-9, "Start must give the modes")
}

// The spot is far narrower than the gaps between the nodes of the mass matrix.
func TestANarrowSourceKeepsItsMass(t *testing.T) {
	const width = 5e-4
	spot := Load{Shape: func(x r3.Vec) float64 {
		return math.Exp(-math.Pow((x.X-0.3137)/width, 2)) / (width * math.SqrtPi)
	}}
	r := testkit.Must(rod(t, neumann, 2).Reduce(t.Context(), []Load{spot}, 0))
	spread := evolve(r, testkit.Must(r.Project(spot)), 3)
	assert.InDelta(t, 1, fieldAt(r, spread, r3.Vec{X: 0.9})[0], 1e-6)
}

func TestBadLoadsAreRefused(t *testing.T) {
	m := rod(t, neumann, 2)
	_, err := m.Reduce(t.Context(), []Load{{Boundary: true, Edge: 2, Shape: func(r3.Vec) float64 { return 1 }}}, 0)
	assert.ErrorIs(t, err, fault.ErrSetting)
	_, err = m.Reduce(t.Context(), []Load{{Shape: func(r3.Vec) float64 { return math.NaN() }}}, 0)
	assert.ErrorIs(t, err, fault.ErrNotFinite)
}
