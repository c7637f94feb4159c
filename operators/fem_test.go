package operators_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/num/root"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/operators"
)

type outline [][]Curve

func (o outline) Outline() [][]Curve { return o }

// horseshoe is Ramsay's.
func horseshoe() Region {
	arc := func(x, y, r, from, to float64) Curve { // in half turns
		return func(s float64) [2]float64 {
			sin, cos := math.Sincos(math.Pi * (from + s*(to-from)))
			return [2]float64{x + r*cos, y + r*sin}
		}
	}
	line := func(from, to, y float64) Curve {
		return func(s float64) [2]float64 { return [2]float64{from + s*(to-from), y} }
	}
	return outline{{arc(0, 0, 0.9, 1.5, 0.5), line(0, 3, 0.9), arc(3, 0.5, 0.4, 0.5, -0.5), line(3, 0, 0.1),
		arc(0, 0, 0.1, 0.5, 1.5), line(0, 3, -0.1), arc(3, -0.5, 0.4, 0.5, -0.5), line(3, 0, -0.9)}}
}

// staircase is a right triangle of pixels, with two vertices to each step.
func staircase(steps int) (p Polygon) {
	for i := range steps {
		p.Vertices = append(p.Vertices, [2]float64{float64(steps - i), float64(i)},
			[2]float64{float64(steps - i), float64(i + 1)})
	}
	p.Vertices = append(p.Vertices, [2]float64{0, float64(steps)}, [2]float64{})
	return p
}

func rectangle(width, height float64) Polygon {
	return Polygon{Vertices: [][2]float64{{0, 0}, {width, 0}, {width, height}, {0, height}}}
}

func tenHoles() Region {
	p := Perforated{Outer: rectangle(5, 2)}
	for i := range 10 {
		p.Holes = append(p.Holes, Ellipse{Center: [2]float64{0.5 + float64(i/2), 0.5 + float64(i%2)}, A: 0.2, B: 0.2})
	}
	return p
}

func TestFEMMeetsItsTolerance(t *testing.T) {
	drums := []float64{2.53794399980, 3.65550971352, 5.17555935622, 6.53755744376, 7.24807786256}
	circle := Ellipse{A: 1, B: 1}
	for _, c := range []struct {
		region Region
		wall   Boundary
		want   []float64
	}{
		{circle, Dirichlet(), []float64{5.783185962947, 14.681970642124, 14.681970642124, 26.374616427163}},
		{circle, Neumann(), []float64{0, 3.389957716672, 3.389957716672, 9.328363213746}},
		{annulus, Dirichlet(), []float64{39.013288499003, 40.872453378664, 40.872453378664, 46.428454427220}},
		{ell, Dirichlet(), []float64{9.639723844022, 15.197251926454, 2 * math.Pi * math.Pi, 29.521481114145}},
		{Polygon{Vertices: [][2]float64{{0, 0}, {0, 2}, {4, 6}, {4, 4}, {6, 4}, {4, 2}, {2, 2}, {2, 0}}}, Dirichlet(), drums},
		{Polygon{Vertices: [][2]float64{{2, 0}, {0, 2}, {0, 4}, {4, 4}, {4, 6}, {6, 4}, {4, 2}, {2, 2}}}, Dirichlet(), drums},
	} {
		for _, tolerance := range []float64{1e-4, 1e-2, 1e-5, 1e-6, 1e-8}[:testkit.Size(1, 5)] {
			b := basis(t, FEM{Region: c.region, Boundary: c.wall, Diffusivity: 1, Tolerance: tolerance}, len(c.want))
			spectrumIs(t, c.want, b.Eigenvalues(), tolerance, 1)
			for j, e := range b.(Approximate).EigenvalueErrors() {
				assert.InDelta(t, c.want[j], b.Eigenvalues()[j], e+1e-10)
			}
		}
	}
}

