package table

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pestr/pestr/internal/base/indices"
)

// When says which columns make up the time. Each part may be absent.
type When struct {
	Main int // a number, a date, a time of day or both; or the hour

	date, half                  column
	year, month, day, dayOfYear column
	minute, second              column
}

// A column is one that may be absent.
type column struct {
	at    int
	found bool
}

func firstOf(columns []int) column {
	if len(columns) == 0 {
		return column{}
	}
	return column{at: columns[0], found: true}
}

// Columns lists them.
func (w When) Columns() []int {
	columns := []int{w.Main}
	for _, c := range []column{w.date, w.half, w.year, w.month, w.day, w.dayOfYear, w.minute, w.second} {
		if c.found {
			columns = append(columns, c.at)
		}
	}
	slices.Sort(columns)
	return slices.Compact(columns)
}

var hourNames = []string{"hour", "hours", "hr", "hh", "hhmm", "hourmin", "hrmin", "heure", "hora", "uhrzeit"}

// usualTimes returns the names that a column of times may have in a header.
func usualTimes(h Header) []string {
	usual := []string{"t", "time", "timestamp", "datetime", "date/time", "date"}
	i := slices.IndexFunc(h, func(name string) bool { return strings.HasPrefix(strings.ToLower(name), "time") })
	if i >= 0 {
		usual = append(usual, h[i])
	}
	// Beside another name for the time, a capital T is the temperature.
	if slices.ContainsFunc(h.Find("t"), func(i int) bool { return h[i][0] == 'T' }) && h.Find(usual[1:]...) != nil {
		return usual[1:]
	}
	return usual
}

// NamesTime reports whether a column has the given name, or one that is usual for times.
func (h Header) NamesTime(given string) bool {
	return h.Find(append(usualTimes(h), given, "year")...) != nil
}

// FindWhen returns the columns of the time, of which a flag may have given one. The claimed
// columns hold something else.
func (t *Table) FindWhen(given string, claimed []int) (w When, err error) {
	free := slices.Clone(t.Header)
	for _, i := range claimed {
		free[i] = ""
	}
	ofKind := func(kinds ...Kind) column {
		return firstOf(indices.Where(len(free), func(i int) bool {
			return slices.Contains(kinds, t.Kind(i)) && !slices.Contains(claimed, i)
		}))
	}
	inUnitOfTime := func(i int) bool { return TimeUnit(t.Unit(i)) != "" && !slices.Contains(claimed, i) }
	w.Main, err = free.One("t", given, usualTimes(free)...)
	if w.findCalendar(free) && err != nil && given == "" {
		w.Main, err = firstOf(slices.Concat(free.Find(hourNames...), []int{max(w.day.at, w.dayOfYear.at)})).at, nil
	}
	if err != nil && given == "" && free.Find(usualTimes(free)...) == nil {
		if stamps := ofKind(stamped, date, clock); stamps.found || !t.Named {
			w.Main, err = stamps.at, nil
		} else if timed := indices.Where(len(free), inUnitOfTime); len(timed) == 1 {
			w.Main, err = timed[0], nil
		}
	}
	if err != nil {
		return w, err
	}
	switch t.Kind(w.Main) {
	case stamped:
		w = When{Main: w.Main, date: firstOf(free.Find("date"))}
	case date:
		hour := ofKind(clock)
		if !hour.found {
			hour = firstOf(free.Find(append(hourNames, "time")...))
		}
		if w = (When{Main: w.Main}); hour.found && hour.at != w.Main {
			w = When{Main: hour.at, date: column{at: w.Main, found: true}}
		}
	default:
		if w.date = firstOf(free.Find("date")); !w.date.found || w.date.at == w.Main {
			w.date = ofKind(date)
		}
	}
	if w.half = ofKind(half); slices.Contains(free.Find(hourNames...), w.Main) {
		w.minute, w.second = firstOf(free.Find("minute", "min", "mm")), firstOf(free.Find("second", "sec", "ss"))
	}
	return w, nil
}

// findCalendar looks for a date whose parts have columns of their own.
func (w *When) findCalendar(h Header) bool {
	year, month, day := firstOf(h.Find("year", "yyyy")), firstOf(h.Find("month", "mon")), firstOf(h.Find("day", "dd"))
	dayOfYear := firstOf(h.Find("doy", "dayofyear", "julianday", "jday", "day"))
	switch {
	case year.found && month.found && day.found:
		w.year, w.month, w.day = year, month, day
	case year.found && dayOfYear.found:
		w.year, w.dayOfYear = year, dayOfYear
	}
	return w.year.found
}

