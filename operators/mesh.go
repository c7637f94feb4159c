package operators

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/spatial/r2"
	"gonum.org/v1/gonum/spatial/r3"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/memo"
	"github.com/pestr/pestr/internal/discretize/fem"
	"github.com/pestr/pestr/internal/discretize/medium"
)

// Mesh is diffusion and decay, 𝓛u = −DΔu + cu, on the caller's own cells: segments for a
// river or a network of pipes, triangles for a plane or a surface, or tetrahedra.
//
// Triangles and tetrahedra are linear elements, so the mesh decides the accuracy. Segments
// are subdivided to suit the modes. Unused nodes, mixed orientation and separate pieces
// are ordinary input. There may be up to 2,000,000 cells.
//
// A point near a network or a surface stands for the nearest one on it.
type Mesh struct {
	Nodes       mat.Matrix // a row of one to three coordinates for each
	Cells       [][]int    // two, three or four nodes each, counted from 0
	Boundary    Boundary   // on the ends, sides or faces that belong to only one cell
	Diffusivity float64

	Decay float64

	// Marker, if not nil, numbers each such end, side or face from its centre. Edges overrides Boundary
	// by that number, and [pestr.Edge] takes boundary data by it. Without a Marker, all are 0.
	Marker func(x []float64) int
	Edges  map[int]Boundary

	// Reach is how far off the mesh a point may lie. For a network or a surface, 0 means 2%
	// of the diagonal of its bounding box, and otherwise no more than rounding.
	Reach float64
}

// maxCells is the most cells in a Mesh. It bounds the memory of the sparse eigenproblem.
const maxCells = 2_000_000

// Eigenpairs returns the k lowest eigenpairs, up to 2,048 or the number of nodes. The basis
// is [Approximate], with errors that come from the size of the cells.
func (o Mesh) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	s, err := o.solve(ctx, k)
	if err != nil {
		return nil, err
	}
	return affine{o.Diffusivity, o.Decay}.basis(s.basis), nil
}

// Reduce makes the operator [pestr.Reducible].
func (o Mesh) Reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	s, err := o.solve(ctx, n)
	if err != nil {
		return nil, err
	}
	return s.modes.reduce(ctx, loads, affine{o.Diffusivity, o.Decay})
}

// A solvedMesh holds the modes of a Mesh for D = 1 and no decay, and the request that they answer. A calibration
// reuses it, since neither coefficient changes the modes.
type solvedMesh struct {
	Mesh
	k       int         // the number of modes asked for
	centres [][]float64 // of the facets of the boundary, in the caller's coordinates
	markers []int       // what Marker returned at each centre

	modes *meshModes
	basis pestr.Basis
}

// matches reports whether s answers a request for k modes of o. Functions cannot be compared, so it compares what
// Marker returns for each facet.
func (s *solvedMesh) matches(o Mesh, k int) bool {
	return s.k == k && s.Boundary == o.Boundary && s.Reach == o.Reach && maps.Equal(s.Edges, o.Edges) &&
		slices.EqualFunc(s.Cells, o.Cells, slices.Equal) && mat.Equal(s.Nodes, o.Nodes) &&
		slices.EqualFunc(s.centres, s.markers, func(x []float64, marker int) bool { return o.mark(x) == marker })
}

// mark returns the marker of the facet whose centre is x.
func (o Mesh) mark(x []float64) int {
	if o.Marker == nil {
		return 0
	}
	return o.Marker(slices.Clone(x))
}

// solve checks o, and returns up to k of its modes for D = 1 and no decay. Within a calibration it may return an
// earlier result.
func (o Mesh) solve(ctx context.Context, k int) (*solvedMesh, error) {
	if err := cmp.Or(checkRequest(ctx, k), o.check()); err != nil {
		return nil, err
	}
	if s, found := memo.Find(ctx, func(s *solvedMesh) bool { return s.matches(o, k) }); found {
		return s, nil
	}
	mesh, c, size, err := o.unitMesh()
	if err != nil {
		return nil, err
	}

	// Refuse a segment that touches another without sharing a node, unless a saved model is being loaded, which must
	// stay as it was.
	if end, found := mesh.LooseJunction(); found && !memo.Restoring(ctx) {
		x := make([]float64, c.dim)
		c.global(x, end)
		return nil, invalid("a segment ends at %.6g, on another with which it shares no node, so nothing would flow "+
			"between them; split that one there and give both the same node, or move them apart", x)
	}
	s := &solvedMesh{Mesh: o, k: k}
	s.Nodes = mat.DenseCopyOf(o.Nodes)

	// Mark each facet of the boundary, and find the condition for each marker.
	for i, facet := range mesh.Facets {
		centre := make([]float64, c.dim)
		c.global(centre, mesh.FacetCentre(facet))
		mesh.Facets[i].Edge = o.mark(centre)
		s.centres, s.markers = append(s.centres, centre), append(s.markers, mesh.Facets[i].Edge)
	}
	walls := map[int]medium.Wall{}
	for marker, b := range o.Edges {
		if !slices.Contains(s.markers, marker) {
			return nil, invalid("Edges names the marker %d, which Marker gives to no part of the boundary", marker)
		}
		walls[marker] = b.wall()
	}

	// The mesh has been shrunk by size, so the caller's D = 1 is 1/size² on it.
	physics := fem.Physics{
		Coefficients: func(r2.Vec) (medium.Coefficients, error) {
			return medium.Coefficients{D: medium.Tensor{XX: 1 / (size * size), YY: 1 / (size * size)}}, nil
		},
		Wall: func(marker int) medium.Wall {
			if wall, ok := walls[marker]; ok {
				return wall
			}
			return o.Boundary.wall()
		},
		Stretch: func(r2.Vec) float64 { return 1 / size },
	}
	modes, err := fem.Solve(ctx, poolOf(ctx), mesh, physics, k)
	if err != nil {
		return nil, err
	}
	embedded := mesh.Dim() < c.dim
	reach := o.relativeReach(embedded, size)
	c.contains = func(x []float64) bool { return modes.Near(c.local(x), reach) }
	s.modes = &meshModes{modes, c}
	s.basis = s.modes.basis()
	memo.Keep(ctx, s)
	return s, nil
}