func TestFEMFindsTheJumpsBetweenMaterials(t *testing.T) {
	scalar := func(d func(x, y float64) float64) func(x, y float64) (float64, float64, float64) {
		return func(x, y float64) (float64, float64, float64) { return d(x, y), 0, d(x, y) }
	}
	for _, at := range []float64{0.37, 0.5}[:testkit.Size(1, 2)] {
		layers := func(x float64) float64 { return 1 + 9*math.Ceil(x-at) }
		want := basis(t, SturmLiouville{Axis: Axis{Max: 1}, Diffusivity: layers, Breaks: []float64{at}}, 2)
		op := FEM{Region: rectangle(1, 0.2), DiffusivityAt: scalar(func(x, _ float64) float64 { return layers(x) })}
		spectrumIs(t, want.Eigenvalues(), basis(t, op, 2).Eigenvalues(), 1e-6, 1)
	}

	// In a cold disk with a core of radius ½ and D = 4, the first mode is J₀(κr/2) in the core.
	// Outside, it and its flux join a mixture of J₀(κr) and Y₀(κr) that vanishes at the rim.
	kappa := root.Find(func(k float64) float64 {
		value := math.J0(k/2)*math.Y0(k) - math.Y0(k/2)*math.J0(k)
		slope := math.J1(k/2)*math.Y0(k) - math.Y1(k/2)*math.J0(k)
		return 2*math.J1(k/4)*value - math.J0(k/4)*slope
	}, 2, 3.5)
	core := scalar(func(x, y float64) float64 { return 4 - 3*math.Floor(min(2*math.Hypot(x, y), 1)) })
	b := basis(t, FEM{Region: Ellipse{A: 1, B: 1}, Boundary: Dirichlet(), DiffusivityAt: core, Tolerance: 1e-6}, 1)
	assert.InEpsilon(t, kappa*kappa, b.Eigenvalues()[0], 1e-6)
}

func TestFEMAndRBFAgree(t *testing.T) {
	testkit.Costly(t)
	for _, op := range []FEM{
		{Region: horseshoe(), Diffusivity: 1},
		{Region: ell, Boundary: Robin(2), Edges: map[int]Boundary{1: NoFlux(), 3: Dirichlet()},
			DiffusivityAt: func(_, _ float64) (float64, float64, float64) { return 2, 0.5, 1 },
			Velocity:      func(_, _ float64) (float64, float64) { return 3, -1 },
			Decay:         func(x, y float64) float64 { return 1 + x*y }},
	} {
		spectrumIs(t, basis(t, RBF(op), 5).Eigenvalues(), basis(t, op, 5).Eigenvalues(), 2e-4, 0.1)
	}
}

func TestRBFNamesFEMForRegionsThatWouldTakeLong(t *testing.T) {
	for _, region := range []Region{tenHoles(), staircase(199)} {
		_, err := RBF{Region: region, Diffusivity: 1}.Eigenpairs(t.Context(), 33)
		assert.ErrorContains(t, err, "use operators.FEM")
	}
}

// A mask converges to the same staircase from the other side, as h^(4/3).
func TestFEMOnAStaircaseIsTheLimitOfAMask(t *testing.T) {
	const steps = 6
	mask := func(fine int) float64 {
		axis := floats.Span(make([]float64, steps*fine), 0.5/float64(fine), steps-0.5/float64(fine))
		m := Mask{Axes: [][]float64{axis, axis}, Diffusivity: 1}
		for i := range len(axis) * len(axis) {
			m.Inside = append(m.Inside, i/len(axis)/fine+i%len(axis)/fine < steps)
		}
		return basis(t, m, 2).Eigenvalues()[1]
	}
	coarse, fine := mask(8), mask(16)
	limit := fine + (fine-coarse)/(math.Pow(2, 4./3)-1)
	assert.InEpsilon(t, limit, basis(t, FEM{Region: staircase(steps), Diffusivity: 1}, 2).Eigenvalues()[1], 2e-4)
}

func TestFEMMeshesAwkwardOutlines(t *testing.T) {
	for seed := range testkit.Seeds(4, 60) {
		rng := testkit.Rand(seed)
		var spiky Polygon
		area, n := 0.0, 5+rng.IntN(25)
		for i := range n {
			sin, cos := math.Sincos(2 * math.Pi * (float64(i) + 0.9*rng.Float64()) / float64(n))
			r := 0.05 + rng.Float64()
			spiky.Vertices = append(spiky.Vertices, [2]float64{r * cos, r * sin})
		}
		for i, a := range spiky.Vertices {
			area += (a[0]*spiky.Vertices[(i+1)%n][1] - a[1]*spiky.Vertices[(i+1)%n][0]) / 2
		}
		_, weights := basis(t, FEM{Region: spiky, Diffusivity: 1, Tolerance: 1e-3}, 3).(pestr.Integrator).Quadrature(1)
		assert.InEpsilon(t, area, floats.Sum(weights), 1e-10, "seed %d", seed)
		assert.Positive(t, floats.Min(weights))
	}
}

func BenchmarkFEM(b *testing.B) {
	for name, region := range map[string]Region{"horseshoe": horseshoe(), "staircase": staircase(199),
		"holes": tenHoles()} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				basis(b, FEM{Region: region, Diffusivity: 1}, 100)
			}
		})
	}
}
