package transport

import (
	"math"
	"slices"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/robust"
)

// jumps returns the readings that a history comes to by a step far larger than is usual.
func (h history) jumps() []int {
	const larger, ofSpread = 8, 0.3 // the spread is between the quartiles, which a burst of junk does not move
	values, usual := valuesOf(h), h.usualStep()
	if len(h) < leastHistory || usual == 0 {
		return nil
	}
	least := max(larger*usual, ofSpread*(robust.Quantile(values, 0.75)-robust.Quantile(values, 0.25)))
	return indices.Where(len(h), func(i int) bool { return i > 0 && h.step(i) > least })
}

// A span is some readings of a history, up to but without the last.
type span struct{ from, to int }

// bursts returns the spans in which a history jumps about, and after which it goes on as before. The shortest is a
// spike. A true pulse, which rises and falls smoothly, is none. At the start and the end, one jump will do.
func (h history) bursts() (bursts []span) {
	const longestCalm = 3 // readings between two jumps of one burst
	jumps := h.jumps()
	for len(jumps) > 0 {
		n := 1
		for n < len(jumps) && jumps[n]-jumps[n-1] <= longestCalm {
			n++
		}
		s := span{from: jumps[0], to: jumps[n-1]}
		if jumps = jumps[n:]; s.from <= longestCalm && !h.returns(s) {
			s.from = 0
		} else if s.to >= len(h)-longestCalm && !h.returns(s) {
			s.to = len(h)
		}
		if (s.from == 0 || s.to == len(h) || h.returns(s)) && h.erratic(s) {
			bursts = append(bursts, s)
		}
	}
	return bursts
}

// returns reports whether, after an inner span, a history is about where it was.
func (h history) returns(s span) bool {
	const back = 0.3 // of the furthest that it went
	before, furthest := h[s.from-1].U, 0.0
	for _, r := range h[s.from:s.to] {
		furthest = max(furthest, math.Abs(r.U-before))
	}
	return math.Abs(h[s.to].U-before) < back*furthest
}

// erratic reports whether the second differences over a span outweigh the first. They do so for noise and for a jump, and
// not for a wave with over six readings to its period.
func (h history) erratic(s span) bool {
	var first, second float64
	for i := max(s.from, 1); i <= min(s.to+1, len(h)-1); i++ {
		if first += h.step(i) * h.step(i); i > 1 {
			second += math.Pow(h[i].U-2*h[i-1].U+h[i-2].U, 2)
		}
	}
	return second > 0.9*first // at the edge of the record, a jump has them equal
}

// A watched sensor is a history with what is unusual in it.
type watched struct {
	history
	bursts []span
	usual  float64 // step
}

// leaveOutBursts leaves those out, unless the next sensor bears them out.
func (e *Experiment) leaveOutBursts() []record.Reading {
	const well = 0.5
	placed, usual, junk := histories(e.Readings), bandOf(e.Readings), map[record.Reading]bool{}
	var sensors []watched
	for _, h := range append(placed, e.unplacedHistories()...) {
		sensors = append(sensors, watched{history: h, bursts: h.bursts(), usual: h.usualStep()})
	}
	for n, sensor := range sensors {
		h, neighbours := sensor.history, sensors[:1]
		if n < len(placed) {
			neighbours = slices.Concat(sensors[max(n-1, 0):n], sensors[n+1:min(n+2, len(placed))])
		} else if h[0].Drive() == e.Ends[1].Column {
			neighbours = sensors[len(placed)-1 : len(placed)]
		}
		for _, s := range sensor.bursts {
			atEdge := s.from == 0 || s.to == len(h)
			felt := slices.ContainsFunc(neighbours, func(other watched) bool { return other.stirs(h[s.from].T) })
			for _, r := range h[s.from:s.to] {
				junk[r] = !felt && (!atEdge || usual.beyond(r.U, well))
			}
		}
	}
	return e.leaveOut(func(r record.Reading) bool { return junk[r] })
}

// stirs reports whether a sensor moves unusually soon after a time, and not by a burst of its own.
func (w watched) stirs(t float64) bool {
	const soon, unusual = 5, 5 // readings; usual steps
	at := w.at(t)
	if len(w.history) < leastHistory || slices.ContainsFunc(w.bursts, func(s span) bool { return s.to >= at && s.from < at+soon }) {
		return false
	}
	for i := max(at, 1); i < min(at+soon, len(w.history)); i++ {
		if w.step(i) > unusual*w.usual {
			return true
		}
	}
	return false
}

// stuck returns the longest span in which a history does not change at all, if that is far longer than any other.
func (h history) stuck() (longest span, found bool) {
	const farLonger = 5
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

// nameFaultyEnds warns of the jumps and the standstills of a measured end, if the fit shows signs of them. They are not
// left out, since a sensor that fails so cannot be told from an end that was really held there.
func (f *Fit) nameFaultyEnds() {
	const remedy = "If that is junk, remove it, or list its value in -missing."
	for _, series := range f.series {
		if jumps := history(series).jumps(); jumps != nil && (f.missesMuch() || f.warns(pestr.WarnOutliers)) {
			f.warn("The end sensor in %s jumps at %s. %s", series[0].Column(), record.Lines(indices.Gather(series, jumps)), remedy)
		}
		if s, found := history(series).stuck(); found && f.doubtful() {
			f.warn("The end sensor in %s sticks at %g, in %s. %s", series[0].Column(), series[s.from].U,
				record.Lines(series[s.from:s.to]), remedy)
		}
	}
}
