// Package report is the result of the programs frap and fitcsv, as text, JSON and CSV.
package report

import (
	"cmp"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/fault"
)

// Number is written as null, or as an empty cell, unless it is finite.
type Number float64

// String returns every digit, or nothing.
func (n Number) String() string {
	if !fault.Finite(float64(n)) {
		return ""
	}
	return strconv.FormatFloat(float64(n), 'g', -1, 64)
}

// MarshalJSON implements json.Marshaler.
func (n Number) MarshalJSON() ([]byte, error) { return []byte(cmp.Or(n.String(), "null")), nil }

// Result has the same JSON keys in both programs. The keys are a public interface.
type Result struct {
	D         Number   `json:"D"`
	StdErr    Number   `json:"D_stderr"`
	Unit      string   `json:"D_unit"`
	Halves    []Number `json:"D_halves"`
	Bands     []Number `json:"D_bands"`
	Immobile  Number   `json:"immobile_fraction"`
	K         int      `json:"K"`
	N         int64    `json:"n"`
	RSS       Number   `json:"rss"`
	Noise     Number   `json:"noise"`
	Simulated bool     `json:"simulated"`
	Files     []string `json:"files"`
	Warnings  []string `json:"warnings"`
}

// New describes a model whose operator had the diffusivity d. If the calibration
// is not nil, it scaled that. Warnings of the kinds in omit are left out.
func New(m *pestr.Model, c *pestr.Calibration, d float64, unit string, omit ...pestr.WarningKind) *Result {
	unknown := Number(math.NaN())
	r := &Result{D: Number(d), StdErr: unknown, Unit: unit, Halves: []Number{}, Bands: []Number{}, Immobile: unknown,
		K: m.K(), N: int64(m.N()), RSS: Number(m.RSS()), Noise: Number(m.Noise()), Files: []string{}, Warnings: []string{}}
	if c != nil {
		r.D, r.StdErr = Number(d*c.Theta[0]), Number(d*c.StdErr[0])
	}
	for _, w := range m.Warnings() {
		saidByErr := w.Kind == pestr.WarnParameter && strings.Contains(w.Message, "very different values")
		if !saidByErr && !slices.Contains(omit, w.Kind) {
			r.Warnings = append(r.Warnings, strings.ReplaceAll(w.Message, "Raise MaxK", "Set -modes"))
		}
	}
	return r
}

// Err returns an error if there is no D.
func (r *Result) Err() error {
	if r.D.String() == "" {
		return errors.New("no diffusion can be identified in this data: very different values of D fit it as well. " +
			"Check that the field changes between the readings, and their order and times")
	}
	return nil
}

func (r *Result) writeJSON(w io.Writer) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(r)
}

// Print writes the result for a program, or else for a person.
func (r *Result) Print(w io.Writer, asJSON bool) error {
	if asJSON {
		return r.writeJSON(w)
	}
	var b strings.Builder
	if r.Simulated {
		b.WriteString("Simulated data.\n")
	}
	fmt.Fprintf(&b, "%d readings, %d modes, RSS %.7g, noise %.4g\n", r.N, r.K, float64(r.RSS), float64(r.Noise))
	if r.StdErr.String() != "" {
		fmt.Fprintf(&b, "D = %.4g ± %.2g %s (one standard error)\n",
			float64(r.D), float64(r.StdErr), r.Unit)
	} else if r.Err() == nil {
		fmt.Fprintf(&b, "D = %.4g %s, as given\n", float64(r.D), r.Unit)
	}
	for i, list := range [][]Number{r.Halves, r.Bands} {
		var values []string
		for _, d := range list {
			values = append(values, fmt.Sprintf("%.4g", float64(d)))
			if d.String() == "" {
				values[len(values)-1] = "not identified"
			}
		}
		if values != nil {
			fmt.Fprintf(&b, "  from the %s: %s\n", []string{"early and the late frames", "coarse, middle and fine modes"}[i],
				strings.Join(values, ", "))
		}
	}
	if r.Immobile.String() != "" {
		fmt.Fprintf(&b, "Immobile fraction %.3f\n", float64(r.Immobile))
	}
	for _, warning := range r.Warnings {
		fmt.Fprintln(&b, "Warning:", warning)
	}
	_, err := io.WriteString(w, b.String())
	return err
}

// Save writes results.json and results.csv in a folder.
func (r *Result) Save(dir string) error {
	rows := [][]string{{"quantity", "value", "unit"}, {"D", r.D.String(), Text(r.Unit)},
		{"D_stderr", r.StdErr.String(), Text(r.Unit)}}
	for i, list := range [][]Number{r.Halves, r.Bands} {
		for j, d := range list {
			rows = append(rows, []string{fmt.Sprint([]string{"D_half_", "D_band_"}[i], j+1), d.String(), Text(r.Unit)})
		}
	}
	rows = append(rows,
		[][]string{{"immobile_fraction", r.Immobile.String(), ""}, {"K", fmt.Sprint(r.K), ""}, {"n", fmt.Sprint(r.N), ""},
			{"rss", r.RSS.String(), ""}, {"noise", r.Noise.String(), ""}, {"simulated", fmt.Sprint(r.Simulated), ""}}...)
	return cmp.Or(cli.WriteFile(filepath.Join(dir, "results.json"), r.writeJSON),
		SaveCSV(filepath.Join(dir, "results.csv"), rows))
}

// SaveCSV writes a table. Cells that hold a user's text must have passed through Text.
func SaveCSV(path string, rows [][]string) error {
	return cli.WriteFile(path, func(w io.Writer) error { return csv.NewWriter(w).WriteAll(rows) })
}

// Text keeps a spreadsheet from taking a cell for a formula.
func Text(s string) string {
	if trimmed := strings.TrimSpace(s); trimmed != "" && strings.ContainsAny(trimmed[:1], "=+-@") {
		return "'" + s
	}
	return s
}
