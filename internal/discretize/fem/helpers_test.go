package fem

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/spatial/r2"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/discretize/medium"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/sparse"
	"github.com/pestr/pestr/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const pi2 = math.Pi * math.Pi

var (
	dirichlet = medium.Wall{Dirichlet: true}
	neumann   = medium.Wall{}
	noFlux    = medium.Wall{NoFlux: true}
	isotropic = medium.Tensor{XX: 1, YY: 1}
)

// cube returns Kuhn's mesh of [0, 1]^dim, with n cells along each side. The edges are numbered x = 0, x = 1,
// y = 0, y = 1, z = 0, z = 1.
func cube(dim, n int) *Mesh {
	m, numbers := new(Mesh), map[[3]int]int{}
	number := func(at [3]int) int {
		if _, known := numbers[at]; !known {
			numbers[at] = len(m.Nodes)
			steps := r3.Vec{X: float64(at[0]), Y: float64(at[1]), Z: float64(at[2])}
			m.Nodes = append(m.Nodes, r3.Scale(1/float64(n), steps))
		}
		return numbers[at]
	}
	// A simplex is a path across a small cube, with one step along each axis.
	paths := [][][]int{1: {{0}}, 2: {{0, 1}, {1, 0}},
		3: {{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}}}[dim]
	for i := range []int{1: n, 2: n * n, 3: n * n * n}[dim] {
		for _, path := range paths {
			at := [3]int{i % n, i / n % n, i / n / n}
			cell := []int{number(at)}
			for _, axis := range path {
				at[axis]++
				cell = append(cell, number(at))
			}
			slices.Sort(cell)
			m.Cells = append(m.Cells, cell)
		}
	}
	m.FindFacets()
	for i, facet := range m.Facets {
		x := m.FacetCentre(facet)
		gaps := []float64{x.X, 1 - x.X, x.Y, 1 - x.Y, x.Z, 1 - x.Z}[:2*dim]
		m.Facets[i].Edge = slices.Index(gaps, slices.Min(gaps))
	}
	return m
}

// mapped moves the nodes of a mesh, and returns it.
func mapped(m *Mesh, to func(r3.Vec) r3.Vec) *Mesh {
	for i, x := range m.Nodes {
		m.Nodes[i] = to(x)
	}
	return m
}

// uniform returns the physics with constant coefficients. The walls are given by edge, and repeat if too few.
func uniform(c medium.Coefficients, walls ...medium.Wall) Physics {
	return Physics{
		Coefficients: func(r2.Vec) (medium.Coefficients, error) { return c, nil },
		Wall:         func(edge int) medium.Wall { return walls[edge%len(walls)] },
		Drifts:       c.V != r2.Vec{},
		Stretch:      func(r2.Vec) float64 { return 1 },
	}
}

// solveAtOrder returns k modes on elements of a given order, which Solve would choose by itself.
func solveAtOrder(t *testing.T, mesh *Mesh, physics Physics, order, k int) *Modes {
	s, err := newSpace(mesh, physics, order, parallel.Serial)
	require.NoError(t, err)
	solved, err := s.solve(t.Context(), k, order, 1)
	require.NoError(t, err)
	solved.coef = sparse.ScatterRows(solved.coef, solved.free, s.size())
	return solved.Modes
}

// valuesAt returns the functions at some points, one function to a row.
func valuesAt(f Functions, points ...r3.Vec) kernel.Mat {
	values := kernel.New(f.coef.Cols, len(points))
	f.Eval(values, points, 1)
	return values
}
