package choose

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Source supplies modes, and the factor of their least-squares problem.
type Source interface {
	// Record describes the readings.
	Record() Record

	// Modes returns up to k of the lowest modes, from which spans may be picked for Factor.
	Modes(ctx context.Context, k int) (Supply, error)

	// Factor returns the factor for a span of the last Supply.
	Factor(ctx context.Context, span *modal.Span) (*lsq.Factor, error)

	// Refine returns the same factor with more digits, as from QR. It returns nil if more digits cannot be had, or
	// would cost more than the need is worth.
	Refine(ctx context.Context, span *modal.Span, need Need) (*lsq.Factor, error)

	// Cheap reports whether factoring k modes takes no dense matrix of that order.
	Cheap(ctx context.Context, k int) (bool, error)
}

// Record is all that a selector knows of the readings, besides their factors.
type Record struct {
	Rows       int      // the number of readings
	N          float64  // Rows with repeats counted, less any that the noise model absorbs, plus PriorRows
	PriorRows  int      // how many rows of a factor stand for the prior of a covariate, and not for a reading
	Dim        int      // the number of coordinates of a place
	Covariates []string // the names of the covariates, for messages

	// Envelope, if not nil, returns how large the detail of the initial state should be at each row of nodes, up to a
	// common factor. Shrink scales its prior by it.
	Envelope func(ctx context.Context, nodes kernel.Mat) ([]float64, error)

	// Ceiling is a lower bound on FirstCeiling. It is 0 unless LookAhead found signal in higher modes.
	Ceiling int

	// The modes have evolved for Lag by the first reading, and for Duration by
	// the last.
	Lag, Duration float64

	// Origin and Begin are the caller's times of the initial state and of the
	// first reading, for messages.
	Origin, Begin float64

	// Workers is the caller's limit on goroutines, or 0.
	Workers int
}

// Supply is the modes that a Source has on hand.
type Supply struct {
	*modal.Spectrum
	Count int    // how many of the spectrum's leading modes may be used
	Limit string // why Count may be less than was asked for, as a clause for a message
}

// Need says what more digits would be for.
type Need int

// The needs.
const (
	Accuracy Need = iota // the chosen coefficients have under ten digits
	Rank                 // the next mode might be identifiable
)

// Limits on the exponent λt of a mode.
const (
	// vanishedDecay is the exponent that takes a mode below rounding error: e^(−36) is 2e-16.
	vanishedDecay = 36

	// maxSlowestDecay is a decay to 1e-10. If even the slowest decaying mode has more before the first reading, Origin is
	// surely a mistake.
	maxSlowestDecay = 23

	// maxGrowth is the largest exponent of growth for which sums of the squared mode do not overflow.
	maxGrowth = 300
)

// CheckGrowth returns an error if the least stable mode grows by more than e^maxGrowth up to the last reading.
func (r Record) CheckGrowth(s *modal.Spectrum) error {
	if growth := s.Basis.Growth(r.Duration, maxGrowth); growth > maxGrowth {
		return fault.New(fault.ErrOrigin, "the first mode grows by e^%.0f between Origin = %g and the last reading; "+
			"move Origin closer to the data", growth, r.Origin)
	}
	return nil
}

// visible returns how many of the supplied modes have not vanished by the first reading. It returns an error if the
// slowest decaying mode has all but vanished, or if a mode grows too much.
func (r Record) visible(s Supply) (int, error) {
	if err := r.CheckGrowth(s.Spectrum); err != nil {
		return 0, err
	}
	decay := s.Decay(r.Lag, s.Count)
	slowest := true // no earlier mode decays
	for j, lambda := range s.Eigenvalues()[:s.Count] {
		if lambda <= 0 || s.Stationary(j) {
			continue
		}
		if slowest && decay[j] > maxSlowestDecay {
			return 0, fault.New(fault.ErrOrigin, "every decaying mode has vanished between Origin = %g and the first "+
				"reading at %g; set Origin at or shortly before the first reading, and check the units of the operator",
				r.Origin, r.Begin)
		}
		if decay[j] > vanishedDecay {
			return j, nil
		}
		slowest = false
	}
	return s.Count, nil
}

// FirstCeiling returns the number of modes with which a search starts. The best
// cutoff grows about as the cube root of n. The ceiling depends on the readings
// only through their number, so that all layouts search alike.
func (r Record) FirstCeiling() int {
	const (
		least = 32  // modes; fewer would save no time
		most  = 400 // modes; a grid fits this many in the time that it takes to read its values
	)
	return max(min(max(int(float64(r.Dim)*math.Cbrt(r.N)), least), most), r.Ceiling)
}

// coefficientLimit returns the most coefficients that a search may fit. Under a ceiling that the caller set, that is
// one fewer than the readings.
func (r Record) coefficientLimit(callersCeiling bool) float64 {
	if callersCeiling {
		return r.N - 1
	}
	return r.autoCoefficientLimit()
}

// autoCoefficientLimit returns the most coefficients under an automatic ceiling: half the readings, plus the covariates
// that have a prior. Every criterion would favour a fit that all but interpolates.
func (r Record) autoCoefficientLimit() float64 { return (r.N + float64(r.PriorRows)) / 2 }

// score returns the criterion of a fit with the given number of coefficients and RSS. A covariate with a prior does not
// count as a coefficient, nor the row of its prior as a reading.
func (r Record) score(criterion Criterion, coefficients, rss float64) float64 {
	return criterion(r.N-float64(r.PriorRows), coefficients-float64(r.PriorRows), rss)
}
