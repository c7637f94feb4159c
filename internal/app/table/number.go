package table

import (
	"cmp"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pestr/pestr/internal/base/indices"
)

var (
	// numberLike matches what could be a number in any locale, with grouped digits or a Fortran exponent.
	numberLike = regexp.MustCompile(`^[-+−–]?[.,]?\d[\d.,'’ \x{a0}\x{202f}\x{2009}]*(?:[eEdD][-+−]?\d+)?$`)
	// tidy rewrites minus signs as "-", blanks and apostrophes between digits as "'", and Fortran's D as "e".
	tidy = strings.NewReplacer(
		"−", "-", "–", "-", "’", "'", " ", "'", "\u00a0", "'", "\u202f", "'", "\u2009", "'", "d", "e", "D", "e")
	// grouped matches a whole number with its digits in threes, or in the Indian way, as in 12,34,567.
	grouped = regexp.MustCompile(`^[-+]?[1-9]\d{0,2}(?:(?:,\d{3})+|(?:\.\d{3})+|(?:'\d{3})+|(?:,\d\d)+,\d{3})$`)
)

// number parses a cell with the given decimal mark. Any other mark must group
// the digits by thousands.
func number(cell string, decimalMark byte) (float64, bool) {
	plain := strings.Trim(cell, "0123456789+-eE"+string(decimalMark)) == ""
	if !plain {
		if !numberLike.MatchString(cell) {
			return 0, false
		}
		cell = tidy.Replace(cell)
		whole, _, _ := strings.Cut(cell, string(decimalMark))
		if strings.ContainsAny(whole, ".,'") {
			if !grouped.MatchString(whole) {
				return 0, false
			}
			cell = strings.NewReplacer(".", "", ",", "", "'", "").Replace(whole) + cell[len(whole):]
		}
	}
	if decimalMark == ',' && strings.Contains(cell, ".") {
		return 0, false
	}
	v, err := strconv.ParseFloat(strings.Replace(cell, ",", ".", 1), 64)
	return v, err == nil
}

// findDecimalMark returns the decimal mark of the first cell that can be read in only one way. Failing that, it goes by
// the numbers in the header, and then by the delimiter: a semicolon goes with a decimal comma. It returns 0 if the mark
// is still in doubt.
func (c *Columns) findDecimalMark(columns []int) byte {
	if c.options.Decimal != "" {
		return c.options.Decimal[0]
	}
	var dots, commas bool // whether any ambiguous cell has that mark
	for row := range c.Lines {
		for _, i := range columns {
			cell := c.cells[i][row]
			if !strings.ContainsAny(cell, ".,") || isDate(cell) {
				continue
			}
			_, asDot := number(cell, '.')
			_, asComma := number(cell, ',')
			if asDot != asComma {
				return map[bool]byte{true: '.', false: ','}[asDot]
			}
			dots = dots || asDot && strings.Contains(cell, ".")
			commas = commas || asDot && strings.Contains(cell, ",")
		}
	}
	for _, name := range c.Header { // names that are numbers give the places of sensors
		_, asDot := number(name, '.')
		if _, asComma := number(name, ','); asDot != asComma && (asDot && !commas || asComma && !dots) {
			return map[bool]byte{true: '.', false: ','}[asDot]
		}
	}
	switch {
	case !commas && (!dots || c.delimiter != ';'):
		return '.'
	case !dots && c.delimiter == ';':
		return ','
	}
	return 0
}

// Numbers parses a column. A missing value is NaN.
func (c *Columns) Numbers(column int) ([]float64, error) { return c.parse(column, c.decimalMark) }

// parse parses a column with the given decimal mark. If that is 0, a number with a point or a comma is an error.
func (c *Columns) parse(column int, mark byte) ([]float64, error) {
	values, decimalMark := make([]float64, len(c.Lines)), cmp.Or(mark, '.')
	for row, cell := range c.cells[column] {
		v, ok := number(cell, decimalMark)
		switch {
		case cell == "":
			v = math.NaN()
		case mark == 0 && strings.ContainsAny(cell, ".,") && ok:
			return nil, c.fail(row, column,
				`may have decimals or thousands; say which mark is the decimal one with -decimal "." or -decimal ","`)
		case !ok:
			if _, other := number(cell, '.'+','-decimalMark); other {
				return nil, c.fail(row, column,
					"does not use %q for decimals as other cells do; correct it, or set -decimal", decimalMark)
			}
			return nil, c.fail(row, column, "is not a number; correct it, or list it in -missing if it marks a gap")
		}
		values[row] = v
	}
	return values, nil
}

// A Word is a cell of text among readings, such as a logger's ERR.
type Word struct {
	Row, Column int
	Text        string
}

// Readings parses columns of readings, with NaN for a missing value. A few words in a column count as missing, and are
// returned too. Many words are an error.
func (c *Columns) Readings(columns []int) (values [][]float64, words []Word, err error) {
	const few = 20 // up to one cell in this many may be a word
	for _, column := range columns {
		cells := c.cells[column]
		rows := indices.Where(len(cells), func(row int) bool {
			return cells[row] != "" && (!strings.ContainsAny(cells[row], "0123456789") || cells[row][0] == '#')
		})
		for i := 0; i < len(rows) && len(rows)*few <= len(cells); i++ {
			words = append(words, Word{Row: rows[i], Column: column, Text: cells[rows[i]]})
			cells[rows[i]] = ""
		}
	}
	mark := c.decimalMark
	if mark == 0 {
		mark = c.sharedMark(columns)
	}
	values = make([][]float64, len(columns))
	for n, column := range columns {
		if values[n], err = c.parse(column, mark); err != nil {
			return nil, nil, err
		}
	}
	return values, words, nil
}

// sharedMark returns the mark, '.' or ',', that occurs exactly once in every cell of the columns, or 0. It is safe to
// take for the decimal mark: if it really groups thousands, only the unit of the readings changes.
func (c *Columns) sharedMark(columns []int) byte {
	for _, mark := range ".," {
		lacks := func(cell string) bool { return cell != "" && strings.Count(cell, string(mark)) != 1 }
		if !slices.ContainsFunc(columns, func(i int) bool { return slices.ContainsFunc(c.cells[i], lacks) }) {
			c.note("Every reading has a %q, which is taken for the decimal mark. If it groups thousands, set -decimal.",
				mark)
			return byte(mark)
		}
	}
	return 0
}
