package record

import (
	"archive/zip"
	"bytes"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/xuri/excelize/v2"

	"github.com/pestr/pestr/internal/testkit"
)

// workbook returns the first rows of the simulated logger, after a sheet of notes.
func workbook(t testing.TB, rows int, from1904 bool) []byte {
	book := excelize.NewFile()
	require.NoError(t, book.SetWorkbookProps(&excelize.WorkbookPropsOptions{Date1904: &from1904}))
	require.NoError(t, book.SetCellValue("Sheet1", "A1", "Notes"))
	testkit.Must(book.NewSheet("Data"))
	require.NoError(t, book.SetSheetRow("Data", "B1", &[]string{"Simulated readings"}))
	require.NoError(t, book.SetSheetRow("Data", "B3", &[]string{"Time", "1 cm", "2 cm", "3 cm"}))
	rounded := testkit.Must(book.NewStyle(&excelize.Style{NumFmt: 1}))
	for row := range rows {
		cell := func(column int) string { return testkit.Must(excelize.CoordinatesToCellName(column, row+4)) }
		require.NoError(t, book.SetCellValue("Data", cell(2), start.Add(time.Duration(row)*step)))
		require.NoError(t, book.SetSheetRow("Data", cell(3), &[]float64{level(row, 0), level(row, 1), level(row, 2)}))
		require.NoError(t, book.SetCellStyle("Data", cell(3), cell(5), rounded))
	}
	return testkit.Must(book.WriteToBuffer()).Bytes()
}

const dataSheet = "xl/worksheets/sheet2.xml"

// rewrite returns a workbook with one part changed.
func rewrite(b []byte, name string, change func(xml string) string) []byte {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	for _, part := range testkit.Must(zip.NewReader(bytes.NewReader(b), int64(len(b)))).File {
		xml := string(testkit.Must(io.ReadAll(testkit.Must(part.Open()))))
		if part.Name == name {
			xml = change(xml)
		}
		testkit.Must(io.WriteString(testkit.Must(w.Create(part.Name)), xml))
	}
	if err := w.Close(); err != nil {
		panic(err)
	}
	return out.Bytes()
}

func TestAWorkbookReadsAsItIsStoredAndNotAsItIsShown(t *testing.T) {
	for _, from1904 := range []bool{false, true} {
		r, err := Parse(workbook(t, rows, from1904), at(""))
		requireLogged(t, r, err)
		assert.Equal(t, start, r.Clock.Epoch)
		assert.Equal(t, 4, r.Readings[0].Line)
		assert.Contains(t, r.Findings, `The sheet "Data" is read; -sheet chooses another.`)
	}
	o := at("")
	o.Table.Sheet = "Results"
	_, err := Parse(workbook(t, 3, false), o)
	assert.ErrorContains(t, err, `none of its sheets, ["Sheet1" "Data"], is called Results`)
}

func TestAWorkbookIsBounded(t *testing.T) {
	const end = "</sheetData>"
	before := func(rows string) func(string) string {
		return func(xml string) string { return strings.Replace(xml, end, rows+end, 1) }
	}
	cases := map[string]func(string) string{
		"over the limit":        before(strings.Repeat(" ", 40<<20)),
		"too many elements":     before("<row>" + strings.Repeat("<c/>", 1<<19) + "</row>"),
		"nearly all are absent": before(strings.Repeat(`<row><c r="XFD9"><v>1</v></c></row>`, 2000)),
		"is damaged":            func(xml string) string { return xml[:strings.Index(xml, end)-30] },
	}
	for says, change := range testkit.Few(cases, "too many elements", "is damaged") {
		_, err := Parse(rewrite(workbook(t, 5, false), dataSheet, change), at(""))
		assert.ErrorContains(t, err, says)
		assert.ErrorContains(t, err, "save the sheet as CSV")
	}
}

// FuzzWorkbook changes the XML, since the archive's checksums would refuse a change of its bytes.
func FuzzWorkbook(f *testing.F) {
	b := workbook(f, 3, false)
	parts := []string{dataSheet, "xl/sharedStrings.xml", "xl/styles.xml", "xl/workbook.xml"}
	for i, name := range parts {
		rewrite(b, name, func(xml string) string {
			f.Add(uint8(i), xml)
			return xml
		})
	}
	f.Fuzz(func(t *testing.T, part uint8, xml string) {
		changed := rewrite(b, parts[int(part)%len(parts)], func(string) string { return xml })
		if r, err := Parse(changed, at("")); err == nil {
			requireSound(t, r)
		}
	})
}
