package fem

import (
	"cmp"
	"math"
	"slices"
	"sort"

	"gonum.org/v1/gonum/spatial/r3"
)

// LooseJunction looks for a free end of a network of segments that touches another segment without sharing a node with
// it, as a tributary does if the river was not split at the junction. Facets must be set.
func (m *Mesh) LooseJunction() (end r3.Vec, found bool) {
	const touches = 1e-3 // the gap, as a share of the shorter segment; a drawn junction is seldom exact
	if m.Dim() != 1 || len(m.Facets) == 0 {
		return end, false
	}
	type freeEnd struct{ node, cell int }
	ends := make([]freeEnd, len(m.Facets))
	for i, facet := range m.Facets {
		ends[i] = freeEnd{node: m.Cells[facet.Cell][1-facet.Opposite], cell: facet.Cell}
	}

	// Sort the ends along a slanting direction, to which no straight channel is likely to be perpendicular. Each segment
	// then needs testing only against the ends within its own range.
	along := func(node int) float64 { return r3.Dot(m.Nodes[node], r3.Unit(r3.Vec{X: 1, Y: math.Phi, Z: math.Pi})) }
	slices.SortFunc(ends, func(a, b freeEnd) int { return cmp.Compare(along(a.node), along(b.node)) })
	for cell, nodes := range m.Cells {
		from, step := m.Nodes[nodes[0]], r3.Sub(m.Nodes[nodes[1]], m.Nodes[nodes[0]])
		reach := touches * r3.Norm(step)
		lo, hi := min(along(nodes[0]), along(nodes[1]))-reach, max(along(nodes[0]), along(nodes[1]))+reach
		first := sort.Search(len(ends), func(i int) bool { return along(ends[i].node) >= lo })
		for _, e := range ends[first:] {
			if along(e.node) > hi {
				break
			}
			offset := r3.Sub(m.Nodes[e.node], from)
			share := min(max(r3.Dot(offset, step)/r3.Norm2(step), 0), 1)
			gap := r3.Norm(r3.Sub(offset, r3.Scale(share, step)))
			if e.cell != cell && gap <= min(reach, touches*m.Diameter(e.cell)) {
				return m.Nodes[e.node], true
			}
		}
	}
	return end, false
}
