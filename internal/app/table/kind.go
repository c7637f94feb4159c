package table

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A glance is the first rows of a table, enough to tell what each column holds.
type glance struct {
	lines int // that follow the header
	units []string
	rows  [][]string
	kinds map[int]Kind
}

func (t *Table) look() *glance {
	const mostCells, mostSkipped = 1 << 16, 50
	if t.glance != nil {
		return t.glance
	}
	g, cells := &glance{kinds: map[int]Kind{}}, 0
	_ = records(t.body, t.Line, t.delimiter, func(line int, row []string) bool { // an error shows when the rows are read
		if t.Named && line == t.Line {
			return true
		}
		switch g.lines++; {
		case t.isRemark(row):
		case g.rows != nil || len(row) > 1 && values(row) > 0:
			g.rows, cells = append(g.rows, slices.Clone(row)), cells+len(row)
		case g.units == nil:
			g.units = slices.Clone(row)
		}
		return cells < mostCells && g.lines-len(g.rows) < mostSkipped
	})
	t.glance = g
	return g
}

// Kind is what a column holds.
type Kind int

// The kinds.
const (
	Empty    Kind = iota
	Text          // such as a logger's events
	half          // AM or PM
	date          // with no time of day
	clock         // with no date
	stamped       // both
	Counter       // of the records
	Constant      // one number throughout
	Varying
)

var (
	halfForm    = regexp.MustCompile(`(?i)^[ap]\.? ?m\.?$`)
	counterName = regexp.MustCompile(`(?i)^(?:#|n[or]?\.?|rec(?:ord)?|index|row|scan|sample|id)(?:[ _]?(?:#|no\.?|number))?$`)
)

// Kind returns that of a column, by its first few thousand rows.
func (t *Table) Kind(column int) Kind {
	g := t.look()
	if _, known := g.kinds[column]; !known {
		var cells []string
		for _, row := range g.rows {
			if column < len(row) && !t.missing(row[column]) {
				cells = append(cells, row[column])
			}
		}
		g.kinds[column] = kindOf(t.Header[column], cells)
	}
	return g.kinds[column]
}

func kindOf(name string, cells []string) Kind {
	const longRun = 8 // whole numbers in a row, which no sensor reads by chance
	switch {
	case cells == nil:
		return Empty
	case halfForm.MatchString(cells[0]):
		return half
	case areStamps(cells):
		return stampKind(cells)
	case 2*values(cells) < len(cells):
		return Text
	case counts(cells) && (len(cells) >= longRun || counterName.MatchString(name)):
		return Counter
	case !slices.ContainsFunc(cells, func(cell string) bool { return cell != cells[0] }):
		return Constant
	}
	return Varying
}

func stampKind(cells []string) Kind {
	timed := func(cell string) bool { s, _ := parseStamp(cell); return s.timed }
	switch s, _ := parseStamp(cells[0]); {
	case !s.dated:
		return clock
	case slices.ContainsFunc(cells, timed): // spreadsheets leave out midnight
		return stamped
	}
	return date
}

// counts reports whether nearly all of some cells are a whole number away from the last: up, or
// down for a file that has its newest row first.
func counts(cells []string) bool {
	var up, down, previous int
	for i, cell := range cells {
		n, err := strconv.Atoi(cell)
		switch {
		case err != nil:
			return false
		case i > 0 && n == previous+1:
			up++
		case i > 0 && n == previous-1:
			down++
		}
		previous = n
	}
	return len(cells) > 1 && 10*max(up, down) >= 9*(len(cells)-1)
}

// Unit returns the unit that the file gives for a column, if any: in its name, or in a row beneath.
func (t *Table) Unit(i int) string {
	if _, unit := t.Split(i); unit != "" {
		return unit
	}
	return t.UnitBeneath(i)
}

// UnitBeneath returns the latter alone.
func (t *Table) UnitBeneath(i int) string {
	if units := t.look().units; i < len(units) {
		return strings.Trim(units[i], "()[]-")
	}
	return ""
}
