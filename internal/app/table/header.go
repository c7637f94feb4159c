package table

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Header is a row of column names. They are all empty if the file has none.
type Header []string

var (
	// bracketed matches a name and a unit that is set apart: "x (m)", "x [m]", "x / m", "x, m" or "x in m".
	bracketed = regexp.MustCompile(`(?s)^(.*?\S)[\s_]*(?:\((.*)\)|\[(.*)\]|\s+/\s*(.*)|,\s*(.*)|\sin\s(.*))$`)
	// suffixed matches a name that ends in a common unit, as in "depth_cm".
	suffixed = regexp.MustCompile(`(?i)^(.*?\S)[\s_/]+(s|sec|ms|min|h|hr|d|days?|m|cm|mm|km|[uµμ]m|[°º]?[CFK]|deg_?[CF])$`)
	// joiners removes the characters between the words of a name, so that "Date_Time" can match "datetime".
	joiners = strings.NewReplacer(" ", "", "_", "", "-", "", "\u00a0", "", "\n", "")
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
		fold := func(s string) bool { return strings.EqualFold(joiners.Replace(s), joiners.Replace(want)) }
		for strictness := range 3 {
			var found []int
			for i, cell := range h {
				name, _ := h.Split(i)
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

// Choose returns the columns that a user means by text: the columns of that name, or else the column of that number,
// from 1, or else the columns whose names hold it as a word. A number may be written as "#3".
func (h Header) Choose(text string) (found []int) {
	number, err := strconv.Atoi(strings.TrimPrefix(text, "#"))
	if found = h.Find(text); found != nil {
		return found
	}
	if err == nil && number >= 1 && number <= len(h) {
		return []int{number - 1}
	}
	// A single letter, or part of a word, would match by chance.
	word := regexp.MustCompile(`(?i)(?:^|[^\pL\d])` + regexp.QuoteMeta(strings.ToValidUTF8(text, "")) + `(?:$|[^\pL\d])`)
	for i, name := range h {
		if err != nil && len(text) > 1 && word.MatchString(name) {
			found = append(found, i)
		}
	}
	return found
}

// One returns the single column that the text given chooses, or if that is empty, the single column with one of the
// usual names. An error advises the named flag.
func (h Header) One(flag, given string, usual ...string) (int, error) {
	found := h.Find(usual...)
	if given != "" {
		found, usual = h.Choose(given), []string{given}
	}
	switch {
	case len(found) == 0:
		return 0, fmt.Errorf("no column is called %s; name it with -%s, or give its number", strings.Join(usual, " or "),
			flag)
	case len(found) > 1:
		return 0, fmt.Errorf("columns %d and %d are both called %.40q; give the number of one with -%s",
			found[0]+1, found[1]+1, cmp.Or(given, h[found[0]]), flag)
	}
	return found[0], nil
}

// Name returns what a message should call column i: its name if that is unique, and otherwise its number too.
func (h Header) Name(i int) string {
	if h[i] == "" || slices.Index(h, h[i]) < i || slices.Contains(h[i+1:], h[i]) {
		return h.Numbered(i)
	}
	return fmt.Sprintf("column %.60q", h[i])
}

// Numbered returns what a message should call column i by number, as in `column 3, "depth"`.
func (h Header) Numbered(i int) string {
	if h[i] == "" {
		return fmt.Sprintf("column %d", i+1)
	}
	return fmt.Sprintf("column %d, %.60q", i+1, h[i])
}
