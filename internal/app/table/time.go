package table

import (
	"cmp"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	clockPattern = `(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap])?(?:\.?m\.?)?\s*(z|utc|gmt)?(?:([-+])(\d\d?):?(\d\d)?)?`
	monthPattern = `(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*`
	partPattern  = `(\d{1,4}|` + monthPattern + `)(?:st|nd|rd|th)?`
)

var (
	dateForm = regexp.MustCompile(`^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?` + partPattern +
		`(?:[-/]|[.,]?\s|\.)` + partPattern + `(?:[-/]|[.,]?\s|\.)` + partPattern + `(?:(?:t|,?\s+)` + clockPattern + `)?$`)
	compactForm = regexp.MustCompile(`^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[t _]?(\d\d):?(\d\d):?(\d\d)?()(z)?()()())?$`)
	clockForm   = regexp.MustCompile(`^()()()` + clockPattern + `$`)
	spaces      = strings.NewReplacer("\u00a0", " ", "\u202f", " ")
)

// A stamp is a date and time before the order of its day and month is known.
type stamp struct {
	parts   [3]int
	year    int // the part that has four digits, or −1
	month   int // the part that is a name, or −1
	seconds float64
	dated   bool
	zoned   bool
}

func parseStamp(cell string) (s stamp, ok bool) {
	if len(cell) > 60 {
		return s, false
	}
	cell = strings.ToLower(spaces.Replace(cell))
	m := dateForm.FindStringSubmatch(cell)
	for _, form := range []*regexp.Regexp{compactForm, clockForm} {
		if m == nil {
			m = form.FindStringSubmatch(cell)
		}
	}
	if m == nil {
		return s, false
	}
	s = stamp{year: -1, month: -1, dated: m[1] != "", zoned: m[8]+m[9] != ""}
	for i, part := range m[1:4] {
		var err error
		s.parts[i], err = strconv.Atoi(part)
		if err != nil && s.dated {
			s.parts[i] = strings.Index("jan feb mar apr may jun jul aug sep oct nov dec", part[:3])/4 + 1
			s.month = i
		} else if len(part) == 4 {
			s.year = i
		} else if len(part) == 3 { // digits in groups, as in 1.234.567
			return s, false
		}
	}
	value := func(i int) float64 {
		v, _ := strconv.ParseFloat(strings.Replace(m[i], ",", ".", 1), 64) // an absent part is 0
		return v
	}
	hour := value(4)
	if m[7] != "" && (hour < 1 || hour > 12) || s.dated && hour > 24 || hour > 1e9 || value(5) > 59 || value(6) > 60 {
		return s, false
	} else if m[7] != "" {
		hour = math.Mod(hour, 12) + map[string]float64{"p": 12}[m[7]]
	}
	s.seconds = 3600*hour + 60*value(5) +
		value(6) - map[string]float64{"+": 1, "-": -1}[m[9]]*(3600*value(10)+60*value(11))
	return s, true
}

func isDate(cell string) bool {
	if !strings.ContainsAny(cell, ":/ ") && strings.Count(cell, "-")+strings.Count(cell, ".") < 2 {
		return false
	}
	_, ok := parseStamp(cell)
	return ok
}

// day returns the Unix time of the stamp's midnight, with its parts in an order.
func (s stamp) day(order string) (float64, bool) {
	if s.year == 0 {
		order = "ymd"
	} else if s.month == 0 {
		order = "mdy"
	} else if s.month == 1 && order == "mdy" {
		order = "dmy"
	}
	at := func(c byte) int { return strings.IndexByte(order, c) }
	y := s.parts[at('y')]
	m := time.Month(s.parts[at('m')])
	d := s.parts[at('d')]
	if s.year < 0 {
		y += 2000 - 100*(y/69)
	}
	t := time.Date(y, m, d, 0, 0, 0, 0, time.UTC)
	return float64(t.Unix()), t.Month() == m && t.Day() == d && (s.year < 0 || s.year == at('y')) &&
		(s.month < 0 || s.month == at('m'))
}

// Times is a parsed column of times. A missing one is NaN.
type Times struct {
	Values []float64

	// Stamped says that the cells were dates or times of day. The values are then
	// seconds since the earliest, which is Epoch if there were dates.
	Stamped bool
	Epoch   time.Time

	// MaybeDays says that the numbers could be a spreadsheet's dates.
	MaybeDays bool
}

