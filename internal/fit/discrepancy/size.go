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
	searchWork = 3e9  // a tenth of a second, for each of the hundreds in a search
	mostWork   = 9e10 // several seconds, for each of the half dozen in a fit
)

// The limits of a record.
const (
	maxNumbers  = 1 << 27 // 1 GiB
	maxDiagonal = 4096    // modes
	maxSites    = 1024    // with offsets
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

// check refuses a record that cannot be fitted, before any long work.
func (s *Search) check() error {
	switch numbers := s.numbers(s.first(), false); {
	case len(s.counts) < 2:
		return errOneTime
	case s.sites() > maxSites:
		return fault.New(fault.ErrTooLarge, "a Discrepancy with the Offsets of %d sites, and the limit is %d; "+
			"use Static for the fixed pattern of an image", s.sites(), maxSites)
	case numbers > maxNumbers:
		return fault.New(fault.ErrTooLarge, "the smoother of a Discrepancy would take %.2g GiB for %d times and %d "+
			"modes, and the limit is 1 GiB; fit a shorter record, or round the times to fewer",
			numbers/maxNumbers, len(s.counts), s.first())
	}
	return checkInstants(s.Data)
}

func (s *Search) sites() int {
	if s.Data.Offsets == nil {
		return 0
	}
	return s.Data.Offsets.Sites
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
	return min(perAxis*s.Data.Dim(), most, s.most())
}

// rows returns how many the sensor of so many readings has.
func (s *Search) rows(readings, k int) float64 {
	if s.sites() > 0 {
		return float64(readings)
	}
	return float64(min(readings, k))
}

// work estimates that of a pass with k modes, as so many operations of a matrix product.
func (s *Search) work(k int, diagonal bool) (sum float64) {
	const perMode, perRow, perElement, perFrame = 600, 10, 100, 5e4
	if diagonal {
		return perMode * float64(k) * float64(len(s.counts))
	}
	size := float64(k + s.sites())
	for _, n := range s.counts {
		sum += size*size*(perRow*s.rows(n, k)+perElement) + perFrame
	}
	return sum
}

// numbers estimates how many the smoother holds with k modes.
func (s *Search) numbers(k int, diagonal bool) float64 {
	const (
		perMode, perDiagonalMode = 4, 12 // vectors for each frame, besides one or two for each value
		perFrame                 = 60    // of headers
	)
	modes, frames, values := float64(k), float64(len(s.counts)), float64(len(s.Data.Values))
	if diagonal {
		return frames * (modes*(perDiagonalMode+4*values) + perFrame)
	}
	var rows, sensors float64
	for _, n := range s.counts {
		r := s.rows(n, k)
		rows += r
		if s.Data.Scattered || n < s.Data.Places() { // complete frames share theirs
			sensors += r * (modes - min(r, modes)/2)
		}
	}
	size := 2*modes + values + float64(s.sites())
	return sensors + rows*(values+1) + frames*(perMode*modes+perFrame) + kalman.Numbers(modes, size, frames, rows/frames)
}

// affordable returns the most modes whose pass takes no more than some work, and fits in memory.
func (s *Search) affordable(work float64, diagonal bool) int {
	return sort.Search(s.most(), func(k int) bool {
		return s.work(k+1, diagonal) > work || s.numbers(k+1, diagonal) > maxNumbers
	})
}

// searchable returns the most modes with which the likelihood is searched.
func (s *Search) searchable(diagonal bool) int {
	return max(s.affordable(searchWork, diagonal), 2*s.first())
}

// worthAStage is the least factor on the modes that is.
const worthAStage = 1.25

// next returns the modes of the stage after s, which gained so much deviance, or 0 if there
// can be none.
func (s *stage) next(gain float64) (int, error) {
	const (
		rich  = 30  // deviance for each mode, which shows that many more will be needed
		close = 1.6 // to the last stage, which then comes at once
	)
	if s.binding.span.Available(s.k) < s.k {
		return 0, nil
	}
	want, diagonal := 2*s.k, s.binding.diagonal()
	if gain > rich*float64(s.k) {
		want = 3 * s.k
	}
	if searchable := s.searchable(diagonal); float64(searchable) > worthAStage*float64(s.k) {
		want = min(want, searchable)
	}
	if diagonal {
		orthogonal, err := s.orthogonal(min(want, s.affordable(mostWork, true)))
		if orthogonal > s.k+s.k/8 || err != nil {
			return orthogonal, err
		}
		if 2*s.k >= s.counts[0] { // further modes are only aliases
			return 0, nil
		}
	}
	most := s.affordable(mostWork, false)
	if want > s.searchable(false) && close*float64(want) > float64(most) || want > most {
		want = most
	}
	if want <= s.k || want < s.most() && float64(want) < worthAStage*float64(s.k) {
		return 0, nil
	}
	return want, nil
}

// orthogonal returns how many of k modes can be filtered alone, after a stage whose modes could.
func (s *stage) orthogonal(k int) (int, error) {
	theta, _ := s.split(s.x)
	problem, err := s.Problem(theta)
	if err != nil {
		return 0, err
	}
	readings, span, err := s.modes(problem, min(k, s.counts[0]))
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
		gram, err := design.FrameGram(s.ctx, s.Pool.Quiet(), data, span.Columns.Frozen(), frame)
		if err != nil {
			return 0, err
		}
		return span.WholeClusters(design.Orthogonal(gram)), nil
	}
	return 0, nil
}
