package fem

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr/internal/base/indices"
)

// A locator finds the cell nearest to a point, in a bounding volume hierarchy: a binary tree of boxes.
type locator struct {
	mesh  *Mesh
	cells []int    // ordered so that the cells of each branch are contiguous
	tree  []branch // in depth-first order, the root first
}

// A branch is a node of the tree, with the box around cells[lo:hi]. Unless it is a leaf, its first child follows it.
type branch struct {
	box    r3.Box
	lo, hi int
	second int // the index of its second child, or 0 for a leaf
}

// newLocator builds the tree of a mesh. The box of a curved cell is widened by the sag of its sides.
func newLocator(m *Mesh) *locator {
	l := &locator{mesh: m, cells: indices.Range(len(m.Cells))}
	boxes := make([]r3.Box, len(m.Cells))
	for c, cell := range m.Cells {
		sag := 0.0
		if patch := m.patch(c); patch != nil {
			sag = patch.Sag()
		}
		margin := r3.Vec{X: sag, Y: sag}
		boxes[c] = r3.Box{Min: m.Nodes[cell[0]], Max: m.Nodes[cell[0]]}
		for _, v := range cell {
			boxes[c] = join(boxes[c], r3.Box{Min: r3.Sub(m.Nodes[v], margin), Max: r3.Add(m.Nodes[v], margin)})
		}
	}
	l.build(boxes, 0, len(l.cells))
	return l
}

// Bounds returns the bounding box of the nodes.
func (m *Mesh) Bounds() r3.Box {
	box := r3.Box{Min: m.Nodes[0], Max: m.Nodes[0]}
	for _, node := range m.Nodes {
		box = join(box, r3.Box{Min: node, Max: node})
	}
	return box
}

// join returns the smallest box that contains a and b. r3.Box.Union will not do, since it treats a flat box as empty.
func join(a, b r3.Box) r3.Box {
	return r3.Box{
		Min: r3.Vec{X: min(a.Min.X, b.Min.X), Y: min(a.Min.Y, b.Min.Y), Z: min(a.Min.Z, b.Min.Z)},
		Max: r3.Vec{X: max(a.Max.X, b.Max.X), Y: max(a.Max.Y, b.Max.Y), Z: max(a.Max.Z, b.Max.Z)},
	}
}

// build appends the subtree of cells[lo:hi], given the box of each cell. It splits the cells at their median along the
// longest side of their box.
func (l *locator) build(boxes []r3.Box, lo, hi int) {
	const leaf = 4 // the most cells in a leaf
	n, b := len(l.tree), branch{box: boxes[l.cells[lo]], lo: lo, hi: hi}
	for _, c := range l.cells[lo:hi] {
		b.box = join(b.box, boxes[c])
	}
	l.tree = append(l.tree, b)
	if hi-lo <= leaf {
		return
	}
	size, axis := b.box.Size(), r3.Vec{X: 1}
	switch {
	case size.Z > max(size.X, size.Y):
		axis = r3.Vec{Z: 1}
	case size.Y > size.X:
		axis = r3.Vec{Y: 1}
	}
	slices.SortFunc(l.cells[lo:hi], func(c, d int) int {
		return cmp.Or(cmp.Compare(r3.Dot(boxes[c].Min, axis), r3.Dot(boxes[d].Min, axis)), c-d)
	})
	l.build(boxes, lo, (lo+hi)/2)
	l.tree[n].second = len(l.tree)
	l.build(boxes, (lo+hi)/2, hi)
}

// A hit is the point of a mesh that is nearest to a query point.
type hit struct {
	cell   int     // −1 if there is none within reach
	point  point   // the barycentric coordinates in that cell
	square float64 // the squared distance from the query point
}

// nearest returns the point of the mesh that is nearest to x, if one is within the distance reach.
func (l *locator) nearest(x r3.Vec, reach float64) hit {
	best := hit{cell: -1, square: reach * reach}
	l.search(0, x, &best)
	return best
}

