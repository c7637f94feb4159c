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

// AxisBIC minimizes BIC over a separate cutoff for each factor of a product.
type AxisBIC struct {
	MaxK []int // the ceiling for each factor; nil means that they grow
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
		return s.chooseOnALine(ctx, src)
	}
	first := box(s.MaxK)
	if first == nil {
		first = firstBox(src.Record(), factors)
	}
	var search *boxSearch
	err = grow(ctx, src, first, func(ceiling box) (_ round, err error) {
		if search, err = searchBoxes(ctx, src, ceiling, src.Record().mostCoefficients(s.MaxK != nil)); err != nil {
			return round{}, err
		}
		if s.MaxK != nil {
			return round{}, nil
		}
		return round{system: search.whole, crowded: search.crowded(ceiling)}, nil
	})
	if err != nil {
		return nil, err
	}
	return search.choice(ctx)
}

func (s AxisBIC) check(b *modal.Basis) error {
	const maxBox = modal.MaxModes / 4 // a box is picked from a few times as many of the lowest modes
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

// chooseOnALine is plain BIC, since there is only one axis.
func (s AxisBIC) chooseOnALine(ctx context.Context, src Source) (*Choice, error) {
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

// A box is the modes whose index in each factor is below a bound. It serves as a
// ceiling, and as a cutoff.
type box []int

func firstBox(r Record, factors int) box {
	const leastSize = 144 // a dozen modes along each of two axes
	side := math.Pow(float64(max(r.FirstCeiling(), leastSize)), 1/float64(factors))
	return slices.Repeat(box{int(side) + 1}, factors)
}

func (b box) size() int {
	size := 1
	for _, k := range b {
		size *= k
	}
	return size
}

// members lists those of the first n modes, with the given indices in each
// factor, that are in the box. Factors past its last are not bounded.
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

// raise lengthens each crowded side by half, which in two dimensions about
// doubles the box.
func (b box) raise(_ context.Context, _ Source, r round) (box, bool, error) {
	next := slices.Clone(b)
	for a, crowded := range r.crowded {
		if crowded {
			next[a] = b[a]*3/2 + 1
		}
	}
	most := maxCheapModes
	if r.system.Factor.L.IsDense() {
		most = maxDenseModes / 2 // a round takes one factorization for each row of the box
	}
	return next, next.size() <= most, nil
}

// span returns the visible modes in the box. It takes more and more of the lowest
// modes, until they reach its far corner.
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
	whole            *System // of all the modes under the ceiling
	parts            Whole
	mostCoefficients float64
	path             []Score
}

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

// scoreAll scores every box that starts with the held cutoffs.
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

// scoreLastFactor scores its cutoffs, with those of the others held. In order of
// their last index the boxes are nested, so one factorization scores them all.
func (s *boxSearch) scoreLastFactor(ctx context.Context, held box) error {
	last := len(held)
	index := s.whole.Columns.Index[last]
	modes := held.members(s.whole.Columns.Index, s.whole.Len())
	slices.SortStableFunc(modes, func(i, j int) int { return index[i] - index[j] })
	sys, err := s.part(ctx, modes)
	if err != nil {
		return err
	}
	cutoff := func(k int) int { return index[modes[k-1]] + 1 } // that takes in the first k modes
	fillsABox := func(k int) bool {
		rowEnds := k == len(modes) || index[modes[k]] >= cutoff(k)
		return rowEnds && !s.tied(last, cutoff(k))
	}
	for _, score := range sys.scores(BIC, s.mostCoefficients, fillsABox) {
		// The exemptions of scores hold only for the first box of all.
		if fillsABox(score.K) && (float64(score.K) <= s.mostCoefficients || s.path == nil) {
			score.Cutoffs = append(slices.Clone(held), cutoff(score.K))
			s.path = append(s.path, score)
		}
	}
	return nil
}

// part returns the system of some of the modes, counted within the whole.
func (s *boxSearch) part(ctx context.Context, modes []int) (*System, error) {
	factor, err := s.parts.Part(ctx, modes)
	if err != nil {
		return nil, err
	}
	sys := newSystem(s.whole.source, s.whole.Pick(indices.Gather(s.whole.Picked, modes)))
	return sys, sys.adopt(ctx, factor)
}

// highest returns the highest cutoff of factor a that has a score.
func (s *boxSearch) highest(a int) (k int) {
	for _, score := range s.path {
		k = max(k, score.Cutoffs[a])
	}
	return k
}

// crowded marks each factor whose best cutoff is in the upper half of those tried,
// if it is the ceiling that ended them. A cluster may have ended them just below.
func (s *boxSearch) crowded(ceiling box) []bool {
	crowded := make([]bool, len(ceiling))
	for a, k := range Best(s.path).Cutoffs {
		crowded[a] = 2*k > s.highest(a) && s.highest(a) >= ceiling[a]-1
	}
	return crowded
}

// choice fits the best box.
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
