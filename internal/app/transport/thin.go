package transport

import (
	"math"
	"math/big"
	"slices"

	"github.com/pestr/pestr/internal/app/record"
)

// A search for the coefficients makes hundreds of fits, so it uses only a part of a long record.

// thinned returns the experiment with no more than about most readings, spread over the record. The boundary data stays
// whole. A record with many times keeps every reading at a subset of the times. Any other record keeps single readings,
// chosen by the golden-ratio sequence, which follows no pattern of the rows.
func (e *Experiment) thinned(most int) *Experiment {
	const (
		manyTimes = 1000 // the fewest distinct times at which a record is thinned by time
		early     = 100  // the first times, which are all kept, since the initial state fades fast
	)
	if len(e.Readings) <= most {
		return e
	}
	stride := len(e.Readings)/most + 1
	for !big.NewInt(int64(stride)).ProbablyPrime(0) {
		stride++ // a prime stride seldom falls in step with a daily cycle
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
		if len(times) >= manyTimes && (rank < early || rank%stride == 0) ||
			len(times) < manyTimes && share*float64(stride) < 1 {
			part.Readings = append(part.Readings, r)
		}
	}
	return &part
}

// shortened returns a part of the experiment that is small enough for rough fits. It cuts a record with long boundary
// data to its beginning, since every time of that data adds to the cost of a fit, and then thins the readings.
func (e *Experiment) shortened() *Experiment {
	const (
		mostTimes    = 1500  // times of boundary data that are kept
		mostReadings = 12000 // readings that are kept
	)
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
	// A restart too near the cut would have too few readings after it.
	part.restarts = slices.DeleteFunc(slices.Clone(e.restarts), func(g interval) bool {
		return g.to > longest[cut-leastHistory].T
	})
	return part.thinned(mostReadings)
}
