package discrepancy

import (
	"cmp"
	"math"
	"slices"
	"sort"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/kalman"
)

// The work of one pass of the filter, in operations.
const (
	roughWork  = 2.5e8 // a hundredth of a second, for each of the many that find where the minimum lies
	searchWork = 3e9   // a tenth of a second, for each of the dozens in a search
	mostWork   = 1e11  // several seconds, for each of the few in a fit
)

// The limits of a record.
const (
	maxNumbers  = 1 << 27 // 1 GiB
	maxDiagonal = 4096    // modes
)

var (
	errOneTime = fault.New(fault.ErrNoData,
		"a Discrepancy needs readings at two times or more, to see the field move; fit one time without it")
	errReaction = fault.New(fault.ErrSetting, "a Discrepancy is not supported with a Reaction; leave out one or the other")
)

// count returns how many readings there are at each time that has any.
func count(data *design.Sample) []int {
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

// check refuses a record that cannot be fitted, before any long work, and finds its sites.
func (s *Search) check(theta []float64) (err error) {
	if len(s.counts) < 2 {
		return errOneTime
	}
	if err := cmp.Or(checkInstants(s.Data), s.checkNumbers()); err != nil {
		return err
	}
	if s.sites, err = s.findSites(theta); err != nil {
		return err
	}
	return s.checkNumbers()
}

func (s *Search) checkNumbers() error {
	if numbers := s.numbers(s.first(), s.sites.count(), everyPart, false); numbers > maxNumbers {
		return fault.New(fault.ErrTooLarge, "the smoother of a Discrepancy would take %.2g GiB for %d times and %d "+
			"modes, and the limit is 1 GiB; fit a shorter record, or round the times to fewer",
			numbers/maxNumbers, len(s.counts), s.first())
	}
	return nil
}

// most returns the caller's cap on the modes.
func (s *Search) most() int {
	most := cmp.Or(s.Selector.Scope().Most, maxDiagonal)
	if box, ok := s.Selector.(choose.AxisBIC); ok && box.MaxK != nil {
		most = 1
		for _, k := range box.MaxK {
			most = min(most*min(max(k, 1), maxDiagonal), maxDiagonal)
		}
	}
	return min(most, maxDiagonal)
}

// first returns the modes of the first stage.
func (s *Search) first() int {
	const perAxis, most = 16, 48
	if s.sites != nil { // the tail holds the rest
		return min(perAxis, s.most())
	}
	return min(perAxis*s.Data.Dim(), most, s.most())
}

// rowsOf returns how many rows the design of so many readings has, for k modes and some sites with local terms.
func rowsOf(readings, k, sites int) float64 {
	if sites > 0 {
		return float64(readings)
	}
	return float64(min(readings, k))
}

// frameWork estimates the operations of a dense filter in one frame, for a state of some width.
func frameWork(width, rows float64) float64 {
	const perRow, perElement, perFrame = 2, 20, 5e4
	return width*width*(perRow*rows+perElement) + perFrame
}

// work estimates the operations that k modes take in a pass. Each has a forcing or a static twin, and a column.
func (s *Search) work(k int, diagonal bool) (sum float64) {
	const perMode, widthPerMode = 600, 2.25
	if diagonal {
		return perMode * float64(k) * float64(len(s.counts))
	}
	for _, n := range s.counts {
		sum += frameWork(widthPerMode*float64(k), rowsOf(n, k, 0))
	}
	return sum
}

// numbers estimates how many the smoother holds, for k modes, some sites with local terms, and the parts present.
func (s *Search) numbers(k, sites int, present parts, diagonal bool) float64 {
	const (
		perState, perDiagonalMode = 2, 20 // vectors for each frame, besides a few for each value
		perFrame                  = 60    // of headers
	)
	modes, frames, values := float64(k), float64(len(s.counts)), float64(len(s.Data.Values))
	if diagonal {
		return frames * (modes*(perDiagonalMode+6*values) + perFrame)
	}
	var rows, designs float64
	for _, n := range s.counts {
		r := rowsOf(n, k, sites)
		rows += r
		if s.Data.Scattered || n < s.Data.Places() { // complete frames share theirs
			designs += r * (modes - min(r, modes)/2)
		}
	}
	width := modes + 2*float64(sites)
	if present.has(memoryPart) {
		width += modes
	}
	return designs + rows*(values+1) + frames*(perState*width+perFrame) +
		kalman.Numbers(width, 2*modes+values, frames, rows/frames)
}

// affordable returns the most modes whose pass takes no more than some work, and fits in memory.
func (s *Search) affordable(work float64, present parts, diagonal bool) int {
	return sort.Search(s.most(), func(k int) bool {
		return s.work(k+1, diagonal) > work || s.numbers(k+1, s.sites.count(), present, diagonal) > maxNumbers
	})
}

// searchable returns the most modes with which the likelihood is searched.
func (s *Search) searchable(diagonal bool) int {
	return max(s.affordable(searchWork, everyPart, diagonal), 2*s.first())
}

// worthAStage is the least factor on the modes that is.
const worthAStage = 1.25

// next returns the modes of the stage after that of a point, which gained so much deviance, or 0 if there
// can be none.
func (p *point) next(gain float64) (int, error) {
	const (
		rich  = 30  // deviance for each mode, which shows that many more will be needed
		close = 1.6 // to the last stage, which then comes at once
	)
	if p.binding.span.Available(p.k) < p.k {
		return 0, nil
	}
	want, diagonal := 2*p.k, p.binding.diagonal()
	if gain > rich*float64(p.k) {
		want = 3 * p.k
	}
	if searchable := p.searchable(diagonal); float64(searchable) > worthAStage*float64(p.k) {
		want = min(want, searchable)
	}
	if diagonal {
		orthogonal, err := p.orthogonal(min(want, p.affordable(mostWork, p.present, true)))
		if orthogonal > p.k+p.k/8 || err != nil {
			return orthogonal, err
		}
		if 2*p.k >= p.counts[0] { // further modes are only aliases
			return 0, nil
		}
	}
	most := p.affordable(mostWork, p.present, false)
	if p.sites != nil { // the tail holds the rest, so no stage need go unsearched
		most = min(most, p.searchable(false))
	}
	if want > p.searchable(false) && close*float64(want) > float64(most) || want > most {
		want = most
	}
	if want <= p.k || want < p.most() && float64(want) < worthAStage*float64(p.k) {
		return 0, nil
	}
	return want, nil
}

// orthogonal returns how many of k modes can be filtered alone, after a stage whose modes could.
func (p *point) orthogonal(k int) (int, error) {
	problem, err := p.Problem(p.theta())
	if err != nil {
		return 0, err
	}
	readings, span, err := p.modes(problem, min(k, p.counts[0]))
	if err != nil {
		return 0, err
	}
	data := readings.Data()
	if data.Scattered { // each frame then takes a Gram matrix anyway
		return 0, nil
	}
	if !readings.Design(span).Diagonal() { // and so the Gram matrix is dear
		span = span.Head(min(span.Len(), int(math.Sqrt(mostWork/float64(data.Places())))))
	}
	for frame := range data.Readings() {
		gram, err := design.FrameGram(p.ctx, p.Pool.Quiet(), data, span.Columns.Frozen(), frame)
		if err != nil {
			return 0, err
		}
		return span.WholeClusters(design.Orthogonal(gram)), nil
	}
	return 0, nil
}
