package table

import (
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const secondsPerDay = 86400

const (
	// clockPattern matches a time of day. Its eight groups are the hour, minute and second, the a or p of AM or PM, a name
	// for UTC, and the sign, hours and minutes of an offset from UTC.
	clockPattern = `(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap])?(?:\.? ?m\.?)?\s*` +
		`(z|utc|gmt)?(?:([-+])(\d\d?):?(\d\d)?)?`
	// monthPattern matches the English name of a month, whole or shortened.
	monthPattern = `(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*`
	// partPattern matches a day, a month or a year, as one group.
	partPattern = `(\d{1,4}|` + monthPattern + `)(?:st|nd|rd|th)?`
	// digitsOfDate matches yyyymmdd, as three groups.
	digitsOfDate = `((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)`
)

// The forms of a stamp, in lower case. Each has the same groups: three for the date, then the eight of clockPattern.
var (
	// dateForm matches a date with separators, and any time of day, as in "24/10/2024 06:30".
	dateForm = regexp.MustCompile(`^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?` + partPattern +
		`(?:[-/]|[.,]?\s|\.)` + partPattern + `(?:[-/]|[.,]?\s|\.)` + partPattern + `(?:(?:t|,?\s+)` + clockPattern + `)?$`)
	// compactForm matches "20241024" and "202410240630".
	compactForm = regexp.MustCompile(`^` + digitsOfDate + `(?:[t _]?([01]\d|2[0-4])(?::?(\d\d):?(\d\d)?)?()(z)?()()())?$`)
	// mixedForm matches "20241024 6:30 pm".
	mixedForm = regexp.MustCompile(`^` + digitsOfDate + `[t ]` + clockPattern + `$`)
	// clockForm matches a time of day alone.
	clockForm = regexp.MustCompile(`^()()()` + clockPattern + `$`)
	// spaces replaces no-break spaces with plain ones.
	spaces = strings.NewReplacer("\u00a0", " ", "\u202f", " ")
)

// A stamp is a date and time before the order of its day and month is known.
type stamp struct {
	parts   [3]int  // the numbers of the date, as they are written from left to right
	year    int     // the index of the part that has four digits, or −1
	month   int     // the index of the part that is a month's name, or −1
	seconds float64 // since midnight, less any offset from UTC

	dated, timed, zoned bool // whether the cell has a date, a time of day, and a time zone
}

// parseStamp parses a cell in any of the forms above. It does not check that the date exists.
func parseStamp(cell string) (s stamp, ok bool) {
	const longest = 60 // bytes; a longer cell is no stamp
	var m []string
	for _, form := range []*regexp.Regexp{dateForm, compactForm, mixedForm, clockForm} {
		if m == nil && len(cell) <= longest {
			m = form.FindStringSubmatch(strings.ToLower(spaces.Replace(cell)))
		}
	}
	if m == nil {
		return s, false
	}
	s = stamp{year: -1, month: -1, dated: m[1] != "", timed: m[4] != "", zoned: m[8]+m[9] != ""}
	for i, part := range m[1:4] {
		var err error
		switch s.parts[i], err = strconv.Atoi(part); {
		case err != nil && s.dated:
			s.parts[i] = strings.Index("jan feb mar apr may jun jul aug sep oct nov dec", part[:3])/4 + 1
			s.month = i
		case len(part) == 4:
			s.year = i
		case len(part) == 3: // digits in groups, as in 1.234.567
			return s, false
		}
	}
	s.seconds, ok = secondsOf(m[4:], s.dated)
	return s, ok
}

// secondsOf returns the seconds since midnight, less any offset from UTC, given the groups of clockPattern. It reports
// whether they make a valid time.
func secondsOf(groups []string, dated bool) (float64, bool) {
	const longestClock = 1e9 // hours; a time with no date may be a duration, and run past a day
	value := func(i int) float64 {
		v, _ := strconv.ParseFloat(strings.Replace(groups[i], ",", ".", 1), 64) // an absent part is 0
		return v
	}
	hour, minute, second, meridiem := value(0), value(1), value(2), groups[3]
	if meridiem != "" && hour > 12 || dated && hour > 24 || hour > longestClock || minute > 59 || second > 60 {
		return 0, false
	}
	if meridiem != "" {
		hour = math.Mod(hour, 12) + map[string]float64{"p": 12}[meridiem]
	}
	zone := map[string]float64{"+": 1, "-": -1}[groups[5]] * (3600*value(6) + 60*value(7))
	return 3600*hour + 60*minute + second - zone, true
}

// isDate reports whether a cell is a stamp that has separators, and so cannot be a plain number.
func isDate(cell string) bool {
	if !strings.ContainsAny(cell, ":/ T") && strings.Count(cell, "-")+strings.Count(cell, ".") < 2 {
		return false
	}
	_, ok := parseStamp(cell)
	return ok
}

// areStamps reports whether a column holds dates or times of day. The first cell decides if it has separators. Plain
// digits such as 20241024 are dates only if nearly every cell has that form.
func areStamps(cells []string) bool {
	const few = 10 // up to one cell in this many may have another form
	first := slices.IndexFunc(cells, func(cell string) bool { return cell != "" })
	if first < 0 || isDate(cells[first]) {
		return first >= 0
	}
	compact, others := 0, 0
	for _, cell := range cells {
		if compactForm.MatchString(strings.ToLower(cell)) {
			compact++
		} else if cell != "" {
			others++
		}
		if others*few > len(cells) {
			return false
		}
	}
	return compact > others
}

// day returns the Unix time of the stamp's midnight, and whether the date is valid, with its parts in the order "dmy",
// "mdy" or "ymd". A leading year of four digits, or a month's name, overrides that order.
func (s stamp) day(order string) (float64, bool) {
	switch {
	case s.year == 0:
		order = "ymd"
	case s.month == 0:
		order = "mdy"
	case s.month == 1 && order == "mdy":
		order = "dmy"
	}
	at := func(c byte) int { return strings.IndexByte(order, c) }
	y, m, d := s.parts[at('y')], time.Month(s.parts[at('m')]), s.parts[at('d')]
	if s.year < 0 {
		y += 2000 - 100*(y/69) // two digits stand for 1969 to 2068, as in POSIX
	}
	t := time.Date(y, m, d, 0, 0, 0, 0, time.UTC)
	return float64(t.Unix()), t.Month() == m && t.Day() == d && (s.year < 0 || s.year == at('y')) &&
		(s.month < 0 || s.month == at('m'))
}

// ordinalDate returns the date yyyy-mm-dd of a day of the year. If there is no such day, it returns text that will not
// parse as a date.
func ordinalDate(year, day string) string {
	y, badYear := strconv.Atoi(year)
	d, badDay := strconv.Atoi(day)
	t := time.Date(y, time.January, d, 0, 0, 0, 0, time.UTC)
	if badYear != nil || badDay != nil || t.Year() != y {
		return year + " " + day
	}
	return t.Format(time.DateOnly)
}

// ParseDate returns a date that a user has typed with its year first, and any time of day.
func ParseDate(text string) (time.Time, bool) {
	s, ok := parseStamp(text)
	day, valid := s.day("ymd")
	return unix(day, s.seconds), ok && valid && s.year == 0 && isDate(text)
}

// unix returns the time that is a number of seconds after a midnight, which is given as a Unix time.
func unix(day, seconds float64) time.Time {
	return time.Unix(int64(day), 0).UTC().Add(time.Duration(math.Round(seconds * 1e9)))
}
