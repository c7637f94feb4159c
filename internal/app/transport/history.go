package transport

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"sort"

	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/num/robust"
)

// A history is the readings of one place, in order of time.
type history []record.Reading

// histories groups copies of the readings by place, and returns the histories in order of place.
func histories(readings []record.Reading) (all []history) {
	counts := map[[3]float64]int{}
	for _, r := range readings {
		counts[r.X]++
	}
	places := slices.SortedFunc(maps.Keys(counts), func(a, b [3]float64) int { return slices.Compare(a[:], b[:]) })
	// The histories share one array. The map of counts is reused for the index of each place's history.
	room, rank := make([]record.Reading, len(readings)), counts
	for n, place := range places {
		all, room = append(all, room[:0:counts[place]]), room[counts[place]:]
		rank[place] = n
	}
	for _, r := range readings {
		all[rank[r.X]] = append(all[rank[r.X]], r)
	}
	for _, h := range all {
		byTime(h)
	}
	return all
}

// unplacedHistories returns the history of each column of boundary data that has no position.
func (e *Experiment) unplacedHistories() (all []history) {
	for _, end := range e.Ends {
		if own := where(e.Unplaced, func(r record.Reading) bool { return r.Drive() == end.Column }); own != nil {
			all = append(all, byTime(own))
		}
	}
	return all
}

func valuesOf(readings []record.Reading) []float64 {
	values := make([]float64, len(readings))
	for i, r := range readings {
		values[i] = r.U
	}
	return values
}

// A centralRange is the range of a set of readings without its extreme values.
type centralRange struct{ lo, hi float64 }

func centralRangeOf(readings []record.Reading) centralRange {
	const tail = 0.02 // the share of the readings that is cut off on each side
	values := valuesOf(readings)
	return centralRange{robust.Quantile(values, tail), robust.Quantile(values, 1-tail)}
}

// beyond reports whether v lies outside the range by more than share times its width.
func (c centralRange) beyond(v, share float64) bool { return max(c.lo-v, v-c.hi) > share*(c.hi-c.lo) }

// leastHistory is the fewest readings from which a statistic such as the usual step is trusted.
const leastHistory = 20

// step returns the absolute change from reading i − 1 to reading i.
func (h history) step(i int) float64 { return math.Abs(h[i].U - h[i-1].U) }

// usualStep returns a size that most steps do not exceed. It is 0 for a history that hardly ever changes, such as a
// thermostat's setting.
func (h history) usualStep() float64 {
	const (
		seldom = 0.7  // the quantile of the steps that is taken
		coarse = 0.85 // the quantile taken instead, if rounding of the readings makes the first one 0
	)
	steps := make([]float64, 0, len(h))
	for i := 1; i < len(h); i++ {
		steps = append(steps, h.step(i))
	}
	return cmp.Or(robust.Quantile(steps, seldom), robust.Quantile(steps, coarse))
}

// at returns the index of the first reading at or after time t, or len(h) if there is none.
func (h history) at(t float64) int {
	return sort.Search(len(h), func(i int) bool { return h[i].T >= t })
}
