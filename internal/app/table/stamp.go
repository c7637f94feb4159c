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
	clockPattern = `(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap])?(?:\.? ?m\.?)?\s*(z|utc|gmt)?(?:([-+])(\d\d?):?(\d\d)?)?`
	monthPattern = `(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*`
	partPattern  = `(\d{1,4}|` + monthPattern + `)(?:st|nd|rd|th)?`
	digitsOfDate = `((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)`
)

// Each form has the same groups: three parts of the date, and then those of clockPattern.
var (
	dateForm = regexp.MustCompile(`^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?` + partPattern +
		`(?:[-/]|[.,]?\s|\.)` + partPattern + `(?:[-/]|[.,]?\s|\.)` + partPattern + `(?:(?:t|,?\s+)` + clockPattern + `)?$`)
	compactForm = regexp.MustCompile(`^` + digitsOfDate + `(?:[t _]?([01]\d|2[0-4])(?::?(\d\d):?(\d\d)?)?()(z)?()()())?$`)
	mixedForm   = regexp.MustCompile(`^` + digitsOfDate + `[t ]` + clockPattern + `$`)
	clockForm   = regexp.MustCompile(`^()()()` + clockPattern + `$`)
	spaces      = strings.NewReplacer("\u00a0", " ", "\u202f", " ")
)

// A stamp is a date and time before the order of its day and month is known.
type stamp struct {
	parts   [3]int
	year    int // the part that has four digits, or −1
	month   int // the part that is a name, or −1
	seconds float64

	dated, timed, zoned bool
}

func parseStamp(cell string) (s stamp, ok bool) {
	const longest = 60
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

// secondsOf returns those since midnight, less any zone, of the groups of clockPattern.
func secondsOf(groups []string, dated bool) (float64, bool) {
	const longestClock = 1e9 // hours, since one with no date may run on past a day
	value := func(i int) float64 {
		v, _ := strconv.ParseFloat(strings.Replace(groups[i], ",", ".", 1), 64) // an absent part is 0
		return v
	}
	hour, minute, second, half := value(0), value(1), value(2), groups[3]
	if half != "" && hour > 12 || dated && hour > 24 || hour > longestClock || minute > 59 || second > 60 {
		return 0, false
	}
	if half != "" {
		hour = math.Mod(hour, 12) + map[string]float64{"p": 12}[half]
	}
	zone := map[string]float64{"+": 1, "-": -1}[groups[5]] * (3600*value(6) + 60*value(7))
	return 3600*hour + 60*minute + second - zone, true
}

func isDate(cell string) bool {
	if !strings.ContainsAny(cell, ":/ T") && strings.Count(cell, "-")+strings.Count(cell, ".") < 2 {
		return false
	}
	_, ok := parseStamp(cell)
	return ok
}

// areStamps reports whether a column holds dates or times of day. Plain digits are those only if
// nearly all are.
func areStamps(cells []string) bool {
	const few = 10 // one cell in so many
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

// day returns the Unix time of the stamp's midnight, with its parts in an order.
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
		y += 2000 - 100*(y/69) // from 1969, as POSIX has it
	}
	t := time.Date(y, m, d, 0, 0, 0, 0, time.UTC)
	return float64(t.Unix()), t.Month() == m && t.Day() == d && (s.year < 0 || s.year == at('y')) &&
		(s.month < 0 || s.month == at('m'))
}

// ordinalDate spells out a day of a year. What is none comes back as no date either.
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

func unix(day, seconds float64) time.Time {
	return time.Unix(int64(day), 0).UTC().Add(time.Duration(math.Round(seconds * 1e9)))
}
