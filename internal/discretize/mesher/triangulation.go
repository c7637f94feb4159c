// Package mesher covers a shape of package geometry with well-shaped triangles of the
// sizes that package fem asks for, and fits them to any jumps of the coefficients.
//
// The pure Go Delaunay libraries triangulate points or polygons, and neither refine for
// quality nor follow a curved edge.
package mesher

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"

	geo "github.com/pestr/pestr/internal/discretize/geometry"
)

// none stands for a missing neighbour.
const none = -1

// Triangulation is a constrained Delaunay triangulation.
type Triangulation struct {
	Vertices  []Vertex
	Triangles []Triangle

	sharp   map[[2]int]bool // pairs of edges that meet at a sharp corner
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

// Triangle runs anticlockwise. Side i leads from vertex i to the next.
type Triangle struct {
	V    [3]int
	Arcs [3]*geo.Arc // of the sides that are on the outline, or follow a curved jump
	next [3]int      // the triangle across each side
}

// Outer reports whether side i is on the outline.
func (t *Triangle) Outer(i int) bool { return t.next[i] == none }

// New triangulates the outline of a shape, with no inner vertex.
func New(ctx context.Context, shape *geo.Shape) (*Triangulation, error) {
	const sharp = 1.1 // radians, a little over 60°: no vertex can improve so small an angle
	inf := math.Inf(1)
	coarse, err := shape.Triangulate(ctx, func(r2.Vec) float64 { return inf })
	if err != nil {
		return nil, err
	}
	m := &Triangulation{sharp: map[[2]int]bool{}}
	left := map[[2]int]int{} // the triangle on that side of each edge
	for n, v := range coarse.Triangles {
		patch := coarse.Patch(n)
		m.Triangles = append(m.Triangles, Triangle{V: v, Arcs: patch.Sides})
		for i, a := range v {
			for len(m.Vertices) <= a {
				m.Vertices = append(m.Vertices, Vertex{Size: inf, Tip: inf})
			}
			m.Vertices[a].At = patch.Vertices[i]
			left[[2]int{a, v[(i+1)%3]}] = n
		}
	}
	for n := range m.Triangles {
		t := &m.Triangles[n]
		for i, a := range t.V {
			b := t.V[(i+1)%3]
			var inner bool
			if t.next[i], inner = left[[2]int{b, a}]; !inner {
				t.next[i] = none
				m.Vertices[a].edges = append(m.Vertices[a].edges, t.Arcs[i].Edge)
				m.Vertices[b].edges = append(m.Vertices[b].edges, t.Arcs[i].Edge)
			}
		}
	}
	for _, c := range shape.Corners() {
		v := slices.IndexFunc(m.Vertices, func(v Vertex) bool { return v.At == c.Out.From })
		if v >= 0 && !slices.ContainsFunc(shape.Arcs, func(a *geo.Arc) bool { return !a.Straight() && a.Near(c.Out.From) }) {
			m.Vertices[v].layered = true
		}
		if c.Angle() < sharp {
			m.sharp[[2]int{c.In.Edge, c.Out.Edge}], m.sharp[[2]int{c.Out.Edge, c.In.Edge}] = true, true
		}
	}
	return m, nil
}

// Patch returns the geometry of triangle n.
func (m *Triangulation) Patch(n int) geo.Patch {
	return geo.Patch{Vertices: m.corners(n), Sides: m.Triangles[n].Arcs}
}

func (m *Triangulation) corners(n int) [3]r2.Vec {
	v := m.Triangles[n].V
	return [3]r2.Vec{m.Vertices[v[0]].At, m.Vertices[v[1]].At, m.Vertices[v[2]].At}
}

// Centre returns that of triangle n.
func (m *Triangulation) Centre(n int) r2.Vec {
	patch := m.Patch(n)
	x, _, _ := patch.Map(r2.Vec{X: 1. / 3, Y: 1. / 3})
	return x
}

// Area returns that of triangle n, with straight sides.
func (m *Triangulation) Area(n int) float64 {
	p := m.corners(n)
	return geo.LeftOf(p[0], p[1], p[2]) / 2
}

// Longest returns the length of the longest side of triangle n.
func (m *Triangulation) Longest(n int) float64 {
	p := m.corners(n)
	return max(geo.Distance(p[0], p[1]), geo.Distance(p[1], p[2]), geo.Distance(p[2], p[0]))
}

// A side is that of a triangle, seen from inside it.
type side struct {
	from, to int
	arc      *geo.Arc
	across   int
}

func (t *Triangle) side(i int) side {
	i %= 3
	return side{from: t.V[i], to: t.V[(i+1)%3], arc: t.Arcs[i], across: t.next[i]}
}

// facing returns the number of a side in the triangle across it.
func (m *Triangulation) facing(s side) int { return slices.Index(m.Triangles[s.across].V[:], s.to) }

// fan fills a cavity with triangles from a vertex to each side of its rim, in order,
// reusing the given triangles first. Each has the rim as side 0. If the rim is not
// closed, the first and the last spoke are left for the caller to join.
func (m *Triangulation) fan(vertex int, rim []side, reused ...int) []int {
	for len(reused) < len(rim) {
		reused = append(reused, len(m.Triangles))
		m.Triangles = append(m.Triangles, Triangle{})
	}
	for i, s := range rim {
		t := Triangle{V: [3]int{s.from, s.to, vertex}, Arcs: [3]*geo.Arc{s.arc}, next: [3]int{s.across, none, none}}
		if after := (i + 1) % len(rim); rim[after].from == s.to {
			t.next[1] = reused[after]
		}
		if before := (i + len(rim) - 1) % len(rim); rim[before].to == s.from {
			t.next[2] = reused[before]
		}
		m.Triangles[reused[i]] = t
		m.join(reused[i], 0, s)
	}
	m.changed = append(m.changed, reused...)
	return reused
}

// join makes side i of triangle n the given one.
func (m *Triangulation) join(n, i int, s side) {
	m.Triangles[n].next[i], m.Triangles[n].Arcs[i] = s.across, s.arc
	if s.across != none {
		m.Triangles[s.across].next[m.facing(s)] = n
	}
}

// add adds a vertex, with the mean size of some others.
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
	t := m.Triangles[n]
	return m.fan(m.add(at, t.V[:]...), []side{t.side(0), t.side(1), t.side(2)}, n)
}

