package forced

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A Part is a local term: a random field that holds the tail of the modes, and what is peculiar to each site. Between
// sites i and j it has the covariance
//
//	Σₖ Tail[k]·ψₖ(xᵢ)ψₖ(xⱼ) + Own·δᵢⱼ.
//
// The zero value is absent.
type Part struct {
	Tail []float64 // the variance of each mode past those that are fitted; may be nil
	Own  float64
}

// Law is the prior of the local terms, in units of the variance of the noise.
type Law struct {
	Drift, Constant Part
	Memory          float64 // of the drift

	// SensorErrors says that what is peculiar to a site is an error of its sensor, and no part of the field.
	SensorErrors bool

	// Closed says that new sites get no local terms, as in a model from version 2 of the format.
	Closed bool
}

// MaxSites bounds a network, since a pass takes the cube of its sites.
const MaxSites = 1024

// Network is the sites that have local terms. It is immutable, and safe for concurrent use.
type Network struct {
	Law
	Sites [][]float64 // the footprint of each, as design.Sample gives it
	Tail  *modal.Span // the modes of the tails; nil if there are none

	local  kalman.Local
	table  kernel.Mat // the modes of the tail at the sites, one site to a row
	sorted []int      // the sites in the order of their footprints
	parts  []krigedPart

	mu   sync.Mutex
	last *Weights
}

// A krigedPart is a Part that is present, ready to be predicted between the sites.
type krigedPart struct {
	Part
	first  int        // where it starts among the local terms
	whiten kernel.Mat // L⁻¹, where LLᵀ is its covariance between the sites
	memory float64    // +Inf for the constants
}

// NewNetwork returns the network of some sites.
func NewNetwork(ctx context.Context, law Law, tail *modal.Span, sites [][]float64) (*Network, error) {
	n := &Network{Law: law, Sites: sites, Tail: tail, sorted: indices.Range(len(sites))}
	slices.SortFunc(n.sorted, func(a, b int) int { return slices.Compare(sites[a], sites[b]) })
	n.table, n.local.Memory = n.tailAt(sites), law.Memory
	var err error
	if n.local.Drift, err = n.addPart(ctx, law.Drift, law.Memory); err != nil {
		return nil, err
	}
	n.local.Constant, err = n.addPart(ctx, law.Constant, math.Inf(1))
	return n, err
}

// Terms returns the covariances of the local terms. A nil network has none.
func (n *Network) Terms() kalman.Local {
	if n == nil {
		return kalman.Local{}
	}
	return n.local
}

// Detail returns the variance of the local detail of the field at a typical site: the part that drifts, and the constant one.
func (n *Network) Detail() (drift, constant float64) {
	variance := func(p Part, covariance kernel.Mat) (mean float64) {
		for site := range covariance.Rows {
			if mean += covariance.At(site, site) / float64(covariance.Rows); n.SensorErrors {
				mean -= p.Own / float64(covariance.Rows)
			}
		}
		if p.Tail == nil && n.SensorErrors {
			return 0
		}
		return max(mean, 0)
	}
	return variance(n.Drift, n.local.Drift), variance(n.Constant, n.local.Constant)
}

// addPart returns the covariance of a part between the sites, which is empty if it is absent.
func (n *Network) addPart(ctx context.Context, p Part, memory float64) (kernel.Mat, error) {
	if p.Own == 0 {
		return kernel.Mat{}, nil
	}
	covariance := TailCovariance(n.table, indices.Range(len(n.Sites)), p.Tail)
	covariance.AddDiagonal(slices.Repeat([]float64{p.Own}, covariance.Rows))
	factor := lsq.AsBand(covariance.Clone())
	if definite, err := factor.Cholesky(ctx); !definite {
		return covariance, cmp.Or(err, fault.New(fault.ErrNotFinite,
			"a mode past the fitted ones is not finite at a site; check the basis with operatortest.Check"))
	}
	whiten, err := factor.Inverse(ctx, nil)
	if err == nil {
		n.parts = append(n.parts, krigedPart{Part: p, first: n.width(), whiten: whiten.Mat(), memory: memory})
	}
	return covariance, err
}

// width returns the number of local terms.
func (n *Network) width() int { return len(n.parts) * len(n.Sites) }

// TailCovariance returns Σₖ variances[k]·ψₖψₖᵀ between the listed sites, given the modes at each site, one to a row.
func TailCovariance(table kernel.Mat, sites []int, variances []float64) kernel.Mat {
	deviations := make([]float64, len(variances))
	for k, variance := range variances {
		deviations[k] = math.Sqrt(variance)
	}
	weighted, covariance := kernel.Reuse(len(sites), len(variances)), kernel.New(len(sites), len(sites))
	defer kernel.Recycle(weighted.Data)
	for i, site := range sites {
		kernel.Mul(weighted.Row(i), table.Row(site), deviations)
	}
	kernel.Gram(covariance, 1, weighted)
	covariance.Mirror()
	return covariance
}

