package fem

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/spatial/r2"
	"gonum.org/v1/gonum/spatial/r3"

	geo "github.com/pestr/pestr/internal/discretize/geometry"
)

// Mesh is a set of simplices of one dimension. The whole mesh has about unit size.
type Mesh struct {
	Nodes []r3.Vec
	Cells [][]int // the nodes of each cell, ascending, so that neighbours agree on the direction of an edge

	// Patches holds the map of each curved cell of a plane mesh, and nil for a straight cell. The slice may be nil.
	Patches []*geo.Patch

	Facets []Facet // the facets on the boundary
}

// Facet is the end, the side or the face of a cell.
type Facet struct {
	Cell     int // the index in Cells
	Opposite int // the vertex of the cell that the facet lacks, from 0
	Edge     int // the number of the wall that the facet belongs to
}

// Dim returns the dimension of the cells: 1, 2 or 3.
func (m *Mesh) Dim() int { return len(m.Cells[0]) - 1 }

// patch returns the map of a curved cell, or nil for a straight one.
func (m *Mesh) patch(cell int) *geo.Patch {
	if m.Patches == nil {
		return nil
	}
	return m.Patches[cell]
}

// FindFacets fills Facets with the boundary: the facets that belong to only one cell. Their Edge is 0.
func (m *Mesh) FindFacets() {
	type key [3]int
	keyOf := func(cell []int, opposite int) (k key) {
		copy(k[copy(k[:], cell[:opposite]):], cell[opposite+1:])
		return k
	}
	counts := make(map[key]int, len(m.Cells)*(m.Dim()+1)/2)
	for _, cell := range m.Cells {
		for opposite := range cell {
			counts[keyOf(cell, opposite)]++
		}
	}
	for c, cell := range m.Cells {
		for opposite := range cell {
			if counts[keyOf(cell, opposite)] == 1 {
				m.Facets = append(m.Facets, Facet{Cell: c, Opposite: opposite})
			}
		}
	}
}

// FacetCentre returns the position of the centre of a facet.
func (m *Mesh) FacetCentre(f Facet) r3.Vec {
	var p point
	for i := range m.Dim() + 1 {
		if i != f.Opposite {
			p[i] = 1 / float64(m.Dim())
		}
	}
	return m.at(f.Cell, p).x
}

// centroid returns the barycentric coordinates of the centre of a cell.
func (m *Mesh) centroid() (p point) {
	for i := range m.Dim() + 1 {
		p[i] = 1 / float64(m.Dim()+1)
	}
	return p
}

// Diameter returns the length of the longest edge of a cell.
func (m *Mesh) Diameter(cell int) (longest float64) {
	for j, b := range m.Cells[cell] {
		for _, a := range m.Cells[cell][:j] {
			longest = max(longest, r3.Norm2(r3.Sub(m.Nodes[a], m.Nodes[b])))
		}
	}
	return math.Sqrt(longest)
}

// Measure returns the Jacobian at the centre of a cell: its length, twice its area, or six times its volume.
func (m *Mesh) Measure(cell int) float64 { return m.at(cell, m.centroid()).measure }

// A frame is the map from reference coordinates to space, with its derivatives, at one point of a cell.
type frame struct {
	x        r3.Vec    // the image of the point
	tangents [3]r3.Vec // ∂x/∂λₐ for each reference coordinate: the columns of the Jacobian matrix
	duals    [3]r3.Vec // ∇λₐ for each reference coordinate
	measure  float64   // the Jacobian: the factor by which the map scales length, area or volume
}

// toSpace embeds a point of the plane at z = 0.
func toSpace(p r2.Vec) r3.Vec { return r3.Vec{X: p.X, Y: p.Y} }

// toPlane drops the z of a point.
func toPlane(p r3.Vec) r2.Vec { return r2.Vec{X: p.X, Y: p.Y} }

// at returns the frame at a point of a cell.
func (m *Mesh) at(cell int, p point) (f frame) {
	if patch := m.patch(cell); patch != nil {
		x, first, second := patch.Map(r2.Vec{X: p[1], Y: p[2]})
		f.x, f.tangents = toSpace(x), [3]r3.Vec{toSpace(first), toSpace(second)}
		f.complete(2)
		return f
	}
	f = m.straight(m.Cells[cell])
	for a := range m.Dim() {
		f.x = r3.Add(f.x, r3.Scale(p[a+1], f.tangents[a]))
	}
	return f
}

// straight returns the frame of a simplex at its first vertex.
func (m *Mesh) straight(vertices []int) (f frame) {
	f.x = m.Nodes[vertices[0]]
	for a, v := range vertices[1:] {
		f.tangents[a] = r3.Sub(m.Nodes[v], f.x)
	}
	f.complete(len(vertices) - 1)
	return f
}

// complete computes the duals and the measure from the first dim tangents.
func (f *frame) complete(dim int) {
	t := f.tangents
	switch dim {
	case 1:
		f.measure = math.Sqrt(r3.Norm2(t[0]))
		f.duals[0] = r3.Scale(1/r3.Norm2(t[0]), t[0])
		return
	case 2: // add the unit normal as a third tangent, so that the formulas for a solid apply
		normal := r3.Cross(t[0], t[1])
		t[2] = r3.Scale(1/math.Sqrt(r3.Norm2(normal)), normal)
	}
	volume := r3.Dot(r3.Cross(t[0], t[1]), t[2])
	f.measure = math.Abs(volume)
	for a := range dim {
		f.duals[a] = r3.Scale(1/volume, r3.Cross(t[(a+1)%3], t[(a+2)%3]))
	}
}

// facet returns the outward unit normal and the Jacobian of the facet opposite vertex i. The normal is along −∇λᵢ, and
// the Jacobian is the cell's times |∇λᵢ|.
func (f *frame) facet(opposite int) (normal r3.Vec, measure float64) {
	if opposite == 0 {
		normal = r3.Add(r3.Add(f.duals[0], f.duals[1]), f.duals[2])
	} else {
		normal = r3.Scale(-1, f.duals[opposite-1])
	}
	slope := math.Sqrt(r3.Norm2(normal))
	return r3.Scale(1/slope, normal), f.measure * slope
}

// Subdivided returns a copy of a mesh of segments, with each segment cut into equal parts of at most the given length.
func (m *Mesh) Subdivided(length float64) *Mesh {
	fine := &Mesh{Nodes: slices.Clone(m.Nodes)}
	for c, cell := range m.Cells {
		from, step := m.Nodes[cell[0]], r3.Sub(m.Nodes[cell[1]], m.Nodes[cell[0]])
		last, parts := cell[0], math.Ceil(m.Measure(c)/length)
		for part := 1.0; part < parts; part++ {
			fine.Cells = append(fine.Cells, []int{last, len(fine.Nodes)})
			last = len(fine.Nodes)
			fine.Nodes = append(fine.Nodes, r3.Add(from, r3.Scale(part/parts, step)))
		}
		fine.Cells = append(fine.Cells, []int{min(last, cell[1]), max(last, cell[1])})
	}

	// Each free end keeps the number of its wall.
	edges := map[int]int{}
	for _, f := range m.Facets {
		edges[m.Cells[f.Cell][1-f.Opposite]] = f.Edge
	}
	fine.FindFacets()
	for i, f := range fine.Facets {
		fine.Facets[i].Edge = edges[fine.Cells[f.Cell][1-f.Opposite]]
	}
	return fine
}
