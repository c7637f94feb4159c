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

// Physics is the operator −∇·(D∇u) + V·∇u + Cu, and its walls. Off the plane, D is a scalar.
type Physics struct {
	Coefficients func(r2.Vec) (medium.Coefficients, error)
	Wall         func(edge int) medium.Wall
	Drifts       bool
	Plain        bool // the modes must take in none of the drift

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

	unknowns [][]int // of each cell
	degrees  []int   // of each unknown
	pinned   []bool  // by a Dirichlet wall

	potential *potential // nil if the functions have no weight
	locator   func() *locator
}

func newSpace(m *Mesh, physics Physics, order int, pool parallel.Pool) (*Space, error) {
	s := &Space{Physics: physics, mesh: m, element: newElement(m.Dim(), order), pool: pool}
	s.locator = sync.OnceValue(func() *locator { return newLocator(m) })
	s.number()
	s.pinned = make([]bool, s.size())
	for _, facet := range m.Facets {
		for f, i := range s.unknowns[facet.Cell] {
			s.pinned[i] = s.pinned[i] || s.Wall(facet.Edge).Dirichlet && s.element.touches(f, facet.Opposite)
		}
	}
	if !physics.Drifts || physics.Plain {
		return s, nil
	}
	var err error
	s.potential, err = s.findPotential()
	return s, err
}

func (s *Space) size() int { return len(s.degrees) }

// number gives each cell its unknowns. Neighbours share those of a vertex or an edge.
func (s *Space) number() {
	e := s.element
	first := make(map[[2]int]int, len(s.mesh.Nodes)) // unknown of each edge, or of a vertex twice over
	space := make([]int, 0, len(s.mesh.Cells)*e.size())
	for _, cell := range s.mesh.Cells {
		own := space[len(space):]
		take := func(count int) int {
			s.degrees = append(s.degrees, e.degrees[len(own):][:count]...)
			return len(s.degrees) - count
		}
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
		for len(own) < e.size() {
			own = append(own, take(1))
		}
		space = space[:len(space)+len(own)]
		s.unknowns = append(s.unknowns, own)
	}
}

// free lists the unknowns up to a degree that no wall pins.
func (s *Space) free(degree int) []int {
	return indices.Where(s.size(), func(i int) bool { return !s.pinned[i] && s.degrees[i] <= degree })
}

// A node is a point of a quadrature.
type node struct {
	frame
	weight float64 // with that of the potential
	normal r3.Vec  // on a facet
}

// appendNodes appends those of a rule on a cell. opposite is −1, or names the facet
// that the rule is for.
func (s *Space) appendNodes(dst []node, cell int, r *rule, opposite int) []node {
	for q, p := range r.points {
		n := node{frame: s.mesh.at(cell, p)}
		measure := n.measure
		if opposite >= 0 {
			n.normal, measure = n.facet(opposite)
		}
		n.weight = r.weights[q] * measure * s.weight(cell, p)
		dst = append(dst, n)
	}
	return dst
}

// Functions is some members of a space.
type Functions struct {
	*Space
	coef kernel.Mat // a column for each
}

// Near reports whether x is within a reach of the mesh.
func (s *Space) Near(x r3.Vec, reach float64) bool { return s.locator().nearest(x, reach).cell >= 0 }

// Eval sets dst[j, i] to gain times function j at the point of the mesh nearest to x[i].
func (f Functions) Eval(dst kernel.Mat, x []r3.Vec, gain float64) {
	const rounding = 1e-9 // a reach that is quick to search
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

// Quadrature returns the rule of the mass matrix, on so many parts along each side of a cell.
func (s *Space) Quadrature(density int) (points []r3.Vec, weights []float64) {
	r := s.element.rulesOf(density).cell
	points, weights = make([]r3.Vec, 0, len(r.points)*len(s.unknowns)), make([]float64, 0, len(r.points)*len(s.unknowns))
	var nodes []node
	for cell := range s.mesh.Cells {
		nodes = s.appendNodes(nodes[:0], cell, r, -1)
		for _, n := range nodes {
			points, weights = append(points, n.x), append(weights, n.weight)
		}
	}
	return points, weights
}