// along returns the point that is a share of the way along a side.
func (m *Triangulation) along(s side, share float64) r2.Vec {
	if s.arc == nil {
		return geo.Between(m.Vertices[s.from].At, m.Vertices[s.to].At, share)
	}
	at, _ := s.arc.At(share)
	return at
}

// splitSide puts a vertex a share of the way along side i of triangle n. It returns the
// new triangles, or nil if the side is so curved that one would be turned over.
func (m *Triangulation) splitSide(n, i int, share float64) []int {
	t := m.Triangles[n]
	s, rim := t.side(i), []side{t.side(i + 1), t.side(i + 2)}
	at := m.along(s, share)
	if s.across != none {
		other, j := m.Triangles[s.across], m.facing(s)
		return m.fan(m.add(at, s.from, s.to), append(rim, other.side(j+1), other.side(j+2)), n, s.across)
	}
	for _, r := range rim {
		if geo.LeftOf(m.Vertices[r.from].At, m.Vertices[r.to].At, at) <= 0 {
			return nil
		}
	}
	vertex := m.add(at, s.from, s.to)
	m.Vertices[vertex].edges = []int{s.arc.Edge}
	halves := m.fan(vertex, rim, n)
	m.Triangles[halves[0]].Arcs[2], m.Triangles[halves[1]].Arcs[1] = s.arc.Part(share, 1), s.arc.Part(0, share)
	return halves
}

// legalize flips sides until the triangles of a fan are Delaunay, by Lawson's method.
func (m *Triangulation) legalize(stack []int) {
	for len(stack) > 0 {
		n := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		t := m.Triangles[n]
		s := t.side(0)
		if s.across == none || !m.encircles(s.across, m.Vertices[t.V[2]].At) {
			continue
		}
		other, j := m.Triangles[s.across], m.facing(s)
		p, far := m.corners(n), m.Vertices[other.V[(j+2)%3]].At
		if geo.LeftOf(p[0], far, p[2]) <= 0 || geo.LeftOf(far, p[1], p[2]) <= 0 {
			continue
		}
		flipped := m.fan(t.V[2], []side{other.side(j + 1), other.side(j + 2)}, n, s.across)
		m.join(flipped[0], 2, t.side(2))
		m.join(flipped[1], 1, t.side(1))
		stack = append(stack, flipped...)
	}
}

// encircles reports whether p is clearly inside the circle through triangle n.
func (m *Triangulation) encircles(n int, p r2.Vec) bool {
	const clearly = 1e-9 // so that the four corners of a square do not flip for ever
	centre, radius := m.circle(n)
	return geo.Distance(p, centre) < radius*(1-clearly)
}

// circle returns that through the vertices of triangle n.
func (m *Triangulation) circle(n int) (centre r2.Vec, radius float64) {
	p := m.corners(n)
	a, b := r2.Sub(p[1], p[0]), r2.Sub(p[2], p[0])
	offset := r2.Vec{X: b.Y*r2.Norm2(a) - a.Y*r2.Norm2(b), Y: a.X*r2.Norm2(b) - b.X*r2.Norm2(a)}
	offset = r2.Scale(0.5/r2.Cross(a, b), offset)
	return r2.Add(p[0], offset), geo.Length(offset)
}
