package marginal

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve/history"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/minimize"
)

// Sizes is the parameters of the random parts: the three of the sites, and then the history.Prior of each history.
//
// The unit of variance is what is new in a reading: its white noise plus one step of its drift. In that unit the
// estimates of the sizes hardly depend on each other, even with no white noise at all.
type Sizes []float64

// The indices in Sizes of the sizes of the sites.
const (
	constant   = iota // the variance of the constants
	driftRatio        // the variance that the drift gains in a step, over that of the white noise
	memory            // the correlation time of the drift, in steps
	siteSizes         // the number of these
)

// perHistory is how many sizes each history has.
const perHistory = 3

// historyPriors returns the prior of each history.
func (s Sizes) historyPriors() (priors []history.Prior) {
	for own := range slices.Chunk(s[siteSizes:], perHistory) {
		priors = append(priors, history.Prior{Size: own[0], Knee: own[1], Smoothness: own[2]})
	}
	return priors
}

// withHistories returns the sizes of the sites, followed by the same prior for every history: the given Size and Knee,
// and the least smoothness.
func (l *Likelihood) withHistories(sites Sizes, prior history.Prior) Sizes {
	return slices.Concat(sites, slices.Repeat(Sizes{prior.Size, prior.Knee, history.Roughest}, l.Task.Histories))
}

// The range of the Size of a history, which is its signal-to-noise ratio summed over the readings.
const (
	leastHistory = 1e-2 // below this, the history is as good as constant
	mostHistory  = 1e10 // above this, its terms are too nearly dependent for a Gram matrix
)

// A part is a random part of the readings, that is, a variance component. It is absent while its first size is zero.
type part struct {
	sizes     []int // the indices of its parameters in Sizes
	requested bool  // the caller asked for it, so it stays however little the readings show of it

	// trials are starting values for its leading sizes. A descent starts from the best of them.
	trials [][]float64
}

// hugeConstant is a variance of the constants at which they are as good as free parameters.
const hugeConstant = 1e6

// mostSites is more sites than a network of sensors has. A sample with more is taken for an image, whose fixed pattern
// is a job for Static, and gets no errors of its sites unless the caller asks.
const mostSites = 1024

// findParts sets the parts that the readings may have: one for each history and, if the sites can have errors, their
// drifts and their constants.
func (l *Likelihood) findParts() error {
	for size := siteSizes; size < siteSizes+perHistory*l.Task.Histories; size += perHistory {
		broad := float64(l.HistoryTerms) / 2 // a knee under which a fast oscillation shows
		trials := [][]float64{{1e2, 1}, {1e5, 1}, {1e8, 1}, {1e3, broad}, {1e6, broad}, {1e9, broad}, {1e6, broad, 4}}
		l.parts = append(l.parts, part{sizes: []int{size, size + 1, size + 2}, requested: true, trials: trials})
	}
	requested := l.LearnsErrors()
	switch {
	case l.Reacts && l.Correlated:
		return fault.New(fault.ErrSetting, "Correlated is not supported for an Equation with a Reaction; leave it out")
	case l.Reacts, l.leastSquares, !requested && len(l.Ranges) == 0,
		!requested && !l.Data.Scattered && l.Data.Places() > mostSites:
		return nil
	}
	h := l.Data.Histories()
	switch err := h.Check(); {
	case l.Correlated && err != nil:
		return err
	case !requested && (err != nil || h.Sites > mostSites):
		return nil
	}
	l.siteSeries = h
	l.parts = append(l.parts,
		part{sizes: []int{driftRatio, memory}, requested: l.Correlated, trials: [][]float64{{0.003}, {0.1}, {3}}},
		part{sizes: []int{constant}, requested: l.Data.Offsets != nil,
			trials: [][]float64{{0.1}, {3}, {100}, {1e4}, {hugeConstant}}},
	)
	return nil
}

