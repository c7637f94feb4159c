package geometry

import (
	"maps"
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"
)

// Triangulation is a constrained Delaunay triangulation of a Shape.
type Triangulation struct {
	Vertices  []Vertex
	Triangles [][3]int // the vertices of each, anticlockwise; side i leads from vertex i to the next

	left map[side]int  // the triangle to the left of each side
	arcs map[side]*Arc // the arc of each side that is on the outline, or follows a jump of the material

	sharp   map[[2]int]bool // pairs of edges of the outline that meet at a sharp corner
	changed []int           // the triangles that have been set since Refine last examined them
}

// Vertex is a point of a triangulation.
type Vertex struct {
	At r2.Vec

	// Size bounds the sides of the triangles near the vertex, and new neighbours inherit it. TipSize bounds only the
	// triangles that touch the vertex, as at a singular corner. Each is +Inf for no bound.
	Size, TipSize float64

	edges []int // the edges of the outline that the vertex lies on; nil inside the region

	layered bool // TipSize is met by the layers of Fit, and not by Refine
}

// A side leads from one vertex to another.
type side struct{ from, to int }

// reversed returns the side in the opposite direction, as the neighbouring triangle has it.
func (s side) reversed() side { return side{s.to, s.from} }

// none stands for a missing neighbour.
const none = -1

// clone copies the vertices, the triangles and their sides, but not what only Refine needs.
func (m *Triangulation) clone() *Triangulation {
	return &Triangulation{
		Vertices:  slices.Clone(m.Vertices),
		Triangles: slices.Clone(m.Triangles),
		left:      maps.Clone(m.left),
		arcs:      maps.Clone(m.arcs),
	}
}

// side returns side i of triangle n, for any i ≥ 0.
func (m *Triangulation) side(n, i int) side {
	return side{m.Triangles[n][i%3], m.Triangles[n][(i+1)%3]}
}

// across returns the triangle to the right of a side, or none if the side is on the outline.
func (m *Triangulation) across(s side) int {
	if n, inner := m.left[s.reversed()]; inner {
		return n
	}
	return none
}

// apex returns the third vertex of the triangle to the left of a side.
func (m *Triangulation) apex(s side) int {
	t := m.Triangles[m.left[s]]
	return t[0] + t[1] + t[2] - s.from - s.to
}

// Outer reports whether side i of triangle n is on the outline.
func (m *Triangulation) Outer(n, i int) bool { return m.across(m.side(n, i)) == none }

// Patch returns the geometry of triangle n.
func (m *Triangulation) Patch(n int) Patch {
	p := Patch{Vertices: m.corners(n)}
	for i := range p.Sides {
		p.Sides[i] = m.arcs[m.side(n, i)]
	}
	return p
}

// corners returns the positions of the vertices of triangle n.
func (m *Triangulation) corners(n int) [3]r2.Vec {
	t := m.Triangles[n]
	return [3]r2.Vec{m.Vertices[t[0]].At, m.Vertices[t[1]].At, m.Vertices[t[2]].At}
}

// Centre returns the point of triangle n whose barycentric coordinates are equal: the centroid, if it is straight.
func (m *Triangulation) Centre(n int) r2.Vec {
	patch := m.Patch(n)
	x, _, _ := patch.Map(r2.Vec{X: 1. / 3, Y: 1. / 3})
	return x
}

// Area returns the area of triangle n, with straight sides.
func (m *Triangulation) Area(n int) float64 {
	p := m.corners(n)
	return LeftOf(p[0], p[1], p[2]) / 2
}

// length returns the distance between the ends of a side.
func (m *Triangulation) length(s side) float64 {
	return Distance(m.Vertices[s.from].At, m.Vertices[s.to].At)
}

// Longest returns the length of the longest side of triangle n.
func (m *Triangulation) Longest(n int) float64 {
	return max(m.length(m.side(n, 0)), m.length(m.side(n, 1)), m.length(m.side(n, 2)))
}

// circumcircle returns the circle through the vertices of triangle n.
func (m *Triangulation) circumcircle(n int) (centre r2.Vec, radius float64) {
	p := m.corners(n)
	a, b := r2.Sub(p[1], p[0]), r2.Sub(p[2], p[0])
	offset := r2.Vec{X: b.Y*r2.Norm2(a) - a.Y*r2.Norm2(b), Y: a.X*r2.Norm2(b) - b.X*r2.Norm2(a)}
	offset = r2.Scale(0.5/r2.Cross(a, b), offset)
	return r2.Add(p[0], offset), Length(offset)
}

