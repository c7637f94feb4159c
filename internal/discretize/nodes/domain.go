package nodes

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A Domain holds the coordinates of the nodes. It finds the node at a point, allowing for rounding in the coordinates.
type Domain struct {
	coordinates kernel.Mat // the coordinates, one node to a row
	slack       []float64  // the rounding error that is allowed in each coordinate

	// A point's key is its dot product with direction. The direction is skew to any lattice, so that few nodes have nearly
	// the same key.
	direction []float64
	reach     float64   // the most that rounding can move a key, with a margin
	order     []int     // the nodes, by ascending key
	keys      []float64 // their keys, in that order
}

// NewDomain returns the domain of n nodes, whose coordinates are the rows of places and must be distinct. If places is
// nil, node i is the point {i}.
func NewDomain(places mat.Matrix, n int) (*Domain, error) {
	const maxDim = 64 // the most coordinates of a node
	d := &Domain{coordinates: kernel.New(n, 1)}
	for i := range n {
		d.coordinates.Data[i] = float64(i)
	}
	if !fault.IsNil(places) {
		if rows, cols := places.Dims(); rows != n || cols == 0 || cols > maxDim {
			return nil, invalid("the shapes do not match: Nodes is %d×%d, and Stiffness %d×%d; give a row of 1 to %d "+
				"coordinates for each node", rows, cols, n, n, maxDim)
		}
		d.coordinates = kernel.View(places).Clone()
	}
	if at := slices.IndexFunc(d.coordinates.Data, func(v float64) bool { return !fault.Finite(v) }); at >= 0 {
		return nil, invalid("row %d of Nodes has %g; give finite coordinates", at/d.Dim(), d.coordinates.Data[at])
	}
	d.buildIndex()
	for i := range n {
		if first := d.Find(d.coordinates.Row(i)); first != i {
			return nil, invalid("rows %d and %d of Nodes are the same point, %v; give each node its own, if need be "+
				"by one more coordinate", min(first, i), max(first, i), d.coordinates.Row(i))
		}
	}
	return d, nil
}

// buildIndex sets the slack of each coordinate, and sorts the nodes by their keys.
func (d *Domain) buildIndex() {
	// The caller may compute a point in another way than its node, so allow for two kinds of rounding.
	const (
		ofExtent = 1e-11 // a fraction of the range of a coordinate
		ofSize   = 1e-14 // a fraction of its largest magnitude
	)
	for a := range d.Dim() {
		column := d.coordinates.ColRange(a, a+1).Clone().Data
		extent := slices.Max(column) - slices.Min(column)
		slack := ofExtent*extent + ofSize*kernel.MaxAbs(column)
		step := math.Pow(math.Pi/4, float64(a)) / cmp.Or(extent, kernel.MaxAbs(column), 1)
		d.slack, d.direction, d.reach = append(d.slack, slack), append(d.direction, step), d.reach+2*step*slack
	}
	keys := kernel.Product(d.coordinates, kernel.Wrap(d.direction, d.Dim(), 1)).Data
	d.order = indices.Range(len(keys))
	slices.SortFunc(d.order, func(i, j int) int { return cmp.Compare(keys[i], keys[j]) })
	d.keys = indices.Gather(keys, d.order)
}

// Equal reports whether two domains have the same nodes.
func (d *Domain) Equal(other *Domain) bool {
	return slices.Equal(d.coordinates.Data, other.coordinates.Data)
}

// Dim returns the number of coordinates.
func (d *Domain) Dim() int { return d.coordinates.Cols }

// Coordinates returns a copy of the coordinates, one node to a row.
func (d *Domain) Coordinates() kernel.Mat { return d.coordinates.Clone() }

// Find returns the node at a point, or −1.
func (d *Domain) Find(x []float64) int {
	if len(x) != d.Dim() {
		return -1
	}
	key := kernel.Dot(x, d.direction)
	first, _ := slices.BinarySearch(d.keys, key-d.reach)
candidates:
	for n := first; n < len(d.keys) && d.keys[n] <= key+d.reach; n++ {
		for a, v := range d.coordinates.Row(d.order[n]) {
			if !(math.Abs(v-x[a]) <= d.slack[a]) {
				continue candidates
			}
		}
		return d.order[n]
	}
	return -1
}
