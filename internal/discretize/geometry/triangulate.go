package geometry

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/fault"
)

// maxPoints bounds the vertices that Triangulate makes. There are about twice as many triangles.
const maxPoints = 20000

// errTooManyCells is the error for a triangulation past maxPoints.
var errTooManyCells = fault.New(fault.ErrTooLarge,
	"the region needs over %d quadrature cells; widen its thinnest parts, or simplify it", 2*maxPoints)

// Triangulate covers the shape with triangles whose sides near x are about size(x) long. If size is nil, it adds no
// inner vertex. The result will do for a quadrature; finite elements go on with Refine.
func (s *Shape) Triangulate(ctx context.Context, size func(r2.Vec) float64) (*Triangulation, error) {
	if size == nil {
		size = func(r2.Vec) float64 { return math.Inf(1) }
	}
	m := &Triangulation{left: map[side]int{}, arcs: map[side]*Arc{}}

	// Cut the outline into sides, and clip ears from the polygon that they form.
	var rings [][]int
	for _, loop := range s.Loops {
		var arcs []*Arc
		for _, a := range loop {
			arcs = s.subdivide(arcs, a, size)
		}
		if len(m.Vertices)+len(arcs) > maxPoints/2 {
			return nil, errTooManyCells
		}
		rings = append(rings, m.addRing(arcs))
	}
	if !m.clipEars(m.bridge(rings)) {
		return nil, invalid("the region is too thin in places to integrate over; widen or remove its narrowest parts")
	}

	// Flip sides until the triangles are Delaunay, and then halve the sides that are too long.
	m.markCorners(s)
	m.legalize(m.sides())
	for split := true; split; split = m.splitLongSides(size) {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if len(m.Vertices) > maxPoints {
			return nil, errTooManyCells
		}
	}
	m.sortTriangles()
	return m, nil
}

// subdivide halves an arc until its parts are short enough for size, and bulge little compared with their distance from
// other edges. It appends the parts to arcs.
func (s *Shape) subdivide(arcs []*Arc, a *Arc, size func(r2.Vec) float64) []*Arc {
	const (
		longest   = 1.2 // the longest chord, as a multiple of size
		clearance = 6   // the least distance from another edge, in sags, so that the triangle on the arc does not fold
	)
	mid, _ := a.At(0.5)
	tooNear := func(b *Arc) bool {
		return b.Edge != a.Edge && segmentDistance(mid, b.From, b.To) < clearance*a.sag-b.sag
	}
	crowded := a.sag > flatSag && slices.ContainsFunc(s.Arcs, tooNear)
	short := a.Chord() <= longest*min(size(a.From), size(mid), size(a.To))
	if len(arcs) > maxPoints || short && !crowded {
		return append(arcs, a)
	}
	arcs = s.subdivide(arcs, a.Part(0, 0.5), size)
	return s.subdivide(arcs, a.Part(0.5, 1), size)
}

// addRing adds a vertex at the start of each arc of a closed loop, records the arcs as sides, and returns the vertices.
func (m *Triangulation) addRing(arcs []*Arc) (ring []int) {
	first, inf := len(m.Vertices), math.Inf(1)
	for i, a := range arcs {
		ring = append(ring, first+i)
		previous := arcs[(i+len(arcs)-1)%len(arcs)]
		edges := []int{previous.Edge, a.Edge}
		m.Vertices = append(m.Vertices, Vertex{At: a.From, Size: inf, TipSize: inf, edges: edges})
		m.arcs[side{first + i, first + (i+1)%len(arcs)}] = a
	}
	return ring
}

// markCorners records the pairs of edges that meet at a sharp corner, and marks as layered each corner with no curved
// arc near it.
func (m *Triangulation) markCorners(s *Shape) {
	const sharp = 1.1 // radians, a little over 60°: no vertex can improve so small an angle
	m.sharp = map[[2]int]bool{}
	for _, c := range s.Corners() {
		v := slices.IndexFunc(m.Vertices, func(v Vertex) bool { return v.At == c.Out.From })
		if v >= 0 && !slices.ContainsFunc(s.Arcs, func(a *Arc) bool { return !a.Straight() && a.Near(c.Out.From) }) {
			m.Vertices[v].layered = true
		}
		if c.Angle() < sharp {
			m.sharp[[2]int{c.In.Edge, c.Out.Edge}], m.sharp[[2]int{c.Out.Edge, c.In.Edge}] = true, true
		}
	}
}

// splitLongSides halves the inner sides that are too long for size, longest first, and reports whether there were any.
func (m *Triangulation) splitLongSides(size func(r2.Vec) float64) (split bool) {
	const longest = 1.45 // a multiple of size, about √2, so that the halves are as far below size as the whole is above
	sides := m.sides()
	slices.SortStableFunc(sides, func(s, t side) int { return cmp.Compare(m.length(t), m.length(s)) })
	for _, s := range sides {
		if m.across(s) != none && m.length(s) > longest*size(m.along(s, 0.5)) {
			m.legalizeFan(m.splitSide(s, 0.5))
			split = true
		}
	}
	return split
}

// sides lists each inner side once, in a fixed order.
func (m *Triangulation) sides() (sides []side) {
	for s := range m.left {
		if s.from < s.to && m.across(s) != none {
			sides = append(sides, s)
		}
	}
	slices.SortFunc(sides, func(s, t side) int { return cmp.Or(s.from-t.from, s.to-t.to) })
	return sides
}

// sortTriangles starts each triangle at its lowest vertex and sorts the triangles, so that their order does not depend
// on the flips that made them.
func (m *Triangulation) sortTriangles() {
	for n, t := range m.Triangles {
		i := slices.Index(t[:], slices.Min(t[:]))
		m.Triangles[n] = [3]int{t[i], t[(i+1)%3], t[(i+2)%3]}
	}
	slices.SortFunc(m.Triangles, func(p, q [3]int) int { return slices.Compare(p[:], q[:]) })
	for n, t := range m.Triangles {
		m.set(n, t)
	}
}
