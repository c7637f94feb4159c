package infer

import (
	"fmt"
	"io"
	"math"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/forced"
)

// Summary describes a model in plain text.
func Summary(m *fitted.Model) string {
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	writeFit(w, m)
	writeParameters(w, m)
	writeEffects(w, Effects(m))
	writeModes(w, m)
	_ = w.Flush() // a strings.Builder cannot fail
	for _, warning := range m.Warnings {
		fmt.Fprintf(&b, "\nWarning: %s\n", printable(warning.Message))
	}
	return b.String()
}

// writeFit writes the size of the fit, its noise, and how any reaction converged.
func writeFit(w io.Writer, m *fitted.Model) {
	fmt.Fprintf(w, "Readings\t%.10g\n", m.N)
	fmt.Fprintf(w, "Modes\t%d, by %s", m.Modes(), m.Selector)
	if m.Cutoffs != nil {
		fmt.Fprintf(w, " %v", m.Cutoffs)
	}
	if m.Span.Static {
		fmt.Fprint(w, ", with a static field")
	}
	fmt.Fprintf(w, "\nEffective coefficients\t%.4g\n", m.Estimate.DOF)
	fmt.Fprintf(w, "Origin\t%.10g\n", m.Evolution.Origin)
	fmt.Fprintf(w, "RSS\t%.6g\n", m.Estimate.RSS)
	fmt.Fprintf(w, "Noise\t%.4g\n", m.Noise())
	for field, level := range m.Levels {
		if level != 1 { // the level is 1 for the first field that is read, and for any that is not read
			fmt.Fprintf(w, "Noise of field %d\t%.4g\n", field, level*m.Noise())
		}
	}
	writeSiteErrors(w, m.Errors)
	writeDiscrepancy(w, m.Forced)
	switch m.Law {
	case fitted.Robust:
		fmt.Fprintf(w, "Discounted\t%d readings\n", len(m.Discounted))
	case fitted.Poisson:
		fmt.Fprintf(w, "Dispersion\t%.3g, for Poisson counts\n", m.Noise()*m.Noise())
	}
	if m.Evolution.Reaction != nil {
		c := m.Convergence
		fmt.Fprintf(w, "Iterations\t%d, converged\n", c.Iterations)
		fmt.Fprintf(w, "Reaction\tat %d of %d nodes, relative error %.1g\n", c.Points, c.Nodes, c.ReductionError)
	}
}

// writeDiscrepancy describes the forcing and the local detail, if a model has a discrepancy.
func writeDiscrepancy(w io.Writer, f *forced.Field) {
	if f == nil {
		return
	}
	fmt.Fprintf(w, "Explained\t%.0f%% of the signal by the equation, and the rest by forcing\n", 100*f.Explained)
	if f.Memory > 0 {
		fmt.Fprintf(w, "Memory of the forcing\t%.3g\n", f.Memory)
	}
	if f.Network == nil {
		return
	}
	drift, constant := f.Network.Detail()
	if constant > 0 {
		fmt.Fprintf(w, "Constant detail at a site\t%.3g\n", f.Noise*math.Sqrt(constant))
	}
	if drift > 0 {
		fmt.Fprintf(w, "Drifting detail at a site\t%.3g, with a memory of %.3g\n",
			f.Noise*math.Sqrt(drift), f.Network.Memory)
	}
}

// writeSiteErrors writes the standard deviation of each part of the noise, if the sites have errors.
func writeSiteErrors(w io.Writer, e *design.ErrorSizes) {
	if e == nil {
		return
	}
	fmt.Fprintf(w, "White noise\t%.3g\n", math.Sqrt(e.White))
	if e.Constant > 0 {
		fmt.Fprintf(w, "Offset of a site\t%.3g\n", math.Sqrt(e.Constant))
	}
	if e.Drift > 0 {
		fmt.Fprintf(w, "Drift of a site\t%.3g, with a memory of %.3g\n", math.Sqrt(e.Drift), e.Memory)
	}
}

// writeParameters writes the table of the calibrated parameters, and what their errors allow for.
func writeParameters(w io.Writer, m *fitted.Model) {
	parameters := m.Parameters
	if len(parameters) == 0 {
		return
	}
	method := parameters[0].Method
	fmt.Fprint(w, "\nParameter\tEstimate\tStd. error\n")
	for _, p := range parameters {
		switch {
		case p.Status != fitted.Estimated:
			fmt.Fprintf(w, "%s\t-\t%s\n", printable(p.Name), p.Status)
		case method == "" && m.Errors == nil, m.Forced != nil:
			fmt.Fprintf(w, "%s\t%.5g\t%.2g\n", printable(p.Name), p.Value, p.StdErr)
		default:
			fmt.Fprintf(w, "%s\t%.5g\t%.2g (%.2g for independent noise)\n",
				printable(p.Name), p.Value, p.StdErr, p.NoiseStdErr)
		}
	}
	switch {
	case m.Forced != nil && m.Forced.Network != nil:
		fmt.Fprint(w, "These errors allow for the forcing, and for what is local to each site.\n")
	case m.Forced != nil:
		fmt.Fprint(w, "These errors allow for the forcing, and for independent noise.\n")
	case method == "" && m.Errors != nil:
		fmt.Fprint(w, "These errors allow for the errors of the sites.\n")
	case method == "":
		fmt.Fprint(w, "These errors are for independent noise.\n")
	default:
		fmt.Fprintf(w, "These errors are by %s, since the residuals are correlated or uneven.\n", printable(method))
	}
}

// writeEffects writes the table of the first effects.
func writeEffects(w io.Writer, effects []Effect) {
	if len(effects) > 0 {
		fmt.Fprint(w, "\nEffect\tEstimate\tStd. error\n")
	}
	const shown = 100 // the most rows, since every site of a large network may have an offset
	for _, e := range effects[:min(len(effects), shown)] {
		fmt.Fprintf(w, "%s\t%.5g\t%.2g\n", printable(e.Name), e.Value, e.StdErr)
	}
	if len(effects) > shown {
		fmt.Fprintf(w, "and %d more\n", len(effects)-shown)
	}
}

// writeModes writes the table of the first modes.
func writeModes(w io.Writer, m *fitted.Model) {
	const shown = 10 // the most rows
	if m.Span.Len() == 0 {
		return
	}
	fmt.Fprint(w, "\nMode\tEigenvalue\tCoefficient\tStd. error\n")
	lambda, alpha, errs := m.Eigenvalues(), m.Coefficients(), StdErrs(m)
	for j := range min(len(alpha), shown) {
		fmt.Fprintf(w, "%d\t%.5g\t%.5g\t%.2g\n", j+1, lambda[j], alpha[j], errs[j])
	}
	if len(alpha) > shown {
		fmt.Fprintf(w, "and %d more\n", len(alpha)-shown)
	}
}

// printable replaces the control characters of a name by spaces, so that they cannot break the table.
func printable(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, name)
}