// sizeRanges returns the range of each size.
func (l *Likelihood) sizeRanges() []minimize.Range {
	const (
		mostConstant   = 1e12 // a standard deviation a million times that of the noise
		mostDriftRatio = 100  // which leaves no white noise to speak of
	)
	perSite, steps := 1.0, 1.0 // the readings of a site, and the length of the record in steps
	if h := l.siteSeries; h != nil {
		perSite, steps = l.Data.N/float64(h.Sites), (l.Data.Last-l.Data.First)/h.Step
	}
	// Each Unit is about the least size that would show.
	ranges := []minimize.Range{
		constant:   {Max: mostConstant, Unit: 1 / perSite},
		driftRatio: {Max: mostDriftRatio, Unit: 1 / (perSite * perSite)},
		// A shorter memory is white noise, and a longer one is a constant.
		memory: {Min: 1, Max: max(steps, 2)},
	}
	if l.Data.Offsets != nil && l.siteSeries != nil { // constants that were asked for must not vanish
		ranges[constant].Min = ranges[constant].Unit
	}
	for range l.Task.Histories { // under the least knee the spectrum is a plain power law
		knee := minimize.Range{Min: 0.5, Max: 2 * float64(l.HistoryTerms)}
		ranges = append(ranges, minimize.Range{Min: leastHistory, Max: mostHistory}, knee,
			minimize.Range{Min: history.Roughest, Max: history.Smoothest})
	}
	return ranges
}

// StartingSizes returns the guesses of the sizes under which to look for θ, since the best θ under one guess may lie
// far from the best under another. The first guess has no drift, and no constants unless the caller asked for them. The
// last has every part that the readings may have.
func (l *Likelihood) StartingSizes() []Sizes {
	const (
		usualMemory = 8   // of a drift, in steps
		usualSignal = 1e3 // the variance that a history gives a reading, over that of the noise
		usualKnee   = 4   // the term from which the spectrum of a history falls
	)
	steps := l.sizeRanges()[memory].Clamp(usualMemory)
	white, offset := Sizes{memory: steps}, Sizes{constant: hugeConstant, memory: steps}
	guesses := []Sizes{white, offset, {constant: 1, driftRatio: 3, memory: steps}}
	switch {
	case l.siteSeries == nil:
		guesses = []Sizes{white}
	case l.Data.Offsets != nil:
		guesses = []Sizes{offset, {constant: hugeConstant, driftRatio: 3, memory: steps}}
	}
	for i, guess := range guesses {
		guesses[i] = l.withHistories(guess, history.Prior{Size: min(usualSignal*l.Data.N, mostHistory), Knee: usualKnee})
	}
	return guesses
}

// siteErrors converts sizes to the variances of the sites' errors, or returns nil if they have none.
func (l *Likelihood) siteErrors(s Sizes) *design.SiteErrors {
	if s[constant] == 0 && s[driftRatio] == 0 {
		return nil
	}
	white := 1 / (1 + s[driftRatio])
	return &design.SiteErrors{Histories: l.siteSeries, ErrorSizes: design.ErrorSizes{
		White:    white,
		Constant: s[constant],
		Drift:    white * s[driftRatio] / -math.Expm1(-2/s[memory]), // the variance, of which a step adds 1 − ρ²
		Memory:   s[memory] * l.siteSeries.Step,
	}}
}

// referenceSizes returns the fixed sizes under which G₀ is computed. There is no drift, and each history is held to its
// mean level, which alone has a flat prior. Under Offsets the constants keep a variance of 1, since only their prior
// tells the offsets of the boundary sensors apart.
func (l *Likelihood) referenceSizes() Sizes {
	sites := Sizes{memory: 1}
	if l.Data.Offsets != nil && l.siteSeries != nil {
		sites[constant] = 1
	}
	return l.withHistories(sites, history.Prior{Size: leastHistory * leastHistory, Knee: 1})
}

// withRandomParts returns a linear problem with the errors of the sites and the priors of the histories that the sizes
// give.
func (l *Likelihood) withRandomParts(readings *fit.Readings, s Sizes) (*fit.Readings, error) {
	return readings.WithSiteErrors(l.siteErrors(s)).WithHistoryPriors(s.historyPriors())
}

// penalty returns −2 log of the prior density of the sites' sizes. That prior is flat, except for constants that the
// caller asked for beside a static field. A rough static field explains those about as well, and would leave them no
// variance and so no standard errors. Their standard deviation then has a density that rises linearly from zero: a
// boundary-avoiding prior.
func (l *Likelihood) penalty(s Sizes) float64 {
	const plateau = 1e4 // the variance of the constants above which the density levels off
	if !l.Static || l.Data.Offsets == nil {
		return 0
	}
	return math.Log1p(plateau / s[constant])
}
