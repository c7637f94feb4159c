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
	Triangles [][3]int // anticlockwise; side i leads from vertex i to the next

	left map[side]int  // the triangle to the left of each side
	arcs map[side]*Arc // the sides that are on the outline, or follow a curved jump

	sharp   map[[2]int]bool // pairs of edges of the outline that meet at a sharp corner
	changed []int           // triangles since Refine last looked
}

// Vertex is a point of a triangulation.
type Vertex struct {
	At r2.Vec

	// Size bounds the sides of the triangles nearby, and passes to new neighbours. Tip
	// bounds only those at the vertex, as at a singular corner.
	Size, Tip float64

	edges []int // of the outline, that it lies on

	layered bool // it gets to its Tip by layers, and not by Refine
}

// A side leads from one vertex to another.
type side struct{ from, to int }

func (s side) reversed() side { return side{s.to, s.from} }

// none stands for a missing neighbour.
const none = -1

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

func (m *Triangulation) corners(n int) [3]r2.Vec {
	t := m.Triangles[n]
	return [3]r2.Vec{m.Vertices[t[0]].At, m.Vertices[t[1]].At, m.Vertices[t[2]].At}
}

// Centre returns the centroid of triangle n.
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

func (m *Triangulation) length(s side) float64 {
	return Distance(m.Vertices[s.from].At, m.Vertices[s.to].At)
}

// Longest returns the length of the longest side of triangle n.
func (m *Triangulation) Longest(n int) float64 {
	return max(m.length(m.side(n, 0)), m.length(m.side(n, 1)), m.length(m.side(n, 2)))
}

// circle returns the circumcircle of triangle n.
func (m *Triangulation) circle(n int) (centre r2.Vec, radius float64) {
	p := m.corners(n)
	a, b := r2.Sub(p[1], p[0]), r2.Sub(p[2], p[0])
	offset := r2.Vec{X: b.Y*r2.Norm2(a) - a.Y*r2.Norm2(b), Y: a.X*r2.Norm2(b) - b.X*r2.Norm2(a)}
	offset = r2.Scale(0.5/r2.Cross(a, b), offset)
	return r2.Add(p[0], offset), Length(offset)
}

// along returns the point that is a share of the way along a side.
func (m *Triangulation) along(s side, share float64) r2.Vec {
	if arc := m.arcs[s]; arc != nil {
		at, _ := arc.At(share)
		return at
	}
	return Between(m.Vertices[s.from].At, m.Vertices[s.to].At, share)
}

// set replaces triangle n, or adds one if n is their number.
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

// fan fills a cavity with a triangle from each side of its rim to a vertex, and returns them.
// They take the numbers of the triangles that they replace, and then new ones.
func (m *Triangulation) fan(vertex int, rim []side, replaced ...int) []int {
	for i, s := range rim {
		if i == len(replaced) {
			replaced = append(replaced, len(m.Triangles))
		}
		m.set(replaced[i], [3]int{s.from, s.to, vertex})
	}
	return replaced
}

// add adds a vertex, whose size is the harmonic mean of those of some others.
func (m *Triangulation) add(at r2.Vec, among ...int) int {
	density := 0.0
	for _, v := range among {
		density += 1 / m.Vertices[v].Size / float64(len(among))
	}
	m.Vertices = append(m.Vertices, Vertex{At: at, Size: 1 / density, Tip: math.Inf(1)})
	return len(m.Vertices) - 1
}

// splitTriangle puts a vertex inside triangle n, and returns the new triangles.
func (m *Triangulation) splitTriangle(n int, at r2.Vec) []int {
	return m.fan(m.add(at, m.Triangles[n][:]...), []side{m.side(n, 0), m.side(n, 1), m.side(n, 2)}, n)
}

// flanks returns the other two sides of the triangle to the left of a side.
func (m *Triangulation) flanks(s side) []side {
	apex := m.apex(s)
	return []side{{s.to, apex}, {apex, s.from}}
}

// splitSide puts a vertex a share of the way along a side. It returns the new triangles,
// or nil if the side is so curved that one would be turned over.
func (m *Triangulation) splitSide(s side, share float64) []int {
	n, across, arc := m.left[s], m.across(s), m.arcs[s]
	at, rim := m.along(s, share), m.flanks(s)
	if across != none {
		rim = append(rim, m.flanks(s.reversed())...)
		m.remove(s)
		return m.fan(m.add(at, s.from, s.to), rim, n, across)
	}
	for _, r := range rim {
		if LeftOf(m.Vertices[r.from].At, m.Vertices[r.to].At, at) <= 0 {
			return nil
		}
	}
	vertex := m.add(at, s.from, s.to)
	m.Vertices[vertex].edges = []int{arc.Edge}
	m.remove(s)
	m.arcs[side{s.from, vertex}], m.arcs[side{vertex, s.to}] = arc.Part(0, share), arc.Part(share, 1)
	return m.fan(vertex, rim, n)
}

// legalizeFan makes the triangles around a new vertex Delaunay.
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
			own, other := m.flanks(s), m.flanks(s.reversed())
			m.remove(s)
			m.fan(near, other, n, across)
			stack = append(append(stack, other...), own...)
		}
	}
}
