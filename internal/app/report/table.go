package report

import (
	"cmp"
	"fmt"
	"io"
	"path/filepath"
	"strconv"
	"strings"
	"text/tabwriter"

	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr/internal/app/cli"
)

// Table is the results of several independent recordings.
type Table []Row

// Row is the result of one recording.
type Row struct {
	Name string `json:"name"`
	*Result
	Error string `json:"error"` // why it has no D, if it has none
}

// summary returns the mean D and the mean immobile fraction of the rows that have no error. The standard error is that
// of the mean, from the scatter of D between those rows.
func (t Table) summary() *Result {
	r := Blank(t[0].Unit)
	var ds, fractions []float64
	for _, row := range t {
		r.Files = append(r.Files, row.Files...)
		if row.Error == "" {
			ds, fractions = append(ds, float64(row.D)), append(fractions, float64(row.Immobile))
		}
	}
	if ds != nil {
		mean, sd := stat.MeanStdDev(ds, nil)
		r.D, r.StdErr = Number(mean), Number(stat.StdErr(sd, float64(len(ds))))
		r.Immobile = Number(stat.Mean(fractions, nil))
	}
	return r
}

// writeJSON writes the summary under the keys of a Result, and the rows under "recordings".
func (t Table) writeJSON(w io.Writer) error {
	return newEncoder(w).Encode(struct {
		*Result
		Recordings Table `json:"recordings"`
	}{t.summary(), t})
}

// Print writes the table as JSON, or else as text for a person.
func (t Table) Print(w io.Writer, asJSON bool) error {
	if asJSON {
		return t.writeJSON(w)
	}
	var b strings.Builder
	columns := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintf(columns, "Recording\tD (%s)\t±\tImmobile\tHalf-time (s)\tk_on (1/s)\tk_off (1/s)\n", t[0].Unit)
	for _, row := range t {
		fmt.Fprintf(columns, "%s\t%s\t%s\t%s\t%s\t%s\t%s\n", row.Name, row.D.digits(4), row.StdErr.digits(2),
			row.Immobile.digits(2), row.HalfTime.digits(3), row.On.digits(3), row.Off.digits(3))
	}
	mean := t.summary()
	fmt.Fprintf(columns, "Mean\t%s\t%s\t%s\n", mean.D.digits(4), mean.StdErr.digits(2), mean.Immobile.digits(2))
	_ = columns.Flush() // a strings.Builder cannot fail
	for _, row := range t {
		for _, warning := range row.Warnings {
			fmt.Fprintf(&b, "Warning for %s: %s\n", row.Name, warning)
		}
		if row.Error != "" {
			fmt.Fprintf(&b, "No D for %s: %s\n", row.Name, row.Error)
		}
	}
	_, err := io.WriteString(w, b.String())
	return err
}

// digits formats the number to count significant digits, or as a dash if it is not finite.
func (n Number) digits(count int) string {
	if n.String() == "" {
		return "-"
	}
	return strconv.FormatFloat(float64(n), 'g', count, 64)
}

// Save writes results.json and results.csv in a folder.
func (t Table) Save(dir string) error {
	rows := [][]string{{"recording", "D", "D_stderr", "D_unit", "immobile_fraction", "half_time", "bleach_frame",
		"pixels_used", "k_on", "k_off", "warnings", "error"}}
	for _, r := range t {
		rows = append(rows, []string{EscapeFormula(r.Name), r.D.String(), r.StdErr.String(), r.Unit, r.Immobile.String(),
			r.HalfTime.String(), r.BleachFrame.String(), r.Pixels.String(), r.On.String(), r.Off.String(),
			EscapeFormula(strings.Join(r.Warnings, " ")), EscapeFormula(r.Error)})
	}
	return cmp.Or(cli.WriteFile(filepath.Join(dir, "results.json"), t.writeJSON),
		SaveCSV(filepath.Join(dir, "results.csv"), rows))
}