// joined returns the time of each row as one cell. Where a part is missing, that is empty.
func (c *Columns) joined(w When) []string {
	cells, days := slices.Clone(c.cells[w.Main]), c.days(w)
	if w.year.found && w.Main == max(w.day.at, w.dayOfYear.at) {
		return days
	}
	if w.minute.found {
		for row := range cells {
			cells[row] += ":" + twoDigits(c.cells[w.minute.at][row])
			if w.second.found {
				cells[row] += ":" + twoDigits(c.cells[w.second.at][row])
			}
		}
	} else {
		spellOutClocks(cells, days, c.Find(hourNames...) != nil)
	}
	for row, cell := range cells {
		if w.half.found && cell != "" {
			cells[row] += " " + c.cells[w.half.at][row]
		}
		switch {
		case days == nil || !clockForm.MatchString(strings.ToLower(cell)):
		case days[row] == "":
			cells[row] = ""
		default:
			cells[row] = days[row] + " " + cells[row]
		}
	}
	return cells
}

func twoDigits(cell string) string {
	if whole, _, _ := strings.Cut(cell, "."); len(whole) == 1 {
		return "0" + cell
	}
	return cell
}

// days returns the date of each row, or nil if that has no columns of its own.
func (c *Columns) days(w When) (days []string) {
	if w.date.found {
		return c.cells[w.date.at]
	}
	for row := 0; w.year.found && row < len(c.Lines); row++ {
		year := c.cells[w.year.at][row]
		if w.month.found {
			days = append(days, year+"-"+c.cells[w.month.at][row]+"-"+c.cells[w.day.at][row])
		} else {
			days = append(days, ordinalDate(year, c.cells[w.dayOfYear.at][row]))
		}
	}
	return days
}

// A dial is a way to write the time of day as a whole number. It returns the seconds, or NaN.
type dial func(n int) float64

func within(ok bool, seconds int) float64 {
	if !ok || seconds > secondsPerDay {
		return math.NaN()
	}
	return float64(seconds)
}

func hhmmss(n int) float64 {
	return within(n%100 < 60 && n/100%100 < 60, n/10000*3600+n/100%100*60+n%100)
}
func hhmm(n int) float64 { return hhmmss(100 * n) }
func hh(n int) float64   { return hhmmss(10000 * n) }

var wholeForm = regexp.MustCompile(`^\d{1,6}$`)

// spellOutClocks rewrites whole numbers that are times of day, such as 0030 or an hour, with colons.
// It takes the dial that makes the steps most even, unless they are as even as plain numbers.
func spellOutClocks(cells, days []string, namedHour bool) {
	var rows, numbers []int
	padded, resets := false, false
	for row, cell := range cells {
		if cell != "" && !wholeForm.MatchString(cell) {
			return
		}
		if n, err := strconv.Atoi(cell); err == nil {
			padded = padded || len(cell) > 1 && cell[0] == '0'
			resets = resets || days != nil && rows != nil && n < numbers[len(rows)-1] && days[row] != days[rows[len(rows)-1]]
			rows, numbers = append(rows, row), append(numbers, n)
		}
	}
	if days == nil && !padded {
		return
	}
	var best dial
	most := evenSteps(numbers, func(n int) float64 { return float64(n) }, false)
	if days != nil && (padded || resets || namedHour) {
		most = -1
	}
	minutes := func(n int) float64 { return within(true, 60*n) }
	seconds := func(n int) float64 { return within(true, n) }
	for _, d := range []dial{hh, hhmm, hhmmss, minutes, seconds} {
		if even := evenSteps(numbers, d, resets); even > most {
			best, most = d, even
		}
	}
	for n := 0; best != nil && n < len(rows); n++ {
		s := int(best(numbers[n]))
		cells[rows[n]] = fmt.Sprintf("%d:%02d:%02d", s/3600, s/60%60, s%60)
	}
}

// evenSteps counts those of some numbers that equal the step before, or returns −1 if a number is
// not on the dial.
func evenSteps(numbers []int, d dial, wraps bool) (count int) {
	last := math.NaN()
	for i, n := range numbers {
		if math.IsNaN(d(n)) {
			return -1
		}
		step := d(n) - d(numbers[max(i-1, 0)])
		if wraps {
			step = math.Mod(step+secondsPerDay, secondsPerDay)
		}
		if step == last {
			count++
		}
		if step != 0 {
			last = step
		}
	}
	return count
}
