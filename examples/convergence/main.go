// Convergence reproduces Figure 2 of Li and Yao on simulated data: how the integrated squared error (ISE) of a rod's
// initial state falls with the number of readings n. It compares the cutoff estimator, which fits the first K modes,
// with penalised splines, when an oracle tunes both on the truth. It adds a contest in which no method sees the truth,
// a rod with drift and absorbing ends, and the rate over a long range of n.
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

// rateStudy returns the study of the cutoff estimator over a range of n that is long enough to show the rate of the
// paper's Theorem 1, which here is n^(−1/2).
func rateStudy(replications int) *study {
	return &study{title: "The rate, σ = 0.2", noise: 0.2,
		sizes: []int{200, 800, 3200, 12800, 51200}, replications: replications,
		methods: []method{bestCutoff(paper.Rod{}, 16), selected("BIC", paper.Rod{}, pestr.BIC{})}}
}

// studies returns the four studies of the paper's figure, one for each level of noise, and the four that are added.
func studies(replications int) (oracle, added []*study) {
	insulated, drifting := paper.Rod{}, paper.Rod{Drift: 1}
	withOracle := func(title string, rod paper.Rod, noise float64) *study {
		return &study{title: title, rod: rod, noise: noise, sizes: []int{100, 200, 350, 700}, replications: replications,
			methods: []method{bestCutoff(rod, 5), splines("splines", rod, byISE)}}
	}
	withoutOracle := func(title string, rod paper.Rod) *study {
		return &study{title: title, rod: rod, noise: 0.2, sizes: []int{200, 700, 3200},
			replications: (replications + 1) / 2,
			methods: []method{selected("BIC", rod, pestr.BIC{}), splines("splines, GCV", rod, byGCV),
				selected("Shrink", rod, pestr.Shrink{})}}
	}
	for _, noise := range []float64{0.1, 0.2, 0.3, 0.4} {
		oracle = append(oracle, withOracle(fmt.Sprintf("Tuned on the truth, σ = %g", noise), insulated, noise))
	}
	return oracle, []*study{withoutOracle("No method sees the truth, σ = 0.2", insulated), rateStudy(replications),
		withoutOracle("The same with drift and Dirichlet ends", drifting),
		withOracle("Drift and Dirichlet ends, tuned on the truth", drifting, 0.2)}
}

// run is the program. It runs every study, prints its table, and saves two pictures.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	flags := cli.Flags("convergence [flags]", stderr)
	out := flags.String("out", "out", "write the pictures to this `folder`")
	replications := flags.Int("replications", 200, "simulated samples at each size; the contests take half as many")
	if err := cli.NoArguments(flags, args); err != nil {
		return err
	} else if *replications < 4 || *replications > 1e6 {
		return errors.New("-replications must be from 4 to 1000000")
	}
	oracle, added := studies(*replications)
	var charts []figure.Chart
	for _, s := range slices.Concat(oracle, added) {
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

// print writes the study's table: each method's mean and median ISE at each n, the best method, and the slopes.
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

// chart plots each method's mean ISE ± one standard deviation against n. A dashed line of slope −1/2 passes through the
// last mean of the first method.
func (s *study) chart() figure.Chart {
	chart := figure.Chart{Title: s.title, XLabel: "readings, n", YLabel: "ISE", Log: true}
	theory := figure.Curve{Name: "n^(−1/2)", Style: figure.Dashed}
	last := len(s.sizes) - 1
	for m, method := range s.methods {
		c := figure.Curve{Name: method.name, Style: figure.Bars, Colour: m + 1}
		for i, n := range s.sizes {
			mean, sd := stat.MeanStdDev(s.ise[m][i], nil)
			c.X = append(c.X, float64(n)*(1+0.02*float64(m))) // keep the methods' bars apart
			c.Y = append(c.Y, mean)
			c.Lo = append(c.Lo, max(mean-sd, slices.Min(s.ise[m][i]))) // a bar stops at the least value
			c.Hi = append(c.Hi, mean+sd)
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