// Times parses a column of numbers, dates or times of day. If date is not
// negative, that column holds the days that go with them.
func (c *Columns) Times(column, date int) (Times, error) {
	cells := slices.Clone(c.cells[column])
	for row := 0; date >= 0 && row < len(cells); row++ {
		if day := c.cells[date][row]; day == "" || cells[row] == "" {
			cells[row] = ""
		} else if clockForm.MatchString(strings.ToLower(cells[row])) {
			cells[row] = day + " " + cells[row]
		}
	}
	first := slices.IndexFunc(cells, func(cell string) bool { return cell != "" })
	if first < 0 || !isDate(cells[first]) && slices.ContainsFunc(cells,
		func(cell string) bool { return cell != "" && !compactForm.MatchString(strings.ToLower(cell)) }) ||
		len(cells[first]) == 10 && !isDate(cells[first]) { // ten digits are Unix seconds
		values, err := c.Numbers(column)
		return c.serial(column, values), err
	}
	stamps := make([]stamp, len(cells))
	for row, cell := range cells {
		var ok bool
		stamps[row], ok = parseStamp(cell)
		if cell != "" && (!ok || stamps[row].dated != stamps[first].dated || stamps[row].zoned != stamps[first].zoned) {
			return Times{}, c.fail(row, column, "is not a time like %q on line %d; correct it", cells[first], c.Lines[first])
		}
	}
	values, err := c.settleOrder(column, cells, stamps)
	if err != nil {
		return Times{}, err
	}
	t, earliest := Times{Values: values, Stamped: true}, values[first]
	for _, v := range values {
		if v < earliest {
			earliest = v
		}
	}
	for row := range values { // whole days first, so that fractions of a second keep their digits
		values[row] = values[row] - earliest + stamps[row].seconds
	}
	offset := values[first]
	for row, previous := 0, offset; row < len(values); row++ {
		if values[row] < offset {
			offset = values[row]
		}
		if !stamps[first].dated && values[row] < previous-12*3600 {
			return Times{}, c.fail(row, column, "may be past midnight or out of order; add a date column")
		} else if cells[row] != "" {
			previous = values[row]
		}
	}
	for row := range values {
		values[row] -= offset
	}
	if stamps[first].dated {
		t.Epoch = time.Unix(int64(earliest), 0).UTC().Add(time.Duration(offset * 1e9))
	}
	return t, nil
}

// serial converts the day numbers that spreadsheets keep in place of dates, if the
// column is called a date. Otherwise it only flags numbers that look like them.
func (c *Columns) serial(column int, values []float64) Times {
	const unixDay, year2100 = 25569, 73051
	earliest := math.Inf(1)
	for _, v := range values {
		if v < unixDay || v > year2100 {
			return Times{Values: values}
		} else if v < earliest {
			earliest = v
		}
	}
	if name := strings.ToLower(c.Header[column]); c.Unit(column) != "" ||
		!strings.Contains(name, "date") && !strings.Contains(name, "stamp") {
		return Times{Values: values, MaybeDays: c.Unit(column) == ""}
	}
	for row, v := range values {
		values[row] = math.Round((v-earliest)*86400e3) / 1e3
	}
	return Times{Values: values, Stamped: true,
		Epoch: time.UnixMilli(int64(math.Round((earliest - unixDay) * 86400e3))).UTC()}
}

// settleOrder returns each stamp's midnight, in the one order of day, month and
// year that suits every row.
func (c *Columns) settleOrder(column int, cells []string, stamps []stamp) ([]float64, error) {
	type reading struct {
		order string
		days  []float64
		span  float64
	}
	var readings []reading
	failedAt := 0
	for _, order := range []string{"dmy", "mdy", "ymd"} {
		r, lo, hi := reading{order: order}, math.Inf(1), math.Inf(-1)
		for row := 0; row < len(stamps) && order == cmp.Or(c.options.Dates, order); row++ {
			day, ok := stamps[row].day(order)
			if cells[row] == "" {
				day = math.NaN()
			} else if !stamps[row].dated {
				day = 0
			} else if !ok {
				failedAt = max(failedAt, row)
				break
			} else {
				lo, hi = min(lo, day), max(hi, day)
			}
			r.days = append(r.days, day)
		}
		// A two-digit year comes last, unless the dates make more sense otherwise.
		r.span = hi - lo
		if len(r.days) == len(stamps) &&
			(order != "ymd" || readings == nil || r.span < readings[0].span && r.span < readings[len(readings)-1].span) {
			readings = append(readings, r)
		}
	}
	if readings == nil {
		return nil, c.fail(failedAt, column,
			"is not a valid date in the order of the rows above; correct it, or set -dates")
	}
	for _, other := range readings[1:] {
		for row, day := range other.days {
			if day != readings[0].days[row] && cells[row] != "" {
				return nil, c.fail(row, column,
					"could be in either order of day and month; pass -dates %s or -dates %s", readings[0].order, other.order)
			}
		}
	}
	return readings[0].days, nil
}
