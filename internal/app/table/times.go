package table

import (
	"cmp"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"gonum.org/v1/gonum/floats"
)

// Times is a parsed column of times. A missing one is NaN.
type Times struct {
	Values []float64

	// Stamped says that the cells were dates or times of day, and Dated that they had dates. Stamped values are seconds
	// since the earliest time, which is Epoch. Without dates, Epoch lies on 1 January 1970.
	Stamped, Dated bool
	Epoch          time.Time

	Zone  *time.Duration // the offset from UTC that the header names, or nil
	Zoned bool           // each cell names its own zone, so that summer time needs no correction

	// MaybeDays says that the numbers could be a spreadsheet's dates.
	MaybeDays bool
}

// Times parses the time of each row from the columns w, which may hold numbers, dates or times of day.
func (c *Columns) Times(w TimeColumns) (Times, error) {
	cells := c.joined(w)
	if !areStamps(cells) {
		values, err := c.Numbers(w.Main)
		if err != nil {
			return Times{}, err
		}
		return c.serial(w.Main, values), nil
	}
	c.cells[w.Main] = cells // so that an error quotes the joined text
	stamps, first := make([]stamp, len(cells)), slices.IndexFunc(cells, func(cell string) bool { return cell != "" })
	for row, cell := range cells {
		var ok bool
		stamps[row], ok = parseStamp(cell)
		if cell != "" && (!ok || stamps[row].dated != stamps[first].dated || stamps[row].zoned != stamps[first].zoned) {
			return Times{}, c.fail(row, w.Main, "is not a time like %q on line %d; correct it", cells[first], c.Lines[first])
		}
	}
	values, err := c.settleOrder(w.Main, stamps)
	if err != nil {
		return Times{}, err
	}
	t := Times{Values: values, Stamped: true, Dated: stamps[first].dated, Zoned: stamps[first].zoned}
	firstDay, previous := floats.Min(values), 0.0
	for row := range values { // whole days first, so that fractions of a second keep their digits
		values[row] = values[row] - firstDay + stamps[row].seconds
		if !t.Dated && values[row] < previous-secondsPerDay/2 {
			return Times{}, c.fail(row, w.Main, "may be past midnight or out of order; add a date column")
		}
		if cells[row] != "" {
			previous = values[row]
		}
	}
	start := floats.Min(values)
	floats.AddConst(-start, values)
	t.Epoch, t.Zone = unix(firstDay, start), zoneOf(c.Header[w.Main])
	return t, nil
}

// zoneForm matches an offset such as "GMT+01:00". Its groups are the sign, the hours and the minutes.
var zoneForm = regexp.MustCompile(`(?:GMT|UTC) ?([-+])(\d\d?):?(\d\d)?`)

// zoneOf returns the offset from UTC in the name of a column, or nil.
func zoneOf(name string) *time.Duration {
	m := zoneForm.FindStringSubmatch(name)
	if m == nil {
		return nil
	}
	hours, _ := strconv.Atoi(m[1] + m[2])
	minutes, _ := strconv.Atoi(m[1] + m[3]) // 0 if they are absent
	return new(time.Duration(hours)*time.Hour + time.Duration(minutes)*time.Minute)
}

// unixDay is the number that spreadsheets give to 1 January 1970.
const unixDay = 25569

// serial returns the Times of a column of plain numbers. Spreadsheets keep dates as serial numbers of days. Numbers in
// that range, with no unit, are converted to seconds if the column is called a date, and are otherwise only flagged.
func (c *Columns) serial(column int, values []float64) Times {
	const year2100 = 73051 // the serial number of 1 January 2100
	earliest := floats.Min(values)
	if !(earliest >= unixDay && floats.Max(values) <= year2100) {
		return Times{Values: values}
	}
	name := strings.ToLower(c.Header[column])
	if c.Unit(column) != "" || !strings.Contains(name, "date") && !strings.Contains(name, "stamp") {
		return Times{Values: values, MaybeDays: c.Unit(column) == ""}
	}
	for row, v := range values {
		values[row] = milliseconds(v-earliest) / 1e3
	}
	return Times{Values: values, Stamped: true, Dated: true, Epoch: fromSerial(earliest)}
}

