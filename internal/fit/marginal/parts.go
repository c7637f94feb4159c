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

// Sizes is the parameters of the random parts: those of the sites, and then the history.Prior of each history. The
// unit of variance is all that is new in a reading, which is its white noise and one step of its drift. In that unit
// the sizes hardly depend on each other, even with no white noise at all.
type Sizes []float64

// The sizes of the sites.
const (
	constant = iota // the variance of the constants
	wander          // the variance that the drift gains in a step, over that of the white noise
	memory          // of the drift, in steps
	siteSizes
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

// withHistories returns the sizes of the sites, followed by one Size and Knee for all the histories, at their roughest.
func (l *Likelihood) withHistories(sites Sizes, prior history.Prior) Sizes {
	return slices.Concat(sites, slices.Repeat(Sizes{prior.Size, prior.Knee, history.Roughest}, l.Task.Histories))
}

// The range of the Size of a history. Under the least it is a constant. Past the most, its terms would be too
// nearly dependent for a Gram matrix.
const leastHistory, mostHistory = 1e-2, 1e10

// A part is a random part of the readings. It is absent while its first size is zero.
type part struct {
	sizes []int
	asked bool // it stays, however little the readings show of it

	// trials are values of its first sizes, among which a descent finds its start.
	trials [][]float64
}

// hugeConstant is a variance under which the constants are as good as free.
const hugeConstant = 1e6

// mostSites is more than a network of sensors has. More are the pixels of an image, whose fixed pattern Static fits.
const mostSites = 1024

// findParts sets the parts that the readings may have.
func (l *Likelihood) findParts() error {
	for size := siteSizes; size < siteSizes+perHistory*l.Task.Histories; size += perHistory {
		broad := float64(l.HistoryTerms) / 2 // a knee under which a fast oscillation shows
		trials := [][]float64{{1e2, 1}, {1e5, 1}, {1e8, 1}, {1e3, broad}, {1e6, broad}, {1e9, broad}, {1e6, broad, 4}}
		l.parts = append(l.parts, part{sizes: []int{size, size + 1, size + 2}, asked: true, trials: trials})
	}
	asked := l.LearnsErrors()
	switch {
	case l.Reacts && l.Correlated:
		return fault.New(fault.ErrSetting, "Correlated is not supported for an Equation with a Reaction; leave it out")
	case l.Reacts, l.leastSquares, !asked && len(l.Ranges) == 0, !asked && !l.Data.Scattered && l.Data.Places() > mostSites:
		return nil
	}
	h := l.Data.Histories()
	switch err := h.Check(); {
	case l.Correlated && err != nil:
		return err
	case !asked && (err != nil || h.Sites > mostSites):
		return nil
	}
	l.histories = h
	l.parts = append(l.parts,
		part{sizes: []int{wander, memory}, asked: l.Correlated, trials: [][]float64{{0.003}, {0.1}, {3}}},
		part{sizes: []int{constant}, asked: l.Data.Offsets != nil, trials: [][]float64{{0.1}, {3}, {100}, {1e4}, {hugeConstant}}},
	)
	return nil
}

// sizeRanges returns the range of each size.
func (l *Likelihood) sizeRanges() []minimize.Range {
	const (
		mostConstant = 1e12
		mostWander   = 100 // which leaves no white noise to speak of
	)
	perSite, steps := 1.0, 1.0
	if h := l.histories; h != nil {
		perSite, steps = l.Data.N/float64(h.Sites), (l.Data.Last-l.Data.First)/h.Step
	}
	// Each Unit is about the least size that would show.
	ranges := []minimize.Range{
		constant: {Max: mostConstant, Unit: 1 / perSite},
		wander:   {Max: mostWander, Unit: 1 / (perSite * perSite)},
		memory:   {Min: 1, Max: max(steps, 2)}, // a shorter one is white noise, and a longer one adds a constant
	}
	if l.Data.Offsets != nil && l.histories != nil { // the caller says that there are constants, so they must not vanish
		ranges[constant].Min = ranges[constant].Unit
	}
	for range l.Task.Histories { // under the least knee the spectrum is a plain power law
		knee := minimize.Range{Min: 0.5, Max: 2 * float64(l.HistoryTerms)}
		ranges = append(ranges, minimize.Range{Min: leastHistory, Max: mostHistory}, knee,
			minimize.Range{Min: history.Roughest, Max: history.Smoothest})
	}
	return ranges
}

// Guesses returns the sizes under which to look for θ, since the best θ under one may lie far from that under
// another. The first has no drift, and no constants unless the caller asked for them.
func (l *Likelihood) Guesses() []Sizes {
	const usualMemory, usualSignal, usualKnee = 8, 1e3, 4 // steps; a variance over that of the noise; terms
	steps := l.sizeRanges()[memory].Clamp(usualMemory)
	white, offset := Sizes{memory: steps}, Sizes{constant: hugeConstant, memory: steps}
	guesses := []Sizes{white, offset, {constant: 1, wander: 3, memory: steps}}
	switch {
	case l.histories == nil:
		guesses = []Sizes{white}
	case l.Data.Offsets != nil:
		guesses = []Sizes{offset, {constant: hugeConstant, wander: 3, memory: steps}}
	}
	for i, guess := range guesses {
		guesses[i] = l.withHistories(guess, history.Prior{Size: min(usualSignal*l.Data.N, mostHistory), Knee: usualKnee})
	}
	return guesses
}

// errors returns the errors of the sites that have some sizes, or nil if there are none.
func (l *Likelihood) errors(s Sizes) *design.SiteErrors {
	if s[constant] == 0 && s[wander] == 0 {
		return nil
	}
	white := 1 / (1 + s[wander])
	return &design.SiteErrors{Histories: l.histories, ErrorSizes: design.ErrorSizes{
		White:    white,
		Constant: s[constant],
		Drift:    white * s[wander] / -math.Expm1(-2/s[memory]), // a step adds (1 − ρ²) of it
		Memory:   s[memory] * l.histories.Step,
	}}
}

// reference returns the sizes under which G₀ is taken. Under Offsets, only the prior of the constants tells the
// sensors of boundary data apart. Each history is held to its level, which alone has a flat prior.
func (l *Likelihood) reference() Sizes {
	sites := Sizes{memory: 1}
	if l.Data.Offsets != nil && l.histories != nil {
		sites[constant] = 1
	}
	return l.withHistories(sites, history.Prior{Size: leastHistory * leastHistory, Knee: 1})
}

// under returns a problem with the random parts of some sizes.
func (l *Likelihood) under(readings *fit.Readings, s Sizes) (*fit.Readings, error) {
	return readings.WithSiteErrors(l.errors(s)).WithHistoryPriors(s.historyPriors())
}

// penalty returns −2 log of the prior of the sizes. It is flat, but for constants that the caller asked for beside a
// static field. A rough field explains those about as well, and would leave them no size and so no errors. Their
// standard deviation then has a density that rises from zero: a boundary-avoiding prior.
func (l *Likelihood) penalty(s Sizes) float64 {
	const plateau = 1e4 // the variance from which it is flat
	if !l.Static || l.Data.Offsets == nil {
		return 0
	}
	return math.Log1p(plateau / s[constant])
}
