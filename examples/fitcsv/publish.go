package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"path/filepath"
	"slices"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/report"
	"github.com/pestr/pestr/internal/parallel"
)

// A prediction is the field and its interval.
type prediction struct{ u, lo, hi float64 }

func predict(m *pestr.Model, x []float64, t, level float64) (p prediction, err error) {
	p.lo, p.hi, err = m.Interval(x, t, level)
	p.u = (p.lo + p.hi) / 2
	return p, err
}

// publish prints the result and, given a folder, writes it with the predictions.
func publish(
	ctx context.Context, o options, in *input, m *pestr.Model, d *pestr.Diagnosis, r *report.Result, stdout, stderr io.Writer,
) error {
	r.Simulated = o.path == ""
	if !r.Simulated {
		r.Files = append(r.Files, o.path)
	}
	if d.Warnings != nil {
		r.Warnings = append(r.Warnings, fmt.Sprintf("The readings depart from this diffusion (p = %.1g, "+
			"for %.2g%% of the RSS), so D is less sure than its standard error says. "+
			"Check -D, -domain and -boundary, and the sensors' offsets.", d.PValue, 100*d.Excess))
	}
	r.Warnings = append(r.Warnings, in.warnings...)
	if err := cmp.Or(r.Print(stdout, o.json), r.Err()); err != nil || o.out == "" {
		return err
	}
	fitted := make([]prediction, len(in.readings))
	const step = 256
	err := parallel.Each(ctx, parallel.Pool{Progress: cli.Progress(stderr, "Predicting")},
		parallel.Blocks(len(fitted), step), func(task int) (err error) {
			for i := task * step; i < min((task+1)*step, len(fitted)) && err == nil; i++ {
				fitted[i], err = predict(m, in.readings[i].x[:in.dim], in.readings[i].t, o.level)
			}
			return err
		})
	if err != nil {
		return err
	}
	if err := cmp.Or(in.savePredictions(o, fitted), in.savePlot(o, m, fitted, r), r.Save(o.out)); err != nil {
		return err
	}
	fmt.Fprintf(stderr, "Wrote %s, and the plot and the results beside it.\n", filepath.Join(o.out, "predictions.csv"))
	return nil
}

func (in *input) savePredictions(o options, fitted []prediction) error {
	header := []string{"line"}
	for i := range in.names {
		header = append(header, report.Text(in.label(i)))
	}
	header = append(header, "fitted", fmt.Sprintf("lower %g%%", 100*o.level), fmt.Sprintf("upper %g%%", 100*o.level))
	dated := !in.times.Epoch.IsZero()
	if dated {
		header = append(header, "timestamp")
	}
	rows := [][]string{header}
	for i, r := range in.readings {
		row := []string{fmt.Sprint(r.line)}
		for _, v := range slices.Concat(r.x[:in.dim], []float64{r.t, r.u, fitted[i].u, fitted[i].lo, fitted[i].hi}) {
			row = append(row, report.Number(v).String())
		}
		if dated {
			row = append(row, in.times.Epoch.Add(time.Duration(math.Round(r.t*1e6))*time.Microsecond).Format(
				"2006-01-02 15:04:05.999999"))
		}
		rows = append(rows, row)
	}
	return report.SaveCSV(filepath.Join(o.out, "predictions.csv"), rows)
}

// savePlot shows the field along the first axis, through the middle of the others,
// and then either the history of a few sensors or the fit against the readings.
func (in *input) savePlot(o options, m *pestr.Model, fitted []prediction, r *report.Result) error {
	first, last := extent(in.readings, timeOf)
	value := in.label(in.dim + 1)
	profiles := figure.Chart{Title: fmt.Sprintf("The field, with %g%% bands", 100*o.level),
		XLabel: in.label(0), YLabel: value}
	var x []float64
	for _, axis := range in.domain {
		x = append(x, (axis.Min+axis.Max)/2)
	}
	if in.dim > 1 {
		profiles.Title += fmt.Sprintf(", through %.4g", x[1:])
	}
	for n, share := range []float64{0, 0.1, 0.35, 1} {
		t := first + share*(last-first)
		c := figure.Curve{Name: fmt.Sprintf("t = %.4g", t), Colour: n + 1,
			X: floats.Span(make([]float64, 150), in.domain[0].Min, in.domain[0].Max)}
		for _, x[0] = range c.X {
			p, err := predict(m, x, min(t, last), o.level)
			if err != nil {
				return err
			}
			c.Y = append(c.Y, p.u)
			c.Lo = append(c.Lo, p.lo)
			c.Hi = append(c.Hi, p.hi)
		}
		profiles.Curves = append(profiles.Curves, c)
	}
	title := fmt.Sprintf("%s: D = %.4g %s", filepath.Base(in.path), float64(r.D), r.Unit)
	if r.Simulated {
		title += " (simulated data)"
	}
	return figure.SaveCharts(filepath.Join(o.out, "fit.png"), title, 2, profiles, in.agreement(fitted))
}

func (in *input) agreement(fitted []prediction) figure.Chart {
	const mostDots = 1500
	value := in.label(in.dim + 1)
	series, ok := in.data.(pestr.Series)
	if !ok || len(series.T) < 8 {
		dots := figure.Curve{Style: figure.Dots, Colour: 1}
		for i := 0; i < len(fitted); i += 1 + len(fitted)/mostDots {
			dots.X = append(dots.X, fitted[i].u)
			dots.Y = append(dots.Y, in.readings[i].u)
		}
		ends := []float64{slices.Min(dots.X), slices.Max(dots.X)}
		return figure.Chart{Title: "Readings against the fit", XLabel: "fitted", YLabel: value,
			Curves: []figure.Curve{dots, {Style: figure.Dashed, X: ends, Y: ends}}}
	}
	chart := figure.Chart{Title: "Readings and the fit", XLabel: in.label(in.dim), YLabel: value}
	sites, _ := series.Sites.Dims()
	for n := range min(sites, 3) {
		var site [3]float64
		for a := range in.dim {
			site[a] = series.Sites.At(n*(sites-1)/max(min(sites, 3)-1, 1), a)
		}
		var own []int
		for i, r := range in.readings {
			if r.x == site {
				own = append(own, i)
			}
		}
		slices.SortFunc(own, func(i, j int) int { return cmp.Compare(in.readings[i].t, in.readings[j].t) })
		dots := figure.Curve{Style: figure.Dots, Colour: n + 1}
		line := figure.Curve{Name: fmt.Sprintf("at %.4g", site[:in.dim]), Colour: n + 1}
		for j := 0; j < len(own); j += 1 + 3*len(own)/mostDots {
			dots.X = append(dots.X, in.readings[own[j]].t)
			dots.Y = append(dots.Y, in.readings[own[j]].u)
			line.Y = append(line.Y, fitted[own[j]].u)
		}
		line.X = dots.X
		chart.Curves = append(chart.Curves, dots)
		chart.Curves = append(chart.Curves, line)
	}
	return chart
}
