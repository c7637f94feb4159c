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

// A gap is a time in which an end is unknown. The state after it is fitted anew.
type gap struct{ from, to float64 }

// longGaps returns those of a series that a straight line would bridge badly, to judge by how
// well such lines follow the rest of it.
func (h history) longGaps() (gaps []gap) {
	const (
		leastSteps, around = 3.5, 5 // of those nearby; how many of them on each side
		ofSignal, ofStep   = 0.02, 2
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
			gaps = append(gaps, gap{h[i-1].T, h[i].T})
		}
	}
	return gaps
}

// bridgingError returns the root mean square error of straight lines that are so long, or NaN if
// there is no room for them.
func (h history) bridgingError(length float64) float64 {
	const trials = 64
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

// leaveOutGaps leaves out the readings at times that a measured end does not cover, and sets the restarts.
func (e *Experiment) leaveOutGaps() {
	from, to := math.Inf(-1), math.Inf(1)
	var gaps []gap
	var edges []record.Reading // the readings after them
	for _, series := range e.series {
		if series == nil {
			continue
		}
		from, to = max(from, series[0].T), min(to, series[len(series)-1].T)
		for _, g := range history(series).longGaps() {
			gaps, edges = append(gaps, g), append(edges, where(series, func(r record.Reading) bool { return r.T == g.to })...)
		}
	}
	stretches := e.longest(between(gaps, from, to))
	out := e.leaveOut(func(r record.Reading) bool {
		return !slices.ContainsFunc(stretches, func(s gap) bool { return s.from <= r.T && r.T <= s.to })
	})
	for n := 1; n < len(stretches); n++ {
		e.restarts = append(e.restarts, gap{stretches[n-1].to, stretches[n].from})
	}
	if e.restarts != nil {
		e.warn("An end sensor has a long gap before %s, so the fit starts again there.", record.Lines(edges))
	}
	if out != nil {
		e.warn("%d readings were left out, because an end sensor does not cover their times: %s.", len(out),
			record.Lines(out))
	}
}

// between returns the stretches of some time that lie between gaps.
func between(gaps []gap, from, to float64) (stretches []gap) {
	slices.SortFunc(gaps, func(a, b gap) int { return cmp.Compare(a.from, b.from) })
	for _, g := range append(gaps, gap{to, to}) {
		if min(g.from, to) >= from {
			stretches = append(stretches, gap{from, min(g.from, to)})
		}
		from = max(from, g.to)
	}
	return stretches
}

// longest returns those of some stretches that are worth a start of their own, in order.
func (e *Experiment) longest(stretches []gap) []gap {
	const most, leastReadings = 8, 4 * restartShapes
	counts := map[gap]int{}
	for _, s := range stretches {
		counts[s] = len(where(e.Readings, func(r record.Reading) bool { return s.from <= r.T && r.T <= s.to }))
	}
	slices.SortStableFunc(stretches, func(a, b gap) int { return counts[b] - counts[a] })
	for len(stretches) > most || len(stretches) > 1 && counts[stretches[len(stretches)-1]] < leastReadings {
		stretches = stretches[:len(stretches)-1]
	}
	slices.SortFunc(stretches, func(a, b gap) int { return cmp.Compare(a.from, b.from) })
	return stretches
}

// restartShapes is as many as a state needs once its finest detail has faded.
const restartShapes = 4

// restartSources returns sources of unknown strength at the end of each gap, which can undo
// whatever the bridge did. Each is a bump around a sensor, so that the readings tell them apart.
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
