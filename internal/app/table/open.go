package table

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// Options settles what a file leaves open. The zero value detects everything.
type Options struct {
	Encoding string   // the code page of a file that is not Unicode; empty means Windows-1252
	Sheet    string   // the sheet of a workbook; empty means the first that has numbers
	Decimal  string   // "." or ","
	Dates    string   // "dmy", "mdy" or "ymd"
	Missing  []string // more marks of a missing value
}

// Table is the text of a file from its header on.
type Table struct {
	Header
	Line      int      // the line of the header, or of the first row if there is no header
	HasHeader bool     // the table has a header
	Notes     []string // what was decided on the user's behalf

	options   Options
	delimiter rune
	body      string    // the text from Line on
	preview   *preview  // nil until firstRows is called
	meltPlan  *meltPlan // nil unless the table is from Melt
}

// ErrNoHeader means that a file has no line that names columns, and no rows of numbers either.
var ErrNoHeader = errors.New("no line names the columns and has rows of numbers beneath it; is this the right file?")

// Open returns the table in the file whose contents are b. Its header is the first line, under any delimiter, for which
// accept is true. Failing that, Open finds where the rows of numbers start, and takes the line above them if that could
// be a header.
func Open(b []byte, o Options, accept func(*Table) bool) (*Table, error) {
	if !slices.Contains([]string{"", ".", ","}, o.Decimal) ||
		!slices.Contains([]string{"", "dmy", "mdy", "ymd"}, o.Dates) {
		return nil, errors.New(`-decimal takes "." or ",", and -dates takes dmy, mdy or ymd`)
	}
	var text string
	var notes []string
	var err error
	if isWorkbook(b) {
		text, notes, err = sheetAsText(b, o.Sheet)
	} else {
		text, err = decode(b, o.Encoding)
	}
	if err != nil {
		return nil, err
	}
	lines, err := firstLines(text, o)
	if err != nil {
		return nil, err
	}
	t := accepted(lines, accept)
	if t == nil {
		t = aboveTheRows(lines)
	}
	if t == nil {
		return nil, ErrNoHeader
	}
	t.Notes = notes
	return t, nil
}

// firstLines returns a table that starts at each of the first lines that are not blank. These are the candidates for
// the header or the first row. Their delimiter is yet to be chosen.
func firstLines(text string, o Options) (lines []Table, err error) {
	const (
		maxTitleLines = 1000    // how many lines are searched for the header
		maxLine       = 1 << 20 // the longest line, in bytes
	)
	for line := 1; text != "" && line <= maxTitleLines; line++ {
		first, rest, _ := strings.Cut(text, "\n")
		if len(first) > maxLine {
			return nil, fmt.Errorf("line %d is over %d bytes long; this is not a table", line, maxLine)
		}
		if strings.Trim(first, delimiters) != "" {
			lines = append(lines, Table{Line: line, HasHeader: true, options: o, body: text})
		}
		text = rest
	}
	return lines, nil
}

// splitBy returns a copy of the table that has the given delimiter, and the cells of its first line for a header.
func (t Table) splitBy(delimiter rune) *Table {
	// A header cell may hold a line break, but a stray quote in a title must not hide the header.
	first, rest, _ := strings.Cut(t.body, "\n")
	if second, _, _ := strings.Cut(rest, "\n"); strings.Count(first, `"`)%2 == 1 && strings.Count(second, `"`)%2 == 1 {
		first += "\n" + second
	}
	t.delimiter = delimiter
	// An error leaves the header empty, so that the line is not taken for one.
	_ = records(first, t.Line, delimiter, func(_ int, cells []string) bool {
		t.Header = slices.Clone(cells)
		return false
	})
	if delimiter == ' ' && len(t.Header) > 1 && t.Header[0] == "#" {
		t.Header = t.Header[1:]
	}
	return &t
}

