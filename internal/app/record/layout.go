package record

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pestr/pestr/internal/app/table"
	"github.com/pestr/pestr/internal/base/indices"
)

// A layout gives the role of each column of a table, by its index.
type layout struct {
	when        *table.TimeColumns // the columns of the time; nil for a profile
	coordinates []int              // the columns of x, y and z in a long table
	sensors     Sensors            // the sensors of a wide table; nil for a long one
	mean        bool               // each sensor reads the mean of the whole sample

	// columns lists the columns of readings: one for a long table, or one for each sensor. They are followed by the
	// columns of boundary data that have no position.
	columns []int
	drives  map[int]string // the entry of Options.Drives that chose each column of boundary data
}

// used returns every column that has a role.
func (l layout) used() []int { return slices.Concat(l.timeColumns(), l.coordinates, l.columns) }

func (l layout) timeColumns() []int {
	if l.when == nil {
		return nil
	}
	return l.when.Columns()
}

// findLayout finds the columns of the time, the boundary data and the readings, from the flags and the header.
func (o Options) findLayout(t *table.Table) (l layout, err error) {
	if o.Ages.Values != nil {
		err = l.findProfile(t, o)
		return l, cmp.Or(err, l.checkDistinct(t))
	}
	// A column that a flag claims, such as T for temperature, is not the time.
	var claimed []int
	for _, name := range append(o.Coordinates[:], o.Value) {
		if i, err := t.One("", name); name != "" && err == nil {
			claimed = append(claimed, i)
		}
	}
	when, err := t.FindTimeColumns(o.Time, claimed)
	if err != nil {
		return l, err
	}
	l.when, l.drives = &when, map[int]string{}
	for _, name := range o.Drives {
		if t.Choose(name) == nil { // it may be in another file
			continue
		}
		i, err := t.One("lower or -upper", name)
		if err != nil {
			return l, err
		}
		l.drives[i] = name
	}
	if err := l.findReadings(t, o); err != nil {
		return l, err
	}
	for i := range t.Header {
		if l.drives[i] != "" && !slices.Contains(l.columns, i) {
			l.columns = append(l.columns, i)
		}
	}
	return l, l.checkDistinct(t)
}

// checkDistinct returns an error if a column has two roles.
func (l layout) checkDistinct(t *table.Table) error {
	used := slices.Sorted(slices.Values(l.used()))
	for n := 1; n < len(used); n++ {
		if used[n] == used[n-1] {
			return fmt.Errorf("%s is used twice; check -positions, -x, -y, -z, -t and -u", t.Name(used[n]))
		}
	}
	return nil
}

// findReadings sets the columns of the readings, and their coordinates or sensors. Without -mean or -positions it tries
// a long table, and then a wide one whose header gives the places.
func (l *layout) findReadings(t *table.Table, o Options) (err error) {
	l.sensors = o.Sensors
	switch {
	case o.Mean:
		l.mean = true
		err = l.findMeans(t, o.Value)
	case len(l.sensors) == 1 && o.Value != "":
		l.columns, err = byName(t, Sensors{{Name: o.Value}}, "u")
	case l.sensors != nil && l.sensors[0].Name != "":
		l.columns, err = byName(t, l.sensors, "positions")
	case l.sensors != nil:
		l.columns, err = l.inColumnOrder(t)
	default:
		if l.coordinates, l.columns, err = o.findLong(t.Header); err != nil && l.headedByPositions(t) {
			return nil
		}
	}
	return err
}

// findMeans finds the columns of readings of the whole sample: the only one, or the replicates that -u lists.
func (l *layout) findMeans(t *table.Table, listed string) (err error) {
	names := strings.Split(listed, ",")
	if t.Choose(listed) != nil { // one name, which may hold a comma
		names = []string{listed}
	}
	l.sensors = nil
	for _, name := range names {
		l.sensors = append(l.sensors, Sensors{{Name: name, At: []float64{0}}}...)
	}
	if listed != "" {
		l.columns, err = byName(t, l.sensors, "u")
	} else if l.columns, err = l.inColumnOrder(t); err != nil {
		err = errors.New("-mean needs one column of readings; name it with -u, or list replicates, as in -u 2,3,4")
	}
	return err
}

// findLong returns the columns of the coordinates and the one column of values in a long table. A column called x, y or
// z is that coordinate, unless a flag gives it another role.
func (o Options) findLong(h table.Header) (coordinates, values []int, err error) {
	for a, name := range []string{"x", "y", "z"} {
		isName := func(other string) bool { return strings.EqualFold(name, other) }
		taken := isName(o.Value) || slices.ContainsFunc(o.Coordinates[:], isName)
		if o.Coordinates[a] == "" && (h.Find(name) == nil || taken) {
			continue
		}
		i, err := h.One(name, o.Coordinates[a], name)
		if err != nil {
			return nil, nil, err
		}
		coordinates = append(coordinates, i)
	}
	if coordinates == nil {
		return nil, nil, errors.New(
			"no column is called x; name it with -x, or give the sensors of a wide table with -positions")
	}
	u, err := h.One("u", o.Value, "u", "value")
	return coordinates, []int{u}, err
}

