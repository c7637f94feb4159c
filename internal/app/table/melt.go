package table

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A table may have a row for each place, and the times across its header. Melting it gives the long table
// with a row for each cell.

// The columns of a melted table.
const (
	MeltedPlace = iota
	MeltedTime
	MeltedReading
)

// A melting says which columns of a file hold readings, and at which times.
type melting struct {
	file    *Table
	columns []int
	times   []string // as cells
}

const timeUnits = `(ms|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?)`

// headerTime matches 4, 4 s, t=4, t_4min, Day 4 and 4 (h).
var headerTime = regexp.MustCompile(`(?i)^(?:(t|time)|` + timeUnits + `)?[\s=_:]*` +
	`([-+]?\d*[.,]?\d+(?:e[-+]?\d+)?)[\s_]*[(\[]?` + timeUnits + `?[)\]]?$`)

var secondsIn = map[string]float64{"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": secondsPerDay}

// TimeUnit returns the symbol of a unit of time, however it is spelt, or "" if it is none.
func TimeUnit(text string) string {
	if text = strings.ToLower(text); !regexp.MustCompile(`^` + timeUnits + `$`).MatchString(text) {
		return ""
	}
	for _, symbol := range []string{"ms", "min"} {
		if strings.HasPrefix(text, symbol) {
			return symbol
		}
	}
	return text[:1]
}

// timeIn returns the time that a cell of a header names and any unit, and whether the cell could be nothing but a time.
func timeIn(cell string) (time, unit string, sure bool) {
	if isDate(cell) {
		return cell, "", true
	}
	m := headerTime.FindStringSubmatch(cell)
	if m == nil {
		return "", "", false
	}
	unit = TimeUnit(cmp.Or(m[4], m[2]))
	// T1 and T2 are more often sensors, and so are S1, H1 and D1.
	return m[3], unit, m[4] != "" || len(m[2]) > 1 || strings.Contains(cell, "=") || len(m[1]) > 1
}

// Corner returns the first column that has a name or any cell.
func (t *Table) Corner() (column int) {
	for column+1 < len(t.Header) && t.Header[column] == "" && t.Kind(column) == Empty {
		column++
	}
	return column
}

// HeaderTimes reports whether most names past the Corner could be times, and whether they could be nothing else.
func (t *Table) HeaderTimes() (maybe, sure bool) {
	times, surely, others := 0, 0, 0
	for i := t.Corner() + 1; i < len(t.Header); i++ {
		switch time, _, certain := timeIn(t.Header[i]); {
		case time != "":
			if times++; certain {
				surely++
			}
		case !t.aside(i):
			others++
		}
	}
	maybe = times > 2*others
	return maybe, maybe && surely >= max(times-1, 1) // a time of 0 needs no unit
}

// aside reports whether a column holds no readings of its own: it is empty or text, or sums up the others.
func (t *Table) aside(column int) bool {
	return summary.MatchString(t.Header[column]) || t.Kind(column) == Empty || t.Kind(column) == Text
}

// Headed returns the table with its first row for a header, if it has none.
func (t *Table) Headed() *Table {
	if t.Named {
		return t
	}
	headed := *t
	headed.Named, headed.glance = true, nil
	return headed.splitBy(t.delimiter)
}

// Melt returns the long table of one whose Corner column holds places, and whose header holds times.
func (t *Table) Melt() (*Table, error) {
	if time, _, _ := timeIn(t.Header[t.Corner()]); time != "" && t.Corner() > 0 {
		return nil, fmt.Errorf("line %d: the column before the times is empty; put the places there", t.Line)
	}
	m, units := &melting{file: t}, []string{}
	for i := t.Corner() + 1; i < len(t.Header); i++ {
		time, unit, _ := timeIn(t.Header[i])
		switch {
		case time != "":
			m.columns, m.times, units = append(m.columns, i), append(m.times, time), append(units, unit)
		case !t.aside(i):
			return nil, fmt.Errorf("line %d: the header should hold times, but %s is none; correct or remove it", t.Line, t.Name(i))
		default:
			t.note("C%s: ignored.", t.Numbered(i)[1:])
		}
	}
	if m.columns == nil {
		return nil, fmt.Errorf("line %d: the header should hold times, but has none", t.Line)
	}
	unit := cmp.Or(units...)
	for n, own := range units {
		value, err := strconv.ParseFloat(strings.Replace(m.times[n], ",", ".", 1), 64)
		switch {
		case own == unit || value == 0:
		case own == "" || err != nil:
			return nil, fmt.Errorf("line %d: %s has no unit, and the other times do; give them all one", t.Line, t.Name(m.columns[n]))
		default: // with no decimal mark, since that of the file is not yet known
			m.times[n] = fmt.Sprintf("%.0fe-9", value*secondsIn[own]/secondsIn[unit]*1e9)
		}
	}
	place := t.Header[t.Corner()]
	if before, _, split := strings.Cut(place, `\`); split {
		place = strings.TrimSpace(before)
	}
	melted := *t
	melted.Header = Header{cmp.Or(place, "x"), strings.TrimSuffix("t ("+unit+")", " ()"), "reading"}
	melted.melting, melted.glance = m, &glance{kinds: map[int]Kind{}}
	return &melted, nil
}

// Melted reports whether the table is from Melt.
func (t *Table) Melted() bool { return t.melting != nil }

// read returns the columns of the melted table.
func (m *melting) read(melted *Table) (*Columns, error) {
	m.file.Notes = melted.Notes
	wide, err := m.file.Read(append([]int{m.file.Corner()}, m.columns...))
	if err != nil {
		return nil, err
	}
	melted.Notes = m.file.Notes
	c := &Columns{Table: melted, cells: map[int][]string{}}
	for n, column := range m.columns {
		c.Lines = append(c.Lines, wide.Lines...)
		c.cells[MeltedPlace] = append(c.cells[MeltedPlace], wide.cells[m.file.Corner()]...)
		c.cells[MeltedTime] = append(c.cells[MeltedTime], slices.Repeat(m.times[n:n+1], len(wide.Lines))...)
		c.cells[MeltedReading] = append(c.cells[MeltedReading], wide.cells[column]...)
	}
	c.point = c.findPoint([]int{MeltedPlace, MeltedTime, MeltedReading})
	return c, nil
}