// search updates best with any nearer point in the subtree of branch n. It visits the nearer child first, and skips a
// box that is farther than best.
func (l *locator) search(n int, x r3.Vec, best *hit) {
	const on = 1e-30 // a squared distance so small that x is in the cell, and the search can stop
	b := &l.tree[n]
	if b.second == 0 {
		for _, c := range l.cells[b.lo:b.hi] {
			if h := l.mesh.closest(c, x); h.square <= best.square && (best.cell < 0 || best.square > on) {
				*best = h
			}
		}
		return
	}
	children := [2]int{n + 1, b.second}
	gaps := [2]float64{gap(l.tree[n+1].box, x), gap(l.tree[b.second].box, x)}
	first := floats.MinIdx(gaps[:])
	for _, i := range [2]int{first, 1 - first} {
		if gaps[i] <= best.square && (best.cell < 0 || best.square > on) {
			l.search(children[i], x, best)
		}
	}
}

// gap returns the squared distance from a box to x.
func gap(b r3.Box, x r3.Vec) float64 {
	outside := func(lo, v, hi float64) float64 {
		switch {
		case v < lo:
			return lo - v
		case v <= hi:
			return 0
		}
		return v - hi
	}
	return r3.Norm2(r3.Vec{X: outside(b.Min.X, x.X, b.Max.X), Y: outside(b.Min.Y, x.Y, b.Max.Y),
		Z: outside(b.Min.Z, x.Z, b.Max.Z)})
}

// closest returns the point of a cell that is nearest to x. On a curved cell it is exact if x is inside, and otherwise
// approximate.
func (m *Mesh) closest(cell int, x r3.Vec) hit {
	const (
		newtonSteps = 12    // the most iterations
		settled     = 1e-30 // the squared distance at which the iteration has converged
	)
	h := m.closestOn(m.Cells[cell], x)
	h.cell = cell
	if m.patch(cell) == nil {
		return h
	}

	// Invert the curved map by Newton's method, staying within the cell. Stop if x is too far for the curve to matter.
	for step := 0; ; step++ {
		f := m.at(cell, h.point)
		miss := r3.Sub(x, f.x)
		h.square = r3.Norm2(miss)
		if h.square < settled || step == newtonSteps || h.square > 4*m.patch(cell).Sag()*m.patch(cell).Sag() {
			return h
		}
		first, second := h.point[1]+r3.Dot(f.duals[0], miss), h.point[2]+r3.Dot(f.duals[1], miss)
		h.point = point{max(1-first-second, 0), max(first, 0), max(second, 0)}
		floats.Scale(1/floats.Sum(h.point[:]), h.point[:])
	}
}

// closestOn returns the point of a straight simplex that is nearest to x, and does not set the cell. If the projection
// of x falls outside the simplex, the nearest point is on one of the facets that the projection lies beyond.
func (m *Mesh) closestOn(vertices []int, x r3.Vec) hit {
	if len(vertices) == 1 {
		return hit{point: point{1}, square: r3.Norm2(r3.Sub(x, m.Nodes[vertices[0]]))}
	}
	f := m.straight(vertices)
	p, offset := point{1}, r3.Sub(x, f.x)
	miss := offset
	for a := range vertices[1:] {
		p[a+1] = r3.Dot(f.duals[a], offset)
		p[0] -= p[a+1]
		miss = r3.Sub(miss, r3.Scale(p[a+1], f.tangents[a]))
	}
	if slices.Min(p[:]) >= 0 {
		return hit{point: p, square: r3.Norm2(miss)}
	}
	best := hit{square: math.Inf(1)}
	for opposite := range vertices {
		if !(p[opposite] < 0) {
			continue
		}
		var facet [3]int
		copy(facet[copy(facet[:], vertices[:opposite]):], vertices[opposite+1:])
		if h := m.closestOn(facet[:len(vertices)-1], x); h.square < best.square {
			copy(h.point[opposite+1:], h.point[opposite:])
			h.point[opposite] = 0
			best = h
		}
	}
	return best
}
