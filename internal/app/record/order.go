package record

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"
)

// checkTimes undoes changes of summer time, and returns the rows to keep. In a long table each place has its own
// history, and a wide table has only one. If the table is wide or inOrder is set, it also applies checkHistory.
func (p *parser) checkTimes(rows []int, inOrder bool) (kept []int, err error) {
	histories, index := [][]int{}, map[[3]float64]int{}
	for _, row := range rows {
		if _, known := index[p.place(row)]; !known {
			index[p.place(row)] = len(histories)
			histories = append(histories, nil)
		}
		histories[index[p.place(row)]] = append(histories[index[p.place(row)]], row)
	}
	for _, history := range histories {
		if p.newestFirst(history) {
			slices.Reverse(history)
		}
		p.undoSummerTime(history)
		if inOrder || p.sensors != nil {
			if history, err = p.checkHistory(history, inOrder); err != nil {
				return nil, err
			}
		}
		kept = append(kept, history...)
	}
	slices.Sort(kept)
	const most = 8 // warnings kept, since each place of a long table may add its own
	p.Warnings = p.Warnings[:min(len(p.Warnings), most)]
	return kept, nil
}

// newestFirst reports whether the time falls from row to row more often than it rises.
func (p *parser) newestFirst(rows []int) bool {
	balance := 0
	for n := 1; n < len(rows); n++ {
		balance += cmp.Compare(p.times[rows[n]], p.times[rows[n-1]])
	}
	return balance < 0
}

// undoSummerTime finds each step that differs by exactly an hour from the even steps around it, in the small hours of a
// Sunday in spring or autumn, and shifts the later times to remove that hour. It leaves alone times that have no date,
// or that state their zone.
func (p *parser) undoSummerTime(rows []int) {
	const (
		hour   = 3600 // in seconds
		latest = 4    // the clocks change before this hour of the morning
	)
	if !p.Clock.Dated || p.Clock.Zoned {
		return
	}
	var written []float64
	for _, row := range rows {
		written = append(written, p.times[row])
	}
	step := func(n int) float64 { return written[n] - written[n-1] }
	shift := 0.0
	for n := 2; n < len(rows); n++ {
		at := p.Clock.Epoch.Add(time.Duration(written[n-1]) * time.Second)
		season := slices.Contains([]time.Month{time.March, time.April, time.September, time.October, time.November},
			at.Month())
		even := step(n-1) > 0 && (n+1 == len(rows) || step(n+1) == step(n-1))
		// A row that copies the one before also steps back, and is no change of the clock.
		if off := step(n) - step(n-1); math.Abs(off) == hour && even && season && at.Weekday() == time.Sunday &&
			at.Hour() < latest && (off > 0 || !p.sameReadings(rows[n], rows[n-1])) {
			shift -= off
			p.note("At line %d the clock changes by an hour, for summer time, which is undone.", p.lines[rows[n]])
		}
		p.times[rows[n]] += shift
	}
}

// sameReadings reports whether rows a and b have equal values in every column of readings. Missing values are equal.
func (p *parser) sameReadings(a, b int) bool {
	return !slices.ContainsFunc(p.values, func(u []float64) bool { return cmp.Compare(u[a], u[b]) != 0 })
}

// checkHistory returns the rows of one history without exact copies of earlier rows, and warns of any other time that
// repeats or goes back. If inOrder is set, such times are an error if many repeat, or if the clock seems to be wrong.
func (p *parser) checkHistory(rows []int, inOrder bool) (kept []int, err error) {
	var copies, repeats, backward []Reading
	seen, latest := map[float64]int{}, math.Inf(-1)
	for _, row := range rows {
		t, line := p.times[row], Reading{Line: p.lines[row], channel: new(channel)}
		earlier, repeated := seen[t]
		switch {
		case repeated && p.sameReadings(row, earlier):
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
		p.warn("Rows that copy earlier ones were left out: %s.", Lines(copies))
	}
	if repeats == nil && backward == nil {
		return kept, nil
	}
	const few = 50 // up to one row in this many may repeat a time
	what := fmt.Sprintf("time repeats or goes back at %s", Lines(slices.Concat(repeats, backward)))
	if inOrder && (len(repeats)*few > len(rows) || !p.smootherInOrder(kept)) {
		return nil, fmt.Errorf("the %s. If the clock was restarted, lacks AM and PM, or is in several columns, "+
			"correct the times, or split the file", what)
	}
	p.warn("The %s. The times are taken as they are written.", what)
	return kept, nil
}

// smootherInOrder reports whether the total variation of the readings, Σ|uᵢ − uᵢ₋₁|, is no greater in order of time
// than in order of rows. If so, the rows were shuffled, and the clock is right.
func (p *parser) smootherInOrder(rows []int) bool {
	const slack = 1.05 // the ratio of the two variations that still counts as equal
	variation := func(rows []int) (sum float64) {
		for _, u := range p.values {
			for n := 1; n < len(rows); n++ {
				if change := u[rows[n]] - u[rows[n-1]]; !math.IsNaN(change) {
					sum += math.Abs(change)
				}
			}
		}
		return sum
	}
	sorted := slices.SortedStableFunc(slices.Values(rows), func(a, b int) int {
		return cmp.Compare(p.times[a], p.times[b])
	})
	return variation(sorted) <= slack*variation(rows)
}