// relativeReach returns how far off the mesh a point may lie, as a share of size, the diagonal of its bounding box.
// embedded says that the cells have fewer dimensions than the space, as in a network or a surface.
func (o Mesh) relativeReach(embedded bool, size float64) float64 {
	const (
		usual    = 0.02 // the default for a network or a surface, on which no measured point lies exactly
		rounding = 1e-9 // the least, which allows for rounding in the coordinates
	)
	if o.Reach == 0 && embedded {
		return usual
	}
	return max(o.Reach/size, rounding)
}

// check returns an error if the mesh is empty or too large, or a coefficient or a condition is invalid. The cells
// themselves are checked by unitMesh.
func (o Mesh) check() error {
	switch {
	case fault.IsNil(o.Nodes) || len(o.Cells) == 0:
		return invalid("the mesh has no Nodes or no Cells")
	case len(o.Cells) > maxCells:
		return fault.New(fault.ErrTooLarge, "the mesh has %d cells, and the limit is %d; coarsen it",
			len(o.Cells), maxCells)
	case !fault.Finite(o.Decay, o.Reach) || o.Reach < 0:
		return invalid("Decay is %g and Reach is %g; both must be finite, and Reach not negative", o.Decay, o.Reach)
	}
	for _, b := range o.Edges {
		if err := b.checkWall(); err != nil {
			return err
		}
	}
	return cmp.Or(checkDiffusivity(o.Diffusivity), o.Boundary.checkWall())
}

// unitMesh checks the cells, and returns their mesh, centred on the origin and divided by size, the diagonal of its
// bounding box. c maps the caller's coordinates to it, but has no contains function yet.
func (o Mesh) unitMesh() (_ *fem.Mesh, c chart, size float64, err error) {
	// A cell is flat if its longest edge is below this share of the mesh's size, or its measure is below this share
	// of the measure of a cube on that edge.
	const flat = 1e-12
	mesh, err := o.cells()
	if err != nil {
		return nil, c, 0, err
	}
	box := mesh.Bounds()
	centre, size := box.Center(), r3.Norm(box.Size())
	for i, node := range mesh.Nodes {
		mesh.Nodes[i] = r3.Scale(1/size, r3.Sub(node, centre))
	}
	for n := range mesh.Cells {
		if d := mesh.Diameter(n); !(d > flat && mesh.Measure(n) > flat*math.Pow(d, float64(mesh.Dim()))) {
			return nil, c, 0, invalid("cell %d, with the nodes %v, is flat; remove it, or move its nodes apart", n, o.Cells[n])
		}
	}
	mesh.FindFacets()
	_, c.dim = o.Nodes.Dims()
	c.jacobian = math.Pow(size, -float64(mesh.Dim()))
	c.local = func(x []float64) r3.Vec { return r3.Scale(1/size, r3.Sub(vector(x), centre)) }
	c.global = func(dst []float64, at r3.Vec) {
		x := r3.Add(centre, r3.Scale(size, at))
		copy(dst, []float64{x.X, x.Y, x.Z})
	}
	return mesh, c, size, nil
}

// vector pads up to three coordinates with zeros.
func vector(x []float64) r3.Vec {
	var all [3]float64
	copy(all[:], x)
	return r3.Vec{X: all[0], Y: all[1], Z: all[2]}
}

// cells checks the Cells, and returns their mesh in the caller's coordinates. It keeps only the nodes that are in
// use, numbered in order of first use, and sorts the nodes of each cell.
func (o Mesh) cells() (*fem.Mesh, error) {
	nodes, dim := o.Nodes.Dims()
	corners := len(o.Cells[0])
	if dim > 3 || corners < 2 || corners > dim+1 {
		return nil, invalid("cell 0 has %d nodes, each of %d coordinates; give segments, triangles or tetrahedra, "+
			"in as many dimensions or more, up to three", corners, dim)
	}

	// numbers maps the caller's index of a node to the mesh's, and seen maps the sorted nodes of a cell to its
	// index.
	mesh, numbers, seen := new(fem.Mesh), map[int]int{}, make(map[[4]int]int, len(o.Cells))
	for n, given := range o.Cells {
		if len(given) != corners {
			return nil, invalid("cell %d has %d nodes, but cell 0 has %d; give cells of one kind", n, len(given), corners)
		}
		var cell [4]int
		for i, v := range given {
			if v < 0 || v >= nodes {
				return nil, invalid("cell %d has the node %d, but there are nodes 0 to %d; count from 0", n, v, nodes-1)
			}
			if _, known := numbers[v]; !known {
				x := mat.Row(nil, v, o.Nodes)
				if !fault.Finite(x...) {
					return nil, invalid("node %d is at %v; give finite coordinates", v, x)
				}
				numbers[v] = len(mesh.Nodes)
				mesh.Nodes = append(mesh.Nodes, vector(x))
			}
			cell[i] = numbers[v]
		}
		slices.Sort(cell[:corners])
		if first, repeated := seen[cell]; repeated {
			return nil, invalid("cell %d repeats cell %d, with the nodes %v; remove it", n, first, given)
		}
		seen[cell] = n
		mesh.Cells = append(mesh.Cells, cell[:corners])
	}
	return mesh, nil
}
