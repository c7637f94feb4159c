package record

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/table"
	"github.com/pestr/pestr/internal/base/indices"
)

// This file handles the two layouts with no column of times: a single profile, and times across the header.

// InHeader is the value of Options.Time which says that the times are across the header.
const InHeader = "header"

// Ages is the value of the flag -time: the time of the profile in each file.
type Ages struct {
	Values []float64
	Unit   string // may be empty
}

var endsInLetters = regexp.MustCompile(`\s*(\pL+)$`)

// Set parses times, with one unit at the end or after each.
func (a *Ages) Set(text string) error {
	*a = Ages{}
	for item := range strings.SplitSeq(text, ",") {
		if m := endsInLetters.FindStringSubmatch(item); m != nil {
			unit := table.TimeUnit(m[1])
			if unit == "" || unit != cmp.Or(a.Unit, unit) {
				return errAges
			}
			item, a.Unit = strings.TrimSuffix(item, m[0]), unit
		}
		value, err := cli.Numbers(item, ",")
		if err != nil {
			return errAges
		}
		a.Values = append(a.Values, value...)
	}
	return nil
}

var errAges = errors.New("give a number for each file, such as 3600 or 2h,8h, all in one of ms, s, min, h and d")

// placeName matches the usual names of a coordinate.
var placeName = regexp.MustCompile(`(?i)^(?:[xyzr]|dist\w*|depths?|pos|positions?|places?|radi(?:us|i)|heights?|` +
	`locations?|coord\w*|tiefe|profondeur|abstand)(?:$|[^\pL\d])`)

// namesPlace reports whether a column has the name of a coordinate, or a unit of length.
func namesPlace(t *table.Table, column int) bool {
	return placeName.MatchString(strings.TrimLeft(t.Header[column], "# ")) || metres[lengthUnit(t.Unit(column))] > 0
}

// timesInHeader reports whether a table has a row for each place, and the times across its header. It returns an
// error if the table could as well have a row for each time.
func (o Options) timesInHeader(t *table.Table) (bool, error) {
	if strings.EqualFold(o.Time, InHeader) && t.Find(o.Time) == nil {
		return true, nil
	}
	if o.Time != "" || o.Sensors != nil || o.Ages.Values != nil || o.Mean || !t.HasHeader || t.NamesTime("") {
		return false, nil
	}
	switch maybe, sure := t.HeaderTimes(); {
	case !maybe:
		return false, nil
	case sure || namesPlace(t, t.Corner()):
		return true, nil
	}
	if _, err := t.FindTimeColumns("", nil); err == nil { // its first column holds dates
		return false, nil
	}
	return false, fmt.Errorf("line %d: the header may hold the times or the places. If it holds the times, "+
		"pass -t %s, and if the first column does, pass -t %d", t.Line, InHeader, t.Corner()+1)
}

// meltedLayout is the layout of a table from table.Melt.
var meltedLayout = layout{
	when:        &table.TimeColumns{Main: table.MeltedTime},
	coordinates: []int{table.MeltedPlace},
	columns:     []int{table.MeltedReading},
}

// findProfile sets the columns of a profile, as for a long table or else by guessProfile. It returns an error if the
// table has a varying column of times after all. A capital T is taken for a temperature.
func (l *layout) findProfile(t *table.Table, o Options) (err error) {
	if o.Time != "" || o.Sensors != nil || o.Mean {
		return errors.New("-time is for a profile with a column of places and none of times; " +
			"drop -t, -positions and -mean")
	}
	if l.coordinates, l.columns, err = o.findLong(t.Header); err != nil {
		err = l.guessProfile(t, o)
	}
	for _, column := range t.Find("t", "time") {
		if err == nil && !slices.Contains(l.used(), column) && t.Kind(column) == table.Varying && t.Header[column] != "T" {
			return fmt.Errorf("%s holds several times, and -time gives one; drop -time, or rename the column", t.Name(column))
		}
	}
	return err
}

// guessProfile sets the columns of a profile that lacks the usual names. Unless a flag chooses them, the place is the
// one column that is named like a place, or else the first of two, and the readings are the only other varying numbers.
func (l *layout) guessProfile(t *table.Table, o Options) (err error) {
	numbers := indices.Where(len(t.Header), func(i int) bool {
		return t.Kind(i) == table.Varying || t.Kind(i) == table.Counter
	})
	choose := func(flag, given string, candidates []int, role string) ([]int, error) {
		if given != "" {
			column, err := t.One(flag, given)
			return []int{column}, err
		}
		if len(candidates) != 1 {
			return nil, fmt.Errorf("%d columns could be %s; name one with -%s, or give its number",
				len(candidates), role, flag)
		}
		return candidates, nil
	}
	if value := t.Choose(o.Value); o.Value != "" && len(value) == 1 {
		numbers = slices.DeleteFunc(numbers, func(i int) bool { return i == value[0] })
	}
	places := slices.DeleteFunc(slices.Clone(numbers), func(i int) bool { return !namesPlace(t, i) })
	if len(places) == 0 {
		if places = numbers; len(numbers) == 2 && o.Value == "" {
			places = numbers[:1]
		}
	}
	if l.coordinates, err = choose("x", o.Coordinates[0], places, "the place"); err != nil {
		return err
	}
	readings := slices.DeleteFunc(slices.Clone(numbers), func(i int) bool {
		return i == l.coordinates[0] || t.Kind(i) == table.Counter
	})
	l.columns, err = choose("u", o.Value, readings, "the readings")
	return err
}
