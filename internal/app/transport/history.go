package transport

import (
	"cmp"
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
	order := func(a, b record.Reading) int { return slices.Compare(a.X[:], b.X[:]) }
	sorted := slices.Clone(readings)
	slices.SortFunc(sorted, func(a, b record.Reading) int { return cmp.Or(order(a, b), cmp.Compare(a.T, b.T), a.Line-b.Line) })
	for first, i := 0, 1; i <= len(sorted); i++ {
		if i == len(sorted) || order(sorted[i], sorted[first]) != 0 {
			all, first = append(all, sorted[first:i]), i
		}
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
