// Package report writes the results of the programs frap and fitcsv, as text, JSON and CSV. A [Result] describes one
// fit, and a [Table] several. A quantity that is unknown, or does not apply, is NaN.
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
	"github.com/pestr/pestr/internal/base/fault"
)

// A Number is a float64 that is written as null in JSON, and as an empty cell in CSV, unless it is finite.
type Number float64

// String returns the number at full precision, or "" if it is not finite.
func (n Number) String() string {
	if !fault.Finite(float64(n)) {
		return ""
	}
	return strconv.FormatFloat(float64(n), 'g', -1, 64)
}

// MarshalJSON implements json.Marshaler.
func (n Number) MarshalJSON() ([]byte, error) { return []byte(cmp.Or(n.String(), "null")), nil }

// Result is the outcome of one fit. It has the same JSON keys in both programs, and those keys are a public interface.
type Result struct {
	D         Number   `json:"D"`                 // the diffusivity
	StdErr    Number   `json:"D_stderr"`          // its standard error
	Unit      string   `json:"D_unit"`            // its unit, of the form length²/time
	Halves    []Number `json:"D_halves"`          // D from the early and from the late frames
	Bands     []Number `json:"D_bands"`           // D from the coarse, the middle and the fine modes
	Immobile  Number   `json:"immobile_fraction"` // the share that does not diffuse
	K         int      `json:"K"`                 // the number of modes
	N         int64    `json:"n"`                 // the number of readings
	RSS       Number   `json:"rss"`               // the residual sum of squares
	Noise     Number   `json:"noise"`             // the standard deviation of the noise
	Simulated bool     `json:"simulated"`
	Files     []string `json:"files"`
	Warnings  []string `json:"warnings"`

	// Only frap sets these.
	BleachFrame Number `json:"bleach_frame"` // the first frame after the bleach, from 1
	HalfTime    Number `json:"half_time"`    // the half-time of the recovery, from that frame
	Pixels      Number `json:"pixels_used"`  // how many pixels were fitted

	// The rates of binding and release, with their standard errors.
	On     Number `json:"k_on"`
	OnErr  Number `json:"k_on_stderr"`
	Off    Number `json:"k_off"`
	OffErr Number `json:"k_off_stderr"`

	// Only fitcsv sets these, each with its standard error. Step is the position of a step in the initial state.
	Velocity    Number `json:"velocity"`
	VelocityErr Number `json:"velocity_stderr"`
	Decay       Number `json:"decay"`
	DecayErr    Number `json:"decay_stderr"`
	Ambient     Number `json:"ambient"`
	AmbientErr  Number `json:"ambient_stderr"`
	Step        Number `json:"step"`
	StepErr     Number `json:"step_stderr"`
}

// Blank returns a result in which nothing is known yet.
func Blank(unit string) *Result {
	r := &Result{Unit: unit, Halves: []Number{}, Bands: []Number{}, Files: []string{}, Warnings: []string{}}
	unknown := Number(math.NaN())
	r.D, r.StdErr, r.Immobile, r.RSS, r.Noise = unknown, unknown, unknown, unknown, unknown
	for _, q := range r.optional() {
		*q.value = unknown
		if q.stdErr != nil {
			*q.stdErr = unknown
		}
	}
	return r
}

// A quantity describes a field that only some results have.
type quantity struct {
	key           string // in results.csv
	name          string // in the printed text; empty if it is not printed
	unit          string
	value, stdErr *Number // fields of the Result; stdErr may be nil
}

// optional lists the quantities that only some results have, with units derived from that of D.
func (r *Result) optional() []quantity {
	length, time, _ := strings.Cut(r.Unit, "²/")
	return []quantity{
		{"bleach_frame", "", "", &r.BleachFrame, nil},
		{"pixels_used", "", "", &r.Pixels, nil},
		{"half_time", "Half-time", time, &r.HalfTime, nil},
		{"k_on", "k_on", "1/" + time, &r.On, &r.OnErr},
		{"k_off", "k_off", "1/" + time, &r.Off, &r.OffErr},
		{"velocity", "v", length + "/" + time, &r.Velocity, &r.VelocityErr},
		{"decay", "decay", "1/" + time, &r.Decay, &r.DecayErr},
		{"ambient", "ambient", "", &r.Ambient, &r.AmbientErr},
		{"step", "step", length, &r.Step, &r.StepErr},
	}
}

// Numbers converts a list of values. The result is never nil, so that JSON shows an empty list and not null.
func Numbers(values []float64) []Number {
	numbers := make([]Number, len(values))
	for i, v := range values {
		numbers[i] = Number(v)
	}
	return numbers
}

