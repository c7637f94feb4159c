package table

import (
	"archive/zip"
	"bytes"
	"cmp"
	"encoding/csv"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"path"
	"regexp"
	"strconv"
	"strings"

	"github.com/xuri/excelize/v2"
)

// isWorkbook reports whether b starts as a zip archive does, which an xlsx file is.
func isWorkbook(b []byte) bool { return bytes.HasPrefix(b, []byte("PK\x03\x04")) }

// Bounds on the unpacked size of a workbook, which keep a small file from exhausting the memory.
const (
	maxUnpacked = 1 << 30  // bytes in all
	maxPart     = 16 << 20 // bytes in a part of the archive that is parsed whole; the sheets are streamed
	maxPacking  = 200      // times the file's own size; a sheet of numbers packs by about 10
)

// sheetAsText returns the named sheet, or else the first that has numbers, as text with a line for each row and tabs
// between the cells. The notes tell the user which sheet it chose.
func sheetAsText(b []byte, name string) (text string, notes []string, err error) {
	defer func() {
		if r := recover(); r != nil { // excelize trusts some of what a file says
			err = fmt.Errorf("%v", r)
		}
		if err != nil {
			err = fmt.Errorf("this workbook cannot be read (%w); save the sheet as CSV", err)
		}
	}()
	unpacked, err := checkArchive(b)
	if err != nil {
		return "", nil, err
	}
	book, err := excelize.OpenReader(bytes.NewReader(b),
		excelize.Options{UnzipSizeLimit: maxUnpacked, UnzipXMLSizeLimit: maxPart})
	if err != nil {
		return "", nil, err
	}
	defer book.Close()
	sheets := book.GetSheetList()
	for _, title := range sheets {
		s := sheet{book: book, title: title}
		if name != "" && !strings.EqualFold(name, title) {
			continue
		}
		if err := s.findDates(); err != nil {
			return "", nil, err
		}
		if name == "" && s.numbers == nil {
			continue
		}
		if name == "" && len(sheets) > 1 {
			notes = append(notes, fmt.Sprintf("The sheet %q is read; -sheet chooses another.", title))
		}
		text, err := s.text(min(2*unpacked+maxPart, MaxBytes))
		return text, notes, err
	}
	return "", nil, fmt.Errorf("none of its sheets, %.40q, %s", sheets,
		map[bool]string{true: "holds numbers", false: "is called " + name}[name == ""])
}

// checkArchive returns the unpacked size of a workbook in bytes, or an error if that is out of bounds or any XML is
// damaged.
func checkArchive(b []byte) (unpacked int, err error) {
	archive, err := zip.NewReader(bytes.NewReader(b), int64(len(b)))
	if err != nil {
		return 0, err
	}
	left := uint64(min(maxPacking*len(b)+maxPart, maxUnpacked))
	for _, part := range archive.File {
		name, size := strings.ToLower(part.Name), part.UncompressedSize64
		streamed := strings.HasPrefix(name, "xl/worksheets/sheet") || name == "xl/sharedstrings.xml"
		if size > left || size > maxPart && !streamed {
			return 0, fmt.Errorf("its part %.60q unpacks to %d bytes, which is over the limit", part.Name, size)
		}
		left, unpacked = left-size, unpacked+int(size)
		if path.Ext(name) == ".xml" {
			if err := checkXML(part, streamed); err != nil {
				return 0, fmt.Errorf("its part %.60q is damaged: %w", part.Name, err)
			}
		}
	}
	return unpacked, nil
}

// checkXML reads a part through, since excelize takes damage for the end of the rows. It also
// bounds the elements that are held at once, each of which takes far more memory than text.
func checkXML(part *zip.File, streamed bool) error {
	const (
		mostHeld = 1 << 18 // elements in a whole part, or in one row of a streamed part
		deepest  = 64      // levels of nesting
		rowDepth = 3       // the level of a row: worksheet, sheetData, row
	)
	r, err := part.Open()
	if err != nil {
		return err
	}
	defer r.Close()
	decoder := xml.NewDecoder(r)
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	for held, depth := 0, 0; held < mostHeld && depth < deepest; {
		token, err := decoder.Token()
		if err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
		switch token.(type) {
		case xml.StartElement:
			held, depth = held+1, depth+1
		case xml.EndElement:
			if depth--; streamed && depth < rowDepth {
				held = 0
			}
		}
	}
	return errors.New("it has too many elements")
}