// milliseconds converts days to whole milliseconds.
func milliseconds(days float64) float64 { return math.Round(days * secondsPerDay * 1e3) }

// fromSerial returns the time of a spreadsheet's serial number of days.
func fromSerial(day float64) time.Time {
	return time.UnixMilli(int64(milliseconds(day - unixDay))).UTC()
}

// A dateReading is one way to read a column of dates.
type dateReading struct {
	order string    // "dmy", "mdy" or "ymd"
	days  []float64 // the Unix time of each row's midnight; NaN if the cell is empty
}

// span returns the seconds from the first day to the last.
func (c dateReading) span() float64 { return floats.Max(c.days) - floats.Min(c.days) }

// steady reports whether the date changes at least once, and the step in time across each change equals the step before
// it and is under a day. A logger's record is steady only in the right order of day and month.
func (c dateReading) steady(stamps []stamp) (changes bool) {
	step := func(row int) float64 {
		return c.days[row] - c.days[row-1] + stamps[row].seconds - stamps[row-1].seconds
	}
	for row := 2; row < len(stamps); row++ {
		if c.days[row] == c.days[row-1] {
			continue
		}
		if step(row) != step(row-1) || math.Abs(step(row)) >= secondsPerDay {
			return false
		}
		changes = true
	}
	return changes
}

// settleOrder returns the Unix time of each stamp's midnight, in the order of day and month that is valid in every row.
// If several orders are valid and give different dates, it takes the only steady one, or else returns an error.
func (c *Columns) settleOrder(column int, stamps []stamp) ([]float64, error) {
	valid, failedAt := c.dateReadings(column, stamps)
	if valid == nil {
		return nil, c.fail(failedAt, column, "is not a valid date in the order of the rows above; correct it, or set -dates")
	}
	for _, other := range valid[1:] {
		row := firstDifference(valid[0].days, other.days)
		if row < 0 {
			continue
		}
		steady := slices.DeleteFunc(slices.Clone(valid), func(c dateReading) bool { return !c.steady(stamps) })
		if len(steady) != 1 {
			return nil, c.fail(row, column,
				"could be in either order of day and month; pass -dates %s or -dates %s", valid[0].order, other.order)
		}
		c.note("The dates are read as %s, the one order in which the times run on evenly.", steady[0].order)
		return steady[0].days, nil
	}
	return valid[0].days, nil
}

// firstDifference returns the first index at which a is not NaN and differs from b, or −1.
func firstDifference(a, b []float64) int {
	for i := range a {
		if a[i] != b[i] && !math.IsNaN(a[i]) {
			return i
		}
	}
	return -1
}

// dateReadings returns a reading for each order in which every date is valid, or only for the order that -dates gives.
// It also returns the furthest row at which an order failed.
func (c *Columns) dateReadings(column int, stamps []stamp) (valid []dateReading, failedAt int) {
	for _, order := range []string{"dmy", "mdy", "ymd"} {
		next := dateReading{order: order}
		for row := 0; row < len(stamps) && order == cmp.Or(c.options.Dates, order); row++ {
			day, ok := stamps[row].day(order)
			if c.cells[column][row] == "" {
				day = math.NaN()
			} else if !stamps[row].dated {
				day = 0
			} else if !ok {
				failedAt = max(failedAt, row)
				break
			}
			next.days = append(next.days, day)
		}
		// A two-digit year is taken to come first only if that makes the record shorter than any other order does.
		noLonger := func(c dateReading) bool { return c.span() <= next.span() }
		if len(next.days) == len(stamps) && (order != "ymd" || !slices.ContainsFunc(valid, noLonger)) {
			valid = append(valid, next)
		}
	}
	return valid, failedAt
}
