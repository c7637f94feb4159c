package transport

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/num/robust"
)

// An interval is a range of time: a gap in the boundary data, or a stretch between two gaps.
type interval struct{ from, to float64 }

// longGaps returns the gaps in a history that linear interpolation would bridge badly. It estimates that error by
// interpolating over the same length of time elsewhere in the history.
func (h history) longGaps() (gaps []interval) {
	const (
		leastSteps = 3.5  // a gap is longer than this many sampling intervals
		around     = 5    // the sampling interval is the median of this many on each side
		ofSignal   = 0.02 // an error below this share of the readings' standard deviation is harmless
		ofStep     = 2    // so is an error below this multiple of that from bridging one missing reading
	)
	signal := stat.StdDev(valuesOf(h), nil)
	for i := 1; i < len(h); i++ {
		var nearby []float64
		for j := max(i-around, 1); j <= min(i+around, len(h)-1); j++ {
			nearby = append(nearby, h[j].T-h[j-1].T)
		}
		step, length := robust.Quantile(nearby, 0.5), h[i].T-h[i-1].T
		if step > 0 && length > leastSteps*step && h.usualStep() > 0 &&
			!(h.bridgingError(length) < max(ofSignal*signal, ofStep*h.bridgingError(2*step))) {
			gaps = append(gaps, interval{h[i-1].T, h[i].T})
		}
	}
	return gaps
}

// bridgingError returns the root mean square error of linear interpolation across intervals of the given length, or NaN
// if the history is too short to hold one.
func (h history) bridgingError(length float64) float64 {
	const trials = 64 // about the most intervals that are tried, and the most readings in each
	var sum, count float64
	for start := 0; start < len(h); start += 1 + len(h)/trials {
		end := h.at(h[start].T + length)
		for i := start + 1; i < end && end < len(h); i += 1 + (end-start)/trials {
			line := h[start].U + (h[end].U-h[start].U)*(h[i].T-h[start].T)/(h[end].T-h[start].T)
			sum, count = sum+math.Pow(h[i].U-line, 2), count+1
		}
	}
	return math.Sqrt(sum / count)
}

// leaveOutGaps leaves out the readings at times that a measured end does not cover, and records in restarts the gaps
// after which the state must be fitted anew.
func (e *Experiment) leaveOutGaps() {
	from, to := math.Inf(-1), math.Inf(1) // the time that every measured end spans
	var gaps []interval
	var edges []record.Reading // the first reading after each gap
	for _, series := range e.series {
		if series == nil {
			continue
		}
		from, to = max(from, series[0].T), min(to, series[len(series)-1].T)
		for _, g := range history(series).longGaps() {
			gaps, edges = append(gaps, g), append(edges, where(series, func(r record.Reading) bool { return r.T == g.to })...)
		}
	}
	stretches := e.longestStretches(between(gaps, from, to))
	out := e.leaveOut(func(r record.Reading) bool {
		return !slices.ContainsFunc(stretches, func(s interval) bool { return s.from <= r.T && r.T <= s.to })
	})
	for n := 1; n < len(stretches); n++ {
		e.restarts = append(e.restarts, interval{stretches[n-1].to, stretches[n].from})
	}
	if e.restarts != nil {
		e.warn("An end sensor has a long gap before %s, so the fit starts again there.", record.Lines(edges))
	}
	if out != nil {
		e.warn("%d readings were left out, because an end sensor does not cover their times: %s.", len(out),
			record.Lines(out))
	}
}

// between returns the stretches of the time [from, to] that no gap covers. It sorts the gaps.
func between(gaps []interval, from, to float64) (stretches []interval) {
	slices.SortFunc(gaps, func(a, b interval) int { return cmp.Compare(a.from, b.from) })
	for _, g := range append(gaps, interval{to, to}) {
		if min(g.from, to) >= from {
			stretches = append(stretches, interval{from, min(g.from, to)})
		}
		from = max(from, g.to)
	}
	return stretches
}

// longestStretches returns, in order of time, the stretches that hold enough readings to be worth a restart. It always
// keeps the stretch that holds the most.
func (e *Experiment) longestStretches(stretches []interval) []interval {
	const (
		most          = 8                 // stretches kept, since each adds unknowns
		leastReadings = 4 * restartShapes // four readings for each unknown of a restart
	)
	counts := map[interval]int{}
	for _, s := range stretches {
		counts[s] = len(where(e.Readings, func(r record.Reading) bool { return s.from <= r.T && r.T <= s.to }))
	}
	slices.SortStableFunc(stretches, func(a, b interval) int { return counts[b] - counts[a] })
	for len(stretches) > most || len(stretches) > 1 && counts[stretches[len(stretches)-1]] < leastReadings {
		stretches = stretches[:len(stretches)-1]
	}
	slices.SortFunc(stretches, func(a, b interval) int { return cmp.Compare(a.from, b.from) })
	return stretches
}

// restartShapes is how many shapes describe the state after a gap. A few are enough, since fine detail fades fast.
const restartShapes = 4

// restartSources returns sources of unknown strength that ramp up during each gap and stop at its end. They can undo
// the error of interpolating the boundary data across the gap. Each is a Gaussian bump around a sensor, so that the
// readings tell them apart.
func (e *Experiment) restartSources() (sources []pestr.Source) {
	_, last := record.Extent(e.Readings, record.Time)
	for _, g := range e.restarts {
		sensors := histories(where(e.Readings, func(r record.Reading) bool { return r.T >= g.to }))
		count := min(len(sensors), restartShapes)
		width := (e.edge(1) - e.edge(0)) / float64(count+1)
		for n := range count {
			centre := sensors[(2*n+1)*len(sensors)/(2*count)][0].X[0]
			sources = append(sources, pestr.Source{
				Name:    "a restart",
				Shape:   func(x []float64) float64 { return math.Exp(-math.Pow((x[0]-centre)/width, 2)) },
				T:       []float64{e.origin, g.from, g.to, g.to, last + (g.to - g.from)},
				V:       []float64{0, 0, 1, 0, 0},
				Unknown: true,
			})
		}
	}
	return sources
}
