package operators_test

import (
	"encoding/csv"
	"math"
	"os"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/operators"
	"github.com/pestr/pestr/operators/operatortest"
)

// globe is an octahedron whose faces are cut in four so many times, on the unit sphere.
func globe(cuts int) Mesh {
	nodes := []r3.Vec{{X: 1}, {X: -1}, {Y: 1}, {Y: -1}, {Z: 1}, {Z: -1}}
	var cells [][]int
	for i := range 8 {
		cells = append(cells, []int{i & 1, 2 + i>>1&1, 4 + i>>2})
	}
	for range cuts {
		middles := map[[2]int]int{}
		middle := func(a, b int) int {
			edge := [2]int{min(a, b), max(a, b)}
			if middles[edge] == 0 {
				middles[edge], nodes = len(nodes), append(nodes, r3.Unit(r3.Add(nodes[a], nodes[b])))
			}
			return middles[edge]
		}
		var finer [][]int
		for _, c := range cells {
			ab, bc, ca := middle(c[0], c[1]), middle(c[1], c[2]), middle(c[2], c[0])
			finer = append(finer, []int{c[0], ab, ca}, []int{c[1], ab, bc}, []int{c[2], bc, ca}, []int{ab, bc, ca})
		}
		cells = finer
	}
	x := mat.NewDense(len(nodes)+1, 3, nil) // the last is unused
	for i, node := range nodes {
		x.SetRow(i, []float64{node.X, node.Y, node.Z})
	}
	return Mesh{Nodes: x, Cells: cells, Diffusivity: 1}
}

// star has legs of unit length.
func star(legs int) Mesh {
	m := Mesh{Diffusivity: 1}
	nodes := []float64{0, 0}
	for i := range legs {
		sin, cos := math.Sincos(2 * math.Pi * float64(i) / float64(legs))
		nodes, m.Cells = append(nodes, cos, sin), append(m.Cells, []int{i + 1, 0})
	}
	m.Nodes = mat.NewDense(legs+1, 2, nodes)
	return m
}

// cubes is the unit ball, as a cube of 2n cubes to a side that is pressed round.
func cubes(n int, wall Boundary) Mesh {
	side := 2*n + 1
	m, x := Mesh{Diffusivity: 1, Boundary: wall}, mat.NewDense(side*side*side, 3, nil)
	for i := range side * side * side {
		p := []float64{float64(i/side/side - n), float64(i/side%side - n), float64(i%side - n)}
		if length := floats.Norm(p, 2); length > 0 {
			floats.ScaleTo(x.RawRowView(i), floats.Norm(p, math.Inf(1))/length/float64(n), p)
		}
		if slices.Contains(p, 0) {
			continue
		}
		// Six tetrahedra join this corner of a cube to the one nearest the centre.
		steps := []int{side * side, side, 1}
		for a := range steps {
			steps[a] *= -int(math.Copysign(1, p[a]))
		}
		for _, order := range [][2]int{{0, 1}, {0, 2}, {1, 0}, {1, 2}, {2, 0}, {2, 1}} {
			first, second := steps[order[0]], steps[order[1]]
			m.Cells = append(m.Cells, []int{i, i + first, i + first + second, i + steps[0] + steps[1] + steps[2]})
		}
	}
	m.Nodes = x
	return m
}

// islands is two rectangles of 12×8 pixels, and a stray one.
func islands() Mask {
	m := Mask{Axes: [][]float64{floats.Span(make([]float64, 12), 0, 1.1), floats.Span(make([]float64, 20), 0, 1.9)},
		Diffusivity: 1}
	for i := range 12 * 20 {
		m.Inside = append(m.Inside, i%20 < 8 || i%20 >= 12 || i == 110)
	}
	return m
}

