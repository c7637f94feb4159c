package operators_test

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/operators"
)

type field = func(x []float64, t float64) float64

func clean([]float64) float64 { return 0 }

// column has unit length and velocity, a flux inlet and a free outflow.
func column(peclet float64) AdvectionDiffusion {
	return AdvectionDiffusion{Axes: []Axis{{Max: 1, Lower: NoFlux()}}, Diffusivity: 1 / peclet, Velocity: []float64{1}}
}

// expErfc returns e^a·erfc(z), for z > 0, where each alone would overflow or vanish.
func expErfc(a, z float64) float64 {
	if z < 20 {
		return math.Exp(a) * math.Erfc(z)
	}
	sum, term := 0.0, 1.0
	for n := 1.0; n < 12; n++ {
		sum, term = sum+term, -term*(2*n-1)/(2*z*z)
	}
	return math.Exp(a-z*z) * sum / z / math.Sqrt(math.Pi)
}

// breakthrough returns, for a unit step through the flux inlet of an endless column, the
// concentration that is there and the one that flows.
func breakthrough(peclet float64) (resident, flux field) {
	parts := func(x, t float64) (front, mirror, pulse float64) {
		width := 2 * math.Sqrt(t/peclet)
		return math.Erfc((x-t)/width) / 2, expErfc(peclet*x, (x+t)/width) / 2, math.Exp(-math.Pow((x-t)/width, 2))
	}
	resident = func(x []float64, t float64) float64 {
		front, mirror, pulse := parts(x[0], t)
		return front + math.Sqrt(t*peclet/math.Pi)*pulse - (1+peclet*(x[0]+t))*mirror
	}
	flux = func(x []float64, t float64) float64 {
		front, mirror, _ := parts(x[0], t)
		return front + mirror
	}
	return resident, flux
}

// exactly returns readings of a field at every one of some places and times.
func exactly(u field, places [][]float64, times ...float64) pestr.Series {
	readings := mat.NewDense(len(times), len(places), nil)
	readings.Apply(func(i, j int, _ float64) float64 { return u(places[j], times[i]) }, readings)
	return pestr.Series{Sites: mat.NewDense(len(places), len(places[0]), slices.Concat(places...)), T: times, U: readings}
}

func along(n int, from, to float64) (places [][]float64) {
	for _, x := range floats.Span(make([]float64, n), from, to) {
		places = append(places, []float64{x})
	}
	return places
}

// miss returns the largest residual of a fit.
func miss(t *testing.T, r pestr.Regressor, data pestr.Series) float64 {
	m, err := r.Fit(t.Context(), data)
	require.NoError(t, err)
	return floats.Norm(testkit.Must(m.Residuals(t.Context(), data)), math.Inf(1))
}

func TestAStepEntersAColumnAtAnyPecletNumber(t *testing.T) {
	for _, peclet := range []float64{44, 50, 500, 2000} {
		resident, flux := breakthrough(peclet)
		inflow := func([]float64, float64) float64 { return peclet } // the flux over D
		held := column(peclet)
		held.Axes = []Axis{{Max: 1, Lower: Dirichlet()}}
		varying := SturmLiouville{Axis: held.Axes[0], Diffusivity: constant(1 / peclet), Velocity: constant(1)}
		ones := pestr.Source{On: pestr.Lower(0), T: []float64{0, 1}, V: []float64{1, 1}}
		for name, c := range map[string]struct {
			op     pestr.Operator
			source pestr.Source
			want   field
		}{
			"resident": {column(peclet), pestr.Source{On: pestr.Lower(0), Func: inflow}, resident},
			"flux":     {FluxConcentration{Operator: column(peclet)}, pestr.Source{On: pestr.Lower(0), Func: inflow}, flux},
			"held":     {held, ones, flux},
			"varying":  {varying, ones, flux},
		} {
			if peclet > 500 && name != "resident" && testkit.Quick() {
				continue
			}
			eq := pestr.Equation{Operator: c.op, Initial: clean, Sources: []pestr.Source{c.source}}
			got := miss(t, pestr.Regressor{Operator: eq}, exactly(c.want, along(31, 0, 0.6), 0.1, 0.25, 0.5))
			assert.Less(t, got, 1e-6, "%s at %g", name, peclet)
		}
	}
}

func pulse(peclet float64) field {
	return func(x []float64, t float64) float64 {
		variance := 0.0016 + 2*t/peclet
		return 0.04 / math.Sqrt(variance) * math.Exp(-math.Pow(x[0]-0.3-t, 2)/(2*variance))
	}
}

