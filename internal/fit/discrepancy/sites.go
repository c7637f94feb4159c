package discrepancy

import (
	"math"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/forced"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A siteList is the sites that get local terms. A nil one has none, and the modes are then all that the field has.
type siteList struct {
	*design.Offsets
	footprints [][]float64
	dim        int
	weight     float64 // of a typical reading
}

func (l *siteList) count() int {
	if l == nil {
		return 0
	}
	return l.Sites
}

// number returns a sample whose Offsets number the sites, as design.Epochs needs.
func (l *siteList) number(data *design.Sample) *design.Sample {
	numbered := *data
	if l != nil {
		numbered.Offsets = l.Offsets
	}
	return &numbered
}

// The pixels of an image have little of their own, and leave no room between them for the modes to swing in. So they
// get local terms only up to these numbers. The second is for a grid on which the filter would otherwise be diagonal.
const maxPixels, maxOrthogonalPixels = 512, 128

// findSites returns the sites that get local terms. It is given a θ at which to look at the modes.
func (s *Search) findSites(theta []float64) (*siteList, error) {
	asked := s.Offsets || s.Correlated
	if !asked && !s.Data.Scattered && slices.Max(s.counts) > forced.MaxSites {
		return nil, nil // and they need not be sorted
	}
	l := &siteList{Offsets: s.Data.Offsets, dim: s.Data.Dim()}
	if l.Offsets == nil {
		l.Offsets = s.Data.NumberSites()
	}
	if l.Sites > forced.MaxSites && asked {
		return nil, fault.New(fault.ErrTooLarge, "a Discrepancy with the errors of %d sites, and the limit is %d; "+
			"leave out Offsets and Correlated, and use Static for the fixed pattern of an image", l.Sites, forced.MaxSites)
	}
	if l.Sites > forced.MaxSites {
		return nil, nil
	}
	if err := s.Data.Histories().Check(); err != nil && s.Correlated {
		return nil, err
	} else if err != nil && !asked {
		return nil, nil
	}
	l.footprints = make([][]float64, l.Sites)
	for r, c := range s.Data.Readings() {
		if l.weight += s.Data.Sureness(r, c) / float64(s.Data.Rows); l.footprints[l.Site[c]] == nil {
			l.footprints[l.Site[c]] = s.Data.Footprint(c)
		}
	}
	if !asked && (s.numbers(s.first(), l.Sites, everyPart, false) > maxNumbers || s.isImage(l, theta)) {
		return nil, s.ctx.Err()
	}
	return l, nil
}

// isImage reports whether the sites are too many pixels to get local terms.
func (s *Search) isImage(l *siteList, theta []float64) bool {
	if l.Sites <= maxOrthogonalPixels || !l.fillsLattice() {
		return false
	}
	if l.Sites > maxPixels {
		return true
	}
	problem, err := s.Problem(theta)
	if err != nil {
		return false
	}
	b, err := s.bind(problem, s.first(), nil)
	return err == nil && b.Uniform()
}

// fillsLattice reports whether the sites take up much of the grid of all their coordinates.
func (l *siteList) fillsLattice() bool {
	const leastShare = 0.25
	points := 1.0
	for axis := range l.dim {
		coordinates := make([]float64, l.Sites)
		for site, footprint := range l.footprints {
			coordinates[site] = footprint[axis]
		}
		slices.Sort(coordinates)
		points *= float64(len(slices.Compact(coordinates)))
	}
	return float64(l.Sites) >= leastShare*points
}

// A tail is the modes of a network, well past those that are fitted. A stage holds it fixed while θ moves, since a
// numerical operator takes long to find so many. The sites see it through only a sum over each cluster.
type tail struct {
	spectrum *modal.Spectrum
	probe    []float64 // of the binding that it was found for
	heights  []float64
	table    kernel.Mat // the modes at each site, one site to a row

	mu          sync.Mutex
	covariances []tailCovariance // the last few
}

// newTail returns the tail at a binding, or nil if there is no network. A closed form gives enough modes to resolve the
// nearest pairs of sites. Finer detail is alike at no two sites, and so passes for their own.
func (s *Search) newTail(b *binding) (*tail, error) {
	const mostClosed, mostNumerical = 2048, 256
	if s.sites == nil {
		return nil, nil
	}
	dim, k := b.span.Basis.Dim, b.span.Len()
	count := min(8*dim*dim*s.sites.Sites, mostClosed)
	if b.span.Basis.Errors != nil {
		count = min(4*s.sites.Sites, mostNumerical)
	}
	count = max(count, k)
	spectrum, err := modal.NewSpectrum(s.ctx, b.readings.Evolution.Operator, count, false)
	if err != nil || spectrum.Available(count) < k { // the operator may refuse so many, which is no fault of the fit
		spectrum = b.span.Spectrum
		count = k
	}
	count = spectrum.WholeClusters(spectrum.Available(count))
	t := &tail{spectrum: spectrum, probe: b.probe, heights: heights(spectrum, k, count)}
	t.table = forced.ModesAt(spectrum.Head(count).Columns.Modes, s.sites.footprints)
	return t, s.ctx.Err()
}

// A tailCovariance is Σ v(xₖ)ψₖψₖᵀ between the sites of a tile, over the modes [first, end).
type tailCovariance struct {
	tailKey
	kernel.Mat
}

type tailKey struct {
	*tile
	law
	first, end int
}

// covariance returns a tailCovariance for a level of 1. The caller must not change it.
func (t *tail) covariance(key tailKey) kernel.Mat {
	const kept = 64 // for each law that a score tries, in each of a few tiles
	key.end = min(key.end, len(t.heights))
	key.first = min(key.first, key.end)
	t.mu.Lock()
	i := slices.IndexFunc(t.covariances, func(c tailCovariance) bool { return c.tailKey == key })
	known := t.covariances
	t.mu.Unlock()
	if i >= 0 {
		return known[i].Mat
	}
	sites := key.sites
	if sites == nil {
		sites = indices.Range(t.table.Rows)
	}
	c := forced.TailCovariance(t.table.ColRange(key.first, key.end), sites, key.variances(1, t.heights[key.first:key.end]))
	t.mu.Lock()
	defer t.mu.Unlock()
	t.covariances = append(slices.Clone(t.covariances[max(len(t.covariances)-kept, 0):]), tailCovariance{key, c})
	return c
}

// A localLaw is a local term: the tail of a law from some level, and the variance of what is peculiar to a site.
type localLaw struct {
	present bool
	law
	level, own float64
	end        int // the mode at which the law stops
}

// localLaws returns the drift and the constant of the sites under some sizes.
func (s *Search) localLaws(b *binding, h *sizes, present parts) (drifts, constants localLaw) {
	drifts = localLaw{present: present.has(forcingPart | driftPart), law: h.forcingLaw(), end: math.MaxInt}
	constants = localLaw{present: present.has(staticPart | constantPart), law: h.staticLaw(), end: b.span.Len()}
	if present.has(staticTailPart) {
		constants.end = math.MaxInt
	}
	share := -math.Expm1(-2 / h[driftMemory]) // of its variance that a drift gains in a step
	if present.has(forcingPart) {
		drifts.level = h[tailFactor] * h.ratio(level) / b.information / share
	}
	if present.has(driftPart) {
		drifts.own = h.ratio(drift) / s.sites.weight / share
	}
	if present.has(staticPart) {
		constants.level = h.ratio(staticLevel) / b.information
	}
	if present.has(constantPart) {
		constants.own = h.ratio(constant) / s.sites.weight
	}
	return drifts, constants
}

// local returns the covariances of the sites of a tile. The constants take in the static amplitudes of the fitted modes
// too, which spares the state those.
func (s *stage) local(b *binding, t *tile, h *sizes, present parts) kalman.Local {
	covariance := func(l localLaw, first int) kernel.Mat {
		if !l.present {
			return kernel.Mat{}
		}
		unit := s.tail.covariance(tailKey{t, l.law, first, l.end})
		c := kernel.New(unit.Rows, unit.Cols)
		kernel.Axpy(c.Data, l.level, unit.Data)
		c.AddDiagonal(slices.Repeat([]float64{l.own}, c.Rows))
		return c
	}
	drifts, constants := s.localLaws(b, h, present)
	return kalman.Local{
		Drift:    covariance(drifts, b.span.Len()),
		Memory:   h[driftMemory] * b.step,
		Constant: covariance(constants, b.flat()),
	}
}

// network returns the network of a model, or nil if its sites have no local terms.
func (s *stage) network(b *binding, h *sizes, present parts) (*forced.Network, error) {
	if s.sites == nil {
		return nil, nil
	}
	drifts, constants := s.localLaws(b, h, present)
	constants.present = present.has(constantPart) // which goes with the static tail; the modes have their own columns
	if !drifts.present && !constants.present {
		return nil, nil
	}
	t, err := s.newTail(b)
	if err != nil {
		return nil, err
	}
	first := min(b.span.Len(), len(t.heights))
	part := func(l localLaw) (p forced.Part) {
		const leastOwn = 1e-9 // of the largest variance at a site, or of the noise: the covariance must have an inverse
		if !l.present {
			return p
		}
		variances, largest := l.variances(l.level, t.heights[first:]), 1/s.sites.weight
		for site := 0; site < t.table.Rows && l.level > 0; site++ {
			variance := 0.0
			for k, psi := range t.table.Row(site)[first:] {
				variance += variances[k] * psi * psi
			}
			p.Tail, largest = variances, max(largest, variance)
		}
		p.Own = max(l.own, leastOwn*largest)
		return p
	}
	law := forced.Law{Drift: part(drifts), Constant: part(constants), Memory: h[driftMemory] * b.step,
		SensorErrors: s.Offsets || s.Correlated}
	var span *modal.Span
	if len(law.Drift.Tail)+len(law.Constant.Tail) > 0 {
		span = t.spectrum.Pick(indices.Range(len(t.heights))[first:])
	}
	return forced.NewNetwork(s.ctx, law, span, s.sites.footprints)
}
