package table

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// Columns holds the text of the columns that Table.Read collected.
type Columns struct {
	*Table
	Lines       []int            // the line in the file of each row
	cells       map[int][]string // cells[column][row]; a missing value is ""
	decimalMark byte             // '.' or ',', or 0 if the file does not show which
}

// isRemark reports whether a row is a comment, or repeats the header. A comment starts with #, but a spreadsheet's
// error such as #N/A or #DIV/0! is none.
func (t *Table) isRemark(cells []string) bool {
	spreadsheetError := t.missing(cells[0]) || strings.HasSuffix(cells[0], "!")
	return strings.HasPrefix(cells[0], "#") && !spreadsheetError || slices.Equal(cells, t.Header)
}

// summary matches the name of a row or a column that sums up the others.
var summary = regexp.MustCompile(`(?i)^(?:(?:grand |sub-?)?totals?|sums?|summe|gesamt|means?|averages?|avg|` +
	`mittel(?:wert)?|moyenne|median|min(?:imum)?|max(?:imum)?|std\.? ?(?:dev\.?)?|stdev|s\.?d\.?|` +
	`standard deviation|count)\s*:?$`)

// MaxCells is the most cells that are read from the columns in use. With the readings that they become, and a
// fit, they take up to about 1 GB.
const MaxCells = 1 << 22

// ErrTooLarge is the error for more than MaxCells cells.
var ErrTooLarge = fmt.Errorf("the columns in use have over %d cells, which is the limit; split or thin the table, or "+
	"choose fewer columns", MaxCells)

// Read collects the given columns. It skips comments, repeats of the header,
// a row of units beneath it, and rows of totals.
func (t *Table) Read(columns []int) (c *Columns, err error) {
	if t.meltPlan != nil {
		return t.meltPlan.read(t)
	}
	c = &Columns{Table: t, cells: map[int][]string{}}
	columns = slices.Compact(slices.Sorted(slices.Values(columns)))
	// The size is checked before any cell is stored.
	rows := 0
	for line := range strings.Lines(t.body) {
		if strings.Trim(line, delimiters+"\n") != "" {
			rows++
		}
	}
	if (rows-1)*len(columns) > MaxCells {
		return nil, ErrTooLarge
	}
	text := make([][]string, len(columns))
	failure := records(t.body, t.Line, t.delimiter, func(line int, cells []string) bool {
		switch {
		case t.HasHeader && line == t.Line, t.isRemark(cells):
		case c.Lines != nil && summary.MatchString(cmp.Or(cells...)):
			t.note("Line %d, %.20q, sums up the others, and is skipped.", line, cmp.Or(cells...))
		case len(cells) > len(t.Header):
			err = fmt.Errorf("line %d has %d cells, but line %d has %d; quote any cell that holds %q",
				line, len(cells), t.Line, len(t.Header), t.delimiter)
		case c.Lines == nil && countValues(cells) == 0: // a row of units
		case t.delimiter == ' ' && len(cells) < len(t.Header):
			err = fmt.Errorf("line %d has %d cells, but line %d has %d; with blanks between cells, "+
				"write NA for a missing one", line, len(cells), t.Line, len(t.Header))
		default:
			c.Lines = append(c.Lines, line)
			for n, i := range columns {
				text[n] = append(text[n], "")
				if i < len(cells) && !t.missing(cells[i]) {
					text[n][len(c.Lines)-1] = cells[i]
				}
			}
		}
		return err == nil
	})
	err = errors.Join(err, failure)
	if err == nil && c.Lines == nil {
		err = fmt.Errorf("there are no rows of data under the header on line %d", t.Line)
	}
	for n, i := range columns {
		c.cells[i] = text[n]
	}
	c.decimalMark = c.findDecimalMark(columns)
	return c, err
}

// missingMarks are the usual ways to write a missing value, in lower case.
var missingMarks = []string{"", "na", "n/a", "n.a.", "n.a",
	"#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil", "missing", "-", "--", "---", "–", "—", ".", "?", `\n`}

// missing reports whether a cell marks a missing value.
func (t *Table) missing(cell string) bool {
	if slices.Contains(t.options.Missing, cell) {
		return true
	}
	// No usual mark ends in a digit, so a number skips the search.
	return (cell == "" || cell[len(cell)-1] < '0' || cell[len(cell)-1] > '9') &&
		slices.Contains(missingMarks, strings.ToLower(cell))
}

func (t *Table) note(format string, args ...any) {
	t.Notes = append(t.Notes, fmt.Sprintf(format, args...))
}

// fail returns an error that names a cell's line and column, quotes the cell, and goes on with the formatted text.
func (c *Columns) fail(row, column int, format string, args ...any) error {
	return fmt.Errorf("line %d, %s: %.40q %s", c.Lines[row], c.Name(column), c.cells[column][row],
		fmt.Sprintf(format, args...))
}
