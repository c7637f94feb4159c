package transport

import (
	"math"
	"slices"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/robust"
)

// jumps returns each index i at which the step from reading i − 1 is far larger than is usual.
func (h history) jumps() []int {
	const (
		larger   = 8   // a jump exceeds this many usual steps
		ofSpread = 0.3 // a jump also exceeds this share of the interquartile range, which junk does not move
	)
	values, usual := valuesOf(h), h.usualStep()
	if len(h) < leastHistory || usual == 0 {
		return nil
	}
	least := max(larger*usual, ofSpread*(robust.Quantile(values, 0.75)-robust.Quantile(values, 0.25)))
	return indices.Where(len(h), func(i int) bool { return i > 0 && h.step(i) > least })
}

// A span is the readings h[from:to] of a history.
type span struct{ from, to int }

// bursts returns the spans in which a history jumps about, and after which it goes on as before. The shortest burst is
// a spike of one reading. A true pulse, which rises and falls smoothly, is no burst. Near the start or the end of the
// history one jump is enough, and the burst then reaches to that edge.
func (h history) bursts() (bursts []span) {
	const longestCalm = 3 // the most readings from one jump of a burst to the next
	jumps := h.jumps()
	for len(jumps) > 0 {
		// The first n jumps follow each other closely, and bound one candidate.
		n := 1
		for n < len(jumps) && jumps[n]-jumps[n-1] <= longestCalm {
			n++
		}
		s := span{from: jumps[0], to: jumps[n-1]}
		if jumps = jumps[n:]; s.from <= longestCalm && !h.recovers(s) {
			s.from = 0
		} else if s.to >= len(h)-longestCalm && !h.recovers(s) {
			s.to = len(h)
		}
		if (s.from == 0 || s.to == len(h) || h.recovers(s)) && h.erratic(s) {
			bursts = append(bursts, s)
		}
	}
	return bursts
}

// recovers reports whether the reading after a span is back near the reading before it. Both must exist.
func (h history) recovers(s span) bool {
	const back = 0.3 // near means within this share of the largest excursion in the span
	before, furthest := h[s.from-1].U, 0.0
	for _, r := range h[s.from:s.to] {
		furthest = max(furthest, math.Abs(r.U-before))
	}
	return math.Abs(h[s.to].U-before) < back*furthest
}

// erratic reports whether the sum of squared second differences over a span is about as large as that of the first
// differences, or larger. That holds for noise and a jump, but not for a wave with seven or more readings per period.
func (h history) erratic(s span) bool {
	var first, second float64
	for i := max(s.from, 1); i <= min(s.to+1, len(h)-1); i++ {
		if first += h.step(i) * h.step(i); i > 1 {
			second += math.Pow(h[i].U-2*h[i-1].U+h[i-2].U, 2)
		}
	}
	return second > 0.9*first // a jump at the edge of the record makes the two sums equal
}

// A scannedSensor is a history with its bursts and its usual step, which are computed once.
type scannedSensor struct {
	history
	bursts []span
	usual  float64 // the history's usualStep
}

// leaveOutBursts leaves out the bursts of every sensor, and returns their readings. It keeps a burst to which a
// neighbouring sensor responds, since that was a real event. At the start or the end of a history, it leaves out only
// the readings that lie well outside the central range of all readings.
func (e *Experiment) leaveOutBursts() []record.Reading {
	const well = 0.5 // how far outside, in widths of that range
	placed, usual, junk := histories(e.Readings), centralRangeOf(e.Readings), map[record.Reading]bool{}
	var sensors []scannedSensor
	for _, h := range append(placed, e.unplacedHistories()...) {
		sensors = append(sensors, scannedSensor{history: h, bursts: h.bursts(), usual: h.usualStep()})
	}
	for n, sensor := range sensors {
		// The neighbour of boundary data that has no position is the outermost sensor at its end.
		h, neighbours := sensor.history, sensors[:1]
		if n < len(placed) {
			neighbours = slices.Concat(sensors[max(n-1, 0):n], sensors[n+1:min(n+2, len(placed))])
		} else if h[0].Drive() == e.Ends[1].Column {
			neighbours = sensors[len(placed)-1 : len(placed)]
		}
		for _, s := range sensor.bursts {
			atEdge := s.from == 0 || s.to == len(h)
			felt := slices.ContainsFunc(neighbours, func(other scannedSensor) bool { return other.respondsAfter(h[s.from].T) })
			for _, r := range h[s.from:s.to] {
				junk[r] = !felt && (!atEdge || usual.beyond(r.U, well))
			}
		}
	}
	return e.leaveOut(func(r record.Reading) bool { return junk[r] })
}

// respondsAfter reports whether the sensor takes an unusually large step soon after time t, other than in a burst of
// its own.
func (sensor scannedSensor) respondsAfter(t float64) bool {
	const (
		soon    = 5 // how many readings are examined
		unusual = 5 // a response exceeds this many usual steps
	)
	at := sensor.at(t)
	if len(sensor.history) < leastHistory ||
		slices.ContainsFunc(sensor.bursts, func(s span) bool { return s.to >= at && s.from < at+soon }) {
		return false
	}
	for i := max(at, 1); i < min(at+soon, len(sensor.history)); i++ {
		if sensor.step(i) > unusual*sensor.usual {
			return true
		}
	}
	return false
}

// stuck returns the longest span of equal readings, and whether it is so much longer than any other that the sensor
// seems to have stuck.
func (h history) stuck() (longest span, found bool) {
	const farLonger = 5 // times the length of the second longest span
	runnerUp := 1
	for from, to := 0, 1; to <= len(h); to++ {
		if to < len(h) && h[to].U == h[from].U {
			continue
		}
		if runnerUp = max(runnerUp, min(to-from, longest.to-longest.from)); to-from > longest.to-longest.from {
			longest = span{from, to}
		}
		from = to
	}
	length := longest.to - longest.from
	return longest, length >= max(leastHistory, farLonger*runnerUp) && h.usualStep() > 0
}

// nameFaultyEnds warns where the sensor of a measured end jumps or sticks, if the fit shows signs of trouble. Those
// readings are not left out, since such a fault cannot be told from a real change at the end.
func (f *Fit) nameFaultyEnds() {
	const remedy = "If that is junk, remove it, or list its value in -missing."
	for _, series := range f.series {
		if jumps := history(series).jumps(); jumps != nil && (f.hasLargeMisfit() || f.warns(pestr.WarnOutliers)) {
			f.warn("The end sensor in %s jumps at %s. %s", series[0].Column(),
				record.Lines(indices.Gather(series, jumps)), remedy)
		}
		if s, found := history(series).stuck(); found && f.suspect() {
			f.warn("The end sensor in %s sticks at %g, in %s. %s", series[0].Column(), series[s.from].U,
				record.Lines(series[s.from:s.to]), remedy)
		}
	}
}
