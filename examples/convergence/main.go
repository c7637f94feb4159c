// Convergence reproduces Figure 2 of Li and Yao on simulated data: how the error
// of the initial state falls with the number of readings, for the cutoff estimator
// and for penalised splines, when both are tuned on the truth. It adds a contest
// in which no method sees the truth, a rod with drift and absorbing ends, and the
// rate over a long range of n.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"path/filepath"
	"runtime/debug"
	"slices"
	"text/tabwriter"

	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/paper"
)

func main() {
	debug.SetGCPercent(1000) // the heap is tiny, and is filled a million times over
	cli.Main(run)
}

// rateStudy follows the cutoff estimator over the range of Theorem 1.
func rateStudy(replications int) *study {
	return &study{title: "The rate, σ = 0.2", noise: 0.2,
		sizes: []int{200, 800, 3200, 12800, 51200}, replications: replications,
		methods: []method{bestCutoff(paper.Rod{}, 16), selected("BIC", paper.Rod{}, pestr.BIC{})}}
}

func studies(replications int) (oracle, honest []*study) {
	insulated, drifting := paper.Rod{}, paper.Rod{Drift: 1}
	tuned := func(title string, rod paper.Rod, noise float64) *study {
		return &study{title: title, rod: rod, noise: noise, sizes: []int{100, 200, 350, 700}, replications: replications,
			methods: []method{bestCutoff(rod, 5), splines("splines", rod, true)}}
	}
	blind := func(title string, rod paper.Rod) *study {
		return &study{title: title, rod: rod, noise: 0.2, sizes: []int{200, 700, 3200},
			replications: (replications + 1) / 2,
			methods: []method{selected("BIC", rod, pestr.BIC{}), splines("splines, GCV", rod, false),
				selected("Shrink", rod, pestr.Shrink{})}}
	}
	for _, noise := range []float64{0.1, 0.2, 0.3, 0.4} {
		oracle = append(oracle, tuned(fmt.Sprintf("Tuned on the truth, σ = %g", noise), insulated, noise))
	}
	return oracle, []*study{blind("No method sees the truth, σ = 0.2", insulated), rateStudy(replications),
		blind("The same with drift and Dirichlet ends", drifting), tuned(
			"Drift and Dirichlet ends, tuned on the truth", drifting, 0.2)}
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	flags := cli.Flags("convergence [flags]", stderr)
	out := flags.String("out", "out", "write the pictures to this `folder`")
	replications := flags.Int("replications", 200, "simulated samples at each size; the contests take half as many")
	if err := cli.NoArguments(flags, args); err != nil {
		return err
	} else if *replications < 4 || *replications > 1e6 {
		return errors.New("-replications must be from 4 to 1000000")
	}
	oracle, honest := studies(*replications)
	var charts []figure.Chart
	for _, s := range slices.Concat(oracle, honest) {
		if err := s.run(ctx, cli.Progress(stderr, s.title)); err != nil {
			return err
		}
		s.print(stdout)
		charts = append(charts, s.chart())
	}
	const title = "Mean ISE of the initial state ± one standard deviation (simulated data)"
	figure2 := filepath.Join(*out, "convergence.png")
	contest := filepath.Join(*out, "contest.png")
	if err := errors.Join(figure.SaveCharts(figure2, title, 2, charts[:len(oracle)]...),
		figure.SaveCharts(contest, title, 2, charts[len(oracle):]...)); err != nil {
		return err
	}
	fmt.Fprintln(stdout, "Wrote", figure2, "and", contest)
	return nil
}

func (s *study) print(out io.Writer) {
	fmt.Fprintf(out, "%s: mean (median) ISE over %d simulated samples\n", s.title, s.replications)
	w := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	fmt.Fprint(w, "n\t")
	for _, m := range s.methods {
		fmt.Fprint(w, m.name, "\t")
	}
	fmt.Fprintln(w, "least")
	for i, n := range s.sizes {
		fmt.Fprint(w, n, "\t")
		for m := range s.methods {
			ise := slices.Sorted(slices.Values(s.ise[m][i]))
			fmt.Fprintf(w, "%.3g (%.3g)\t", stat.Mean(ise, nil), stat.Quantile(0.5, stat.Empirical, ise, nil))
		}
		fmt.Fprintln(w, s.winner(i))
	}
	fmt.Fprint(w, "slope")
	for m := range s.methods {
		fmt.Fprintf(w, "\t%.2f", s.slope(m))
	}
	fmt.Fprint(w, "\t\n\n")
	w.Flush()
}

func (s *study) chart() figure.Chart {
	chart := figure.Chart{Title: s.title, XLabel: "readings, n", YLabel: "ISE", Log: true}
	theory := figure.Curve{Name: "n^(−1/2)", Style: figure.Dashed}
	last := len(s.sizes) - 1
	for m, method := range s.methods {
		c := figure.Curve{Name: method.name, Style: figure.Bars, Colour: m + 1}
		for i, n := range s.sizes {
			mean, sd := stat.MeanStdDev(s.ise[m][i], nil)
			c.X = append(c.X, float64(n)*(1+0.02*float64(m)))
			c.Y = append(c.Y, mean)
			c.Lo = append(c.Lo, max(mean-sd, slices.Min(s.ise[m][i])))
			c.Hi = append(c.Hi, mean+sd) // a bar stops at the least value
			if m == 0 {
				theory.X = append(theory.X, float64(n))
				theory.Y = append(theory.Y, stat.Mean(s.ise[0][last], nil)*math.Sqrt(float64(s.sizes[last])/float64(n)))
			}
		}
		chart.Curves = append(chart.Curves, c)
	}
	chart.Curves = append(chart.Curves, theory)
	return chart
}