func TestAPulseIsFittedAtAnyPecletNumber(t *testing.T) {
	for _, peclet := range []float64{500, 50, 2000}[:testkit.Size(1, 3)] {
		data := exactly(pulse(peclet), along(120, 0, 1), 0, 0.002, 0.01, 0.02)
		if peclet > 50 {
			data = exactly(pulse(peclet), along(120, 0, 1), 0, 0.1, 0.2, 0.3)
		}
		for _, selector := range []pestr.Selector{pestr.Fixed(60), pestr.Shrink{MaxK: 60}} {
			assert.Less(t, miss(t, pestr.Regressor{Operator: column(peclet), Select: selector}, data), 1e-6, "%T at %g",
				selector, peclet)
		}
	}
}

func TestTheRSSDoesNotJumpWhereTheModesChange(t *testing.T) {
	data := exactly(pulse(45), along(40, 0, 1), 0, 0.1, 0.2)
	inlet := []pestr.Source{{On: pestr.Lower(0), T: []float64{0, 1}, V: []float64{1, 5}}}
	rss := func(peclet float64) float64 {
		r := pestr.Regressor{Operator: pestr.Equation{Operator: column(peclet), Sources: inlet}, Select: pestr.Fixed(12)}
		return testkit.Must(r.Fit(t.Context(), data)).RSS()
	}
	for _, peclet := range []float64{45, 75} {
		assert.InEpsilon(t, rss(peclet-1e-6), rss(peclet+1e-6), 1e-5)
	}
}

func TestAStrongDriftInABox(t *testing.T) {
	const peclet = 80
	op := column(peclet)
	op.Axes, op.Velocity = []Axis{{Max: 1, Lower: Dirichlet()}, {Max: 0.5}}, []float64{1, 0}
	_, flux := breakthrough(peclet)
	eq := pestr.Equation{Operator: op, Initial: clean,
		Sources: []pestr.Source{{On: pestr.Lower(0), Shape: func([]float64) float64 { return 1 }}}}
	data := exactly(flux, [][]float64{{0.1, 0.1}, {0.2, 0.4}, {0.3, 0}}, 0.1, 0.2)
	assert.Less(t, miss(t, pestr.Regressor{Operator: eq}, data), 1e-5)

	// From the steady state of that inlet, nothing changes.
	eq.Initial = nil
	steady := exactly(func([]float64, float64) float64 { return 1 }, [][]float64{{0.1, 0.1}, {0.9, 0.4}}, 0, 0.01)
	assert.Less(t, miss(t, pestr.Regressor{Operator: eq, Select: pestr.Fixed(1)}, steady), 1e-6)
}

// scatter returns places spread over a disk about a centre.
func scatter(n int, radius, centre float64) (places [][]float64) {
	for i := range n {
		sin, cos := math.Sincos(2 * math.Pi * math.Phi * float64(i))
		r := radius * math.Sqrt((float64(i)+0.5)/float64(n))
		places = append(places, []float64{centre + r*cos, centre + r*sin})
	}
	return places
}

func TestSolidRotationInADisk(t *testing.T) {
	testkit.Study(t)
	const d = 2e-3
	blob := func(x []float64, t float64) float64 {
		variance := 0.02 + 2*d*t
		return 0.02 / variance * math.Exp(-(math.Pow(x[0]-0.3*math.Cos(t), 2)+math.Pow(x[1]-0.3*math.Sin(t), 2))/(2*variance))
	}
	op := FEM{Region: Ellipse{A: 1, B: 1}, Diffusivity: d,
		Velocity: func(x, y float64) (float64, float64) { return -y, x }}
	data := exactly(blob, scatter(400, 1, 0), 0, 1, 2.5)
	start := pestr.Equation{Operator: op, Initial: func(x []float64) float64 { return blob(x, 0) }}
	for _, r := range []pestr.Regressor{{Operator: start}, {Operator: op, Select: pestr.Shrink{MaxK: 220}}} {
		got := miss(t, r, data)
		t.Logf("off by %.1g", got)
		assert.Less(t, got, 1e-3)
	}
}

func TestAFrontCrossesAMeshedChannel(t *testing.T) {
	testkit.Costly(t)
	const peclet = 100
	resident, flux := breakthrough(peclet)
	places := [][]float64{{0.05, 0.05}, {0.2, 0.01}, {0.3, 0.09}, {0.5, 0.02}}
	for wall, want := range map[Boundary]field{Dirichlet(): flux, NoFlux(): resident} {
		op := FEM{Region: rectangle(1, 0.1), Diffusivity: 1. / peclet, Edges: map[int]Boundary{3: wall},
			Velocity: func(_, _ float64) (float64, float64) { return 1, 0 }}
		value := map[Boundary]float64{Dirichlet(): 1, NoFlux(): peclet}[wall]
		inlet := pestr.Source{On: pestr.Edge(3), T: []float64{0, 1}, V: []float64{value, value}}
		eq := pestr.Equation{Operator: op, Initial: clean, Sources: []pestr.Source{inlet}}
		assert.Less(t, miss(t, pestr.Regressor{Operator: eq}, exactly(want, places, 0.1, 0.3, 0.5)), 1e-3)
	}
}

