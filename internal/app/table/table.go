package table

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Columns holds the text of some columns.
type Columns struct {
	*Table
	Lines []int
	cells map[int][]string
	point byte // the decimal mark, or 0 if the file does not show it
}

// isRemark reports whether a row is a comment, or repeats the header.
func (t *Table) isRemark(cells []string) bool {
	spreadsheetError := t.missing(cells[0]) || strings.HasSuffix(cells[0], "!")
	return strings.HasPrefix(cells[0], "#") && !spreadsheetError || slices.Equal(cells, t.Header)
}

// Read collects the given columns. It skips comments, repeats of the header, and
// a row of units beneath it.
func (t *Table) Read(columns []int) (c *Columns, err error) {
	const maxCells = 1 << 27
	c = &Columns{Table: t, cells: map[int][]string{}}
	columns = slices.Compact(slices.Sorted(slices.Values(columns)))
	text := make([][]string, len(columns))
	failure := records(t.body, t.Line, t.delimiter, func(line int, cells []string) bool {
		switch {
		case t.Named && line == t.Line, t.isRemark(cells):
		case len(cells) > len(t.Header):
			err = fmt.Errorf("line %d has %d cells, but line %d has %d; quote any cell that holds %q",
				line, len(cells), t.Line, len(t.Header), t.delimiter)
		case c.Lines == nil && values(cells) == 0:
		case t.delimiter == ' ' && len(cells) < len(t.Header):
			err = fmt.Errorf("line %d has %d cells, but line %d has %d; with blanks between cells, "+
				"write NA for a missing one", line, len(cells), t.Line, len(t.Header))
		case (len(c.Lines)+1)*len(columns) > min(maxCells, 64*len(t.body)+1<<16):
			err = fmt.Errorf("line %d: the table has over %d cells, or nearly all are absent; split the file, "+
				"or choose fewer columns", line, maxCells)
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
	c.point = c.findPoint(columns)
	return c, err
}

var missingMarks = []string{"", "na", "n/a", "n.a.", "n.a",
	"#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil", "missing", "-", "--", "---", "–", "—", ".", "?", `\n`}

func (t *Table) missing(cell string) bool {
	if slices.Contains(t.options.Missing, cell) {
		return true
	}
	return (cell == "" || cell[len(cell)-1] < '0' || cell[len(cell)-1] > '9') &&
		slices.Contains(missingMarks, strings.ToLower(cell))
}

func (t *Table) note(format string, args ...any) {
	t.Notes = append(t.Notes, fmt.Sprintf(format, args...))
}

func (c *Columns) fail(row, column int, format string, args ...any) error {
	return fmt.Errorf("line %d, %s: %.40q %s", c.Lines[row], c.Name(column), c.cells[column][row],
		fmt.Sprintf(format, args...))
}
