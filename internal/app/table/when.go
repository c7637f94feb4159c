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

// TimeColumns says which columns make up the time. Every part but Main may be absent.
type TimeColumns struct {
	// Main holds a number or a stamp. If the time is split, Main holds the time of day or the hour, or else the day.
	Main int

	date                        column // a whole date, beside the time of day in Main
	meridiem                    column // AM or PM
	year, month, day, dayOfYear column // the parts of a date
	minute, second              column // beside the hour in Main
}

// A column is the index of a column that may be absent.
type column struct {
	at    int
	found bool
}

// firstOf returns the first of the columns, which is absent if there are none.
func firstOf(columns []int) column {
	if len(columns) == 0 {
		return column{}
	}
	return column{at: columns[0], found: true}
}

// Columns returns the columns that are present, in order.
func (w TimeColumns) Columns() []int {
	columns := []int{w.Main}
	for _, c := range []column{w.date, w.meridiem, w.year, w.month, w.day, w.dayOfYear, w.minute, w.second} {
		if c.found {
			columns = append(columns, c.at)
		}
	}
	slices.Sort(columns)
	return slices.Compact(columns)
}

// hourNames are the usual names of a column of hours, or of times of day in digits.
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

// FindTimeColumns returns the columns of the time. The text given, if not empty, is the user's choice of the main
// column. The claimed columns hold something else.
func (t *Table) FindTimeColumns(given string, claimed []int) (w TimeColumns, err error) {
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
	// The main column is found by its name, or else as the hour or the day of a split date, or else as the first column of
	// stamps, or else as the only column in a unit of time. With no header and no stamps, it is the first column.
	w.Main, err = free.One("t", given, usualTimes(free)...)
	if w.findCalendar(free) && err != nil && given == "" {
		w.Main, err = firstOf(slices.Concat(free.Find(hourNames...), []int{max(w.day.at, w.dayOfYear.at)})).at, nil
	}
	if err != nil && given == "" && free.Find(usualTimes(free)...) == nil {
		if stamps := ofKind(stamped, date, clock); stamps.found || !t.HasHeader {
			w.Main, err = stamps.at, nil
		} else if timed := indices.Where(len(free), inUnitOfTime); len(timed) == 1 {
			w.Main, err = timed[0], nil
		}
	}
	if err != nil {
		return w, err
	}
	// A date is completed by a column of times of day, and a time of day by a column of dates.
	switch t.Kind(w.Main) {
	case stamped:
		w = TimeColumns{Main: w.Main, date: firstOf(free.Find("date"))}
	case date:
		hour := ofKind(clock)
		if !hour.found {
			hour = firstOf(free.Find(append(hourNames, "time")...))
		}
		if w = (TimeColumns{Main: w.Main}); hour.found && hour.at != w.Main {
			w = TimeColumns{Main: hour.at, date: column{at: w.Main, found: true}}
		}
	default:
		if w.date = firstOf(free.Find("date")); !w.date.found || w.date.at == w.Main {
			w.date = ofKind(date)
		}
	}
	if w.meridiem = ofKind(meridiem); slices.Contains(free.Find(hourNames...), w.Main) {
		w.minute, w.second = firstOf(free.Find("minute", "min", "mm")), firstOf(free.Find("second", "sec", "ss"))
	}
	return w, nil
}

// findCalendar sets the columns of a date that is split into year, month and day, or into year and day of the year. It
// reports whether it found one.
func (w *TimeColumns) findCalendar(h Header) bool {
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

// joined returns the time of each row as the text of one cell, which is empty if the row lacks its date or its time.
func (c *Columns) joined(w TimeColumns) []string {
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
		if w.meridiem.found && cell != "" {
			cells[row] += " " + c.cells[w.meridiem.at][row]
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

// twoDigits pads minutes or seconds to two digits before any decimal point.
func twoDigits(cell string) string {
	if whole, _, _ := strings.Cut(cell, "."); len(whole) == 1 {
		return "0" + cell
	}
	return cell
}

// days returns the text of each row's date, or nil if the date has no columns of its own.
func (c *Columns) days(w TimeColumns) (days []string) {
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

// A clockFormat reads a whole number as a time of day. It returns the seconds since midnight, or NaN if the number is
// no such time.
type clockFormat func(n int) float64

// within returns seconds if ok is true and they fit in a day, and otherwise NaN.
func within(ok bool, seconds int) float64 {
	if !ok || seconds > secondsPerDay {
		return math.NaN()
	}
	return float64(seconds)
}

// hhmmss, hhmm and hh are the clockFormats that their names spell: 63000, 630 and 6 are 6:30, 6:30 and 6:00.
func hhmmss(n int) float64 {
	return within(n%100 < 60 && n/100%100 < 60, n/10000*3600+n/100%100*60+n%100)
}
func hhmm(n int) float64 { return hhmmss(100 * n) }
func hh(n int) float64   { return hhmmss(10000 * n) }

// wholeForm matches a whole number that is short enough to be a time of day.
var wholeForm = regexp.MustCompile(`^\d{1,6}$`)

// spellOutClocks rewrites whole numbers that are times of day, such as 0030 or a bare hour, as h:mm:ss, in place. The
// days are the date of each row, or nil, and namedHour says that the header names an hour.
//
// It takes the clockFormat that makes the most steps even. The numbers stay as they are if they have neither dates nor
// leading zeros. They also stay if they are just as even as plain numbers, unless they have dates and some sign of a
// clock: leading zeros, a fall when the date changes, or the name.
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
	var best clockFormat
	most := evenSteps(numbers, func(n int) float64 { return float64(n) }, 0)
	if days != nil && (padded || resets || namedHour) {
		most = -1
	}
	minutes := func(n int) float64 { return within(true, 60*n) }
	seconds := func(n int) float64 { return within(true, n) }
	period := 0.0
	if resets {
		period = secondsPerDay
	}
	for _, format := range []clockFormat{hh, hhmm, hhmmss, minutes, seconds} {
		if even := evenSteps(numbers, format, period); even > most {
			best, most = format, even
		}
	}
	for n := 0; best != nil && n < len(rows); n++ {
		s := int(best(numbers[n]))
		cells[rows[n]] = fmt.Sprintf("%d:%02d:%02d", s/3600, s/60%60, s%60)
	}
}

// evenSteps reads the numbers in a format, and counts the steps between them that equal the last step that was not 0.
// Steps are taken modulo the period, in seconds, unless that is 0. It returns −1 if a number is not valid in the
// format.
func evenSteps(numbers []int, format clockFormat, period float64) (count int) {
	last := math.NaN()
	for i, n := range numbers {
		if math.IsNaN(format(n)) {
			return -1
		}
		step := format(n) - format(numbers[max(i-1, 0)])
		if period > 0 {
			step = math.Mod(step+period, period)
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