// u = eˣ⁺ᵗ solves the heat equation, whatever the region.
func TestBoundaryDataOnRegionsAndMeshes(t *testing.T) {
	u := func(x []float64, t float64) float64 { return math.Exp(x[0] + t) }
	start := func(x []float64) float64 { return u(x, 0) }
	all := []pestr.Source{{On: pestr.AllEdges(), Func: u}}
	robin := func(x []float64, t float64) float64 { return (x[0]/2 + 3) * u(x, t) } // on a circle of radius 2
	pipe := Mesh{Nodes: mat.NewDense(3, 2, []float64{-1, 0, 0.2, 0, 2, 0}), Cells: [][]int{{0, 1}, {1, 2}}, Diffusivity: 1,
		Marker: func(x []float64) int { return int(x[0] + 1.5) }, Edges: map[int]Boundary{0: Dirichlet()}}
	cases := map[string]struct {
		op        pestr.Operator
		sources   []pestr.Source
		places    [][]float64
		tolerance float64
	}{
		"disk": {Disk{Radius: 2, Diffusivity: 1, Boundary: Dirichlet()}, all, scatter(9, 2, 0), 1e-5},
		"lossy disk": {Disk{Radius: 2, Diffusivity: 1, Boundary: Robin(3)}, []pestr.Source{{On: pestr.Edge(0), Func: robin}},
			scatter(9, 2, 0), 1e-5},
		"edges": {FEM{Region: rectangle(2, 2), Diffusivity: 1, Edges: map[int]Boundary{3: Dirichlet()}},
			[]pestr.Source{{On: pestr.Edge(3), Func: u}, {On: pestr.Edge(1), Func: u}}, scatter(9, 1, 1), 1e-4},
		"pipe": {pipe, []pestr.Source{{On: pestr.Edge(0), Func: u}, {On: pestr.Edge(3), Func: u}},
			[][]float64{{-0.5, 0}, {2, 0}}, 1e-6},
		"ball": {cubes(4, Dirichlet()), all, [][]float64{{0, 0, 0}, {0.5, 0.2, 0.1}}, 2e-2},
	}
	for name, c := range testkit.Few(cases, "lossy disk", "pipe") {
		eq := pestr.Equation{Operator: c.op, Sources: c.sources, Initial: start, Modes: testkit.Size(16, 0)}
		assert.Less(t, miss(t, pestr.Regressor{Operator: eq}, exactly(u, c.places, 0.1, 0.5)), c.tolerance, name)
	}
	eq := pestr.Equation{Operator: pipe, Sources: []pestr.Source{{On: pestr.Edge(7), Func: u}}}
	_, err := pestr.Regressor{Operator: eq}.Fit(t.Context(), exactly(u, [][]float64{{0, 0}}, 0.1, 0.2))
	assert.ErrorContains(t, err, "check the number of its edge")
}

// Finite differences and small steps are the slow twin.
func TestBindingMatchesTimeStepping(t *testing.T) {
	const cells, on, off, h = 200, 2.0, 0.5, 1. / 200
	times, places := []float64{0.05, 0.2, 0.4}, along(cells, h/2, 1-h/2)
	start := func(x []float64) float64 { return math.Exp(-math.Pow((x[0]-0.3)/0.08, 2)) }
	for _, v := range []float64{0, 1} {
		const d = 0.02
		var pools []float64
		for _, share := range []float64{off / (on + off), on / (on + off)} {
			for _, x := range places {
				pools = append(pools, share*start(x))
			}
		}
		states := testkit.March(pools, times, 2e-4, func(dst, u []float64, _ float64) {
			testkit.Diffuse(dst[:cells], u[:cells], cells, d, h, nil)
			for i := range cells {
				exchange := on*u[i] - off*u[cells+i]
				dst[i] -= exchange + v*(u[min(i+1, cells-1)]-u[max(i-1, 0)])/(2*h)
				dst[cells+i] = exchange
			}
		})
		data := exactly(func(x []float64, t float64) float64 {
			at := slices.Index(times, t)*2*cells + int(x[0]/h)
			return states[at] + states[at+cells]
		}, places, times...)
		op := Binding{Operator: AdvectionDiffusion{Axes: []Axis{{Max: 1}}, Diffusivity: d, Velocity: []float64{v}}, On: on,
			Off: off}
		assert.Less(t, miss(t, pestr.Regressor{Operator: pestr.Equation{Operator: op, Initial: start}}, data), 2e-4)
		m := testkit.Must(pestr.Regressor{Operator: op, Select: pestr.Fixed(30)}.Fit(t.Context(), data))
		assert.InDelta(t, 1, testkit.Must(m.Initial([]float64{0.3})), 1e-3)
	}
}
