package table

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxBytes is the size of the largest file that is read. Decoding a file takes up to five times its size in memory.
const MaxBytes = 1 << 27

// decode returns the file as UTF-8 with plain line ends. It knows UTF-16 and UTF-32 by their byte order marks, and
// UTF-16 also by the zeros in every other byte. Any other file is in the named encoding, or else in UTF-8 if that is
// valid, or else in Windows-1252. A wrong code page can only affect names.
func decode(b []byte, name string) (string, error) {
	head := b[:min(len(b), 4096)]
	zeros := func(offset int) (n int) {
		for i := offset; i < len(head); i += 2 {
			if head[i] == 0 {
				n++
			}
		}
		return n
	}
	var e encoding.Encoding = unicode.UTF8
	switch {
	case bytes.HasPrefix(b, []byte("\xd0\xcf\x11\xe0")):
		return "", errors.New("this is an old or a protected workbook; save the sheet as CSV or xlsx")
	case bytes.HasPrefix(b, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(b, []byte("\x00\x00\xfe\xff")):
		e = utf32.UTF32(utf32.LittleEndian, utf32.ExpectBOM)
	case bytes.HasPrefix(b, []byte("\xff\xfe")), bytes.HasPrefix(b, []byte("\xfe\xff")), 4*zeros(1) > len(head) &&
		zeros(1) > 4*zeros(0):
		e = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case 4*zeros(0) > len(head) && zeros(0) > 4*zeros(1):
		e = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case bytes.HasPrefix(b, []byte("\xef\xbb\xbf")):
	case name != "":
		var err error
		if e, err = htmlindex.Get(name); err != nil {
			return "", fmt.Errorf("-encoding %q is not known; try windows-1252, windows-1251 or shift_jis", name)
		}
	case !utf8.Valid(b):
		e = charmap.Windows1252
	}
	b, err := e.NewDecoder().Bytes(b)
	text := strings.Map(narrow, lineEnds.Replace(strings.TrimRight(string(b), "\x00\x1a")))
	if i := strings.IndexByte(text, 0); i >= 0 && err == nil {
		err = fmt.Errorf("line %d: this is not a text file, or it is damaged", 1+strings.Count(text[:i], "\n"))
	}
	return text, err
}

// lineEnds turns every kind of line end into "\n", and drops byte order marks.
var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "")

// narrow maps the wide digits and signs of East Asian keyboards to ASCII.
func narrow(r rune) rune {
	if r >= '－' && r <= '：' {
		return r - '０' + '0'
	}
	return r
}

// delimiters lists the separators of cells that are tried, the least ambiguous first. A space stands for any run of
// blanks.
const delimiters = "\t;,| "

// records calls visit with the line number and the cells of each row that is not blank, until visit returns false. The
// text starts at line firstLine. The cells are trimmed, empty ones at the end are dropped, and the slice is valid only
// during the call.
func records(text string, firstLine int, delimiter rune, visit func(line int, cells []string) bool) error {
	if delimiter == ' ' {
		for line := range strings.Lines(text) {
			if cells := strings.Fields(line); len(cells) > 0 && !visit(firstLine, cells) {
				break
			}
			firstLine++
		}
		return nil
	}
	r := csv.NewReader(strings.NewReader(text))
	r.Comma = delimiter
	r.FieldsPerRecord = -1
	r.LazyQuotes = true
	r.ReuseRecord = true
	r.TrimLeadingSpace = delimiter != '\t'
	for {
		cells, err := r.Read()
		if err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
		line, _ := r.FieldPos(0)
		for i, cell := range cells {
			// An unclosed quote would swallow the rows after it.
			if strings.Count(cell, "\n") > 0 && strings.Count(cell, string(delimiter)) >= max(len(cells)-1, 1) &&
				strings.Contains(cell[strings.Index(cell, "\n"):], string(delimiter)) {
				return fmt.Errorf("line %d: a quotation mark is not closed", firstLine+line-1)
			}
			cells[i] = strings.TrimSpace(cell)
		}
		for len(cells) > 0 && cells[len(cells)-1] == "" {
			cells = cells[:len(cells)-1]
		}
		if len(cells) > 0 && !visit(firstLine+line-1, cells) {
			return nil
		}
	}
}