// accepted returns the first candidate, under any delimiter, whose first line looks like a header and satisfies accept.
// It returns nil if there is none.
func accepted(lines []Table, accept func(*Table) bool) *Table {
	for _, line := range lines {
		for _, delimiter := range delimiters {
			t := line.splitBy(delimiter)
			if len(t.Header) > 1 && countValues(t.Header) < len(t.Header) && !slices.ContainsFunc(t.Header, isDate) &&
				accept(t) && t.headsItsRows() {
				return t
			}
		}
	}
	return nil
}

// headsItsRows reports whether a row of data follows soon, and fits under the header. That tells
// a header from a title in the same words.
func (t *Table) headsItsRows() bool {
	p := t.firstRows()
	if len(p.rows) == 0 {
		return p.lines == 0
	}
	// Between blanks, no cell can be left empty.
	return len(p.rows[0]) == len(t.Header) || len(p.rows[0]) < len(t.Header) && t.delimiter != ' '
}

// isValue reports whether a cell looks like a number or a stamp.
func isValue(cell string) bool { return numberLike.MatchString(cell) || isDate(cell) }

// countValues returns how many of the cells are numbers or stamps.
func countValues(cells []string) (count int) {
	for _, cell := range cells {
		if isValue(cell) {
			count++
		}
	}
	return count
}

// aboveTheRows finds the first run of lines that each hold two or more values, and returns their table with any header
// above them. It returns nil if there is no such run.
func aboveTheRows(lines []Table) *Table {
	const run = 3 // lines in such a run, unless the file ends sooner
	for n := range lines {
		for _, delimiter := range delimiters {
			notRow := func(line Table) bool {
				cells := line.splitBy(delimiter).Header
				words := delimiter == ' ' && 2*countValues(cells) < len(cells) // as in a title, or a long header
				return countValues(cells) < 2 || words || strings.HasPrefix(line.body, "#")
			}
			if !slices.ContainsFunc(lines[n:min(n+run, len(lines))], notRow) {
				return headerOf(lines, n, delimiter)
			}
		}
	}
	return nil
}

// headerOf returns the table whose numbers start at lines[n]. Its header is that line itself, or a line shortly above,
// or absent.
func headerOf(lines []Table, n int, delimiter rune) *Table {
	first := lines[n].splitBy(delimiter)
	if n+1 < len(lines) {
		next := lines[n+1].splitBy(delimiter).Header
		// A line that has a word where the next has its first value is a header.
		corner := slices.IndexFunc(next, func(cell string) bool { return cell != "" })
		if corner >= 0 && corner < len(first.Header) && !isValue(first.Header[corner]) && isValue(next[corner]) {
			return first // its numbers are the places of sensors, or times
		}
	}
	couldHead := func(n int) bool {
		if n < 0 {
			return false
		}
		h := lines[n].splitBy(delimiter).Header
		return len(h) > 1 && 2*len(h) > len(first.Header) && !slices.ContainsFunc(h, isDate)
	}
	if !couldHead(n - 1) {
		first.HasHeader = false
		for _, row := range first.firstRows().rows {
			first.Header = make(Header, max(len(first.Header), len(row)))
		}
		return first
	}
	// Between the names and the numbers there may be a row of units, and in a logger's file a row that names each
	// statistic. There may also be a row of data with a gap or a word in it, which starts with a number.
	const (
		longestUnit = 7 // characters in a cell of such a row of units
		mostBeneath = 2 // rows between the names and the numbers
	)
	beneath := func(n int) bool {
		cells := lines[n].splitBy(delimiter).Header
		tooLong := func(cell string) bool { return utf8.RuneCountInString(cell) > longestUnit }
		return isValue(cells[0]) || !slices.ContainsFunc(cells, tooLong)
	}
	header := n - 1
	for ; header > n-1-mostBeneath && couldHead(header-1) && beneath(header); header-- {
		above := len(lines[header-1].splitBy(delimiter).Header)
		if above < len(first.Header) || above > len(first.Header) && header < n-1 {
			break
		}
	}
	return lines[header].splitBy(delimiter)
}
