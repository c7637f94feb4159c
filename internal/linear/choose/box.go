package choose

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/modal"
)

// AxisBIC minimizes BIC over a separate cutoff for each factor of a basis that is a tensor product.
type AxisBIC struct {
	MaxK []int // the ceiling for each factor; nil means that the ceilings grow as needed
}

// Scope implements Selector.
func (s AxisBIC) Scope() Scope { return Scope{Capped: s.MaxK != nil, Boxed: true} }

// Choose implements Selector.
func (s AxisBIC) Choose(ctx context.Context, src Source) (*Choice, error) {
	supply, err := src.Modes(ctx, 1)
	if err != nil {
		return nil, err
	}
	if err := s.check(supply.Basis); err != nil {
		return nil, err
	}
	factors := len(supply.Basis.Factors)
	if factors == 0 {
		return s.chooseOneAxis(ctx, src)
	}
	first := box(s.MaxK)
	if first == nil {
		first = firstBox(src.Record(), factors)
	}
	var search *boxSearch
	err = grow(ctx, src, first, func(ceiling box) (_ round, err error) {
		limit := src.Record().coefficientLimit(s.MaxK != nil)
		if search, err = searchBoxes(ctx, src, ceiling, limit); err != nil {
			return round{}, err
		}
		if s.MaxK != nil {
			return round{}, nil
		}
		return round{system: search.whole, tooLow: search.boundsTooLow(ceiling)}, nil
	})
	if err != nil {
		return nil, err
	}
	return search.choice(ctx)
}

// check returns an error if the basis is neither a product nor one-dimensional, or if MaxK does not suit it.
func (s AxisBIC) check(b *modal.Basis) error {
	// maxBox is the most modes in a box, which is picked from a few times as many of the lowest modes.
	const maxBox = modal.MaxModes / 4
	if b.Factors == nil && b.Dim > 1 {
		return fault.New(fault.ErrOperator, "AxisBIC needs a basis that is a product (a pestr.Tensor); use BIC")
	}
	if factors := max(len(b.Factors), 1); s.MaxK != nil && len(s.MaxK) != factors {
		return fault.New(fault.ErrSetting,
			"AxisBIC.MaxK has %d ceilings; give one for each of the %d factors of the basis", len(s.MaxK), factors)
	}
	size := 1
	for _, k := range s.MaxK {
		if err := modal.CheckCutoff("a ceiling in AxisBIC.MaxK", k, 1); err != nil {
			return err
		}
		if k > maxBox/size {
			return fault.New(fault.ErrTooLarge, "AxisBIC.MaxK = %v spans more than %d modes", s.MaxK, maxBox)
		}
		size *= k
	}
	return nil
}

// chooseOneAxis is Choose for a one-dimensional basis, on which AxisBIC is plain BIC.
func (s AxisBIC) chooseOneAxis(ctx context.Context, src Source) (*Choice, error) {
	bic := Minimize{Name: "AxisBIC", Criterion: BIC}
	if s.MaxK != nil {
		bic.MaxK = s.MaxK[0]
	}
	c, err := bic.Choose(ctx, src)
	if err != nil {
		return nil, err
	}
	c.Cutoffs = []int{c.Span.Len()}
	return c, nil
}

// A box holds a bound for each factor of a basis, and stands for the modes whose index in each factor is below its
// bound. It serves as a ceiling, and as a cutoff.
type box []int

// firstBox returns the first automatic ceiling: a box with equal sides, and a little over r.FirstCeiling() modes.
func firstBox(r Record, factors int) box {
	const leastSize = 144 // modes: a dozen along each of two axes
	side := math.Pow(float64(max(r.FirstCeiling(), leastSize)), 1/float64(factors))
	return slices.Repeat(box{int(side) + 1}, factors)
}

// size returns the number of modes in the box.
func (b box) size() int {
	size := 1
	for _, k := range b {
		size *= k
	}
	return size
}

// members lists the modes j < n that are in the box. index[a][j] is the index of mode j in factor a. A box with fewer
// bounds than there are factors leaves the later factors unbounded.
func (b box) members(index [][]int, n int) []int {
	return indices.Where(n, func(j int) bool {
		for a, k := range b {
			if index[a][j] >= k {
				return false
			}
		}
		return true
	})
}

// raise lengthens by half each side that was too low, which in two dimensions about doubles the box. It reports false
// if the new box would be too costly.
func (b box) raise(_ context.Context, _ Source, r round) (box, bool, error) {
	next := slices.Clone(b)
	for a, tooLow := range r.tooLow {
		if tooLow {
			next[a] = b[a]*3/2 + 1
		}
	}
	most := maxCheapModes
	if r.system.Factor.L.IsDense() {
		most = maxDenseModes / 2 // a round takes one factorization for each row of the box
	}
	return next, next.size() <= most, nil
}

// span returns the visible modes in the box. The source supplies modes in order of eigenvalue, so span asks for more
// and more of them, until they include the whole box or no more can be had.
func (b box) span(ctx context.Context, src Source) (*modal.Span, error) {
	for k := 2 * b.size(); ; k = min(2*k, modal.MaxModes) {
		supply, err := src.Modes(ctx, k)
		if err != nil {
			return nil, err
		}
		visible, err := src.Record().visible(supply)
		if err != nil {
			return nil, err
		}
		modes := b.members(supply.Basis.Index, visible)
		if len(modes) == b.size() || visible < k || k == modal.MaxModes {
			return supply.Pick(modes), nil
		}
	}
}

