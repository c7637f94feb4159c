package geometry

import (
	"math"
	"slices"
)

// Toward a singular corner the triangles must shrink by orders of magnitude. Well-shaped triangles would take dozens
// for each factor of five, but elements of a high order do as well with one thin layer. So after Refine, a corner
// between straight edges is cut into layers whose sizes fall geometrically, as in hp finite elements.

// cutLayers cuts the triangles at each layered vertex into layers, until their sides are within its TipSize. The ratio
// of successive layers is at most ½, and otherwise at least minRatio.
func (f *Fitted) cutLayers(minRatio float64) {
	around := f.trianglesByVertex()
	for v, triangles := range around {
		if !f.Vertices[v].layered {
			continue
		}
		at, longest := f.findAround(v, triangles), 0.0
		for _, n := range at {
			longest = max(longest, f.Longest(n))
		}
		shrinkage := f.Vertices[v].TipSize / longest
		layers := math.Ceil(math.Log(shrinkage) / math.Log(minRatio))
		for range int(max(layers, 0)) {
			at = f.cutSpokes(v, at, min(math.Pow(shrinkage, 1/layers), 0.5))
		}
	}
}

// trianglesByVertex lists the triangles at each vertex.
func (m *Triangulation) trianglesByVertex() [][]int {
	around := make([][]int, len(m.Vertices))
	for n, t := range m.Triangles {
		for _, v := range t {
			around[v] = append(around[v], n)
		}
	}
	return around
}

// findAround returns the triangles at vertex v, by a breadth-first search from some triangles near it.
func (m *Triangulation) findAround(v int, near []int) (at []int) {
	touches := func(n int) bool { return slices.Contains(m.Triangles[n][:], v) }
	for queue := slices.Clone(near); len(queue) > 0; queue = queue[1:] {
		n := queue[0]
		if n == none || slices.Contains(at, n) || at != nil && !touches(n) {
			continue
		}
		if touches(n) {
			at = append(at, n)
		}
		for i := range 3 {
			queue = append(queue, m.across(m.side(n, i)))
		}
	}
	return at
}

// cutSpokes adds one layer at vertex v, whose triangles are listed in at. It splits each side that ends at v, at the
// given share of its length from v, and returns the triangles that are then at v.
func (f *Fitted) cutSpokes(v int, at []int, share float64) []int {
	old := len(f.Vertices) // a side from v to a newer vertex has been split already
	for k := 0; k < len(at); k++ {
		t := f.Triangles[at[k]]
		i := slices.Index(t[:], v)
		var parts []int
		switch {
		case t[(i+1)%3] < old:
			parts = f.split(at[k], i, share)
		case t[(i+2)%3] < old:
			parts = f.split(at[k], (i+2)%3, 1-share)
		}
		if parts != nil { // the triangles have changed, so start again
			at, k = f.findAround(v, parts), -1
		}
	}
	return at
}

// split calls splitSide on side i of triangle n, and keeps Parents and OnJump up to date.
func (f *Fitted) split(n, i int, share float64) []int {
	parents := []int{f.Parents[n], f.Parents[n]}
	if across := f.across(f.side(n, i)); across != none {
		parents = append(parents, f.Parents[across], f.Parents[across])
	}
	parts := f.splitSide(f.side(n, i), share)
	f.Parents = append(f.Parents, make([]int, len(f.Triangles)-len(f.Parents))...)
	f.OnJump = append(f.OnJump, make([]bool, len(f.Vertices)-len(f.OnJump))...)
	for j, part := range parts {
		f.Parents[part] = parents[j]
	}
	return parts
}
