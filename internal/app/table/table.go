package table

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// Options settles what a file leaves open. The zero value detects everything.
type Options struct {
	Encoding string
	Decimal  string   // "." or ","
	Dates    string   // "dmy", "mdy" or "ymd"
	Missing  []string // more marks of a missing value
}

// Header is a row of column names.
type Header []string

var (
	bracketed = regexp.MustCompile(`(?s)^(.*?\S)[\s_]*(?:\((.*)\)|\[(.*)\]|\s+/\s*(.*)|,\s*(.*)|\sin\s(.*))$`)
	suffixed  = regexp.MustCompile(`(?i)^(.*?\S)[\s_/]+(s|sec|ms|min|h|hr|d|days?|m|cm|mm|km|[uµμ]m|[°º]?[CFK]|deg_?[CF])$`)
	joiners   = strings.NewReplacer(" ", "", "_", "", "-", "", "\u00a0", "", "\n", "")
)

// Split returns the name of column i without its unit, and the unit.
func (h Header) Split(i int) (name, unit string) {
	name = strings.TrimSpace(strings.TrimPrefix(h[i], "#"))
	for _, pattern := range []*regexp.Regexp{bracketed, suffixed} {
		if m := pattern.FindStringSubmatch(name); m != nil {
			return m[1], strings.TrimSpace(strings.Join(m[2:], ""))
		}
	}
	return name, ""
}

// Find returns the columns that match a name best: exactly, then without their
// units, and then without regard to case. Later names are tried only if the
// earlier match nothing.
func (h Header) Find(names ...string) []int {
	for _, want := range names {
		for strictness := range 3 {
			var found []int
			for i, cell := range h {
				name, _ := h.Split(i)
				fold := func(s string) bool { return strings.EqualFold(joiners.Replace(s), joiners.Replace(want)) }
				if cell != "" && [3]bool{cell == want, name == want, fold(cell) || fold(name)}[strictness] {
					found = append(found, i)
				}
			}
			if found != nil {
				return found
			}
		}
	}
	return nil
}

// Table is the text of a file from its header on.
type Table struct {
	Header
	Line int // of the header

	options   Options
	delimiter rune
	body      string // from the header's line
}

// ErrNoHeader means that no line had the columns that were asked for.
var ErrNoHeader = errors.New("no line names the columns")

// Open finds the first line that accept takes for the header, under any delimiter.
// With ErrNoHeader it returns the line that looks most like one, if any.
func Open(b []byte, o Options, accept func(Header) bool) (*Table, error) {
	const maxTitleLines, maxLine = 1000, 1 << 20
	if !slices.Contains([]string{"", ".", ","}, o.Decimal) ||
		!slices.Contains([]string{"", "dmy", "mdy", "ymd"}, o.Dates) {
		return nil, errors.New(`-decimal takes "." or ",", and -dates takes dmy, mdy or ymd`)
	}
	text, err := decode(b, o.Encoding)
	if err != nil {
		return nil, err
	}
	var likeliest *Table
	for line := 1; text != "" && line <= maxTitleLines; line++ {
		first, rest, _ := strings.Cut(text, "\n")
		if len(first) > maxLine {
			return nil, fmt.Errorf("line %d is over %d bytes long; this is not a table", line, maxLine)
		}
		// A header cell may hold a line break, but a stray quote in a title must not hide the header.
		if second, _, _ := strings.Cut(rest, "\n"); strings.Count(first, `"`)%2 == 1 && strings.Count(second, `"`)%2 == 1 {
			first += "\n" + second
		}
		for _, delimiter := range delimiters {
			t := &Table{Line: line, options: o, delimiter: delimiter, body: text}
			_ = records(first, line, delimiter, func(_ int, cells []string) bool { // an error means that this is no header
				t.Header = slices.Clone(cells)
				return false
			})
			if len(t.Header) > 1 && t.Header[0] == "#" {
				t.Header = t.Header[map[bool]int{true: 1}[delimiter == ' ']:]
			}
			if len(t.Header) > 1 && !slices.ContainsFunc(t.Header, isDate) && accept(t.Header) && t.hasData() {
				return t, nil
			}
			if delimiter != ' ' && (likeliest == nil || len(t.Header) > len(likeliest.Header)) &&
				len(t.Header) > 1 && line < 30 {
				likeliest = t
			}
		}
		text = rest
	}
	return likeliest, ErrNoHeader
}

// hasData reports whether a row soon after the header has a number or a date in
// its columns, which tells a header from a title in the same words.
func (t *Table) hasData() (found bool) {
	rows := 0
	_ = records(t.body, 0, t.delimiter, func(_ int, cells []string) bool { // an error shows when the rows are read
		rows++
		values := 0
		for _, cell := range cells {
			if numberLike.MatchString(cell) || isDate(cell) {
				values++
			}
		}
		found = rows > 1 && len(cells) > 1 && values > 0
		return !found && rows < 50
	})
	return found || rows == 1
}

// Columns holds the text of some columns.
type Columns struct {
	*Table
	Lines []int
	cells map[int][]string
	units []string // a row of units under the header
	point byte     // the decimal mark, or 0 if the file does not show it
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
		case line == t.Line, strings.HasPrefix(cells[0], "#") && !t.missing(cells[0]) &&
			!strings.HasSuffix(cells[0], "!"), slices.Equal(cells, t.Header):
		case len(cells) > len(t.Header):
			err = fmt.Errorf("line %d has %d cells, but the header on line %d has %d; quote any cell that holds %q",
				line, len(cells), t.Line, len(t.Header), t.delimiter)
		case t.delimiter == ' ' && len(cells) < len(t.Header):
			err = fmt.Errorf("line %d has %d cells, but the header has %d; with blanks between cells, "+
				"write NA for a missing one", line, len(cells), len(t.Header))
		case c.Lines == nil &&
			!slices.ContainsFunc(cells, func(cell string) bool { return numberLike.MatchString(cell) || isDate(cell) }):
			if c.units == nil {
				c.units = slices.Clone(cells)
			}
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

// Unit returns the unit that the file gives for a column, if any.
func (c *Columns) Unit(i int) string {
	if _, unit := c.Split(i); unit != "" || i >= len(c.units) {
		return unit
	}
	return strings.Trim(c.units[i], "()[]-")
}

func (c *Columns) fail(row, column int, format string, args ...any) error {
	return fmt.Errorf("line %d, column %q: %.40q %s", c.Lines[row], c.Header[column],
		c.cells[column][row], fmt.Sprintf(format, args...))
}
