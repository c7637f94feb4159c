package operators_test

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/operators"
)

func polygon(xy ...float64) (p Polygon) {
	for v := range slices.Chunk(xy, 2) {
		p.Vertices = append(p.Vertices, [2]float64(v))
	}
	return p
}

var (
	ell     = polygon(0, 0, 2, 0, 2, 1, 1, 1, 1, 2, 0, 2)
	annulus = Perforated{Outer: Ellipse{A: 1, B: 1}, Holes: []Region{Ellipse{A: 0.5, B: 0.5}}}
)

// mapped is a region of a user's own: another one, moved.
type mapped struct {
	Region
	by func(x, y float64) (float64, float64)
}

func (m mapped) Outline() [][]Curve {
	loops := m.Region.Outline()
	for _, loop := range loops {
		for i, edge := range loop {
			loop[i] = func(s float64) (p [2]float64) {
				p = edge(s)
				p[0], p[1] = m.by(p[0], p[1])
				return p
			}
		}
	}
	return loops
}

// matches holds an operator to known eigenvalues, and to its own error estimates.
func matches(t *testing.T, op RBF, want []float64) {
	b := basis(t, op, len(want)).(Approximate)
	spectrumIs(t, want, b.Eigenvalues(), op.Tolerance, 1e-3*math.Abs(want[1]))
	for j, e := range b.EigenvalueErrors() {
		assert.InDelta(t, want[j], b.Eigenvalues()[j], 10*e+2e-11*math.Abs(want[j]),
			"the error estimate of eigenvalue %d", j)
	}
}

func TestRBFMatchesKnownSpectra(t *testing.T) {
	turn := func(x, y float64) (float64, float64) { return 0.8*x - 0.6*y, 0.6*x + 0.8*y }
	drum := []float64{2.53794399980, 3.65550971352, 5.17555935622, 6.53755744376, 7.24807786256} // Driscoll, 1997
	type known struct {
		op   RBF
		want []float64
	}
	cases := map[string]known{
		"annulus": {RBF{Region: annulus, Boundary: Dirichlet(), Tolerance: 1e-6},
			[]float64{39.013288499003, 40.872453378664, 40.872453378664, 46.428454427220, 46.428454427220}},
		"L": {RBF{Region: ell, Boundary: Dirichlet(), Tolerance: 1e-5},
			[]float64{9.639723844022, 15.197251926454, 2 * math.Pi * math.Pi, 29.521481114145, 31.912635957138}},
		"drum 1": {RBF{Region: polygon(0, 0, 0, 2, 4, 6, 4, 4, 6, 4, 4, 2, 2, 2, 2, 0),
			Boundary: Dirichlet(), Tolerance: 1e-5}, drum},
		"drum 2": {RBF{Region: polygon(2, 0, 0, 2, 0, 4, 4, 4, 4, 6, 6, 4, 4, 2, 2, 2),
			Boundary: Dirichlet(), Tolerance: 1e-5}, drum},
	}
	for name, b := range map[string]Boundary{"Dirichlet": Dirichlet(), "Neumann": Neumann()} {
		cases["disk "+name] = known{RBF{Region: Ellipse{A: 1, B: 1}, Boundary: b, Tolerance: 1e-7},
			basis(t, Disk{Radius: 1, Boundary: b, Diffusivity: 1}, 50).Eigenvalues()}
		cases["rectangle "+name] = known{RBF{Region: mapped{polygon(0, 0, 1, 0, 1, 0, 2, 0, 2, 1, 0, 1, 0, 0), turn},
			Boundary: b, Tolerance: 1e-7},
			basis(t, Laplacian{Axes: []Axis{both(2, b), both(1, b)}, Diffusivity: 1}, 50).Eigenvalues()}
	}
	for name, c := range testkit.Few(cases, "L", "disk Neumann") {
		c.op.Diffusivity = 1
		t.Run(name, func(t *testing.T) { matches(t, c.op, c.want) })
		c.op.Region = mapped{c.op.Region, func(x, y float64) (float64, float64) { return 100 + 1e-5*x, 1e-5*y - 70 }}
		c.op.Diffusivity = 1e-10
		t.Run(name+", tiny and far away", func(t *testing.T) { matches(t, c.op, c.want) })
	}
}

