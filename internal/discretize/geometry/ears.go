package geometry

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"
)

// bridge joins the holes to the outer ring, which leaves one ring for ear clipping. A ring lists the vertices of a
// loop, and the first is the outer one. Each hole is joined by a cut there and back from its rightmost vertex. The
// holes are taken from right to left, so that a vertex of the ring is visible from each. It returns nil if none is.
func (m *Triangulation) bridge(rings [][]int) []int {
	ring, holes := rings[0], rings[1:]
	byX := func(i, j int) int { return cmp.Compare(m.Vertices[i].At.X, m.Vertices[j].At.X) }
	slices.SortFunc(holes, func(g, h []int) int { return byX(slices.MaxFunc(h, byX), slices.MaxFunc(g, byX)) })
	for n, hole := range holes {
		from := slices.Index(hole, slices.MaxFunc(hole, byX))
		to := m.nearestVisible(ring, holes[n:], from)
		if to < 0 {
			return nil
		}
		ring = slices.Concat(ring[:to+1], hole[from:], hole[:from+1], ring[to:])
	}
	return ring
}

// nearestVisible returns the position in the ring of the nearest vertex that is visible from vertex holes[0][from], or
// −1. The ring and all the holes may block the view.
func (m *Triangulation) nearestVisible(ring []int, holes [][]int, from int) int {
	hole := holes[0]
	start := m.Vertices[hole[from]].At
	best, shortest := -1, math.Inf(1)
	for i, v := range ring {
		end := m.Vertices[v].At
		if Distance(end, start) >= shortest || !m.inInteriorAngle(ring, i, start) || !m.inInteriorAngle(hole, from, end) {
			continue
		}
		blocks := func(r []int) bool { return m.blocks(r, hole[from], v) }
		if !blocks(ring) && !slices.ContainsFunc(holes, blocks) {
			best, shortest = i, Distance(end, start)
		}
	}
	return best
}

// inInteriorAngle reports whether p lies strictly within the interior angle at position i of a ring.
func (m *Triangulation) inInteriorAngle(ring []int, i int, p r2.Vec) bool {
	v := m.Vertices[ring[i]].At
	previous := m.Vertices[ring[(i+len(ring)-1)%len(ring)]].At
	next := m.Vertices[ring[(i+1)%len(ring)]].At
	bearing := func(q r2.Vec) float64 { // from the next vertex, between 0 and 2π
		return math.Mod(Angle(r2.Sub(next, v), r2.Sub(q, v))+2*math.Pi, 2*math.Pi)
	}
	return bearing(p) > Parallel && bearing(p) < bearing(previous)-Parallel
}

// blocks reports whether a side of the ring meets the cut between the vertices a and b, other than at those vertices.
func (m *Triangulation) blocks(ring []int, a, b int) bool {
	for i, c := range ring {
		d := ring[(i+1)%len(ring)]
		sharesAnEnd := c == a || c == b || d == a || d == b
		if !sharesAnEnd && segmentGap(m.Vertices[a].At, m.Vertices[b].At, m.Vertices[c].At, m.Vertices[d].At) < Coincident {
			return true
		}
	}
	return false
}

// clipEars triangulates a simple ring by cutting off one ear after another, and reports whether it could. It overwrites
// the ring.
func (m *Triangulation) clipEars(ring []int) bool {
	for i, misses := 0, 0; len(ring) > 2; i++ {
		i %= len(ring)
		t := [3]int{ring[(i+len(ring)-1)%len(ring)], ring[i], ring[(i+1)%len(ring)]}
		if m.isEar(t, ring) {
			m.set(len(m.Triangles), t)
			ring = slices.Delete(ring, i, i+1)
			misses = 0
			continue
		}
		misses++
		if misses > len(ring) {
			return false
		}
	}
	return ring != nil
}

// isEar reports whether a triangle turns left, and has no other vertex of the ring
// in it or on it.
func (m *Triangulation) isEar(t [3]int, ring []int) bool {
	a, b, c := m.Vertices[t[0]].At, m.Vertices[t[1]].At, m.Vertices[t[2]].At
	ab := collinear * Distance(b, a)
	bc := collinear * Distance(c, b)
	ca := collinear * Distance(a, c)
	intrudes := func(v int) bool {
		p := m.Vertices[v].At
		return LeftOf(c, a, p) >= -ca && LeftOf(a, b, p) >= -ab && LeftOf(b, c, p) >= -bc && !slices.Contains(t[:], v)
	}
	return LeftOf(a, b, c) > 4*ca && !slices.ContainsFunc(ring, intrudes)
}
