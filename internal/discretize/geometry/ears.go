package geometry

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"
)

// bridge joins each hole to the outer ring by a cut there and back, which leaves
// one ring. It takes the holes from right to left, so that each can see the ring.
// It returns nil if one cannot.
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

// nearestVisible returns the position in the ring of the shortest cut from a
// position in the first of the holes, or −1.
func (m *Triangulation) nearestVisible(ring []int, holes [][]int, from int) int {
	hole := holes[0]
	start := m.Vertices[hole[from]].At
	best, shortest := -1, math.Inf(1)
	for i, v := range ring {
		end := m.Vertices[v].At
		if Distance(end, start) >= shortest || !m.opens(ring, i, start) || !m.opens(hole, from, end) {
			continue
		}
		blocks := func(r []int) bool { return m.blocks(r, hole[from], v) }
		if !blocks(ring) && !slices.ContainsFunc(holes, blocks) {
			best, shortest = i, Distance(end, start)
		}
	}
	return best
}

// opens reports whether p lies within the interior angle at position i of a ring.
func (m *Triangulation) opens(ring []int, i int, p r2.Vec) bool {
	v := m.Vertices[ring[i]].At
	previous := m.Vertices[ring[(i+len(ring)-1)%len(ring)]].At
	next := m.Vertices[ring[(i+1)%len(ring)]].At
	bearing := func(q r2.Vec) float64 { // from the next vertex, between 0 and 2π
		return math.Mod(Angle(r2.Sub(next, v), r2.Sub(q, v))+2*math.Pi, 2*math.Pi)
	}
	return bearing(p) > Parallel && bearing(p) < bearing(previous)-Parallel
}

// blocks reports whether an edge of the ring meets the cut between two vertices.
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

// clipEars triangulates a simple ring, and reports whether it could.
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
