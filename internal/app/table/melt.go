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

// A meltPlan says which columns of a file hold readings, and at which times.
type meltPlan struct {
	file    *Table // the table before it was melted
	columns []int
	times   []string // the time of each of those columns, as the text of a cell
}

// timeUnits matches a unit of time, as one group.
const timeUnits = `(ms|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?)`

// headerTime matches "4", "4 s", "t=4", "t_4min", "Day 4" and "4 (h)". Its groups are the word t or time, a unit before
// the number, the number, and a unit after it.
var headerTime = regexp.MustCompile(`(?i)^(?:(t|time)|` + timeUnits + `)?[\s=_:]*` +
	`([-+]?\d*[.,]?\d+(?:e[-+]?\d+)?)[\s_]*[(\[]?` + timeUnits + `?[)\]]?$`)

// secondsIn holds the length of each unit, by the symbol that TimeUnit returns.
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

// timeIn returns the time that a header cell names, or "", and any unit. The result sure says that the cell could be
// nothing but a time.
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

// Corner returns the first column that has a name or any cell. It holds the places if the times are across the header.
func (t *Table) Corner() (column int) {
	for column+1 < len(t.Header) && t.Header[column] == "" && t.Kind(column) == Empty {
		column++
	}
	return column
}

// HeaderTimes reports whether most column names after the Corner may be times, and whether they surely are.
func (t *Table) HeaderTimes() (maybe, sure bool) {
	times, surely, others := 0, 0, 0
	for i := t.Corner() + 1; i < len(t.Header); i++ {
		switch time, _, certain := timeIn(t.Header[i]); {
		case time != "":
			if times++; certain {
				surely++
			}
		case !t.holdsNoReadings(i):
			others++
		}
	}
	maybe = times > 2*others
	return maybe, maybe && surely >= max(times-1, 1) // a time of 0 needs no unit
}

// holdsNoReadings reports whether a column is empty, holds text, or sums up the other columns.
func (t *Table) holdsNoReadings(column int) bool {
	return summary.MatchString(t.Header[column]) || t.Kind(column) == Empty || t.Kind(column) == Text
}

// Headed returns the table itself if it has a header, and otherwise a copy that takes its first row for the header.
func (t *Table) Headed() *Table {
	if t.HasHeader {
		return t
	}
	headed := *t
	headed.HasHeader, headed.preview = true, nil
	return headed.splitBy(t.delimiter)
}

// Melt turns a table with places in its Corner column and times in its header into a long table, with the columns
// MeltedPlace, MeltedTime and MeltedReading.
func (t *Table) Melt() (*Table, error) {
	if time, _, _ := timeIn(t.Header[t.Corner()]); time != "" && t.Corner() > 0 {
		return nil, fmt.Errorf("line %d: the column before the times is empty; put the places there", t.Line)
	}
	m, units := &meltPlan{file: t}, []string{}
	for i := t.Corner() + 1; i < len(t.Header); i++ {
		time, unit, _ := timeIn(t.Header[i])
		switch {
		case time != "":
			m.columns, m.times, units = append(m.columns, i), append(m.times, time), append(units, unit)
		case !t.holdsNoReadings(i):
			return nil, fmt.Errorf("line %d: the header should hold times, but %s is none; correct or remove it",
				t.Line, t.Name(i))
		default:
			t.note("C%s: ignored.", t.Numbered(i)[1:])
		}
	}
	if m.columns == nil {
		return nil, fmt.Errorf("line %d: the header should hold times, but has none", t.Line)
	}
	// Every time is converted to the first unit in the header.
	unit := cmp.Or(units...)
	for n, own := range units {
		value, err := strconv.ParseFloat(strings.Replace(m.times[n], ",", ".", 1), 64)
		switch {
		case own == unit || value == 0:
		case own == "" || err != nil:
			return nil, fmt.Errorf("line %d: %s has no unit, and the other times do; give them all one",
				t.Line, t.Name(m.columns[n]))
		default: // written with no decimal mark, since the file's mark is not yet known
			m.times[n] = fmt.Sprintf("%.0fe-9", value*secondsIn[own]/secondsIn[unit]*1e9)
		}
	}
	// A corner such as `depth\time` names the places before the backslash.
	place := t.Header[t.Corner()]
	if before, _, split := strings.Cut(place, `\`); split {
		place = strings.TrimSpace(before)
	}
	melted := *t
	melted.Header = Header{cmp.Or(place, "x"), strings.TrimSuffix("t ("+unit+")", " ()"), "reading"}
	melted.meltPlan, melted.preview = m, &preview{kinds: map[int]Kind{}}
	return &melted, nil
}

// Melted reports whether the table is from Melt.
func (t *Table) Melted() bool { return t.meltPlan != nil }

// read returns the three columns of the melted table, with the file's columns of readings stacked one after another.
func (m *meltPlan) read(melted *Table) (*Columns, error) {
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
	c.decimalMark = c.findDecimalMark([]int{MeltedPlace, MeltedTime, MeltedReading})
	return c, nil
}
