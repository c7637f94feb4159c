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

// A TermPrior is the prior of one local term, the drift or the constant. That is a random field made of the tail of the
// modes and of what is peculiar to each site. Between sites i and j it has the covariance
//
//	Σₖ Tail[k]·ψₖ(xᵢ)ψₖ(xⱼ) + Own·δᵢⱼ.
//
// The zero value means that the sites have no such term.
type TermPrior struct {
	Tail []float64 // the variance of each mode past those that are fitted; may be nil
	Own  float64   // the variance that is peculiar to a site: the nugget
}

// LocalPrior is the prior of the local terms, in units of the variance of the noise.
type LocalPrior struct {
	Drift, Constant TermPrior
	Memory          float64 // the correlation time of the drift

	// SensorErrors says that what is peculiar to a site is an error of its sensor, and no part of the field.
	SensorErrors bool

	// Closed says that new sites get no local terms, as in a model from version 2 of the format.
	Closed bool
}

// MaxSites is the most sites in a network, since the work of the filter grows as their cube.
const MaxSites = 1024

// Network is the sites that have local terms. It is immutable, and safe for concurrent use.
type Network struct {
	LocalPrior
	Sites [][]float64 // the footprint of each, as design.Sample gives it
	Tail  *modal.Span // the modes past the fitted ones; nil if no TermPrior has a Tail

	local  kalman.Local // the covariances of the local terms between the sites
	table  kernel.Mat   // the modes of the tail at the sites, one site to a row
	sorted []int        // the sites in the order of their footprints
	parts  []krigedPart // the drift and then the constant, leaving out one that is absent

	mu   sync.Mutex
	last *Weights // the last result of Weights, which a caller often asks for again
}

// A krigedPart is a TermPrior that is present, with its covariance factored for kriging.
type krigedPart struct {
	TermPrior
	first  int        // the index of its first site among the local terms
	whiten kernel.Mat // L⁻¹, where LLᵀ is its covariance between the sites
	memory float64    // its correlation time; +Inf for the constants
}

// NewNetwork returns the network of the sites with the given footprints. The tail may be nil.
func NewNetwork(ctx context.Context, law LocalPrior, tail *modal.Span, sites [][]float64) (*Network, error) {
	n := &Network{LocalPrior: law, Sites: sites, Tail: tail, sorted: indices.Range(len(sites))}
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

// Detail returns the variances of the drifting and of the constant local detail, as means over the sites. Errors of the
// sensors are no part of the field, and do not count.
func (n *Network) Detail() (drift, constant float64) {
	variance := func(p TermPrior, covariance kernel.Mat) (mean float64) {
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

// addPart appends a part to n.parts, and returns its covariance between the sites. For an absent part it does nothing,
// and returns an empty matrix.
func (n *Network) addPart(ctx context.Context, p TermPrior, memory float64) (kernel.Mat, error) {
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
		n.parts = append(n.parts, krigedPart{TermPrior: p, first: n.width(), whiten: whiten.Mat(), memory: memory})
	}
	return covariance, err
}

// width returns the number of local terms.
func (n *Network) width() int { return len(n.parts) * len(n.Sites) }

// TailCovariance returns Σₖ variances[k]·ψₖψₖᵀ between the listed sites. The table has a row for each site, with the
// value of each mode ψₖ there.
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

// ModesAt returns the value of each mode at each footprint, one footprint to a row. For a footprint of several nodes,
// that is the weighted mean over the nodes.
func ModesAt(modes *modal.Modes, footprints [][]float64) kernel.Mat {
	var places, shares []float64
	var owners []int
	for i, footprint := range footprints {
		for node := range slices.Chunk(footprint, modes.Dim+1) { // coordinates, and then a weight unless there is one node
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

// tailAt returns ModesAt for the modes of the tail. It has no columns if there is no tail.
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

// Weights holds the simple-kriging predictor of the local detail at some places. The detail at a place is its row of
// weights times the local terms of the sites, plus a remainder that is independent of those terms.
type Weights struct {
	footprints [][]float64
	kriged     []int // the places that need kriging; each other place is a site, and takes that site's terms

	Rows       kernel.Mat // the weights, one place to a row
	Remainders []float64  // the variance of each remainder: the kriging variance
}

// Weights returns the kriging weights of some footprints. The network may keep both the footprints and the result, so
// the caller must change neither.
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
	const mostKept = 1 << 20 // weights: 8 MiB
	if len(w.Rows.Data) <= mostKept {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.last = w
	}
	return w
}

// tailBlock is how many places have the modes of the tail evaluated at once.
const tailBlock = 256

// krige sets the weights cC⁻¹ of the listed places, and the variances c₀ − cC⁻¹cᵀ of their remainders. For each part, c
// is a place's covariance with the sites, C the covariance between the sites, and c₀ the place's prior variance.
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

// product returns a·b, as kernel.Product does, but is quick for a single row too.
func product(a, b kernel.Mat) kernel.Mat {
	c := kernel.New(a.Rows, b.Cols)
	if !kernel.GemmThin(c, 1, a, b) {
		kernel.Gemm(c, 1, a, b)
	}
	return c
}

// offsetWeights returns the Weights that predict each site's offset, the part of its constant that is not the tail. For
// the covariance C of the constants, the weights are Own·C⁻¹, and the remainders have the variances
// Own·(1 − Own·C⁻¹ᵢᵢ). The network must have constants.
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
