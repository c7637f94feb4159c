package stack

import (
	"cmp"
	"fmt"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/robust"
)

// A run is consecutive planes that share a clock: those of one file or one set, or of one phase of either.
type run struct {
	planes []plane
}

// runsOf splits planes into a run for each file, or for each set.
func runsOf(planes []plane) (runs []*run) {
	for i, p := range planes {
		if i == 0 || p.file != planes[i-1].file && (p.file.Set == "" || p.file.Set != planes[i-1].file.Set) {
			runs = append(runs, new(run))
		}
		last := runs[len(runs)-1]
		last.planes = append(last.planes, p)
	}
	return runs
}

// phasesOf splits planes into runs, and splits each run again where its phase changes and its clock starts anew.
func phasesOf(planes []plane) (phases []*run) {
	for _, r := range runsOf(planes) {
		for i, p := range r.planes {
			if i == 0 || p.Phase != r.planes[i-1].Phase {
				phases = append(phases, new(run))
			}
			last := phases[len(phases)-1]
			last.planes = append(last.planes, p)
		}
	}
	return phases
}

// setTimes sets s.Times, from 0, if the metadata gives a time for every plane. It takes the first source that serves:
// stamps on one clock, each run's own stamps or interval, or the files' DateTime tags.
func (s *Stack) setTimes(planes []plane, notes func(string, ...any)) {
	first := planes[0]
	where := fmt.Sprintf("the %s metadata of %s", first.file.Metadata, first.path)
	runs := phasesOf(planes)
	if stamps, repaired := repairedStamps(planes); stamps != nil && (len(runs) == 1 || sharedClock(runs)) {
		s.Times, s.TimeSource = stamps, "each plane's time in "+where
		s.noteRepaired(repaired, 0)
	} else if !s.joinRuns(runs, where, notes) {
		s.Times = writtenTimes(runs, len(planes))
		s.TimeSource = "the files' DateTime tags"
	}
	if s.Times != nil {
		floats.AddConst(-s.Times[0], s.Times)
	}
	for _, r := range runs {
		s.TimeDoubt = cmp.Or(s.TimeDoubt, r.compareClocks())
	}
}

// compareClocks returns a warning if the stamps of a run contradict its stated interval. Where the pace varies, the
// interval may be that of any stretch, or the mean.
func (r run) compareClocks() string {
	const tolerance = 1.1 // the factor by which the interval may lie outside the steps' 10th to 90th percentiles
	first := r.planes[0]
	stamps, _ := repairedStamps(r.planes)
	if len(stamps) < 2 || first.Interval == 0 {
		return ""
	}
	steps := floats.SubTo(make([]float64, len(stamps)-1), stamps[1:], stamps[:len(stamps)-1])
	if tolerance*robust.Quantile(steps, 0.9) > first.Interval && robust.Quantile(steps, 0.1) < tolerance*first.Interval {
		return ""
	}
	interval, stamp := "stated interval", "time stamps"
	if first.file.Metadata == "OME" {
		interval, stamp = "TimeIncrement", "DeltaT"
	}
	return fmt.Sprintf("%s has two clocks that disagree: its frames are %.4g s apart by their %s, which is used, but "+
		"%.4g s by its %s. If the latter is right, pass -dt %[4]g.",
		first.path, robust.Median(steps), stamp, first.Interval, interval)
}

// sharedClock reports whether the stamps rise from each run to the next. A few runs of a single plane may break that
// rule, since those are just bad stamps.
func sharedClock(runs []*run) bool {
	restarts := 0
	for i, r := range runs[1:] {
		if before := runs[i].planes; !(r.planes[0].Time > before[len(before)-1].Time) {
			if restarts++; len(r.planes) > 1 {
				return false
			}
		}
	}
	return fewEnough(restarts, len(runs))
}

// fewEnough reports whether the bad stamps are few enough to repair: at most a fifth of all.
func fewEnough(bad, all int) bool { return bad <= all/5 }

