package fem

import (
	"math"
	"sync"

	"gonum.org/v1/gonum/spatial/r2"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/discretize/medium"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Physics is the operator −∇·(D∇u) + v·∇u + cu with its walls. On a mesh that is not in the plane, D must be a scalar.
type Physics struct {
	Coefficients func(r2.Vec) (medium.Coefficients, error)
	Wall         func(edge int) medium.Wall // the condition on each numbered wall
	Drifts       bool                       // v is not zero everywhere
	Unweighted   bool                       // use no weight, so that the modes ignore the drift and B holds all of it

	// Stretch returns the factor by which the map from the caller's coordinates scales
	// derivatives along a unit normal. A wall's H and its data are in the caller's units.
	Stretch func(normal r2.Vec) float64
}

// A Space is the continuous functions that are polynomials of some order on each cell.
type Space struct {
	Physics
	mesh    *Mesh
	element *element
	pool    parallel.Pool

	unknowns [][]int // for each cell, the unknown of each shape function
	degrees  []int   // the polynomial degree of each unknown's basis function
	fixed    []bool  // whether a Dirichlet wall fixes each unknown

	potential *potential      // gives the weight of the inner product; nil for a weight of 1
	locator   func() *locator // builds the search tree on first use
}

// newSpace returns the space of an order on a mesh. It numbers the unknowns, marks those on Dirichlet walls, and looks
// for a potential of the drift.
func newSpace(m *Mesh, physics Physics, order int, pool parallel.Pool) (*Space, error) {
	s := &Space{Physics: physics, mesh: m, element: newElement(m.Dim(), order), pool: pool}
	s.locator = sync.OnceValue(func() *locator { return newLocator(m) })
	s.numberUnknowns()
	s.fixed = make([]bool, s.size())
	for _, facet := range m.Facets {
		for f, i := range s.unknowns[facet.Cell] {
			if s.Wall(facet.Edge).Dirichlet && s.element.touches(f, facet.Opposite) {
				s.fixed[i] = true
			}
		}
	}
	if !physics.Drifts || physics.Unweighted {
		return s, nil
	}
	var err error
	s.potential, err = s.findPotential()
	return s, err
}

// size returns the number of unknowns, free or not.
func (s *Space) size() int { return len(s.degrees) }

// numberUnknowns sets unknowns and degrees. Neighbouring cells share the unknowns of a common vertex or edge.
func (s *Space) numberUnknowns() {
	e := s.element
	first := make(map[[2]int]int, len(s.mesh.Nodes))      // the first unknown of each edge {u, v} and vertex {v, v}
	storage := make([]int, 0, len(s.mesh.Cells)*e.size()) // one allocation for the lists of all the cells
	for _, cell := range s.mesh.Cells {
		own := storage[len(storage):]

		// take creates unknowns for the cell's next count shape functions, and returns the first.
		take := func(count int) int {
			s.degrees = append(s.degrees, e.degrees[len(own):][:count]...)
			return len(s.degrees) - count
		}

		// share appends the unknowns of a vertex or an edge to the cell's list, and creates them on the first visit.
		share := func(key [2]int, count int) {
			start, known := first[key]
			if !known {
				start = take(count)
				first[key] = start
			}
			for i := range count {
				own = append(own, start+i)
			}
		}
		for _, v := range cell {
			share([2]int{v, v}, 1)
		}
		for _, edge := range e.edges {
			share([2]int{cell[edge[0]], cell[edge[1]]}, e.order-1)
		}
		for len(own) < e.size() { // a bubble belongs to one cell
			own = append(own, take(1))
		}
		storage = storage[:len(storage)+len(own)]
		s.unknowns = append(s.unknowns, own)
	}
}

// free lists, in ascending order, the unknowns up to a degree that no Dirichlet wall fixes.
func (s *Space) free(degree int) []int {
	return indices.Where(s.size(), func(i int) bool { return !s.fixed[i] && s.degrees[i] <= degree })
}

// A quadNode is a point of a quadrature, mapped into a cell.
type quadNode struct {
	frame
	weight float64 // the rule's weight, times the Jacobian and the weight of the inner product
	normal r3.Vec  // the outward unit normal, on a facet
}

// wholeCell takes the place of a facet's opposite vertex, for a rule that covers the cell itself.
const wholeCell = -1

// appendNodes appends the nodes of a rule, mapped into a cell. If the rule is for a facet, opposite is the vertex that
// the facet lacks. Otherwise it is wholeCell.
func (s *Space) appendNodes(dst []quadNode, cell int, r *rule, opposite int) []quadNode {
	for q, p := range r.points {
		n := quadNode{frame: s.mesh.at(cell, p)}
		measure := n.measure
		if opposite != wholeCell {
			n.normal, measure = n.facet(opposite)
		}
		n.weight = r.weights[q] * measure * s.weight(cell, p)
		dst = append(dst, n)
	}
	return dst
}

// Functions is a list of functions in a space.
type Functions struct {
	*Space
	coef kernel.Mat // unknowns×functions
}

// Near reports whether x is within the distance reach of the mesh.
func (s *Space) Near(x r3.Vec, reach float64) bool { return s.locator().nearest(x, reach).cell >= 0 }

// Eval sets dst[j, i] to gain times function j at the point of the mesh nearest to x[i].
func (f Functions) Eval(dst kernel.Mat, x []r3.Vec, gain float64) {
	const rounding = 1e-9 // the distance that is searched first, which is quick and finds any point in the mesh
	locator, sum, values := f.locator(), make([]float64, dst.Rows), make([]float64, 0, f.element.size())
	for i, at := range x {
		h := locator.nearest(at, rounding)
		if h.cell < 0 {
			h = locator.nearest(at, math.Inf(1))
		}
		clear(sum)
		for n, v := range shapes(values, f.element, h.point) {
			kernel.Axpy(sum, gain*v, f.coef.Row(f.unknowns[max(h.cell, 0)][n]))
		}
		for j, v := range sum {
			dst.Set(j, i, v)
		}
	}
}

// Quadrature returns a rule for the inner product of the space, with density panels in each direction of a cell. At a
// density of 1 it is the rule of the mass matrix.
func (s *Space) Quadrature(density int) (points []r3.Vec, weights []float64) {
	r := s.element.rulesOf(density).cell
	total := len(r.points) * len(s.unknowns)
	points, weights = make([]r3.Vec, 0, total), make([]float64, 0, total)
	var nodes []quadNode
	for cell := range s.mesh.Cells {
		nodes = s.appendNodes(nodes[:0], cell, r, wholeCell)
		for _, n := range nodes {
			points, weights = append(points, n.x), append(weights, n.weight)
		}
	}
	return points, weights
}