// along returns the point that is a share of the way along a side, following its arc if it has one.
func (m *Triangulation) along(s side, share float64) r2.Vec {
	if arc := m.arcs[s]; arc != nil {
		at, _ := arc.At(share)
		return at
	}
	return Between(m.Vertices[s.from].At, m.Vertices[s.to].At, share)
}

// set replaces triangle n, or appends a triangle if n is len(m.Triangles).
func (m *Triangulation) set(n int, t [3]int) {
	if n == len(m.Triangles) {
		m.Triangles = append(m.Triangles, t)
	}
	m.Triangles[n], m.changed = t, append(m.changed, n)
	for i := range t {
		m.left[m.side(n, i)] = n
	}
}

// remove forgets a side, whose triangles are about to be replaced.
func (m *Triangulation) remove(s side) {
	delete(m.left, s)
	delete(m.left, s.reversed())
	delete(m.arcs, s)
}

// fan fills a cavity with a triangle from each side of its rim to a vertex, and returns the numbers of those triangles.
// They reuse the numbers of the replaced triangles first. Side 0 of each is on the rim.
func (m *Triangulation) fan(vertex int, rim []side, replaced ...int) []int {
	for i, s := range rim {
		if i == len(replaced) {
			replaced = append(replaced, len(m.Triangles))
		}
		m.set(replaced[i], [3]int{s.from, s.to, vertex})
	}
	return replaced
}

// addVertex appends a vertex and returns its number. Its Size is the harmonic mean of the Sizes of the listed vertices.
func (m *Triangulation) addVertex(at r2.Vec, among ...int) int {
	density := 0.0
	for _, v := range among {
		density += 1 / m.Vertices[v].Size / float64(len(among))
	}
	m.Vertices = append(m.Vertices, Vertex{At: at, Size: 1 / density, TipSize: math.Inf(1)})
	return len(m.Vertices) - 1
}

// splitTriangle puts a vertex inside triangle n, and returns the new triangles.
func (m *Triangulation) splitTriangle(n int, at r2.Vec) []int {
	return m.fan(m.addVertex(at, m.Triangles[n][:]...), []side{m.side(n, 0), m.side(n, 1), m.side(n, 2)}, n)
}

// otherSides returns the other two sides of the triangle to the left of a side.
func (m *Triangulation) otherSides(s side) []side {
	apex := m.apex(s)
	return []side{{s.to, apex}, {apex, s.from}}
}

// splitSide puts a vertex a share of the way along a side. It returns the new triangles, two for the left of the side
// and then any two for its right. It returns nil if a side on the outline is so curved that a triangle would be
// inverted.
func (m *Triangulation) splitSide(s side, share float64) []int {
	n, across, arc := m.left[s], m.across(s), m.arcs[s]
	at, rim := m.along(s, share), m.otherSides(s)
	if across != none {
		rim = append(rim, m.otherSides(s.reversed())...)
		m.remove(s)
		return m.fan(m.addVertex(at, s.from, s.to), rim, n, across)
	}

	// The side is on the outline, so the new vertex is on its arc, which is split too.
	for _, r := range rim {
		if LeftOf(m.Vertices[r.from].At, m.Vertices[r.to].At, at) <= 0 {
			return nil
		}
	}
	vertex := m.addVertex(at, s.from, s.to)
	m.Vertices[vertex].edges = []int{arc.Edge}
	m.remove(s)
	m.arcs[side{s.from, vertex}], m.arcs[side{vertex, s.to}] = arc.Part(0, share), arc.Part(share, 1)
	return m.fan(vertex, rim, n)
}

// legalizeFan restores the Delaunay property after a vertex is added, given the fan of triangles around that vertex.
func (m *Triangulation) legalizeFan(fan []int) {
	rim := make([]side, len(fan))
	for i, n := range fan {
		rim[i] = m.side(n, 0)
	}
	m.legalize(rim)
}

// legalize flips sides until the triangles around them are Delaunay, by Lawson's
// method: the two angles that face a side may sum to at most π.
func (m *Triangulation) legalize(stack []side) {
	for len(stack) > 0 {
		s := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		n, exists := m.left[s]
		across := m.across(s)
		if !exists || across == none {
			continue
		}
		near, far := m.apex(s), m.apex(s.reversed())
		from, to := m.Vertices[s.from].At, m.Vertices[s.to].At
		// The margin keeps the four corners of a square from flipping for ever.
		if AngleAt(m.Vertices[near].At, from, to)+AngleAt(m.Vertices[far].At, to, from) > math.Pi+Parallel {
			own, other := m.otherSides(s), m.otherSides(s.reversed())
			m.remove(s)
			m.fan(near, other, n, across)
			stack = append(append(stack, other...), own...)
		}
	}
}