// writtenTimes returns the DateTime of each run, in seconds from the first. It returns nil unless each run has one
// plane, the times rise, and some time has a fraction of a second. A whole second is too coarse to time a frame, and
// may be when the file was saved.
func writtenTimes(runs []*run, planes int) (times []float64) {
	start, precise := runs[0].planes[0].file.Written, false
	for i, r := range runs {
		written := r.planes[0].file.Written
		times = append(times, written.Sub(start).Seconds())
		if written.IsZero() || i > 0 && times[i] <= times[i-1] {
			return nil
		}
		precise = precise || written.Nanosecond() != 0
	}
	if !precise || len(runs) < planes {
		return nil
	}
	return times
}

// joinRuns sets s.Times from each run's own stamps or interval, and starts each run one of its own steps after the end
// of the run before. It reports false if some run has no times. TimeSource calls the metadata by the name in where.
func (s *Stack) joinRuns(runs []*run, where string, notes func(string, ...any)) bool {
	var times []float64
	kind := "the interval in "
	for _, r := range runs {
		own, repaired := repairedStamps(r.planes)
		step := r.planes[0].Interval
		if len(own) > 1 {
			kind, step = "each plane's time in ", own[1]-own[0]
			s.noteRepaired(repaired, len(times))
		} else if own = byInterval(r.planes); own == nil {
			return false
		}
		start := 0.0
		if times != nil {
			start = times[len(times)-1] + step
		}
		floats.AddConst(start-own[0], own)
		times = append(times, own...)
	}
	s.Times, s.TimeSource = times, kind+where
	if len(runs) > 1 && len(runs) < len(times) {
		s.TimeSource = "each part's own metadata"
		notes("Each file or series is taken to start one of its own intervals after the last. If not, give -times.")
	}
	return true
}

// byInterval returns each plane's frame number times the stated interval. It returns nil if there is no interval, or if
// those times do not rise.
func byInterval(planes []plane) (times []float64) {
	numbered := planes[0].Frame != planes[len(planes)-1].Frame // false for slices that are taken for frames
	for i, p := range planes {
		if numbered {
			i = p.Frame
		}
		t := float64(i) * p.Interval
		if p.Interval == 0 || times != nil && t <= times[len(times)-1] {
			return nil
		}
		times = append(times, t)
	}
	return times
}

// repairedStamps returns the stamps of the planes, and the indices of the stamps that it replaced because they were
// missing or out of order. A replacement lies on the line through the good stamps on either side, or the two at the
// nearer end. Both results are nil if too many stamps are bad.
func repairedStamps(planes []plane) (stamps []float64, repaired []int) {
	for _, p := range planes {
		stamps = append(stamps, p.Time)
	}
	good := longestIncreasing(stamps)
	if len(good) == 0 || !fewEnough(len(stamps)-len(good), len(stamps)) {
		return nil, nil
	}
	for i := range stamps {
		at, found := slices.BinarySearch(good, i)
		if found {
			continue
		}
		at = min(max(at, 1), len(good)-1)
		a, b := good[at-1], good[at]
		stamps[i] = stamps[a] + (stamps[b]-stamps[a])*float64(i-a)/float64(b-a)
		repaired = append(repaired, i)
	}
	return stamps, repaired
}

// longestIncreasing returns the indices of a longest strictly increasing subsequence of the finite values, by patience
// sorting. Of equal values it takes the first.
func longestIncreasing(values []float64) (rise []int) {
	var ends []int // ends[n] indexes the least value that ends a subsequence of length n + 1
	previous := make([]int, len(values))
	for i, v := range values {
		length, tied := slices.BinarySearchFunc(ends, v, func(end int, v float64) int {
			return cmp.Compare(values[end], v)
		})
		if tied || !fault.Finite(v) {
			continue
		}
		if previous[i] = -1; length > 0 {
			previous[i] = ends[length-1]
		}
		if length == len(ends) {
			ends = append(ends, i)
		}
		ends[length] = i
	}
	if ends == nil {
		return nil
	}
	for at := ends[len(ends)-1]; at >= 0; at = previous[at] {
		rise = append(rise, at)
	}
	slices.Reverse(rise)
	return rise
}

// noteRepaired adds to s.Guessed the frames of a run whose stamps were repaired. The run starts at the frame first.
func (s *Stack) noteRepaired(repaired []int, first int) {
	for _, i := range repaired {
		s.Guessed = append(s.Guessed, first+i)
	}
}
