package discrepancy

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sort"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/kalman"
)

// The budgets for one pass of the filter, in floating-point operations.
const (
	coarseWork = 2.5e8 // a hundredth of a second, for each of the many passes that locate the minimum roughly
	searchWork = 3e9   // a tenth of a second, for each of the dozens of passes in a descent
	mostWork   = 1e11  // several seconds, for each of the few passes that build a model
)

// The limits of a record.
const (
	maxFloats   = 1 << 27 // the most floats that the smoother may hold: 1 GiB
	maxDiagonal = 4096    // the most modes, even if each is filtered alone
)

// A filterKind says which engine of package kalman would run, and so what a pass costs.
type filterKind int

const (
	denseFilter    filterKind = iota // the state has a full covariance
	diagonalFilter                   // each mode is filtered alone
)

var (
	errOneTime = fault.New(fault.ErrNoData,
		"a Discrepancy needs readings at two times or more, to see the field move; fit one time without it")
	errReaction = fault.New(fault.ErrSetting, "a Discrepancy is not supported with a Reaction; leave out one or the other")
)

// readingsPerTime returns how many readings there are at each time that has any.
func readingsPerTime(data *design.Sample) []int {
	time, times := data.TimeOrder()
	counts := make([]int, times)
	for r, c := range data.Readings() {
		if data.Scattered {
			r = c
		}
		counts[time[r]]++
	}
	return slices.DeleteFunc(counts, func(n int) bool { return n == 0 })
}

// checkInstants refuses means over a period, which have no one time in the filter.
func checkInstants(data *design.Sample) error {
	for i := 0; data.Averages != nil && i < len(data.T); i++ {
		if times := indices.Gather(data.Averages.Nodes.T, data.Averages.Members[i]); slices.Min(times) < slices.Max(times) {
			return fault.New(fault.ErrSetting, "reading %d is a mean over a period, and a Discrepancy takes only "+
				"means over an area; give all its rows one time", i)
		}
	}
	return nil
}

// check refuses a record that cannot be fitted, before any long work, and sets s.sites.
func (s *Search) check(ctx context.Context, theta []float64) (err error) {
	if len(s.counts) < 2 {
		return errOneTime
	}
	if err := cmp.Or(checkInstants(s.Data), s.checkMemory()); err != nil {
		return err
	}
	if s.sites, err = s.findSites(ctx, theta); err != nil {
		return err
	}
	return s.checkMemory()
}

// checkMemory refuses a record whose smoother would not fit in memory even in the first stage.
func (s *Search) checkMemory() error {
	if held := s.floatsHeld(s.firstModes(), s.sites.count(), everyPart, denseFilter); held > maxFloats {
		return fault.New(fault.ErrTooLarge, "the smoother of a Discrepancy would take %.2g GiB for %d times and %d "+
			"modes, and the limit is 1 GiB; fit a shorter record, or round the times to fewer",
			held/maxFloats, len(s.counts), s.firstModes())
	}
	return nil
}

// maxModes returns the most modes that the caller's selector allows, up to maxDiagonal.
func (s *Search) maxModes() int {
	most := cmp.Or(s.Selector.Scope().Most, maxDiagonal)
	if box, ok := s.Selector.(choose.AxisBIC); ok && box.MaxK != nil {
		most = 1
		for _, k := range box.MaxK {
			most = min(most*min(max(k, 1), maxDiagonal), maxDiagonal)
		}
	}
	return min(most, maxDiagonal)
}

// firstModes returns the number of modes in the first stage.
func (s *Search) firstModes() int {
	const (
		perAxis = 16 // modes for each dimension of the domain
		most    = 48 // modes, however many dimensions there are
	)
	if s.sites != nil { // in a network, the tail holds the finer detail
		return min(perAxis, s.maxModes())
	}
	return min(perAxis*s.Data.Dim(), most, s.maxModes())
}

// designRows returns how many rows the design of a frame has, for the given numbers of readings, modes and sites with
// local terms. Without such sites, readings that outnumber the modes are combined.
func designRows(readings, k, sites int) float64 {
	if sites > 0 {
		return float64(readings)
	}
	return float64(min(readings, k))
}

// frameWork estimates the operations of a dense filter in one frame, for a state of some width.
func frameWork(width, rows float64) float64 {
	const (
		perRow     = 2   // for each element of P and row of the design, in the update
		perElement = 20  // for each element of P, whatever the rows
		perFrame   = 5e4 // overhead
	)
	return width*width*(perRow*rows+perElement) + perFrame
}

// work estimates the operations of a pass through the whole record with k modes.
func (s *Search) work(k int, kind filterKind) (sum float64) {
	const (
		perMode      = 600  // operations in each frame of the diagonal filter
		widthPerMode = 2.25 // a mode has an amplitude, a forcing or a static amplitude, and a column
	)
	if kind == diagonalFilter {
		return perMode * float64(k) * float64(len(s.counts))
	}
	for _, n := range s.counts {
		sum += frameWork(widthPerMode*float64(k), designRows(n, k, 0))
	}
	return sum
}

