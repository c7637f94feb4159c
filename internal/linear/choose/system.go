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
	rank   lsq.Rank

	envelope modulation // under which Shrink learned its prior

	shortage  string // why the span has fewer modes than were asked for, if it has
	confusion string // why not all of them are usable, if they are not

	// exhausted says that more digits would not make more modes usable.
	exhausted bool
}

func newSystem(src Source, span *modal.Span) *System {
	return &System{Span: span, source: src, record: src.Record()}
}

// obstacle says why no more modes are usable, or is empty if more might be.
func (sys *System) obstacle() string { return cmp.Or(sys.confusion, sys.shortage) }

// RankError returns the error for a request of more modes than are usable.
func (sys *System) RankError(requested int) error {
	return &fault.RankError{Requested: requested, Identifiable: sys.Usable, Cause: sys.obstacle()}
}

// supplied returns the system of the first n modes of a supply for k, not yet factored.
func supplied(src Source, supply Supply, n, k int) *System {
	sys := newSystem(src, supply.Head(n))
	if supply.Count < k {
		sys.shortage = supply.Limit
	}
	return sys
}

// A cut may lower a cutoff.
type cut func(s *modal.Spectrum, k int) int

func anywhere(_ *modal.Spectrum, k int) int        { return k }
func betweenClusters(s *modal.Spectrum, k int) int { return s.WholeClusters(k) }

// lowest returns the system of up to k of the lowest modes that are visible at the
// first reading, not yet factored.
func lowest(ctx context.Context, src Source, k int, cut cut) (*System, error) {
	supply, err := src.Modes(ctx, k)
	if err != nil {
		return nil, err
	}
	visible, err := src.Record().visible(supply)
	if err != nil {
		return nil, err
	}
	sys := supplied(src, supply, cut(supply.Spectrum, visible), k)
	if visible < supply.Count {
		sys.shortage = "the next mode has vanished by the first reading"
	}
	return sys, nil
}

// Lowest returns the solved system of up to k of the lowest modes, with all its
// usable ones accurate.
func Lowest(ctx context.Context, src Source, k int) (*System, error) {
	sys, err := lowest(ctx, src, k, anywhere)
	if err != nil {
		return nil, err
	}
	return sys, sys.solve(ctx, allUsable)
}

// A demand says how many modes of a factored system must have accurate
// coefficients. All the usable ones means that more would be welcome.
type demand func(sys *System) int

func allUsable(sys *System) int { return sys.Usable }

// solve factors the system, and does so again with more digits if the first
// factor falls short of the demand.
func (sys *System) solve(ctx context.Context, demand demand) error {
	if err := sys.factor(ctx); err != nil {
		return err
	}
	return sys.refine(ctx, demand)
}

// solveForSums is solve for a caller that reads only sums of squares. Measuring the
// rank costs as much as factoring, so it is left out where it is beyond doubt.
func (sys *System) solveForSums(ctx context.Context, demand demand) (err error) {
	if sys.Factor, err = sys.source.Factor(ctx, sys.Span); err != nil {
		return err
	}
	if sys.Factor.Independent && sys.Factor.Covariates() == 0 && sys.presentColumns() == sys.Columns.Width() {
		sys.Usable = sys.Len()
		sys.rank.Accurate = sys.Columns.Width()
		return nil
	}
	if err := sys.adopt(ctx, sys.Factor); err != nil {
		return err
	}
	return sys.refine(ctx, demand)
}

// refine gets more digits for a factored system, if the demand needs them.
func (sys *System) refine(ctx context.Context, demand demand) error {
	var need Need
	switch k := demand(sys); {
	case k == sys.Usable && k < sys.Len() && !sys.exhausted:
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
	return sys.adopt(ctx, refined)
}

// factor gets the factor from the source.
func (sys *System) factor(ctx context.Context) error {
	factor, err := sys.source.Factor(ctx, sys.Span)
	if err != nil {
		return err
	}
	return sys.adopt(ctx, factor)
}

// adopt takes a factor, and finds how many modes it identifies.
func (sys *System) adopt(ctx context.Context, factor *lsq.Factor) (err error) {
	sys.Factor = factor
	present := sys.presentColumns()
	if sys.rank, err = factor.Rank(ctx, present); err != nil {
		return err
	}
	identifiable := sys.rank.Identifiable
	sys.exhausted = identifiable == present
	if identifiable == sys.Columns.Width() {
		sys.Usable = sys.Len()
		sys.confusion = ""
		return nil
	}
	sys.Usable = sys.Columns.Mode[identifiable]
	sys.confusion = "the readings cannot tell the next mode from the earlier ones"
	if j := sys.rank.Confounded; j >= 0 {
		sys.confusion = "the readings cannot tell " + sys.record.Covariates[j] +
			" from the modes and the other covariates"
	}
	return nil
}

// presentColumns counts the leading columns that are more than rounding error.
// Scaling to unit length would turn one that is not, such as a mode with a node
// at every site, into a plausible one.
func (sys *System) presentColumns() int {
	const roundingError = 1e-12 // of the largest column of the same field, since each has its own units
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
			sizes[j] *= math.Exp(min(decay[sys.Picked[sys.Columns.Mode[j]]], Vanished))
		}
		if rate >= 0 { // a mode that grows is no yardstick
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

// floor is the rounding error of a residual sum of squares. Below it every fit is
// exact, and the smallest should win.
func (sys *System) floor() float64 {
	const (
		relative = 1e-27  // the square of about a hundred rounding errors
		least    = 1e-290 // for readings that are all zero
	)
	return max(relative*sys.Factor.Total(sys.Factor.Covariates()), least)
}

// Estimate returns the least-squares fit to the first k ≤ Usable modes.
func (sys *System) Estimate(k int) *lsq.Estimate {
	return sys.Factor.Estimate(sys.rank, sys.Columns.Count(k))
}

// choice returns that fit as the choice of the named selector.
func (sys *System) choice(selector string, k int) *Choice {
	return &Choice{Selector: selector, Span: sys.Pick(sys.Picked[:k]), Estimate: sys.Estimate(k)}
}

// A Whole is the factor of a span, from which that of any part follows without
// the readings.
type Whole struct {
	Columns modal.Columns
	Factor  *lsq.Factor

	gram *lsq.Band // once a part has needed it
}

// Part returns the factor of some of the modes, counted within the span.
func (w *Whole) Part(ctx context.Context, modes []int) (*lsq.Factor, error) {
	if indices.Leading(modes) {
		return w.Factor.Head(w.Columns.Count(len(modes))), nil
	}
	if w.gram == nil {
		w.gram = w.Factor.L.Square(lsq.LLT)
	}
	return lsq.Reduce(ctx, w.Factor.Subset(w.gram, w.Columns.Of(modes)))
}
