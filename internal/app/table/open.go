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
	Encoding string
	Sheet    string   // of a workbook; empty means the first that has numbers
	Decimal  string   // "." or ","
	Dates    string   // "dmy", "mdy" or "ymd"
	Missing  []string // more marks of a missing value
}

// Table is the text of a file from its header on.
type Table struct {
	Header
	Line  int      // of the header, or of the first row if there is none
	Named bool     // it has a header
	Notes []string // what was decided on the user's behalf

	options   Options
	delimiter rune
	body      string // from that line
	glance    *glance
	melting   *melting // nil unless the table is from Melt
}

// ErrNoHeader means that a file has no line that names columns, and no rows of numbers either.
var ErrNoHeader = errors.New("no line names the columns and has rows of numbers beneath it; is this the right file?")

// Open finds the first line that accept takes for the header, under any delimiter. Failing
// that, it finds where the rows of numbers start, and takes the line above if that could be one.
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

// firstLines returns each that could be a header, or the first row, as a table that starts there.
// Their delimiter is yet to be chosen.
func firstLines(text string, o Options) (lines []Table, err error) {
	const maxTitleLines, maxLine = 1000, 1 << 20
	for line := 1; text != "" && line <= maxTitleLines; line++ {
		first, rest, _ := strings.Cut(text, "\n")
		if len(first) > maxLine {
			return nil, fmt.Errorf("line %d is over %d bytes long; this is not a table", line, maxLine)
		}
		if strings.Trim(first, delimiters) != "" {
			lines = append(lines, Table{Line: line, Named: true, options: o, body: text})
		}
		text = rest
	}
	return lines, nil
}

// splitBy returns the table with a delimiter, and its first line for a header.
func (t Table) splitBy(delimiter rune) *Table {
	// A header cell may hold a line break, but a stray quote in a title must not hide the header.
	first, rest, _ := strings.Cut(t.body, "\n")
	if second, _, _ := strings.Cut(rest, "\n"); strings.Count(first, `"`)%2 == 1 && strings.Count(second, `"`)%2 == 1 {
		first += "\n" + second
	}
	t.delimiter = delimiter
	_ = records(first, t.Line, delimiter, func(_ int, cells []string) bool { // an error means that this is no header
		t.Header = slices.Clone(cells)
		return false
	})
	if delimiter == ' ' && len(t.Header) > 1 && t.Header[0] == "#" {
		t.Header = t.Header[1:]
	}
	return &t
}

func accepted(lines []Table, accept func(*Table) bool) *Table {
	for _, line := range lines {
		for _, delimiter := range delimiters {
			t := line.splitBy(delimiter)
			if len(t.Header) > 1 && values(t.Header) < len(t.Header) && !slices.ContainsFunc(t.Header, isDate) &&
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
	g := t.look()
	if len(g.rows) == 0 {
		return g.lines == 0
	}
	// Between blanks, no cell can be left empty.
	return len(g.rows[0]) == len(t.Header) || len(g.rows[0]) < len(t.Header) && t.delimiter != ' '
}

func isValue(cell string) bool { return numberLike.MatchString(cell) || isDate(cell) }

// values counts the numbers and the dates among some cells.
func values(cells []string) (count int) {
	for _, cell := range cells {
		if isValue(cell) {
			count++
		}
	}
	return count
}

// aboveTheRows returns the table whose rows are the first few in a run to hold numbers, or nil.
func aboveTheRows(lines []Table) *Table {
	const run = 3
	for n := range lines {
		for _, delimiter := range delimiters {
			notRow := func(line Table) bool {
				cells := line.splitBy(delimiter).Header
				words := delimiter == ' ' && 2*values(cells) < len(cells) // as in a title, or a long header
				return values(cells) < 2 || words || strings.HasPrefix(line.body, "#")
			}
			if !slices.ContainsFunc(lines[n:min(n+run, len(lines))], notRow) {
				return headerOf(lines, n, delimiter)
			}
		}
	}
	return nil
}

// headerOf returns the table whose numbers start on line n.
func headerOf(lines []Table, n int, delimiter rune) *Table {
	first := lines[n].splitBy(delimiter)
	if n+1 < len(lines) {
		next := lines[n+1].splitBy(delimiter).Header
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
		first.Named = false
		for _, row := range first.look().rows {
			first.Header = make(Header, max(len(first.Header), len(row)))
		}
		return first
	}
	// The names may have a row of units beneath them, and a logger's file one more of its statistics. A row that starts
	// with a number is of data, with a gap or a word in it.
	const longestUnit, mostBeneath = 7, 2
	beneath := func(n int) bool {
		cells := lines[n].splitBy(delimiter).Header
		return isValue(cells[0]) || !slices.ContainsFunc(cells, func(cell string) bool { return utf8.RuneCountInString(cell) > longestUnit })
	}
	header := n - 1
	for ; header > n-1-mostBeneath && couldHead(header-1) && beneath(header); header-- {
		if above := len(lines[header-1].splitBy(delimiter).Header); above < len(first.Header) || above > len(first.Header) && header < n-1 {
			break
		}
	}
	return lines[header].splitBy(delimiter)
}
