package choose

import (
	"cmp"
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A System is a span, and the factor of its least-squares problem.
type System struct {
	*modal.Span
	Factor *lsq.Factor
	Usable int // how many of its leading modes are identifiable

	source Source
	record Record
	rank   lsq.Rank // the rank of Factor, in columns

	envelope modulation // the modulation under which Shrink learned its prior

	supplyReason string // why the span has fewer modes than were asked for; empty if it has them all
	rankReason   string // why some modes of the span are not usable; empty if all are

	// rankIsFinal says that more digits would not make more modes usable, since every column before the first zero one is
	// identifiable already.
	rankIsFinal bool
}

// newSystem returns the system of a span, not yet factored.
func newSystem(src Source, span *modal.Span) *System {
	return &System{Span: span, source: src, record: src.Record()}
}

// limitReason says why no more modes are usable, as a clause for a message. It is empty if more might be.
func (sys *System) limitReason() string { return cmp.Or(sys.rankReason, sys.supplyReason) }

// RankError returns the error for a request of more modes than are usable.
func (sys *System) RankError(requested int) error {
	return &fault.RankError{Requested: requested, Identifiable: sys.Usable, Cause: sys.limitReason()}
}

// systemFromSupply returns the system of the first n modes of a supply, not yet factored. k is how many modes the
// source was asked for.
func systemFromSupply(src Source, supply Supply, n, k int) *System {
	sys := newSystem(src, supply.Head(n))
	if supply.Count < k {
		sys.supplyReason = supply.Limit
	}
	return sys
}

// A cutoffRule returns the cutoff to use in place of k, which is k or lower.
type cutoffRule func(s *modal.Spectrum, k int) int

// keepCutoff is the cutoffRule that allows any cutoff.
func keepCutoff(_ *modal.Spectrum, k int) int { return k }

// betweenClusters is the cutoffRule that splits no cluster.
func betweenClusters(s *modal.Spectrum, k int) int { return s.WholeClusters(k) }

// lowestSystem returns the system of up to k of the lowest visible modes, cut by the rule. It is not yet factored.
func lowestSystem(ctx context.Context, src Source, k int, rule cutoffRule) (*System, error) {
	supply, err := src.Modes(ctx, k)
	if err != nil {
		return nil, err
	}
	visible, err := src.Record().visible(supply)
	if err != nil {
		return nil, err
	}
	sys := systemFromSupply(src, supply, rule(supply.Spectrum, visible), k)
	if visible < supply.Count {
		sys.supplyReason = "the next mode has vanished by the first reading"
	}
	return sys, nil
}

// Lowest returns the factored system of up to k of the lowest visible modes. If the usable ones need more digits, it
// asks the source for them.
func Lowest(ctx context.Context, src Source, k int) (*System, error) {
	sys, err := lowestSystem(ctx, src, k, keepCutoff)
	if err != nil {
		return nil, err
	}
	return sys, sys.solve(ctx, allUsable)
}

// A demand returns how many leading modes of a factored system must have accurate coefficients. To return sys.Usable
// also asks for more modes to be made usable, if more digits can do that.
type demand func(sys *System) int

// allUsable is the demand for as many modes as possible.
func allUsable(sys *System) int { return sys.Usable }

// solve factors the system, and does so again with more digits if the first
// factor falls short of the demand.
func (sys *System) solve(ctx context.Context, demand demand) error {
	if err := sys.factor(ctx); err != nil {
		return err
	}
	return sys.refine(ctx, demand)
}

// solveForSums is solve for a caller that needs no covariance. Measuring the rank costs as much as factoring, so it is
// left out if the columns are clearly independent. Estimate cannot then be called.
func (sys *System) solveForSums(ctx context.Context, demand demand) (err error) {
	if sys.Factor, err = sys.source.Factor(ctx, sys.Span); err != nil {
		return err
	}
	if sys.Factor.Independent && sys.Factor.Covariates() == 0 && sys.nonzeroColumns() == sys.Columns.Width() {
		sys.Usable = sys.Len()
		sys.rank.Accurate = sys.Columns.Width()
		return nil
	}
	if err := sys.setFactor(ctx, sys.Factor); err != nil {
		return err
	}
	return sys.refine(ctx, demand)
}

// refine replaces the factor of a system by one with more digits, if the demand needs them and the source can give
// them.
func (sys *System) refine(ctx context.Context, demand demand) error {
	var need Need
	switch k := demand(sys); {
	case k == sys.Usable && k < sys.Len() && !sys.rankIsFinal:
		need = Rank
	case sys.Columns.Count(k) > sys.rank.Accurate:
		need = Accuracy
	default:
		return nil
	}
	refined, err := sys.source.Refine(ctx, sys.Span, need)
	if refined == nil || err != nil {
		return err
	}
	return sys.setFactor(ctx, refined)
}

// factor gets the factor from the source, and finds how many modes are usable.
func (sys *System) factor(ctx context.Context) error {
	factor, err := sys.source.Factor(ctx, sys.Span)
	if err != nil {
		return err
	}
	return sys.setFactor(ctx, factor)
}

// setFactor sets the factor of the system, and from its rank sets Usable, and the reason for any mode that is not
// usable.
func (sys *System) setFactor(ctx context.Context, factor *lsq.Factor) (err error) {
	sys.Factor = factor
	nonzero := sys.nonzeroColumns()
	if sys.rank, err = factor.Rank(ctx, nonzero); err != nil {
		return err
	}
	identifiable := sys.rank.Identifiable
	sys.rankIsFinal = identifiable == nonzero
	if identifiable == sys.Columns.Width() {
		sys.Usable = sys.Len()
		sys.rankReason = ""
		return nil
	}
	sys.Usable = sys.Columns.Mode[identifiable]
	sys.rankReason = "the readings cannot tell the next mode from the earlier ones"
	if j := sys.rank.Confounded; j >= 0 {
		sys.rankReason = "the readings cannot tell " + sys.record.Covariates[j] +
			" from the modes and the other covariates"
	}
	return nil
}

// nonzeroColumns counts the leading columns that are more than rounding error. The rank is measured on columns of unit
// length, and that scaling would disguise a column of rounding errors, such as a mode with a node at every site.
func (sys *System) nonzeroColumns() int {
	// A column counts as zero below this share of the longest column of the same field. Each field has its own units.
	const roundingError = 1e-12
	sizes, largest := make([]float64, sys.Columns.Width()), make([]float64, max(sys.Basis.Fields, 1))
	field := func(column int) int {
		if sys.Basis.FieldOfMode == nil {
			return 0
		}
		return sys.Basis.FieldOfMode[sys.Picked[sys.Columns.Mode[column]]]
	}
	decay := sys.Decay(sys.record.Lag, sys.Reach())
	for j := range sizes {
		sizes[j] = math.Sqrt(sys.Factor.Norm2(j))
		rate := sys.Columns.Rate(j)
		if rate > 0 { // decay before the first reading shortens a column, but loses no digits
			sizes[j] *= math.Exp(min(decay[sys.Picked[sys.Columns.Mode[j]]], vanishedDecay))
		}
		if rate >= 0 { // a mode that grows would make the others look like rounding error
			largest[field(j)] = max(largest[field(j)], sizes[j])
		}
	}
	for j, size := range sizes {
		if size <= roundingError*largest[field(j)] {
			return j
		}
	}
	return len(sizes)
}

// rssFloor returns the rounding error of a residual sum of squares. Below it every fit is exact, and a criterion should
// pick the one with the fewest modes.
func (sys *System) rssFloor() float64 {
	const (
		relative = 1e-27  // as a share of UᵀU: the square of about a hundred rounding errors
		least    = 1e-290 // keeps the log of the RSS finite if the readings are all zero
	)
	return max(relative*sys.Factor.Total(sys.Factor.Covariates()), least)
}

// Estimate returns the least-squares fit to the first k ≤ Usable modes.
func (sys *System) Estimate(k int) *lsq.Estimate {
	return sys.Factor.Estimate(sys.rank, sys.Columns.Count(k))
}

// choice returns the least-squares fit to the first k modes, as the Choice of the named selector.
func (sys *System) choice(selector string, k int) *Choice {
	return &Choice{Selector: selector, Span: sys.Pick(sys.Picked[:k]), Estimate: sys.Estimate(k)}
}

// A Whole holds the factor of a span. The factor of any subset of its modes follows from it, without the readings.
type Whole struct {
	Columns modal.Columns
	Factor  *lsq.Factor

	gram *lsq.Band // ZᵀZ; nil until Part needs it
}

// Part returns the factor of the listed modes, which are positions in the span.
func (w *Whole) Part(ctx context.Context, modes []int) (*lsq.Factor, error) {
	if indices.Leading(modes) {
		return w.Factor.Head(w.Columns.Count(len(modes))), nil
	}
	if w.gram == nil {
		w.gram = w.Factor.L.Square(lsq.LLT)
	}
	return lsq.Reduce(ctx, w.Factor.Subset(w.gram, w.Columns.Of(modes)))
}
