package transport

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/num/robust"
)

// This file finds junk before any fit. Boundary data has no residuals, so its junk cannot be found afterwards.

// screen leaves out the readings that no sensor in the medium could have made: sentinel values, the times when the
// probe was handled, and bursts.
func (e *Experiment) screen() error {
	if e.Keep {
		return nil
	}
	e.reportJunk(e.leaveOutSentinels())
	if len(e.Readings) == 0 {
		return errors.New("every reading is a mark such as -9999, which stands for a gap as those in -missing do")
	}
	if e.Ends[0].Measured() && e.Ends[1].Measured() && e.Initial == nil {
		e.leaveOutHandling()
	}
	e.reportJunk(e.leaveOutBursts())
	return e.checkLevels()
}

// reportJunk warns that the given readings were left out, if there are any.
func (e *Experiment) reportJunk(junk []record.Reading) {
	if junk != nil {
		e.warn("Junk was left out, such as %g in %s: %s. To fit it, pass -keep.", junk[0].U, junk[0].Column(),
			record.Lines(junk))
	}
}

// sentinels are the values that loggers write for a sensor that failed.
var sentinels = []float64{-99999, -32768, -9999, -7999, -6999, -999.9, -999, -888.88, -273.15, -200, -127, -100,
	-99.99, -99.9, -99, 85, 327.67, 655.35, 999, 999.9, 6999, 7999, 9999, 32767, 65535, 99999}

// leaveOutSentinels leaves out the sentinel values that lie well outside the central range of the other readings, and
// returns them. A sensor that reads such a value for most of the time may be at a thermostat's setting, so its readings
// are left out only if they lie far outside.
func (e *Experiment) leaveOutSentinels() []record.Reading {
	const (
		well = 0.5 // the distance from the range, in its widths, past which a rare sentinel is junk
		far  = 10  // the distance past which any sentinel is junk
	)
	isSentinel := func(r record.Reading) bool { return slices.Contains(sentinels, r.U) }
	if !slices.ContainsFunc(e.Readings, isSentinel) && !slices.ContainsFunc(e.Unplaced, isSentinel) {
		return nil
	}
	rest := where(e.Readings, func(r record.Reading) bool { return !isSentinel(r) })
	usual, junk := centralRangeOf(rest), map[record.Reading]bool{}
	for _, h := range append(histories(e.Readings), e.unplacedHistories()...) {
		suspects := where(h, isSentinel)
		for _, r := range suspects {
			rare := 2*len(suspects) < len(h) || len(h) == 1
			junk[r] = rest == nil || usual.beyond(r.U, far) || rare && usual.beyond(r.U, well)
		}
	}
	return e.leaveOut(func(r record.Reading) bool { return junk[r] })
}

// leaveOutHandling leaves out the start or the end of a record, if most sensors jump there at once and by about as
// much. Diffusion cannot do that: the probe was being put in or pulled out.
func (e *Experiment) leaveOutHandling() {
	const (
		most  = 0.25 // the largest share of the record that is cut from either end
		alike = 4    // the largest ratio between the sizes of the sensors' jumps
	)
	sensors := histories(e.Readings)
	first, last := record.Extent(e.Readings, record.Time)
	// The times in [from, to) are kept. The map holds the sizes of the jumps at each time.
	from, to, jumps := first, last+1, map[float64][]float64{}
	for _, h := range sensors {
		for _, i := range h.jumps() {
			jumps[h[i].T] = append(jumps[h[i].T], h.step(i))
		}
	}
	for t, sizes := range jumps {
		switch {
		case len(sizes) < max(len(sensors)*3/4, 3) || slices.Max(sizes) > alike*slices.Min(sizes):
		case t < first+most*(last-first) && !inBurst(sensors[0], t):
			from = max(from, t)
		case t > last-most*(last-first) && !inBurst(sensors[0], t):
			to = min(to, t)
		}
	}
	if from > first {
		from = settlingTime(sensors, from)
	}
	if out := e.leaveOut(func(r record.Reading) bool { return r.T < from || r.T >= to }); out != nil {
		e.warn("Every sensor jumps at once, as when a probe is put in or pulled out, so these were left out: %s. "+
			"To fit them, pass -keep.", record.Lines(out))
	}
}

// settlingTime returns when a probe that was put in at the time putIn has taken on the level of the medium. That is the
// median, over the sensors, of the time of the last unusually large step.
func settlingTime(sensors []history, putIn float64) float64 {
	const (
		unusual = 3 // a large step exceeds this many usual steps
		calm    = 3 // a sensor has settled after this many steps in a row that are not large
	)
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

// inBurst reports whether the time t lies in a burst from which the history recovers.
func inBurst(h history, t float64) bool {
	return slices.ContainsFunc(h.bursts(), func(s span) bool {
		return s.from > 0 && s.to < len(h) && h[s.from].T <= t && t <= h[s.to].T
	})
}

// checkLevels returns an error if a sensor between two measured ends reads far from all the others, as a sensor in
// another unit does.
func (e *Experiment) checkLevels() error {
	const (
		far     = 3   // the distance between the central ranges, in widths of the other sensors' range
		ofLevel = 0.5 // it must also exceed this share of their level, which a mere offset would not
	)
	sensors := histories(e.Readings)
	for n := 1; e.Ends[0].Measured() && e.Ends[1].Measured() && n+1 < len(sensors) && len(sensors) < leastHistory; n++ {
		h := sensors[n]
		others := centralRangeOf(where(e.Readings, func(r record.Reading) bool { return r.X != h[0].X }))
		own := centralRangeOf(h)
		apart := max(own.lo-others.hi, others.lo-own.hi)
		if e.Unplaced == nil && apart > far*(others.hi-others.lo) && apart > ofLevel*math.Abs(others.hi) &&
			e.Initial == nil {
			return fmt.Errorf("%s reads %.4g to %.4g, but the sensors around it %.4g to %.4g; if it is in another unit, "+
				"or no sensor, leave it out of -positions, and otherwise pass -keep", h[0].Column(), own.lo, own.hi, others.lo,
				others.hi)
		}
	}
	return nil
}
