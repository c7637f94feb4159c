package infer

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/pestr/pestr/internal/fitted"
)

// Summary describes a model in plain text.
func Summary(m *fitted.Model) string {
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	writeFit(w, m)
	writeParameters(w, m.Parameters)
	writeEffects(w, Effects(m))
	writeModes(w, m)
	_ = w.Flush() // a strings.Builder cannot fail
	for _, warning := range m.Warnings {
		fmt.Fprintf(&b, "\nWarning: %s\n", printable(warning.Message))
	}
	return b.String()
}

func writeFit(w io.Writer, m *fitted.Model) {
	fmt.Fprintf(w, "Readings\t%.10g\n", m.N)
	fmt.Fprintf(w, "Modes\t%d, by %s", m.Span.Len(), m.Selector)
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
	if m.Evolution.Reaction != nil {
		c := m.Convergence
		fmt.Fprintf(w, "Iterations\t%d, converged\n", c.Iterations)
		fmt.Fprintf(w, "Reaction\tat %d of %d nodes, relative error %.1g\n", c.Points, c.Nodes, c.ReductionError)
	}
}

func writeParameters(w io.Writer, parameters []fitted.Parameter) {
	if len(parameters) > 0 {
		fmt.Fprint(w, "\nParameter\tEstimate\tStd. error\n")
	}
	for _, p := range parameters {
		if p.Status == fitted.Estimated {
			fmt.Fprintf(w, "%s\t%.5g\t%.2g\n", printable(p.Name), p.Value, p.StdErr)
		} else {
			fmt.Fprintf(w, "%s\t-\t%s\n", printable(p.Name), p.Status)
		}
	}
}

func writeEffects(w io.Writer, effects []Effect) {
	if len(effects) > 0 {
		fmt.Fprint(w, "\nEffect\tEstimate\tStd. error\n")
	}
	for _, e := range effects {
		fmt.Fprintf(w, "%s\t%.5g\t%.2g\n", printable(e.Name), e.Value, e.StdErr)
	}
}

func writeModes(w io.Writer, m *fitted.Model) {
	const shown = 10
	fmt.Fprint(w, "\nMode\tEigenvalue\tCoefficient\tStd. error\n")
	lambda, alpha, errs := m.Eigenvalues(), m.Coefficients(), StdErrs(m)
	for j := range min(len(alpha), shown) {
		fmt.Fprintf(w, "%d\t%.5g\t%.5g\t%.2g\n", j+1, lambda[j], alpha[j], errs[j])
	}
	if len(alpha) > shown {
		fmt.Fprintf(w, "and %d more\n", len(alpha)-shown)
	}
}

// printable keeps a name from breaking the table.
func printable(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, name)
}
