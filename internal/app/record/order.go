package record

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"
)

// checkTimes undoes summer time, and returns the rows without those that repeat others. Each
// place has its own history, and a wide table only one. If that must be in order, and is not,
// it returns an error.
func (s *sheet) checkTimes(rows []int, inOrder bool) (kept []int, err error) {
	histories, index := [][]int{}, map[[3]float64]int{}
	for _, row := range rows {
		if _, known := index[s.place(row)]; !known {
			index[s.place(row)] = len(histories)
			histories = append(histories, nil)
		}
		histories[index[s.place(row)]] = append(histories[index[s.place(row)]], row)
	}
	for _, history := range histories {
		if s.newestFirst(history) {
			slices.Reverse(history)
		}
		s.undoSummerTime(history)
		if inOrder || s.sensors != nil {
			if history, err = s.checkHistory(history, inOrder); err != nil {
				return nil, err
			}
		}
		kept = append(kept, history...)
	}
	slices.Sort(kept)
	const most = 8 // since each place of a long table may have its own
	s.Warnings = s.Warnings[:min(len(s.Warnings), most)]
	return kept, nil
}

func (s *sheet) newestFirst(rows []int) bool {
	balance := 0
	for n := 1; n < len(rows); n++ {
		balance += cmp.Compare(s.times[rows[n]], s.times[rows[n-1]])
	}
	return balance < 0
}

// undoSummerTime shifts the times after an even step that is an hour off, in the small hours of
// a Sunday in spring or autumn.
func (s *sheet) undoSummerTime(rows []int) {
	const hour, latest = 3600, 4 // seconds; o'clock
	if !s.Clock.Dated || s.Clock.Fixed {
		return
	}
	var written []float64
	for _, row := range rows {
		written = append(written, s.times[row])
	}
	step := func(n int) float64 { return written[n] - written[n-1] }
	shift := 0.0
	for n := 2; n < len(rows); n++ {
		at := s.Clock.Epoch.Add(time.Duration(written[n-1]) * time.Second)
		season := slices.Contains([]time.Month{time.March, time.April, time.September, time.October, time.November},
			at.Month())
		even := step(n-1) > 0 && (n+1 == len(rows) || step(n+1) == step(n-1))
		if off := step(n) - step(n-1); math.Abs(off) == hour && even && season && at.Weekday() == time.Sunday &&
			at.Hour() < latest && (off > 0 || !s.sameReadings(rows[n], rows[n-1])) {
			shift -= off
			s.note("At line %d the clock changes by an hour, for summer time, which is undone.", s.lines[rows[n]])
		}
		s.times[rows[n]] += shift
	}
}

func (s *sheet) sameReadings(a, b int) bool {
	return !slices.ContainsFunc(s.values, func(u []float64) bool { return cmp.Compare(u[a], u[b]) != 0 })
}

// checkHistory returns the rows of one without copies, and warns of any other disorder.
func (s *sheet) checkHistory(rows []int, inOrder bool) (kept []int, err error) {
	var copies, repeats, backward []Reading
	seen, latest := map[float64]int{}, math.Inf(-1)
	for _, row := range rows {
		t, line := s.times[row], Reading{Line: s.lines[row], channel: new(channel)}
		earlier, repeated := seen[t]
		switch {
		case repeated && s.sameReadings(row, earlier):
			copies = append(copies, line)
			continue
		case repeated:
			repeats = append(repeats, line)
		case t < latest:
			backward = append(backward, line)
		}
		seen[t], latest, kept = row, max(latest, t), append(kept, row)
	}
	if copies != nil {
		s.warn("Rows that copy earlier ones were left out: %s.", Lines(copies))
	}
	if repeats == nil && backward == nil {
		return kept, nil
	}
	const few = 50 // one row in so many
	what := fmt.Sprintf("time repeats or goes back at %s", Lines(slices.Concat(repeats, backward)))
	if inOrder && (len(repeats)*few > len(rows) || !s.smootherInOrder(kept)) {
		return nil, fmt.Errorf("the %s. If the clock was restarted, lacks AM and PM, or is in several columns, "+
			"correct the times, or split the file", what)
	}
	s.warn("The %s. The times are taken as they are written.", what)
	return kept, nil
}

// smootherInOrder reports whether the readings vary no more by their times than by their rows.
// The rows were then shuffled, and it is not the clock that is wrong.
func (s *sheet) smootherInOrder(rows []int) bool {
	const slack = 1.05
	variation := func(rows []int) (sum float64) {
		for _, u := range s.values {
			for n := 1; n < len(rows); n++ {
				if change := u[rows[n]] - u[rows[n-1]]; !math.IsNaN(change) {
					sum += math.Abs(change)
				}
			}
		}
		return sum
	}
	sorted := slices.SortedStableFunc(slices.Values(rows), func(a, b int) int {
		return cmp.Compare(s.times[a], s.times[b])
	})
	return variation(sorted) <= slack*variation(rows)
}
