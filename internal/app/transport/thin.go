package transport

import (
	"math"
	"math/big"
	"slices"

	"github.com/pestr/pestr/internal/app/record"
)

// A search makes hundreds of fits, so it sees only a part of a long record.

// thinned returns the experiment with about so many readings at most, spread over its record. The series of its ends stay whole.
func (e *Experiment) thinned(most int) *Experiment {
	const manyTimes, early = 1000, 100 // the early times are all kept, since a start fades fast
	if len(e.Readings) <= most {
		return e
	}
	stride := len(e.Readings)/most + 1
	for !big.NewInt(int64(stride)).ProbablyPrime(0) {
		stride++ // a prime seldom falls in step with a day
	}
	times := make([]float64, len(e.Readings))
	for i, r := range e.Readings {
		times[i] = r.T
	}
	slices.Sort(times)
	times = slices.Compact(times)
	part := *e
	part.Readings = nil
	for i, r := range e.Readings {
		rank, _ := slices.BinarySearch(times, r.T)
		_, share := math.Modf(float64(i) * math.Phi)
		if len(times) >= manyTimes && (rank < early || rank%stride == 0) || len(times) < manyTimes && share*float64(stride) < 1 {
			part.Readings = append(part.Readings, r)
		}
	}
	return &part
}

// early returns a part of the experiment that is short enough for sketches: the start of a long record with a
// measured end, whose every reading takes time, and otherwise a thinned one.
func (e *Experiment) early() *Experiment {
	const mostTimes, mostReadings = 1500, 12000
	longest := slices.MaxFunc(e.series[:], func(a, b []record.Reading) int { return len(a) - len(b) })
	first, _ := record.Extent(e.Readings, record.Time)
	cut := history(longest).at(first) + mostTimes
	if cut >= len(longest) {
		return e.thinned(mostReadings)
	}
	part, end := *e, longest[cut].T
	part.Readings = where(e.Readings, func(r record.Reading) bool { return r.T < end })
	for side, series := range e.series {
		part.series[side] = series[:min(history(series).at(end)+1, len(series))]
	}
	part.restarts = slices.DeleteFunc(slices.Clone(e.restarts), func(g gap) bool { return g.to > longest[cut-leastHistory].T })
	return part.thinned(mostReadings)
}