// ModesAt returns some modes at each footprint, one footprint to a row.
func ModesAt(modes *modal.Modes, footprints [][]float64) kernel.Mat {
	var places, shares []float64
	var owners []int
	for i, footprint := range footprints {
		for node := range slices.Chunk(footprint, modes.Dim+1) { // a place, and its share unless it is alone
			share := 1.0
			if len(node) > modes.Dim {
				share = node[modes.Dim]
			}
			places, shares, owners = append(places, node[:modes.Dim]...), append(shares, share), append(owners, i)
		}
	}
	const block = 256 // places at a time
	table, nodes := kernel.New(len(footprints), modes.Len()), kernel.Wrap(places, len(owners), modes.Dim)
	for lo := 0; lo < nodes.Rows; lo += block {
		values := modes.Values(nodes.RowRange(lo, min(lo+block, nodes.Rows))).T().Clone()
		for j := range values.Rows {
			kernel.Axpy(table.Row(owners[lo+j]), shares[lo+j], values.Row(j))
		}
	}
	return table
}

func (n *Network) tailAt(footprints [][]float64) kernel.Mat {
	if n.Tail == nil {
		return kernel.New(len(footprints), 0)
	}
	return ModesAt(n.Tail.Columns.Modes, footprints)
}

// Site returns the number of the site with a footprint, or −1.
func (n *Network) Site(footprint []float64) int {
	compare := func(site int, x []float64) int { return slices.Compare(n.Sites[site], x) }
	if at, found := slices.BinarySearchFunc(n.sorted, footprint, compare); found {
		return n.sorted[at]
	}
	return -1
}

// Weights gives the local detail of the field at some places. Each is its weights times the local terms of the sites,
// plus a remainder that no reading has seen: this is simple kriging.
type Weights struct {
	footprints [][]float64
	kriged     []int // the places that are not just the terms of one site

	Rows       kernel.Mat // the weights, one place to a row
	Remainders []float64  // the variance of each remainder
}

// Weights returns how the field at some footprints weighs the local terms. The caller must change neither.
func (n *Network) Weights(footprints [][]float64) *Weights {
	n.mu.Lock()
	last := n.last
	n.mu.Unlock()
	if last != nil && slices.EqualFunc(footprints, last.footprints, slices.Equal) {
		return last
	}
	w := &Weights{footprints: footprints, Rows: kernel.New(len(footprints), n.width())}
	w.Remainders = make([]float64, len(footprints))
	for i, footprint := range footprints {
		site := n.Site(footprint)
		if site < 0 || n.SensorErrors {
			w.kriged = append(w.kriged, i)
			continue
		}
		for _, p := range n.parts {
			w.Rows.Set(i, p.first+site, 1)
		}
	}
	for places := range slices.Chunk(w.kriged, tailBlock) {
		n.krige(w, places)
	}
	const mostKept = 1 << 20 // numbers
	if len(w.Rows.Data) <= mostKept {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.last = w
	}
	return w
}

// tailBlock is how many places have the modes of the tail evaluated at once.
const tailBlock = 256

// krige sets the weights cC⁻¹ of some places, where c is their covariance with the sites and C that between the sites.
func (n *Network) krige(w *Weights, places []int) {
	table := n.tailAt(indices.Gather(w.footprints, places))
	for _, p := range n.parts {
		weighted := table.ColRange(0, len(p.Tail)).Clone()
		weighted.ScaleColumns(p.Tail)
		whitened := product(product(weighted, n.table.ColRange(0, len(p.Tail)).T()), p.whiten.T())
		weights := product(whitened, p.whiten)
		for row, i := range places {
			copy(w.Rows.Row(i)[p.first:], weights.Row(row))
			prior := kernel.Dot(weighted.Row(row), table.Row(row))
			if !n.SensorErrors {
				prior += p.Own
			}
			w.Remainders[i] += max(prior-kernel.Dot(whitened.Row(row), whitened.Row(row)), 0)
		}
	}
}

// product is kernel.Product, and quick for a single row too.
func product(a, b kernel.Mat) kernel.Mat {
	c := kernel.New(a.Rows, b.Cols)
	if !kernel.GemmThin(c, 1, a, b) {
		kernel.Gemm(c, 1, a, b)
	}
	return c
}

// offsetWeights returns the Weights of what is peculiar to each site in its constant, which must be present.
func (n *Network) offsetWeights() *Weights {
	p := n.parts[len(n.parts)-1]
	w := &Weights{Rows: kernel.New(len(n.Sites), n.width()), Remainders: make([]float64, len(n.Sites))}
	weights := w.Rows.ColRange(p.first, w.Rows.Cols)
	kernel.Gemm(weights, p.Own, p.whiten.T(), p.whiten)
	for site := range w.Remainders {
		w.Remainders[site] = max(1-weights.At(site, site), 0)
	}
	floats.Scale(p.Own, w.Remainders)
	return w
}
