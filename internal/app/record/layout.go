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

// A layout says which column is which.
type layout struct {
	when        *table.When // nil for a profile with no times
	coordinates []int       // of a long table
	sensors     Sensors
	mean        bool // each sensor reads the whole sample

	// columns holds the readings: one for a long table, or one for each sensor. Any
	// boundary data that is no sensor follows.
	columns []int
	drives  map[int]string
}

func (l layout) used() []int { return slices.Concat(l.timeColumns(), l.coordinates, l.columns) }

func (l layout) timeColumns() []int {
	if l.when == nil {
		return nil
	}
	return l.when.Columns()
}

// findLayout matches a table to the flags.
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
	when, err := t.FindWhen(o.Time, claimed)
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

// checkDistinct reports a column that has two roles.
func (l layout) checkDistinct(t *table.Table) error {
	used := slices.Sorted(slices.Values(l.used()))
	for n := 1; n < len(used); n++ {
		if used[n] == used[n-1] {
			return fmt.Errorf("%s is used twice; check -positions, -x, -y, -z, -t and -u", t.Name(used[n]))
		}
	}
	return nil
}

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
		l.columns, err = l.inOrder(t)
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
	} else if l.columns, err = l.inOrder(t); err != nil {
		err = errors.New("-mean needs one column of readings; name it with -u, or list replicates, as in -u 2,3,4")
	}
	return err
}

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

// byName returns the column of each sensor. A name that is given as often as it stands in the
// header takes those columns in order.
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

// candidates lists the columns that could be sensors.
func (l layout) candidates(t *table.Table) []int {
	when := l.timeColumns()
	return indices.Where(len(t.Header), func(i int) bool {
		numbers := slices.Contains([]table.Kind{table.Empty, table.Constant, table.Varying}, t.Kind(i))
		return numbers && (t.Header[i] != "" || !t.Named) && !slices.Contains(when, i)
	})
}

// inOrder returns as many columns as there are sensors. While there are too many, it drops
// those that are least like one.
func (l layout) inOrder(t *table.Table) ([]int, error) {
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
	// A constant between two sensors may be another, under snow or in a bath.
	for len(columns) > len(l.sensors) && t.Kind(columns[0]) == table.Constant {
		columns = columns[1:]
	}
	for len(columns) > len(l.sensors) && t.Kind(columns[len(columns)-1]) == table.Constant {
		columns = columns[:len(columns)-1]
	}
	if len(columns) != len(l.sensors) {
		columns = onlyGroup(t, columns, len(l.sensors))
	}
	if columns == nil {
		return nil, l.miscount(t)
	}
	if i := slices.IndexFunc(columns, func(i int) bool { return housekeeping.MatchString(t.Header[i]) }); i >= 0 {
		return nil, fmt.Errorf("%s looks like no sensor; choose the columns, as in -positions 2=0.1,3=0.4",
			t.Name(columns[i]))
	}
	return columns, nil
}

// onlyGroup returns the columns that share a unit, if just one unit has so many, and more than one.
func onlyGroup(t *table.Table, columns []int, count int) (group []int) {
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

func (l layout) miscount(t *table.Table) error {
	const mostShown = 30
	var numbers []string
	for _, i := range l.candidates(t) {
		numbers = append(numbers, fmt.Sprint(i+1))
	}
	return fmt.Errorf("-positions has %d places, and %d columns besides the time could be sensors (%s); name or number "+
		"the ones to use, as in -positions a=0.1,b=0.4 or 2=0.1,3=0.4", len(l.sensors), len(numbers),
		cmp.Or(strings.Join(numbers[:min(len(numbers), mostShown)], ", "), "none"))
}

// headedByPositions takes the columns whose names give their places, if there are any.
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
