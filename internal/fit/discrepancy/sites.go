package discrepancy

import (
	"context"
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

// A siteList is the sites of a network, which get local terms. A nil list has none, and the modes are then all that the
// field has.
type siteList struct {
	*design.Offsets             // the site of each place, and the number of sites
	footprints      [][]float64 // of each site, as design.Sample.Footprint gives them
	dim             int         // the number of coordinates
	weight          float64     // the mean precision of a reading, over that of a reading of weight 1
}

// count returns the number of sites, which is 0 for a nil list.
func (l *siteList) count() int {
	if l == nil {
		return 0
	}
	return l.Sites
}

// number returns a copy of a sample whose Offsets number the sites, as design.KalmanRecord needs.
func (l *siteList) number(data *design.Sample) *design.Sample {
	numbered := *data
	if l != nil {
		numbered.Offsets = l.Offsets
	}
	return &numbered
}

// The pixels of an image have little variation of their own, and leave no room between them for the modes to swing in.
// So an image gets local terms only if it is small.
const (
	maxPixels           = 512 // of any image
	maxOrthogonalPixels = 128 // of a grid on which the filter would otherwise be diagonal
)

// findSites returns the sites that get local terms, or nil if the record is not a network. It is one if the caller
// asked for errors of the sensors, or else if the sites are read repeatedly, are few enough, and are not the pixels of
// a large image. Any test of the modes is made at theta.
func (s *Search) findSites(ctx context.Context, theta []float64) (*siteList, error) {
	asked := s.Offsets || s.Correlated
	if !asked && !s.Data.Scattered && slices.Max(s.counts) > forced.MaxSites {
		return nil, nil // too many sites, which is plain without sorting them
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
		if l.weight += s.Data.InverseVariance(r, c) / float64(s.Data.Rows); l.footprints[l.Site[c]] == nil {
			l.footprints[l.Site[c]] = s.Data.Footprint(c)
		}
	}
	if !asked && (s.floatsHeld(s.firstModes(), l.Sites, everyPart, denseFilter) > maxFloats || s.isImage(ctx, l, theta)) {
		return nil, ctx.Err()
	}
	return l, nil
}

// isImage reports whether the sites are too many pixels to get local terms.
func (s *Search) isImage(ctx context.Context, l *siteList, theta []float64) bool {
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
	b, err := s.bind(ctx, problem, s.firstModes(), nil)
	return err == nil && b.Uniform()
}

// fillsLattice reports whether the sites take up much of the grid that their distinct coordinates span.
func (l *siteList) fillsLattice() bool {
	const leastShare = 0.25 // of the grid's points; scattered sites fill far less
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

// A tail holds the modes of a network, from the lowest to well past those that are fitted. A stage keeps it fixed while
// θ moves, since a numerical operator takes long to find so many. The likelihood sees it only through sums over whole
// clusters, so a rotation within a cluster does not matter.
type tail struct {
	spectrum *modal.Spectrum
	probe    []float64  // of the binding for which the tail was found
	scaled   []float64  // of each mode, as scaledEigenvalues gives them
	table    kernel.Mat // the modes at each site, one site to a row

	mu          sync.Mutex
	covariances []tailCovariance // a cache of the last few
}

// newTail returns the tail at a binding, or nil if there is no network. A closed form gives enough modes to resolve the
// nearest pairs of sites. Finer detail is uncorrelated between any two sites, and so passes for their own variation.
func (s *Search) newTail(ctx context.Context, b *binding) (*tail, error) {
	const (
		mostClosed    = 2048 // modes of an operator in closed form
		mostNumerical = 256  // modes of a numerical operator, which are costly
	)
	if s.sites == nil {
		return nil, nil
	}
	dim, k := b.span.Basis.Dim, b.span.Len()
	count := min(8*dim*dim*s.sites.Sites, mostClosed)
	if b.span.Basis.Errors != nil {
		count = min(4*s.sites.Sites, mostNumerical)
	}
	count = max(count, k)
	spectrum, err := modal.NewSpectrum(ctx, b.readings.Evolution.Operator, count, false)
	if err != nil || spectrum.Available(count) < k { // the operator may refuse so many, which is no fault of the fit
		spectrum = b.span.Spectrum
		count = k
	}
	count = spectrum.WholeClusters(spectrum.Available(count))
	t := &tail{spectrum: spectrum, probe: b.probe, scaled: scaledEigenvalues(spectrum, k, count)}
	t.table = forced.ModesAt(spectrum.Head(count).Columns.Modes, s.sites.footprints)
	return t, ctx.Err()
}

// A tailCovariance is Σ v(xₖ)ψₖψₖᵀ between the sites of a tile, over the modes [first, end). Here v is a spectralLaw,
// xₖ the scaled eigenvalue of mode k, and ψₖ its values at the sites.
type tailCovariance struct {
	tailKey
	kernel.Mat
}

// A tailKey says which tailCovariance is meant.
type tailKey struct {
	*tile
	spectralLaw
	first, end int
}

// covariance returns the tailCovariance of a key, for a level of 1. The caller must not change it.
func (t *tail) covariance(key tailKey) kernel.Mat {
	const kept = 64 // covariances: enough for each law that a score tries, in each of a few tiles
	key.end = min(key.end, len(t.scaled))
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
	variances := key.variances(1, t.scaled[key.first:key.end])
	c := forced.TailCovariance(t.table.ColRange(key.first, key.end), sites, variances)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.covariances = append(slices.Clone(t.covariances[max(len(t.covariances)-kept, 0):]), tailCovariance{key, c})
	return c
}

// A localLaw is the prior of one local term, the drift or the constant. Its covariance between the sites is level times
// a tailCovariance, plus own times the identity.
type localLaw struct {
	present bool // the state has this term
	spectralLaw
	level, own float64 // in units of the noise variance
	end        int     // the mode at which the law stops
}

// localLaws returns the priors of the drift and of the constant of the sites. The drift holds the tail of the forcing,
// and the constant holds the static field.
func (s *Search) localLaws(b *binding, h *hyperparameters, present parts) (drifts, constants localLaw) {
	drifts = localLaw{present: present.has(forcingPart | driftPart), spectralLaw: h.forcingLaw(), end: math.MaxInt}
	constants = localLaw{present: present.has(staticPart | constantPart), spectralLaw: h.staticLaw(), end: b.span.Len()}
	if present.has(staticTailPart) {
		constants.end = math.MaxInt
	}
	share := -math.Expm1(-2 / h[driftMemory]) // of its stationary variance that a drift gains in a step
	if present.has(forcingPart) {
		drifts.level = h[tailFactor] * h.ratio(forcingLevel) / b.information / share
	}
	if present.has(driftPart) {
		drifts.own = h.ratio(driftVariance) / s.sites.weight / share
	}
	if present.has(staticPart) {
		constants.level = h.ratio(staticLevel) / b.information
	}
	if present.has(constantPart) {
		constants.own = h.ratio(constantVariance) / s.sites.weight
	}
	return drifts, constants
}

// local returns the covariances of the local terms between the sites of a tile. The constants take in the static
// amplitudes of the fitted modes too, which keeps those amplitudes out of the state.
func (s *stage) local(b *binding, t *tile, h *hyperparameters, present parts) kalman.Local {
	covariance := func(l localLaw, first int) kernel.Mat {
		if !l.present {
			return kernel.Mat{}
		}
		unit := s.tail.covariance(tailKey{t, l.spectralLaw, first, l.end})
		c := kernel.New(unit.Rows, unit.Cols)
		kernel.Axpy(c.Data, l.level, unit.Data)
		c.AddDiagonal(slices.Repeat([]float64{l.own}, c.Rows))
		return c
	}
	drifts, constants := s.localLaws(b, h, present)
	return kalman.Local{
		Drift:    covariance(drifts, b.span.Len()),
		Memory:   h[driftMemory] * b.step,
		Constant: covariance(constants, b.flatModes()),
	}
}

// network returns the network for a model, with a tail found at the binding's own θ. It is nil if the sites have no
// local terms.
func (s *stage) network(ctx context.Context, b *binding, h *hyperparameters, present parts) (*forced.Network, error) {
	if s.sites == nil {
		return nil, nil
	}
	drifts, constants := s.localLaws(b, h, present)
	// In a model the fitted modes have static columns, so the constants hold only the static tail, which is kept or
	// dropped along with constantPart.
	constants.present = present.has(constantPart)
	if !drifts.present && !constants.present {
		return nil, nil
	}
	t, err := s.newTail(ctx, b)
	if err != nil {
		return nil, err
	}
	first := min(b.span.Len(), len(t.scaled))
	part := func(l localLaw) (p forced.TermPrior) {
		// The covariance must have an inverse, so each site has some variance of its own.
		const leastOwn = 1e-9 // of the largest variance at a site, or of the noise
		if !l.present {
			return p
		}
		variances, largest := l.variances(l.level, t.scaled[first:]), 1/s.sites.weight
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
	law := forced.LocalPrior{Drift: part(drifts), Constant: part(constants), Memory: h[driftMemory] * b.step,
		SensorErrors: s.Offsets || s.Correlated}
	var span *modal.Span
	if len(law.Drift.Tail)+len(law.Constant.Tail) > 0 {
		span = t.spectrum.Pick(indices.Range(len(t.scaled))[first:])
	}
	return forced.NewNetwork(ctx, law, span, s.sites.footprints)
}
