package transport

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/app/record"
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
	e.reportJunk(e.leaveOutBursts())
	return e.checkLevels()
}

func (e *Experiment) reportJunk(junk []record.Reading) {
	if junk != nil {
		e.warn("Junk was left out, such as %g in %s: %s. To fit it, pass -keep.", junk[0].U, junk[0].Column(),
			record.Lines(junk))
	}
}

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
		case t < first+most*(last-first) && !comesBack(sensors[0], t):
			from = max(from, t)
		case t > last-most*(last-first) && !comesBack(sensors[0], t):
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

// comesBack reports whether a jump of a history at some time is part of a burst.
func comesBack(h history, t float64) bool {
	return slices.ContainsFunc(h.bursts(), func(s span) bool {
		return s.from > 0 && s.to < len(h) && h[s.from].T <= t && t <= h[s.to].T
	})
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
