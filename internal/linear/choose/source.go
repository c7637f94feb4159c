// Package choose is the stage that decides how many modes a fit uses. It sees the
// readings only as a [Source] of factors, so a [Selector] works alike on data, on
// an accumulator and on a linearization. Its result is a [Choice], from which
// package fitted makes a model.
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

	// Modes returns up to k modes that Factor can take.
	Modes(ctx context.Context, k int) (Supply, error)

	// Factor returns the factor for a span of the last Supply.
	Factor(ctx context.Context, span *modal.Span) (*lsq.Factor, error)

	// Refine returns the same factor with more digits, or nil if those cannot be
	// had, or cost more than the need is worth.
	Refine(ctx context.Context, span *modal.Span, need Need) (*lsq.Factor, error)

	// Cheap reports whether factoring k modes takes no dense matrix of that order.
	Cheap(ctx context.Context, k int) (bool, error)
}

// Record is all that a selector knows of the readings, besides their factors.
type Record struct {
	Rows       int     // the number of readings
	N          float64 // the same, with repeats, less any that the noise takes up, and plus PriorRows
	PriorRows  int     // the rows of a factor that are no readings, but the prior of a covariate
	Dim        int     // of a place
	Covariates []string

	// Envelope is design.Sample.Envelope, and may be nil.
	Envelope func(ctx context.Context, nodes kernel.Mat) ([]float64, error)

	// Ceiling is the least first ceiling, and is 0 unless LookAhead found one.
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
	Count int    // of its leading modes
	Limit string // why that may be fewer than were asked for
}

// Need says what more digits would be for.
type Need int

// The needs.
const (
	Accuracy Need = iota // the chosen coefficients have under ten digits
	Rank                 // the next mode might be identifiable
)

// The exponents λt that matter.
const (
	// Vanished is the decay that takes a mode below rounding error.
	Vanished = 36

	blind     = 23  // a decay to 1e-10: if the slowest mode has it, Origin is surely a mistake
	overflows = 300 // a growth whose square is too large to sum
)

// CheckGrowth reports a first mode that grows too much over the record.
func (r Record) CheckGrowth(s *modal.Spectrum) error {
	if growth := s.Basis.Growth(r.Duration, overflows); growth > overflows {
		return fault.New(fault.ErrOrigin, "the first mode grows by e^%.0f between Origin = %g and the last reading; "+
			"move Origin closer to the data", growth, r.Origin)
	}
	return nil
}

// visible returns how many of the supplied modes last until the first reading.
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
		if slowest && decay[j] > blind {
			return 0, fault.New(fault.ErrOrigin, "every decaying mode has vanished between Origin = %g and the first "+
				"reading at %g; set Origin at or shortly before the first reading, and check the units of the operator",
				r.Origin, r.Begin)
		}
		if decay[j] > Vanished {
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
		least = 32  // fewer would save no time
		most  = 400 // which a grid fits in the time that it takes to read it
	)
	return max(min(max(int(float64(r.Dim)*math.Cbrt(r.N)), least), most), r.Ceiling)
}

// mostCoefficients bounds a search, since every criterion favours a fit that all
// but interpolates. A ceiling that the caller set may go further.
func (r Record) mostCoefficients(callersCeiling bool) float64 {
	if callersCeiling {
		return r.N - 1
	}
	return (r.N + float64(r.PriorRows)) / 2
}

// score returns a criterion of a fit with so many coefficients. A prior's row and its covariate count for nothing.
func (r Record) score(criterion Criterion, coefficients, rss float64) float64 {
	return criterion(r.N-float64(r.PriorRows), coefficients-float64(r.PriorRows), rss)
}
