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

// histories returns those of some readings, in order of place.
func histories(readings []record.Reading) (all []history) {
	counts := map[[3]float64]int{}
	for _, r := range readings {
		counts[r.X]++
	}
	places := slices.SortedFunc(maps.Keys(counts), func(a, b [3]float64) int { return slices.Compare(a[:], b[:]) })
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

// unplacedHistories returns that of each column of boundary data that is no sensor.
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

// A band is the range of nearly all of some values.
type band struct{ lo, hi float64 }

func bandOf(readings []record.Reading) band {
	const tail = 0.02
	values := valuesOf(readings)
	return band{robust.Quantile(values, tail), robust.Quantile(values, 1-tail)}
}

// beyond reports whether a value lies outside by over some share of the width.
func (b band) beyond(v, share float64) bool { return max(b.lo-v, v-b.hi) > share*(b.hi-b.lo) }

// leastHistory is the readings that show what a usual step is.
const leastHistory = 20

func (h history) step(i int) float64 { return math.Abs(h[i].U - h[i-1].U) }

// usualStep returns one that is seldom exceeded. It is 0 for a setting that is not measured.
func (h history) usualStep() float64 {
	const seldom, coarse = 0.7, 0.85 // quantiles; the second is for readings that are rounded so that most steps are 0
	steps := make([]float64, 0, len(h))
	for i := 1; i < len(h); i++ {
		steps = append(steps, h.step(i))
	}
	return cmp.Or(robust.Quantile(steps, seldom), robust.Quantile(steps, coarse))
}

// at returns the first reading from some time on.
func (h history) at(t float64) int {
	return sort.Search(len(h), func(i int) bool { return h[i].T >= t })
}
