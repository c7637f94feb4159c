package table

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A preview is the first rows of a table, enough to tell what each column holds.
type preview struct {
	lines int          // how many rows after the header were examined, whether of data or not
	units []string     // the first row between the header and the data, if any
	rows  [][]string   // the rows of data
	kinds map[int]Kind // the results of Table.Kind so far
}

// firstRows returns the preview of the table, which it reads on the first call.
func (t *Table) firstRows() *preview {
	const (
		mostCells   = 1 << 16 // cells of data, after which the preview ends
		mostSkipped = 50      // rows that are not data, after which it ends too
	)
	if t.preview != nil {
		return t.preview
	}
	p, cells := &preview{kinds: map[int]Kind{}}, 0
	// Any error shows again when the rows are read.
	_ = records(t.body, t.Line, t.delimiter, func(line int, row []string) bool {
		if t.HasHeader && line == t.Line {
			return true
		}
		switch p.lines++; {
		case t.isRemark(row):
		case p.rows != nil || len(row) > 1 && countValues(row) > 0:
			p.rows, cells = append(p.rows, slices.Clone(row)), cells+len(row)
		case p.units == nil:
			p.units = slices.Clone(row)
		}
		return cells < mostCells && p.lines-len(p.rows) < mostSkipped
	})
	t.preview = p
	return p
}

// Kind is what a column holds.
type Kind int

// The kinds.
const (
	Empty    Kind = iota // only missing values
	Text                 // mostly words, such as a logger's events
	meridiem             // AM or PM
	date                 // dates with no time of day
	clock                // times of day with no date
	stamped              // dates with times of day
	Counter              // whole numbers that count the rows
	Constant             // one number throughout
	Varying              // any other numbers
)

var (
	// meridiemForm matches AM and PM, however they are written.
	meridiemForm = regexp.MustCompile(`(?i)^[ap]\.? ?m\.?$`)
	// counterName matches the usual names of a column that counts the rows.
	counterName = regexp.MustCompile(
		`(?i)^(?:#|n[or]?\.?|rec(?:ord)?|index|row|scan|sample|id)(?:[ _]?(?:#|no\.?|number))?$`)
)

// Kind classifies a column by the rows of the preview, which are usually some thousands.
func (t *Table) Kind(column int) Kind {
	p := t.firstRows()
	if _, known := p.kinds[column]; !known {
		var cells []string
		for _, row := range p.rows {
			if column < len(row) && !t.missing(row[column]) {
				cells = append(cells, row[column])
			}
		}
		p.kinds[column] = kindOf(t.Header[column], cells)
	}
	return p.kinds[column]
}

// kindOf classifies a column by its name and the cells that are not missing.
func kindOf(name string, cells []string) Kind {
	const longRun = 8 // this many consecutive whole numbers are a counter, whatever the name
	switch {
	case cells == nil:
		return Empty
	case meridiemForm.MatchString(cells[0]):
		return meridiem
	case areStamps(cells):
		return stampKind(cells)
	case 2*countValues(cells) < len(cells):
		return Text
	case isCounter(cells) && (len(cells) >= longRun || counterName.MatchString(name)):
		return Counter
	case !slices.ContainsFunc(cells, func(cell string) bool { return cell != cells[0] }):
		return Constant
	}
	return Varying
}

// stampKind tells whether a column of stamps holds dates, times of day or both.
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

// isCounter reports whether the cells are whole numbers, and at least nine steps in ten are +1. They may be −1 instead,
// for a file that has its newest row first.
func isCounter(cells []string) bool {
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

// UnitBeneath returns the unit of column i in the row beneath the header, or "".
func (t *Table) UnitBeneath(i int) string {
	if units := t.firstRows().units; i < len(units) {
		return strings.Trim(units[i], "()[]-")
	}
	return ""
}