func TestRBFCoefficientsAndWalls(t *testing.T) {
	box := polygon(0, 0, 2, 0, 2, 1, 0, 1)
	for _, h := range []float64{-1.5, 3}[:testkit.Size(1, 2)] {
		matches(t, RBF{Region: Ellipse{A: 2, B: 2}, Boundary: Robin(h), Diffusivity: 3, Tolerance: 1e-7},
			basis(t, Disk{Radius: 2, Boundary: Robin(h), Diffusivity: 3}, 20).Eigenvalues())
	}
	// Everything at once, in a problem that separates.
	across := SturmLiouville{Axis: Axis{Max: 2, Lower: NoFlux(), Upper: Robin(2)},
		Diffusivity: math.Exp, Velocity: math.Cos, Decay: math.Sin}
	up := AdvectionDiffusion{Axes: []Axis{{Max: 1, Lower: Dirichlet()}}, Diffusivity: 0.2, Velocity: []float64{0.5}}
	op := RBF{Region: box, Edges: map[int]Boundary{0: Dirichlet(), 1: Robin(2), 3: NoFlux()}, Tolerance: 1e-6,
		DiffusivityAt: func(x, _ float64) (float64, float64, float64) { return math.Exp(x), 0, 0.2 },
		Velocity:      func(x, _ float64) (float64, float64) { return math.Cos(x), 0.5 },
		Decay:         func(x, _ float64) float64 { return math.Sin(x) }}
	exact := basis(t, Product{across, up}, 15)
	matches(t, op, exact.Eigenvalues())
	shape := func(b pestr.Basis) float64 {
		psi := make([]float64, 2)
		b.Eval(psi[:1], []float64{1.3, 0.8})
		b.Eval(psi[1:], []float64{0.2, 0.3})
		return psi[0] / psi[1]
	}
	assert.InEpsilon(t, shape(exact), shape(basis(t, op, 1)), 1e-4)

	// A sheared disk, with the diffusivity sheared to match.
	matches(t, RBF{Region: mapped{Ellipse{A: 1, B: 1}, func(x, y float64) (float64, float64) { return x + 3*y, y }},
		Tolerance: 1e-7,
		DiffusivityAt: func(_, _ float64) (float64, float64, float64) {
			return 10, 3, 1
		}}, basis(t, Disk{Radius: 1, Diffusivity: 1}, 20).Eigenvalues())
}

// A symmetric region's modes are those of its half, with each condition on the
// axis. The halves have no slot, but a change of condition or other corners.
func TestRBFOnASlottedPlate(t *testing.T) {
	testkit.Costly(t)
	var want []float64
	for _, b := range []Boundary{Neumann(), Dirichlet()} {
		half := RBF{Region: polygon(0, 0, 1, 0, 1, 0.4, 0.98, 0.4, 0.98, 1, 0, 1),
			Edges: map[int]Boundary{1: b}, Diffusivity: 1, Tolerance: 1e-5}
		want = append(want, basis(t, half, 6).Eigenvalues()...)
	}
	slices.Sort(want)
	whole := RBF{Region: polygon(0, 0, 2, 0, 2, 1, 1.02, 1, 1.02, 0.4, 0.98, 0.4, 0.98, 1, 0, 1), Diffusivity: 1}
	spectrumIs(t, want[:8], basis(t, whole, 8).Eigenvalues(), 1e-4, 0)
}

func BenchmarkRBF(b *testing.B) {
	var op pestr.Operator = RBF{Region: ell, Boundary: Dirichlet(), Diffusivity: 1}
	for b.Loop() {
		require.NotNil(b, basis(b, op, 50))
	}
}

// A wall that loses heat fast enough is a cold one, up to a term in 1/h.
func TestRBFWithALossyWall(t *testing.T) {
	testkit.Costly(t)
	shortfall := func(h float64) float64 {
		return h * (9.639723844022 - basis(t, RBF{Region: ell, Boundary: Robin(h), Diffusivity: 1}, 3).Eigenvalues()[0])
	}
	assert.InEpsilon(t, shortfall(1e3), shortfall(1e5), 0.05)
}