func TestBallAndSphereHaveTheirSpectra(t *testing.T) {
	spectrumIs(t, []float64{0, 4.332958, 4.332958, 4.332958}, basis(t, Ball{Radius: 1, Diffusivity: 1}, 4).Eigenvalues(),
		3e-7, 1)
	const tanRoot = 4.493409457909064 // of tan x = x
	spectrumIs(t, []float64{math.Pi * math.Pi, tanRoot * tanRoot},
		basis(t, Ball{Radius: 2, Diffusivity: 4, Boundary: Dirichlet()}, 2).Eigenvalues(), 1e-13, 1)
	assert.Equal(t, []float64{0, 1, 1, 1, 3}, basis(t, Sphere{Radius: 2, Diffusivity: 2}, 5).Eigenvalues())
	assert.NoError(t, operatortest.Check(t.Context(), Ball{Radius: 1, Diffusivity: 1}, testkit.Size(30, 300)))
}

func TestMeshesConvergeToTheSphereAndTheBall(t *testing.T) {
	for exact, meshes := range map[pestr.Operator][2]Mesh{
		Sphere{Radius: 1, Diffusivity: 1}:                      {globe(3), globe(4)},
		Ball{Radius: 1, Diffusivity: 1}:                        {cubes(3, Neumann()), cubes(6, Neumann())},
		Ball{Radius: 1, Diffusivity: 1, Boundary: Robin(2)}:    {cubes(3, Robin(2)), cubes(6, Robin(2))},
		Ball{Radius: 1, Diffusivity: 1, Boundary: Dirichlet()}: {cubes(3, Dirichlet()), cubes(6, Dirichlet())},
	} {
		want := basis(t, exact, 4).Eigenvalues()[3]
		coarse, fine := basis(t, meshes[0], 4), basis(t, meshes[1], 4)
		miss := fine.Eigenvalues()[3] - want
		assert.InDelta(t, 4, (coarse.Eigenvalues()[3]-want)/miss, 0.5, "%+v", exact)
		assert.Less(t, miss, 3*fine.(Approximate).EigenvalueErrors()[3], "%+v", exact)
	}
}

func TestANetworkIsSubdividedAndLosesNoMode(t *testing.T) {
	const legs = 30
	quarter := math.Pi * math.Pi / 4
	want := slices.Concat([]float64{0}, slices.Repeat([]float64{quarter}, legs-1), []float64{4 * quarter, 9 * quarter})
	b := basis(t, star(legs), len(want))
	spectrumIs(t, want, b.Eigenvalues(), 1e-7, 1)

	on, off := make([]float64, 3), make([]float64, 3)
	b.Eval(on, []float64{0.9, 0})
	b.Eval(off, []float64{0.9, 0.03})
	assert.InDeltaSlice(t, on, off, 1e-12)
	assert.True(t, b.Contains([]float64{0.9, 0.03}))
	assert.False(t, b.Contains([]float64{0.9, 0.08}))
}

func TestRealMeshes(t *testing.T) {
	read := func(name string) (rows [][]float64) {
		for _, record := range testkit.Must(csv.NewReader(testkit.Must(os.Open(testkit.Data(t, "meshes", name)))).ReadAll()) {
			var row []float64
			for _, cell := range record {
				row = append(row, testkit.Must(strconv.ParseFloat(cell, 64)))
			}
			rows = append(rows, row)
		}
		return rows
	}
	for files, want := range map[[2]string][]float64{
		{"hub_nodes.csv", "hub_triangles.csv"}:    {0, 1.757127, 9.006954, 9.012800, 9.086441},
		{"ball_nodes.csv", "ball_tetrahedra.csv"}: {0, 4.435786, 4.437036, 4.438442, 11.661226},
	} {
		nodes := read(files[0])
		m := Mesh{Nodes: mat.NewDense(len(nodes), 3, slices.Concat(nodes...)), Diffusivity: 1}
		for _, row := range read(files[1]) {
			m.Cells = append(m.Cells, nil)
			for _, v := range row {
				m.Cells[len(m.Cells)-1] = append(m.Cells[len(m.Cells)-1], int(v))
			}
		}
		assert.InDeltaSlice(t, want, basis(t, m, 5).Eigenvalues(), 1e-6)
	}
}

