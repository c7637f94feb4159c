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

	// Stamped says that the cells were dates or times of day. The values are then
	// seconds since the earliest, which is Epoch. Without dates, that is on the zero day.
	Stamped, Dated bool
	Epoch          time.Time

	// Zone is the one that the header names, and Fixed says that the cells name theirs.
	Zone  *time.Duration
	Fixed bool

	// MaybeDays says that the numbers could be a spreadsheet's dates.
	MaybeDays bool
}

// Times parses numbers, dates or times of day.
func (c *Columns) Times(w When) (Times, error) {
	cells := c.joined(w)
	if !areStamps(cells) {
		values, err := c.Numbers(w.Main)
		if err != nil {
			return Times{}, err
		}
		return c.serial(w.Main, values), nil
	}
	c.cells[w.Main] = cells // so that an error shows the whole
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
	t := Times{Values: values, Stamped: true, Dated: stamps[first].dated, Fixed: stamps[first].zoned}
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

var zoneForm = regexp.MustCompile(`(?:GMT|UTC) ?([-+])(\d\d?):?(\d\d)?`)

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

// serial converts the day numbers that spreadsheets keep in place of dates, if the
// column is called a date. Otherwise it only flags numbers that look like them.
func (c *Columns) serial(column int, values []float64) Times {
	const year2100 = 73051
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

func milliseconds(days float64) float64 { return math.Round(days * secondsPerDay * 1e3) }

func fromSerial(day float64) time.Time {
	return time.UnixMilli(int64(milliseconds(day - unixDay))).UTC()
}

// A calendar is each stamp's midnight, with its day, month and year in some order.
type calendar struct {
	order string
	days  []float64
}

func (c calendar) span() float64 { return floats.Max(c.days) - floats.Min(c.days) }

// steady reports whether a logger's even step carries on each time that the date changes.
func (c calendar) steady(stamps []stamp) (changes bool) {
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

// settleOrder returns each stamp's midnight, in the one order that suits every row.
func (c *Columns) settleOrder(column int, stamps []stamp) ([]float64, error) {
	valid, failedAt := c.calendars(column, stamps)
	if valid == nil {
		return nil, c.fail(failedAt, column, "is not a valid date in the order of the rows above; correct it, or set -dates")
	}
	for _, other := range valid[1:] {
		row := firstDifference(valid[0].days, other.days)
		if row < 0 {
			continue
		}
		steady := slices.DeleteFunc(slices.Clone(valid), func(c calendar) bool { return !c.steady(stamps) })
		if len(steady) != 1 {
			return nil, c.fail(row, column,
				"could be in either order of day and month; pass -dates %s or -dates %s", valid[0].order, other.order)
		}
		c.note("The dates are read as %s, the one order in which the times run on evenly.", steady[0].order)
		return steady[0].days, nil
	}
	return valid[0].days, nil
}

func firstDifference(a, b []float64) int {
	for i := range a {
		if a[i] != b[i] && !math.IsNaN(a[i]) {
			return i
		}
	}
	return -1
}

// calendars returns those in which every date is valid, and the last row at which another failed.
func (c *Columns) calendars(column int, stamps []stamp) (valid []calendar, failedAt int) {
	for _, order := range []string{"dmy", "mdy", "ymd"} {
		next := calendar{order: order}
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
		// A two-digit year comes last, unless the dates make more sense otherwise.
		noLonger := func(c calendar) bool { return c.span() <= next.span() }
		if len(next.days) == len(stamps) && (order != "ymd" || !slices.ContainsFunc(valid, noLonger)) {
			valid = append(valid, next)
		}
	}
	return valid, failedAt
}