// byName returns the column of each named sensor. If k sensors and k columns share a name, they are paired in order. An
// error names the given flag.
func byName(t *table.Table, sensors Sensors, flag string) (columns []int, err error) {
	for n, s := range sensors {
		namesakes := indices.Where(len(sensors), func(i int) bool { return sensors[i].Name == s.Name })
		found := t.Choose(s.Name)
		if len(found) == len(namesakes) {
			columns = append(columns, found[slices.Index(namesakes, n)])
			continue
		}
		i, err := t.One(flag, s.Name)
		if err != nil {
			return nil, err
		}
		columns = append(columns, i)
	}
	return columns, nil
}

// candidates returns the columns that could be sensors: those that are empty or hold numbers, other than the time, a
// counter, or a column that the header leaves unnamed.
func (l layout) candidates(t *table.Table) []int {
	when := l.timeColumns()
	return indices.Where(len(t.Header), func(i int) bool {
		numbers := slices.Contains([]table.Kind{table.Empty, table.Constant, table.Varying}, t.Kind(i))
		return numbers && (t.Header[i] != "" || !t.HasHeader) && !slices.Contains(when, i)
	})
}

// inColumnOrder returns a column for each unnamed sensor, from left to right. While there are more candidates than
// sensors, it drops the kind of column that is least like a sensor.
func (l layout) inColumnOrder(t *table.Table) ([]int, error) {
	columns := l.candidates(t)
	for _, unlikely := range []func(i int) bool{
		func(i int) bool { return t.Kind(i) == table.Empty && eventName.MatchString(t.Header[i]) },
		func(i int) bool { return l.drives[i] != "" },
		func(i int) bool { return housekeeping.MatchString(t.Header[i]) },
		func(i int) bool { return t.Kind(i) == table.Empty },
	} {
		if len(columns) > len(l.sensors) {
			columns = slices.DeleteFunc(columns, unlikely)
		}
	}
	// Constant columns are dropped only from the sides: one between two sensors may be a sensor under snow or in a bath.
	for len(columns) > len(l.sensors) && t.Kind(columns[0]) == table.Constant {
		columns = columns[1:]
	}
	for len(columns) > len(l.sensors) && t.Kind(columns[len(columns)-1]) == table.Constant {
		columns = columns[:len(columns)-1]
	}
	if len(columns) != len(l.sensors) {
		columns = groupByUnit(t, columns, len(l.sensors))
	}
	if columns == nil {
		return nil, l.countError(t)
	}
	if i := slices.IndexFunc(columns, func(i int) bool { return housekeeping.MatchString(t.Header[i]) }); i >= 0 {
		return nil, fmt.Errorf("%s looks like no sensor; choose the columns, as in -positions 2=0.1,3=0.4",
			t.Name(columns[i]))
	}
	return columns, nil
}

// groupByUnit groups the columns by their unit, and returns the only group that has count members. It returns nil if
// there is no such single group, or if count is 1, which would match by chance.
func groupByUnit(t *table.Table, columns []int, count int) (group []int) {
	groups := map[string][]int{}
	for _, i := range columns {
		groups[knownUnit(t, i)] = append(groups[knownUnit(t, i)], i)
	}
	for _, members := range groups {
		if len(members) == count && group != nil || count == 1 {
			return nil
		} else if len(members) == count {
			group = members
		}
	}
	return group
}

// countError returns the error for a number of candidate columns that does not match -positions.
func (l layout) countError(t *table.Table) error {
	const mostShown = 30 // columns listed
	var numbers []string
	for _, i := range l.candidates(t) {
		numbers = append(numbers, fmt.Sprint(i+1))
	}
	return fmt.Errorf("-positions has %d places, and %d columns besides the time could be sensors (%s); name or number "+
		"the ones to use, as in -positions a=0.1,b=0.4 or 2=0.1,3=0.4", len(l.sensors), len(numbers),
		cmp.Or(strings.Join(numbers[:min(len(numbers), mostShown)], ", "), "none"))
}

// headedByPositions takes each column whose name gives a place, such as "5 cm", for a sensor there. It reports whether
// that makes a usable wide table.
func (l *layout) headedByPositions(t *table.Table) bool {
	l.coordinates, l.columns, l.sensors = nil, nil, nil
	for i := range t.Header {
		if slices.Contains(l.when.Columns(), i) {
			continue
		}
		if s, _, ok := placeIn(t.Header[i]); ok {
			l.columns, l.sensors = append(l.columns, i), append(l.sensors, s)
		} else if hasDigit.MatchString(t.Header[i]) && t.Kind(i) == table.Varying && knownUnit(t, i) == "" {
			return false // it may be a place that is spelt in some other way
		}
	}
	return l.sensors != nil && l.sensors.unify() == nil
}