// New returns the result of a model whose operator had the diffusivity d. If c is not nil, it is a calibration of a
// factor on that operator, and D is d times the factor. Warnings of the kinds in omit are left out.
func New(m *pestr.Model, c *pestr.Calibration, d float64, unit string, omit ...pestr.WarningKind) *Result {
	r := Blank(unit)
	r.D, r.K, r.N, r.RSS, r.Noise = Number(d), m.K(), int64(m.N()), Number(m.RSS()), Number(m.Noise())
	if c != nil {
		r.D, r.StdErr = Number(d*c.Theta[0]), Number(d*c.StdErr[0])
	}
	for _, w := range m.Warnings() {
		saidByErr := w.Kind == pestr.WarnParameter && strings.Contains(w.Message, "very different values")
		if !saidByErr && !slices.Contains(omit, w.Kind) {
			r.Warnings = append(r.Warnings, inProgram.Replace(w.Message))
		}
	}
	return r
}

// inProgram takes out of a warning the advice that only a programmer could follow.
var inProgram = strings.NewReplacer("Raise MaxK", "Set -modes",
	" If the equation is only nearly right, set Regressor.Discrepancy.", "")

// Err returns an error if there is no D.
func (r *Result) Err() error {
	if r.D.String() == "" {
		return errors.New("no diffusion can be identified in this data: very different values of D fit it as well. " +
			"Check that the field changes between the readings, and their order and times")
	}
	return nil
}

// newEncoder returns an encoder that indents its JSON.
func newEncoder(w io.Writer) *json.Encoder {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder
}

func (r *Result) writeJSON(w io.Writer) error { return newEncoder(w).Encode(r) }

// Print writes the result as JSON, or else as text for a person.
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
			source := []string{"early and the late frames", "coarse, middle and fine modes"}[i]
			fmt.Fprintf(&b, "  from the %s: %s\n", source, strings.Join(values, ", "))
		}
	}
	for _, q := range r.optional() {
		switch {
		case q.name == "" || q.value.String() == "":
		case q.stdErr == nil || q.stdErr.String() == "":
			fmt.Fprintln(&b, strings.TrimSpace(fmt.Sprintf("%s = %s %s", q.name, q.value.digits(4), q.unit)))
		default:
			line := fmt.Sprintf("%s = %s ± %s %s", q.name, q.value.digits(4), q.stdErr.digits(2), q.unit)
			fmt.Fprintln(&b, strings.TrimSpace(line))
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
	rows := [][]string{{"quantity", "value", "unit"}, {"D", r.D.String(), EscapeFormula(r.Unit)},
		{"D_stderr", r.StdErr.String(), EscapeFormula(r.Unit)}}
	for i, list := range [][]Number{r.Halves, r.Bands} {
		for j, d := range list {
			rows = append(rows, []string{fmt.Sprint([]string{"D_half_", "D_band_"}[i], j+1), d.String(), EscapeFormula(r.Unit)})
		}
	}
	rows = append(rows,
		[][]string{{"immobile_fraction", r.Immobile.String(), ""}, {"K", fmt.Sprint(r.K), ""}, {"n", fmt.Sprint(r.N), ""},
			{"rss", r.RSS.String(), ""}, {"noise", r.Noise.String(), ""}, {"simulated", fmt.Sprint(r.Simulated), ""}}...)
	for _, q := range r.optional() {
		if q.value.String() != "" {
			rows = append(rows, []string{q.key, q.value.String(), EscapeFormula(q.unit)})
		}
		if q.stdErr != nil && q.stdErr.String() != "" {
			rows = append(rows, []string{q.key + "_stderr", q.stdErr.String(), EscapeFormula(q.unit)})
		}
	}
	return cmp.Or(cli.WriteFile(filepath.Join(dir, "results.json"), r.writeJSON),
		SaveCSV(filepath.Join(dir, "results.csv"), rows))
}

// SaveCSV writes a table. Cells that hold a user's text must have passed through EscapeFormula.
func SaveCSV(path string, rows [][]string) error {
	return cli.WriteFile(path, func(w io.Writer) error { return csv.NewWriter(w).WriteAll(rows) })
}

// EscapeFormula returns s as a CSV cell. It puts an apostrophe before text that a spreadsheet would take for a formula.
func EscapeFormula(s string) string {
	if trimmed := strings.TrimSpace(s); trimmed != "" && strings.ContainsAny(trimmed[:1], "=+-@") {
		return "'" + s
	}
	return s
}
