package geometry

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/fault"
)

// An edge leads from one point of a mesh to another.
type edge [2]int

func (e edge) reversed() edge { return edge{e[1], e[0]} }

// Mesh is a triangulation of a Shape. It serves to place quadrature nodes, and as the
// start from which package mesher refines.
type Mesh struct {
	points []r2.Vec
	apex   map[edge]int  // the third vertex of the triangle left of each edge
	arcs   map[edge]*Arc // the edges on the boundary

	Triangles [][3]int
}

const maxPoints = 20000

var errTooFine = fault.New(fault.ErrTooLarge,
	"the region needs over %d quadrature cells; widen its thinnest parts, or simplify it", 2*maxPoints)

// Triangulate covers the shape with triangles whose sides are about size long. It
// clips ears from the boundary, flips edges until they are Delaunay, and then
// halves those that are too long.
func (s *Shape) Triangulate(ctx context.Context, size func(r2.Vec) float64) (*Mesh, error) {
	m := &Mesh{apex: map[edge]int{}, arcs: map[edge]*Arc{}}
	var rings [][]int
	for _, loop := range s.Loops {
		var arcs []*Arc
		for _, a := range loop {
			arcs = s.subdivide(arcs, a, size)
		}
		if len(m.points)+len(arcs) > maxPoints/2 {
			return nil, errTooFine
		}
		rings = append(rings, m.addRing(arcs))
	}
	if !m.clipEars(m.bridge(rings)) {
		return nil, invalid("the region is too thin in places to integrate over; widen or remove its narrowest parts")
	}
	m.legalize(m.edges())
	for split := true; split; split = m.splitLongEdges(size) {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if len(m.points) > maxPoints {
			return nil, errTooFine
		}
	}
	for e, c := range m.apex {
		if e[0] < e[1] && e[0] < c {
			m.Triangles = append(m.Triangles, [3]int{e[0], e[1], c})
		}
	}
	slices.SortFunc(m.Triangles, func(p, q [3]int) int { return slices.Compare(p[:], q[:]) })
	return m, nil
}

// subdivide appends parts of a that are short enough, and that bulge little
// compared with the room that they have.
func (s *Shape) subdivide(arcs []*Arc, a *Arc, size func(r2.Vec) float64) []*Arc {
	const (
		longest = 1.2 // sizes
		room    = 6   // sags, so that the triangle on the arc does not fold over
	)
	mid, _ := a.At(0.5)
	crowds := func(b *Arc) bool { return b.Edge != a.Edge && segmentDistance(mid, b.From, b.To) < room*a.sag-b.sag }
	crowded := a.sag > flatSag && slices.ContainsFunc(s.Arcs, crowds)
	short := a.Chord() <= longest*min(size(a.From), size(mid), size(a.To))
	if len(arcs) > maxPoints || short && !crowded {
		return append(arcs, a)
	}
	arcs = s.subdivide(arcs, a.Part(0, 0.5), size)
	return s.subdivide(arcs, a.Part(0.5, 1), size)
}

// addRing adds the points of a closed boundary, and returns them.
func (m *Mesh) addRing(arcs []*Arc) (ring []int) {
	first := len(m.points)
	for i, a := range arcs {
		ring = append(ring, first+i)
		m.points = append(m.points, a.From)
		m.arcs[edge{first + i, first + (i+1)%len(arcs)}] = a
	}
	return ring
}

// splitLongEdges halves inner edges, longest first, and reports whether it found any.
func (m *Mesh) splitLongEdges(size func(r2.Vec) float64) (split bool) {
	const longest = 1.45 // sizes, so that the halves are as far below one as the whole is above
	edges := m.edges()
	slices.SortStableFunc(edges, func(e, f edge) int { return cmp.Compare(m.length(f), m.length(e)) })
	for _, e := range edges {
		c, d, inner := m.flanks(e)
		a, b := e[0], e[1]
		mid := Midpoint(m.points[a], m.points[b])
		if !inner || m.length(e) <= longest*size(mid) {
			continue
		}
		v := len(m.points)
		m.points = append(m.points, mid)
		m.replace(e, [3]int{a, v, c}, [3]int{v, b, c}, [3]int{b, v, d}, [3]int{v, a, d})
		m.legalize([]edge{{c, a}, {b, c}, {d, b}, {a, d}})
		split = true
	}
	return split
}

func (m *Mesh) length(e edge) float64 { return Distance(m.points[e[0]], m.points[e[1]]) }

// flanks returns the vertices to the left and right of an edge, and whether it has both.
func (m *Mesh) flanks(e edge) (left, right int, inner bool) {
	left, hasLeft := m.apex[e]
	right, hasRight := m.apex[e.reversed()]
	return left, right, hasLeft && hasRight
}

// edges lists each edge once, in a fixed order.
func (m *Mesh) edges() (edges []edge) {
	for e := range m.apex {
		if e[0] < e[1] {
			edges = append(edges, e)
		}
	}
	slices.SortFunc(edges, func(e, f edge) int { return slices.Compare(e[:], f[:]) })
	return edges
}

// replace removes an edge and adds triangles.
func (m *Mesh) replace(e edge, triangles ...[3]int) {
	delete(m.apex, e)
	delete(m.apex, e.reversed())
	for _, t := range triangles {
		m.add(t)
	}
}

func (m *Mesh) add(t [3]int) {
	for i := range t {
		m.apex[edge{t[i], t[(i+1)%3]}] = t[(i+2)%3]
	}
}

// legalize flips edges until the triangles around them are Delaunay, by Lawson's
// method: the two angles that face an edge may sum to at most π.
func (m *Mesh) legalize(stack []edge) {
	for len(stack) > 0 {
		e := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		c, d, inner := m.flanks(e)
		if !inner {
			continue
		}
		a, b, p := e[0], e[1], m.points
		if AngleAt(p[c], p[a], p[b])+AngleAt(p[d], p[b], p[a]) > math.Pi+Parallel {
			m.replace(e, [3]int{a, d, c}, [3]int{d, b, c})
			stack = append(stack, edge{a, d}, edge{d, b}, edge{b, c}, edge{c, a})
		}
	}
}