// A boxSearch scores the boxes under a ceiling, from one pass over the data.
type boxSearch struct {
	whole            *System // the system of all the modes under the ceiling
	parts            Whole   // gives the factor of any subset of those modes
	mostCoefficients float64 // a box with more coefficients is not scored
	path             []Score // the BIC of each box so far
}

// searchBoxes factors the modes under a ceiling, and scores every box of them that has up to mostCoefficients.
func searchBoxes(ctx context.Context, src Source, ceiling box, mostCoefficients float64) (*boxSearch, error) {
	span, err := ceiling.span(ctx, src)
	if err != nil {
		return nil, err
	}
	s := &boxSearch{whole: newSystem(src, span), mostCoefficients: mostCoefficients}
	if s.whole.Factor, err = src.Factor(ctx, span); err != nil {
		return nil, err
	}
	s.parts = Whole{Columns: span.Columns, Factor: s.whole.Factor}
	if err := s.scoreAll(ctx, nil); err != nil {
		return nil, err
	}
	if s.path == nil {
		return nil, &fault.RankError{Requested: 1, Cause: "the first mode is zero at every reading"}
	}
	return s, nil
}

// tied reports whether a cutoff of k would split a cluster of factor a.
func (s *boxSearch) tied(a, k int) bool { return modal.Tied(s.whole.Basis.Factors[a].Rates, k) }

// scoreAll scores every box whose cutoffs for the leading factors are held. It recurses over the next factor's cutoff.
func (s *boxSearch) scoreAll(ctx context.Context, held box) error {
	a, index := len(held), s.whole.Columns.Index
	if a == len(index)-1 {
		return s.scoreLastFactor(ctx, held)
	}
	for k := 1; k <= slices.Max(index[a])+1; k++ {
		if s.tied(a, k) {
			continue
		}
		if err := s.scoreAll(ctx, append(held, k)); err != nil {
			return err
		}
	}
	return nil
}

// scoreLastFactor scores each cutoff of the last factor, with the cutoffs of the other factors held. If the modes are
// sorted by their index in the last factor, those boxes are nested, so one factorization scores them all.
func (s *boxSearch) scoreLastFactor(ctx context.Context, held box) error {
	last := len(held)
	index := s.whole.Columns.Index[last]
	modes := held.members(s.whole.Columns.Index, s.whole.Len())
	slices.SortStableFunc(modes, func(i, j int) int { return index[i] - index[j] })
	sys, err := s.part(ctx, modes)
	if err != nil {
		return err
	}
	cutoff := func(k int) int { return index[modes[k-1]] + 1 } // the least that includes the first k modes
	completesBox := func(k int) bool {
		rowEnds := k == len(modes) || index[modes[k]] >= cutoff(k)
		return rowEnds && !s.tied(last, cutoff(k))
	}
	for _, score := range sys.scores(BIC, s.mostCoefficients, completesBox) {
		// So that there is always a fit, scores may return an incomplete box, or one over the limit. Keep only complete
		// boxes, and one over the limit only if it is the first of the whole search.
		if completesBox(score.K) && (float64(score.K) <= s.mostCoefficients || s.path == nil) {
			score.Cutoffs = append(slices.Clone(held), cutoff(score.K))
			s.path = append(s.path, score)
		}
	}
	return nil
}

// part returns the factored system of the listed modes, which are positions in s.whole.
func (s *boxSearch) part(ctx context.Context, modes []int) (*System, error) {
	factor, err := s.parts.Part(ctx, modes)
	if err != nil {
		return nil, err
	}
	sys := newSystem(s.whole.source, s.whole.Pick(indices.Gather(s.whole.Picked, modes)))
	return sys, sys.setFactor(ctx, factor)
}

// highest returns the highest cutoff of factor a that has a score.
func (s *boxSearch) highest(a int) (k int) {
	for _, score := range s.path {
		k = max(k, score.Cutoffs[a])
	}
	return k
}

// boundsTooLow reports, for each factor, whether its ceiling should rise. It should if the best cutoff is in the upper
// half of the cutoffs scored, and those reached the ceiling. A cluster may have ended them one below it.
func (s *boxSearch) boundsTooLow(ceiling box) []bool {
	tooLow := make([]bool, len(ceiling))
	for a, k := range Best(s.path).Cutoffs {
		tooLow[a] = 2*k > s.highest(a) && s.highest(a) >= ceiling[a]-1
	}
	return tooLow
}

// choice returns the fit to the box of least BIC, with a warning if any of its cutoffs is the highest that was scored.
func (s *boxSearch) choice(ctx context.Context) (*Choice, error) {
	best := box(Best(s.path).Cutoffs)
	sys, err := s.part(ctx, best.members(s.whole.Columns.Index, s.whole.Len()))
	if err != nil {
		return nil, err
	}
	c := sys.choice("AxisBIC", sys.Usable)
	c.Path, c.Cutoffs = s.path, best
	for a, k := range best {
		if k == s.highest(a) {
			c.Warnings = append(c.Warnings, ceilingWarning("AxisBIC", fmt.Sprint(c.Cutoffs), ""))
			break
		}
	}
	return c, nil
}
