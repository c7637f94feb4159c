package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/table"
)

// A layout says which column is which.
type layout struct {
	time, date  int   // date is −1 unless the days have a column of their own
	coordinates []int // of a long table
	values      []int // one for a long table, and one for each sensor of a wide one
	sensors     []sensor
}

func (l layout) columns() []int {
	return slices.DeleteFunc(slices.Concat([]int{l.time, l.date}, l.coordinates, l.values), func(i int) bool {
		return i < 0
	})
}

// one returns the single column with the name given by a flag, or else with one
// of the usual names.
func one(h table.Header, flag, given string, usual ...string) (int, error) {
	if given != "" {
		usual = []string{given}
	}
	found := h.Find(usual...)
	if len(found) == 0 {
		return 0, fmt.Errorf("no column is called %s; name it with -%s", strings.Join(usual, " or "), flag)
	} else if len(found) > 1 {
		return 0, fmt.Errorf("columns %d and %d are both called %q; rename one, or give the exact name with -%s",
			found[0]+1, found[1]+1, h[found[0]], flag)
	}
	return found[0], nil
}

// findLayout matches a header to the flags.
func (o options) findLayout(h table.Header) (l layout, err error) {
	// A column that a flag claims, such as T for temperature, is not the time.
	free := slices.Clone(h)
	for _, name := range append(o.coordinates[:], o.value) {
		if i, err := one(h, "", name); name != "" && err == nil {
			free[i] = ""
		}
	}
	usual := []string{"t", "time", "timestamp", "datetime", "date/time", "date"}
	if i := slices.IndexFunc(free,
		func(name string) bool { return strings.HasPrefix(strings.ToLower(name), "time") }); i >= 0 {
		usual = append(usual, free[i])
		if slices.ContainsFunc(free.Find("t"), func(i int) bool { return free[i][0] == 'T' }) {
			usual = usual[1:]
		}
	}
	if l.time, err = one(free, "t", o.time, usual...); err != nil {
		return l, err
	}
	l.date = append(h.Find("date"), -1)[0]
	if l.date == l.time {
		l.date = -1
	}
	l.sensors = o.sensors
	if o.sensors != nil {
		return l, l.findSensors(h)
	}
	l.coordinates, l.values, err = o.findLong(h)
	if err != nil && l.headedByPositions(h) {
		return l, nil
	} else if all := append([]int{l.time}, append(l.coordinates, l.values...)...); err == nil &&
		len(slices.Compact(slices.Sorted(slices.Values(all)))) < len(all) {
		err = errors.New("one column is used twice; check -x, -y, -z, -t and -u")
	}
	return l, err
}

func (o options) findLong(h table.Header) (coordinates, values []int, err error) {
	for a, name := range []string{"x", "y", "z"} {
		given := o.coordinates[a]
		if given == "" && (h.Find(name) == nil || strings.EqualFold(name, o.value) ||
			slices.ContainsFunc(o.coordinates[:], func(other string) bool { return strings.EqualFold(name, other) })) {
			continue
		}
		i, err := one(h, name, given, name)
		if err != nil {
			return nil, nil, err
		}
		coordinates = append(coordinates, i)
	}
	if coordinates == nil {
		return nil, nil, errors.New(
			"no column is called x; name it with -x, or give the sensors of a wide table with -positions")
	}
	u, err := one(h, "u", o.value, "u", "value")
	return coordinates, []int{u}, err
}

// others lists the named columns that are not the time.
func (l layout) others(h table.Header) (columns []int) {
	for i, name := range h {
		if name != "" && i != l.time && i != l.date {
			columns = append(columns, i)
		}
	}
	return columns
}

func (l *layout) findSensors(h table.Header) error {
	if l.sensors[0].name == "" {
		l.values = l.others(h)
		if len(l.values) != len(l.sensors) {
			return fmt.Errorf("-positions has %d places, but there are %d columns besides the time; name the ones to use, "+
				"as in -positions a=0.1,b=0.4", len(l.sensors), len(l.values))
		}
		return nil
	}
	for _, s := range l.sensors {
		i, err := one(h, "positions", s.name)
		if err != nil {
			return err
		} else if i == l.time || slices.Contains(l.values, i) {
			return fmt.Errorf("-positions uses the column %q twice", h[i])
		}
		l.values = append(l.values, i)
	}
	return nil
}

// headedByPositions takes a header of plain numbers for the places of the sensors.
func (l *layout) headedByPositions(h table.Header) bool {
	l.coordinates, l.values, l.sensors = nil, l.others(h), nil
	for _, i := range l.values {
		at, err := cli.Numbers(strings.Replace(h[i], ",", ".", 1), ":")
		if err != nil || len(at) > 1 {
			return false
		}
		l.sensors = append(l.sensors, sensor{h[i], at})
	}
	return len(l.sensors) > 1
}