// A sheet is one worksheet. It stores dates as numbers of days, which only their display format tells from other
// numbers.
type sheet struct {
	book    *excelize.File
	title   string
	numbers map[int]int // by column, how many cells of the first rows are numbers; nil if none is
	dates   map[int]int // by column, how many of those numbers are displayed as dates or times
}

// The two ways to read a cell.
var (
	asStored = excelize.Options{RawCellValue: true}
	asShown  = excelize.Options{} // with its display format applied
)

// each calls visit with the cells of each row, read asStored or asShown, until visit returns false.
func (s *sheet) each(form excelize.Options, visit func(cells []string) bool) error {
	rows, err := s.book.Rows(s.title)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		cells, err := rows.Columns(form)
		if err != nil || !visit(cells) {
			return err
		}
	}
	return rows.Error()
}

// shownAsDate matches the displayed text of a number that is formatted as a date or a time.
var shownAsDate = regexp.MustCompile(`(?i)\d[-/:]\d|\d\.\d+\.\d|\d[日年]|` + monthPattern + `\b`)

// findDates counts the numbers and the dates in each column, by comparing the first rows as stored and as shown.
func (s *sheet) findDates() error {
	const mostCells = 1 << 14 // cells examined
	var shown [][]string
	cells := 0
	err := s.each(asShown, func(row []string) bool {
		shown, cells = append(shown, row), cells+len(row)+1
		return cells < mostCells
	})
	if s.dates = map[int]int{}; err != nil || shown == nil {
		return err
	}
	return s.each(asStored, func(row []string) bool {
		for i, cell := range row[:min(len(row), len(shown[0]))] {
			if _, err := strconv.ParseFloat(cell, 64); err != nil {
				continue
			}
			if s.numbers == nil {
				s.numbers = map[int]int{}
			}
			if s.numbers[i]++; shownAsDate.MatchString(shown[0][i]) {
				s.dates[i]++
			}
		}
		shown = shown[1:]
		return len(shown) > 0
	})
}

// spell returns a stored cell as a CSV file would have it. In a column that is mostly dates, a number becomes a date,
// or a duration if it is small. from1904 says that the workbook counts its days from 1904.
func (s *sheet) spell(column int, cell string, from1904 bool) string {
	const (
		firstDate = 10_000    // a day in 1927; a smaller number is a duration
		lastDate  = 2_958_465 // the last day of 9999
		days1904  = 1462      // days between the epochs of 1900 and 1904
	)
	days, err := strconv.ParseFloat(cell, 64)
	switch {
	case err != nil || 2*s.dates[column] <= s.numbers[column] || !(days >= 0 && days < lastDate):
		return strings.Join(strings.Fields(cell), " ")
	case days < firstDate:
		ms := int(milliseconds(days))
		return fmt.Sprintf("%d:%02d:%02d.%03d", ms/3_600_000, ms/60_000%60, ms/1000%60, ms%1000)
	case from1904:
		days += days1904
	}
	return strings.TrimSuffix(fromSerial(days).Format("2006-01-02 15:04:05.999"), " 00:00:00")
}

// text returns the sheet as tab-separated text, or an error if its cells take more than limit bytes.
func (s *sheet) text(limit int) (string, error) {
	properties, err := s.book.GetWorkbookProps()
	if err != nil {
		return "", err
	}
	from1904 := properties.Date1904 != nil && *properties.Date1904
	var text strings.Builder
	w := csv.NewWriter(&text)
	w.Comma = '\t'
	err = s.each(asStored, func(row []string) bool {
		for i, cell := range row {
			if limit -= len(cell) + 1; limit < 0 {
				return false
			}
			row[i] = s.spell(i, cell, from1904)
		}
		return w.Write(row) == nil
	})
	if w.Flush(); limit < 0 {
		return "", errors.New("its cells are far larger than the file, or nearly all are absent")
	}
	return text.String(), cmp.Or(err, w.Error())
}
