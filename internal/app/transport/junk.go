package transport

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"sort"

	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/robust"
)

// Boundary data goes into a fit as it is, so its junk must be found without one.

// screen leaves out what no sensor in the medium could have read.
func (e *Experiment) screen() error {
	if e.Keep {
		return nil
	}
	e.reportJunk(e.leaveOutMarks())
	if len(e.Readings) == 0 {
		return errors.New("every reading is a mark such as -9999, which stands for a gap as those in -missing do")
	}
	if e.Ends[0].Measured() && e.Ends[1].Measured() && e.Initial == nil {
		e.leaveOutHandling()
	}
	e.reportJunk(e.leaveOutSpikes())
	return e.checkLevels()
}

func (e *Experiment) reportJunk(junk []record.Reading) {
	if junk != nil {
		e.warn("Junk was left out, such as %g in %s: %s. To fit it, pass -keep.", junk[0].U, junk[0].Column(),
			record.Lines(junk))
	}
}

// A history is the readings of one place, in order of time.
type history []record.Reading

// histories returns those of some readings, in order of place.
func histories(readings []record.Reading) (all []history) {
	order := func(a, b record.Reading) int { return slices.Compare(a.X[:], b.X[:]) }
	sorted := slices.SortedStableFunc(slices.Values(readings), func(a, b record.Reading) int {
		return cmp.Or(order(a, b), cmp.Compare(a.T, b.T))
	})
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

func valuesOf(readings []record.Reading) (values []float64) {
	for _, r := range readings {
		values = append(values, r.U)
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

// marks are what loggers write for a sensor that failed.
var marks = []float64{-99999, -32768, -9999, -7999, -6999, -999.9, -999, -888.88, -273.15, -200, -127, -100, -99.99,
	-99.9,
	-99, 85, 327.67, 655.35, 999, 999.9, 6999, 7999, 9999, 32767, 65535, 99999}

// leaveOutMarks leaves out those that lie well outside the other readings. A sensor that reads
// one for most of the time may be a thermostat, unless that is far outside.
func (e *Experiment) leaveOutMarks() []record.Reading {
	const well, far = 0.5, 10 // widths of the band
	marked := func(r record.Reading) bool { return slices.Contains(marks, r.U) }
	if !slices.ContainsFunc(e.Readings, marked) && !slices.ContainsFunc(e.Unplaced, marked) {
		return nil
	}
	rest := where(e.Readings, func(r record.Reading) bool { return !marked(r) })
	usual, junk := bandOf(rest), map[record.Reading]bool{}
	for _, h := range append(histories(e.Readings), e.unplacedHistories()...) {
		suspects := where(h, marked)
		for _, r := range suspects {
			rare := 2*len(suspects) < len(h) || len(h) == 1
			junk[r] = rest == nil || usual.beyond(r.U, far) || rare && usual.beyond(r.U, well)
		}
	}
	return e.leaveOut(func(r record.Reading) bool { return junk[r] })
}

// leastHistory is the readings that show what a usual step is.
const leastHistory = 20

func (h history) step(i int) float64 { return math.Abs(h[i].U - h[i-1].U) }

// usualStep returns one that is seldom exceeded. It is 0 for a setting that is not measured.
func (h history) usualStep() float64 {
	const seldom = 0.85
	var steps []float64
	for i := 1; i < len(h); i++ {
		steps = append(steps, h.step(i))
	}
	return robust.Quantile(steps, seldom)
}

// jumps returns the readings that a history comes to by a step far larger than is usual.
func (h history) jumps() []int {
	const larger, ofBand = 8, 0.2
	usual, b := h.usualStep(), bandOf(h)
	return indices.Where(len(h), func(i int) bool {
		return i > 0 && len(h) >= leastHistory && usual > 0 && h.step(i) > max(larger*usual, ofBand*(b.hi-b.lo))
	})
}

// leaveOutHandling leaves out the start and the end of a record, if every sensor jumps there at
// once and by about as much. Nothing diffuses so: the probe was in the air.
func (e *Experiment) leaveOutHandling() {
	const most, alike = 0.25, 4 // of the record; a ratio of jumps
	sensors := histories(e.Readings)
	first, last := record.Extent(e.Readings, record.Time)
	from, to, jumps := first, last+1, map[float64][]float64{}
	for _, h := range sensors {
		for _, i := range h.jumps() {
			jumps[h[i].T] = append(jumps[h[i].T], h.step(i))
		}
	}
	for t, sizes := range jumps {
		switch {
		case len(sizes) < max(len(sensors)*3/4, 3) || slices.Max(sizes) > alike*slices.Min(sizes):
		case t < first+most*(last-first) && !e.comesBack(sensors[0], t):
			from = max(from, t)
		case t > last-most*(last-first) && !e.comesBack(sensors[0], t):
			to = min(to, t)
		}
	}
	if from > first {
		from = settled(sensors, from)
	}
	if out := e.leaveOut(func(r record.Reading) bool { return r.T < from || r.T >= to }); out != nil {
		e.warn("Every sensor jumps at once, as when a probe is put in or pulled out, so these were left out: %s. "+
			"To fit them, pass -keep.", record.Lines(out))
	}
}

// settled returns when a probe has taken on the level of the medium that it was put in: most of
// its sensors then take their usual steps again.
func settled(sensors []history, putIn float64) float64 {
	const unusual, calm = 3, 3 // usual steps; readings in a row
	var times []float64
	for _, h := range sensors {
		last, usual := h.at(putIn), h.usualStep()
		for i := last + 1; i < len(h)/4 && i <= last+calm; i++ {
			if h.step(i) > unusual*usual {
				last = i
			}
		}
		times = append(times, h[min(last, len(h)-1)].T)
	}
	return max(robust.Quantile(times, 0.5), putIn)
}

// at returns the first reading from some time on.
func (h history) at(t float64) int {
	return sort.Search(len(h), func(i int) bool { return h[i].T >= t })
}

// comesBack reports whether a jump of a history at some time is part of a spike.
func (e *Experiment) comesBack(h history, t float64) bool {
	return slices.ContainsFunc(h.spikes(), func(s span) bool {
		return s.from > 0 && s.to < len(h) && (h[s.from].T == t || h[s.to].T == t)
	})
}

// A span is some readings of a history, up to but without the last.
type span struct{ from, to int }

// spikes returns the short spans that a history jumps to, and back from. A true pulse, which
// rises over several readings, is none. At the start and the end, one jump will do.
func (h history) spikes() (spikes []span) {
	const longest, calm = 3, 2 // readings in it, and on each side
	const back = 0.3           // of the jump
	cuts := slices.Concat([]int{0}, h.jumps(), []int{len(h)})
	length := func(piece int) int {
		if piece < 0 || piece+1 >= len(cuts) {
			return len(h)
		}
		return cuts[piece+1] - cuts[piece]
	}
	for piece := 0; piece+1 < len(cuts) && len(cuts) > 2; piece++ {
		s := span{cuts[piece], cuts[piece+1]}
		returns := s.from == 0 || s.to == len(h) || math.Abs(h[s.to].U-h[s.from-1].U) < back*h.step(s.from)
		if length(piece) <= longest && min(length(piece-1), length(piece+1)) >= calm && returns {
			spikes = append(spikes, s)
		}
	}
	return spikes
}

// leaveOutSpikes leaves those out, unless the next sensor bears them out.
func (e *Experiment) leaveOutSpikes() []record.Reading {
	const well = 0.5
	sensors, usual, junk := histories(e.Readings), bandOf(e.Readings), map[record.Reading]bool{}
	for n, h := range append(sensors, e.unplacedHistories()...) {
		neighbours := sensors[:1]
		if n < len(sensors) {
			neighbours = slices.Concat(sensors[max(n-1, 0):n], sensors[n+1:min(n+2, len(sensors))])
		} else if h[0].Drive() == e.Ends[1].Column {
			neighbours = sensors[len(sensors)-1:]
		}
		for _, s := range h.spikes() {
			atEdge := s.from == 0 || s.to == len(h)
			felt := slices.ContainsFunc(neighbours, func(other history) bool { return other.stirs(h[s.from].T) })
			for _, r := range h[s.from:s.to] {
				junk[r] = !felt && (!atEdge || usual.beyond(r.U, well))
			}
		}
	}
	return e.leaveOut(func(r record.Reading) bool { return junk[r] })
}

// stirs reports whether a history moves unusually soon after a time, and not by a spike of its own.
func (h history) stirs(t float64) bool {
	const soon, unusual = 5, 4 // readings; usual steps
	at := h.at(t)
	if len(h) < leastHistory || slices.ContainsFunc(h.spikes(),
		func(s span) bool { return s.to >= at && s.from < at+soon }) {
		return false
	}
	usual := h.usualStep()
	for i := max(at, 1); i < min(at+soon, len(h)); i++ {
		if h.step(i) > unusual*usual {
			return true
		}
	}
	return false
}

// checkLevels returns an error for a sensor between measured ends that reads far from all the
// others, as one in another unit does.
func (e *Experiment) checkLevels() error {
	const far, ofLevel = 3, 0.5 // widths of their band, and so that a sensor's offset is not enough, of their level
	sensors := histories(e.Readings)
	for n := 1; e.Ends[0].Measured() && e.Ends[1].Measured() && n+1 < len(sensors) && len(sensors) < leastHistory; n++ {
		h := sensors[n]
		others, own := bandOf(where(e.Readings, func(r record.Reading) bool { return r.X != h[0].X })), bandOf(h)
		apart := max(own.lo-others.hi, others.lo-own.hi)
		if e.Unplaced == nil && apart > far*(others.hi-others.lo) && apart > ofLevel*math.Abs(others.hi) && e.Initial == nil {
			return fmt.Errorf("%s reads %.4g to %.4g, but the sensors around it %.4g to %.4g; if it is in another unit, "+
				"or no sensor, leave it out of -positions, and otherwise pass -keep", h[0].Column(), own.lo, own.hi, others.lo,
				others.hi)
		}
	}
	return nil
}