func TestAMaskHasTheModesOfItsPieces(t *testing.T) {
	second := func(j, n float64) float64 { return 200 * (1 - math.Cos(j*math.Pi/n)) } // difference, of pixels of 0.1
	m := islands()
	spectrumIs(t, []float64{0, 0, 0, second(1, 12), second(1, 12), second(1, 8)}, basis(t, m, 6).Eigenvalues(), 1e-10, 1)
	m.Boundary, m.Decay = Dirichlet(), 3
	b := basis(t, m, 2)
	spectrumIs(t, slices.Repeat([]float64{3 + second(1, 12) + second(1, 8)}, 2), b.Eigenvalues(), 1e-10, 1)

	psi := make([]float64, 2)
	b.Eval(psi, []float64{0.52, 0.75}) // on a wall
	assert.InDeltaSlice(t, []float64{0, 0}, psi, 1e-9)
	assert.False(t, b.Contains([]float64{0.52, 0.76}))
}

func TestAPieceWithNoReadingsDoesNotStopAFit(t *testing.T) {
	m := islands()
	truth := func(x []float64, t float64) float64 {
		return 2 + math.Cos(math.Pi*(x[0]+0.05)/1.2)*math.Exp(-200*(1-math.Cos(math.Pi/12))*t)
	}
	g := pestr.Grid{Axes: m.Axes, T: []float64{0, 0.1, 0.2}}
	for _, time := range g.T {
		for i, inside := range m.Inside {
			g.U = append(g.U, math.NaN())
			if inside && i != 110 {
				g.U[len(g.U)-1] = truth([]float64{m.Axes[0][i/20]}, time) + 1e-6*math.Sin(float64(len(g.U)*len(g.U)))
			}
		}
	}
	for _, selector := range []pestr.Selector{pestr.BIC{}, pestr.Shrink{}} {
		model := testkit.Must(pestr.Regressor{Operator: m, Select: selector}.Fit(t.Context(), g))
		x := []float64{0.2, 1.5}
		assert.InDelta(t, truth(x, 0.15), testkit.Must(model.Predict(x, 0.15)), 1e-5)
	}
}

func TestBadMeshesAndMasks(t *testing.T) {
	with := func(cell ...int) Mesh {
		m := globe(0)
		m.Cells = append(m.Cells, cell)
		return m
	}
	empty, short := islands(), islands()
	empty.Inside, short.Inside = make([]bool, 240), short.Inside[1:]
	for says, op := range map[string]pestr.Operator{
		"cell 8 has the node 7":                   with(0, 1, 7),
		"cell 8 has the node -1":                  with(0, 1, -1),
		"cell 8, with the nodes [0 1 6], is flat": with(0, 1, 6),
		"cell 8, with the nodes [2 2 3], is flat": with(2, 2, 3),
		"cell 8 repeats cell 0":                   with(4, 0, 2),
		"cell 8 has 2 nodes":                      with(0, 1),
		"no Nodes":                                Mesh{},
		"the limit is 2000000":                    Mesh{Nodes: globe(0).Nodes, Cells: make([][]int, 2_000_001)},
		"Mask is empty":                           empty,
		"Inside has 239 values":                   short,
		"Off must be positive":                    Binding{Operator: islands(), On: 1},
		"needs a flow":                            FluxConcentration{Operator: islands()},
	} {
		_, err := op.Eigenpairs(t.Context(), 3)
		assert.ErrorContains(t, err, says)
	}
}

// cell is a lobed one in an image of the given side, with about half of the pixels.
func cell(side int) Mask {
	axis := floats.Span(make([]float64, side), 0.5/float64(side)-0.5, 0.5-0.5/float64(side))
	m := Mask{Axes: [][]float64{axis, axis}, Diffusivity: 1}
	for _, x := range axis {
		for _, y := range axis {
			m.Inside = append(m.Inside, math.Hypot(x, y) < 0.38+0.1*math.Cos(5*math.Atan2(y, x)))
		}
	}
	return m
}

func BenchmarkMask(b *testing.B) {
	for _, side := range []int{256, 810} {
		b.Run(strconv.Itoa(side), func(b *testing.B) {
			b.ReportAllocs()
			for op := cell(side); b.Loop(); {
				basis(b, op, 200)
			}
		})
	}
}