// floatsHeld estimates how many floats the smoother and its frames hold, for k modes, the given number of sites with
// local terms, and the parts present.
func (s *Search) floatsHeld(k, sites int, present parts, kind filterKind) float64 {
	const (
		perState        = 2  // vectors as wide as the state, for each frame of the dense smoother
		perDiagonalMode = 20 // floats for each mode and frame, besides a few for each covariate and the readings
		perFrame        = 60 // floats' worth of headers
	)
	modes, frames, values := float64(k), float64(len(s.counts)), float64(len(s.Data.Values))
	if kind == diagonalFilter {
		return frames * (modes*(perDiagonalMode+6*values) + perFrame)
	}
	var rows, designs float64
	for _, n := range s.counts {
		r := designRows(n, k, sites)
		rows += r
		if s.Data.Scattered || n < s.Data.Places() { // complete frames share one design
			designs += r * (modes - min(r, modes)/2)
		}
	}
	width := modes + 2*float64(sites)
	if present.has(memoryPart) {
		width += modes
	}
	return designs + rows*(values+1) + frames*(perState*width+perFrame) +
		kalman.SmootherFloats(width, 2*modes+values, frames, rows/frames)
}

// affordable returns the most modes whose pass takes no more than the given operations, and fits in memory.
func (s *Search) affordable(work float64, present parts, kind filterKind) int {
	return sort.Search(s.maxModes(), func(k int) bool {
		return s.work(k+1, kind) > work || s.floatsHeld(k+1, s.sites.count(), present, kind) > maxFloats
	})
}

// searchable returns the most modes with which a stage is still searched.
func (s *Search) searchable(kind filterKind) int {
	return max(s.affordable(searchWork, everyPart, kind), 2*s.firstModes())
}

// worthAStage is the least factor on the number of modes that justifies another stage.
const worthAStage = 1.25

// nextModes returns the number of modes for the stage after the point's, or 0 if there can be no such stage. The gain
// is what the point's own stage gained in deviance.
func (p *point) nextModes(ctx context.Context, gain float64) (int, error) {
	const (
		largeGain = 30  // a gain for each mode, which shows that many more modes will be needed
		nearLimit = 1.6 // a factor on the modes; an unsearched stage this near the limit goes straight to the limit
	)
	if p.binding.span.Available(p.k) < p.k { // the operator has no more modes
		return 0, nil
	}
	// Double the modes, or triple them after a large gain, but do not jump past the last stage that can be searched.
	want, kind := 2*p.k, p.binding.kind()
	if gain > largeGain*float64(p.k) {
		want = 3 * p.k
	}
	if searchable := p.searchable(kind); float64(searchable) > worthAStage*float64(p.k) {
		want = min(want, searchable)
	}
	// A diagonal filter goes on for as long as the modes stay orthogonal on the grid.
	if kind == diagonalFilter {
		orthogonal, err := p.orthogonalModes(ctx, min(want, p.affordable(mostWork, p.present, diagonalFilter)))
		if orthogonal > p.k+p.k/8 || err != nil {
			return orthogonal, err
		}
		if 2*p.k >= p.counts[0] { // further modes are only aliases
			return 0, nil
		}
	}
	// Otherwise the budget of the dense filter sets the limit.
	most := p.affordable(mostWork, p.present, denseFilter)
	if p.sites != nil { // the tail holds the finer detail, so no stage need go unsearched
		most = min(most, p.searchable(denseFilter))
	}
	if want > p.searchable(denseFilter) && nearLimit*float64(want) > float64(most) || want > most {
		want = most
	}
	if want <= p.k || want < p.maxModes() && float64(want) < worthAStage*float64(p.k) {
		return 0, nil
	}
	return want, nil
}

// orthogonalModes returns how many of the first k modes are orthogonal on the first frame, and so can be filtered
// alone. The point's own modes must be.
func (p *point) orthogonalModes(ctx context.Context, k int) (int, error) {
	problem, err := p.Problem(p.theta())
	if err != nil {
		return 0, err
	}
	readings, span, err := p.modes(ctx, problem, min(k, p.counts[0]))
	if err != nil {
		return 0, err
	}
	data := readings.Data()
	if data.Scattered { // each frame then takes a Gram matrix anyway
		return 0, nil
	}
	if !readings.Design(span).Diagonal() { // the Gram matrix is then costly, so keep it within the budget
		span = span.Head(min(span.Len(), int(math.Sqrt(mostWork/float64(data.Places())))))
	}
	for frame := range data.Readings() {
		gram, err := design.FrameGram(ctx, p.Pool.Quiet(), data, span.Columns.Frozen(), frame)
		if err != nil {
			return 0, err
		}
		return span.WholeClusters(design.Orthogonal(gram)), nil
	}
	return 0, nil
}
