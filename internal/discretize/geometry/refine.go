package geometry

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
)

// MaxTriangles is the most triangles that Refine may make.
const MaxTriangles = 200_000

// Shortest is the length below which no side is split. The coordinates of its ends still give that length to five
// digits.
const Shortest = 1e-10

// ErrTooFine is the error for a triangulation past MaxTriangles.
var ErrTooFine = fault.New(fault.ErrTooLarge,
	"the region needs over %d triangles; widen its thinnest parts, raise Tolerance, or ask for fewer modes", MaxTriangles)

// Refine adds vertices until every triangle is well shaped, and is no larger than its vertices allow, nor than size at
// its centre. It is Ruppert's algorithm: a bad triangle gets a vertex at its circumcentre, unless that point would
// encroach on a side of the outline, which is then split instead.
func (m *Triangulation) Refine(ctx context.Context, size func(r2.Vec) float64) error {
	m.changed = indices.Range(len(m.Triangles))
	for len(m.changed) > 0 {
		pending := slices.Compact(slices.Sorted(slices.Values(m.changed)))
		m.changed = nil
		for _, n := range pending {
			if len(m.Triangles) > MaxTriangles {
				return ErrTooFine
			}
			m.improve(n, size)
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}

// improve makes one step of Refine on triangle n. It halves a side on the outline if the opposite vertex encroaches on
// that side or its curve folds the triangle. Otherwise it inserts the circumcentre, if the triangle is skinny or too
// large.
func (m *Triangulation) improve(n int, size func(r2.Vec) float64) {
	t, patch := m.Triangles[n], m.Patch(n)
	for i, arc := range patch.Sides {
		if arc == nil {
			continue
		}
		apex := t[(i+2)%3]
		encroached := m.encroaches(m.Vertices[apex].At, m.side(n, i)) &&
			!m.inWedge(apex, t[i]) && !m.inWedge(apex, t[(i+1)%3])
		if (encroached || !arc.Straight() && patch.Folds()) && m.halve(m.side(n, i)) {
			return
		}
	}
	if m.Longest(n) > Shortest && (m.skinny(n) || m.Longest(n) > m.maxSide(n, size)) {
		m.insertCircumcentre(n)
	}
}

// maxSide returns the longest side that triangle n may have: the least of the harmonic mean of its vertices' Sizes, the
// TipSize of any vertex that is not layered, and size at its centre.
func (m *Triangulation) maxSide(n int, size func(r2.Vec) float64) float64 {
	density, tip := 0.0, math.Inf(1)
	for _, v := range m.Triangles[n] {
		density += 1 / m.Vertices[v].Size / 3
		if !m.Vertices[v].layered {
			tip = min(tip, m.Vertices[v].TipSize)
		}
	}
	return min(1/density, tip, size(m.Centre(n)))
}

// skinny reports whether triangle n has a small angle that a new vertex could mend.
func (m *Triangulation) skinny(n int) bool {
	const worst = 1.46 // the circumradius over the shortest side, for an angle of 20°; Ruppert's bound is √2
	_, radius := m.circumcircle(n)
	t, p := m.Triangles[n], m.corners(n)
	for i := range t {
		length := Distance(p[i], p[(i+1)%3])
		if radius > worst*length && length > Shortest && !m.inWedge(t[i], t[(i+1)%3]) {
			return true
		}
	}
	return false
}

// inWedge reports whether two vertices lie on the two different edges of a sharp corner. Refining between such vertices
// would never end.
func (m *Triangulation) inWedge(a, b int) bool {
	for _, e := range m.Vertices[a].edges {
		for _, f := range m.Vertices[b].edges {
			if m.sharp[[2]int{e, f}] &&
				!slices.Contains(m.Vertices[a].edges, f) && !slices.Contains(m.Vertices[b].edges, e) {
				return true
			}
		}
	}
	return false
}

// encroaches reports whether p is so near a side that the side subtends more than 120° there.
func (m *Triangulation) encroaches(p r2.Vec, s side) bool {
	const cosine = -0.5 // of 120°, which adds fewer vertices than Ruppert's 90°
	a, b := r2.Sub(m.Vertices[s.from].At, p), r2.Sub(m.Vertices[s.to].At, p)
	return r2.Dot(a, b) < cosine*Length(a)*Length(b)
}

// halve splits a side of the outline, and reports whether it could.
func (m *Triangulation) halve(s side) bool {
	if m.arcs[s].Chord() < Shortest {
		return false
	}
	halves := m.splitSide(s, 0.5)
	m.legalizeFan(halves)
	return halves != nil
}

// encircles reports whether p is clearly inside the circumcircle of triangle n.
func (m *Triangulation) encircles(n int, p r2.Vec) bool {
	const clearly = 1e-9 // of the radius, so that rounding does not decide
	centre, radius := m.circumcircle(n)
	return Distance(p, centre) < radius*(1-clearly)
}

// insertCircumcentre puts a vertex at the circumcentre of triangle n. If that point is beyond a side of the outline, or
// encroaches on one, it halves the side instead and queues the triangle again.
func (m *Triangulation) insertCircumcentre(n int) {
	centre, _ := m.circumcircle(n)

	// Collect the triangles whose circumcircles contain the point, as in the Bowyer–Watson algorithm.
	cavity := []int{n}
	for next := 0; next < len(cavity); next++ {
		for i := range 3 {
			s := m.side(cavity[next], i)
			if across := m.across(s); across != none {
				if !slices.Contains(cavity, across) && m.encircles(across, centre) {
					cavity = append(cavity, across)
				}
				continue
			}
			beyond := LeftOf(m.Vertices[s.from].At, m.Vertices[s.to].At, centre) <= 0
			if beyond || m.encroaches(centre, s) {
				if m.halve(s) {
					m.changed = append(m.changed, n)
				}
				return
			}
		}
	}

	// One of them contains the point. Split that triangle, and let flips do the rest.
	for _, host := range cavity {
		if fan := m.insertIn(host, centre); fan != nil {
			m.legalizeFan(fan)
			return
		}
	}
}

// insertIn puts a vertex at a point in triangle n, or on the side that the point nearly touches. It returns the new
// triangles, or nil if triangle n does not contain the point.
func (m *Triangulation) insertIn(n int, at r2.Vec) []int {
	const onSide = 1e-4 // the barycentric coordinate within which a point is on a side
	p := m.corners(n)
	var shares [3]float64 // the point's barycentric coordinate for the vertex opposite each side
	for i := range p {
		shares[i] = LeftOf(p[i], p[(i+1)%3], at) / (2 * m.Area(n))
	}
	switch i := floats.MinIdx(shares[:]); {
	case shares[i] < -onSide:
		return nil
	case shares[i] < onSide:
		return m.splitSide(m.side(n, i), shares[(i+2)%3]/(1-shares[i]))
	}
	return m.splitTriangle(n, at)
}

// Shrink asks the next Refine for sides of at most size at the vertices of triangle n.
func (m *Triangulation) Shrink(n int, size float64) {
	for _, v := range m.Triangles[n] {
		m.Vertices[v].Size = min(m.Vertices[v].Size, size)
	}
}

// CapSizes lowers the Size of each vertex to a little over the longest side of its triangles. Call it before lowering
// some Sizes: a triangle obeys the harmonic mean of three, in which a Size of +Inf would dilute the others.
func (m *Triangulation) CapSizes() {
	const leeway = 1.5 // a factor that keeps the present triangles allowed
	longest := make([]float64, len(m.Vertices))
	for n, t := range m.Triangles {
		for _, v := range t {
			longest[v] = max(longest[v], leeway*m.Longest(n))
		}
	}
	for v := range m.Vertices {
		m.Vertices[v].Size = min(m.Vertices[v].Size, longest[v])
	}
}
