package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"path/filepath"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/app/report"
	"github.com/pestr/pestr/internal/app/transport"
	"github.com/pestr/pestr/internal/base/indices"
)

// savePlot shows the field, the readings beside the fit, and the residuals.
func savePlot(ctx context.Context, o options, fit *transport.Fit, r *report.Result) error {
	field, err := profiles(ctx, fit, o.level)
	if err != nil {
		return err
	}
	title := fmt.Sprintf("%s: D = %.4g %s", filepath.Base(o.name()), float64(r.D), r.Unit)
	if r.Err() != nil {
		title = filepath.Base(o.name()) + ": no D"
	}
	if r.Simulated {
		title += " (simulated data)"
	}
	readings, residuals := agreement(fit)
	return figure.SaveCharts(filepath.Join(o.out, "fit.png"), title, 3, field, readings, residuals)
}

// profiles shows the field along the first axis, through the middle of the others.
func profiles(ctx context.Context, fit *transport.Fit, level float64) (figure.Chart, error) {
	const points = 150
	chart := figure.Chart{Title: fmt.Sprintf("The field, with %g%% bands", 100*level),
		XLabel: fit.Label(0), YLabel: fit.Label(fit.Dim + 1)}
	var x []float64
	for _, axis := range fit.Axes {
		x = append(x, (axis.Min+axis.Max)/2)
	}
	if fit.Dim > 1 {
		chart.Title += fmt.Sprintf(", through %.4g", x[1:])
	}
	first, last := record.Extent(fit.Readings, record.Time)
	var times []float64
	for _, share := range []float64{0, 0.1, 0.35, 1} {
		times = append(times, min(first+share*(last-first), last))
	}
	for n, t := range slices.Compact(times) {
		c := figure.Curve{Name: fmt.Sprintf("t = %.4g", t), Colour: n + 1,
			X: floats.Span(make([]float64, points), fit.Axes[0].Min, fit.Axes[0].Max)}
		for _, x[0] = range c.X {
			lo, hi, err := fit.Model.Interval(x, t, level)
			if errors.Is(err, pestr.ErrOutside) {
				lo = math.NaN()
			} else if err != nil {
				return chart, err
			}
			c.Y, c.Lo, c.Hi = append(c.Y, (lo+hi)/2), append(c.Lo, lo), append(c.Hi, hi)
		}
		chart.Curves = append(chart.Curves, c)
	}
	return chart, ctx.Err()
}

// A view is a way to spread the readings along a chart.
type view struct {
	label  string
	along  func(r record.Reading, fitted float64) float64
	groups [][]int  // of readings, which share a colour and a line
	names  []string // of the groups, if the view is through time
}

// viewOf returns the history of a few sensors, or else a single profile, or else the readings
// against the fit.
func viewOf(fit *transport.Fit) view {
	const leastTimes, mostSensors = 8, 4
	bySite := map[[3]float64][]int{}
	for i, r := range fit.Readings {
		bySite[r.X] = append(bySite[r.X], i)
	}
	all := [][]int{indices.Range(len(fit.Readings))}
	if first, last := record.Extent(fit.Readings, record.Time); first == last && fit.Dim == 1 {
		return view{label: fit.Label(0), groups: all, along: func(r record.Reading, _ float64) float64 { return r.X[0] }}
	} else if len(fit.Readings) < leastTimes*len(bySite) && len(bySite) > 1 {
		return view{label: "fitted", groups: all, along: func(_ record.Reading, fitted float64) float64 { return fitted }}
	}
	v := view{label: fit.Label(fit.Dim), along: func(r record.Reading, _ float64) float64 { return r.T }}
	sites := slices.SortedFunc(maps.Keys(bySite), func(a, b [3]float64) int { return slices.Compare(a[:], b[:]) })
	shown := min(len(sites), mostSensors)
	for n := range shown {
		site := sites[n*(len(sites)-1)/max(shown-1, 1)]
		v.groups, v.names = append(v.groups, bySite[site]), append(v.names, fmt.Sprintf("at %.4g", site[:fit.Dim]))
	}
	if fit.Mean {
		v.names = []string{"the mean"}
	}
	return v
}

func agreement(fit *transport.Fit) (readings, residuals figure.Chart) {
	const mostDots = 1500
	v, value := viewOf(fit), fit.Label(fit.Dim+1)
	readings = figure.Chart{Title: "Readings and the fit", XLabel: v.label, YLabel: value}
	residuals = figure.Chart{Title: "Residuals", XLabel: v.label, YLabel: value}
	fitted := func(i int) float64 { return fit.Readings[i].U - fit.Residuals[i] }
	along := func(i int) float64 { return v.along(fit.Readings[i], fitted(i)) }
	for n, group := range v.groups {
		slices.SortStableFunc(group, func(i, j int) int { return cmp.Compare(along(i), along(j)) })
		dots := figure.Curve{Style: figure.Dots, Colour: n + 1}
		misses, line := dots, figure.Curve{Colour: n + 1}
		for j := 0; j < len(group); j += 1 + len(v.groups)*len(group)/mostDots {
			i := group[j]
			dots.X, dots.Y = append(dots.X, along(i)), append(dots.Y, fit.Readings[i].U)
			line.Y, misses.Y = append(line.Y, fitted(i)), append(misses.Y, fit.Residuals[i])
		}
		if line.X, misses.X = dots.X, dots.X; v.names != nil {
			line.Name = v.names[n]
		}
		readings.Curves, residuals.Curves = append(readings.Curves, dots, line), append(residuals.Curves, misses)
	}

	lo, hi := record.Extent(fit.Readings, record.Value)
	for side, name := range []string{"the lower end", "the upper end"} {
		series := fit.Series(side)
		if series == nil || v.names == nil {
			continue
		}
		least, most := record.Extent(series, record.Value)
		lo, hi = min(lo, least), max(hi, most)
		end := envelope(series, mostDots)
		end.Name, end.Style = name, []figure.Style{figure.Line, figure.Dashed}[side]
		readings.Curves = slices.Insert(readings.Curves, 0, end)
	}

	// What was left out may be far off the chart, and is then drawn at its edge.
	crosses := figure.Curve{Name: "left out", Style: figure.Crosses}
	for i := 0; i < len(fit.LeftOut); i += 1 + len(fit.LeftOut)/mostDots {
		u := min(max(fit.LeftOut[i].U, lo-(hi-lo)/10), hi+(hi-lo)/10)
		crosses.X, crosses.Y = append(crosses.X, v.along(fit.LeftOut[i], u)), append(crosses.Y, u)
	}
	if crosses.X != nil {
		readings.Curves = append(readings.Curves, crosses)
	}
	return readings, residuals
}

// envelope returns a curve through the least and the greatest of each of so many stretches of a series, so that it
// misses no spike.
func envelope(series []record.Reading, stretches int) (c figure.Curve) {
	byValue := func(a, b record.Reading) int { return cmp.Compare(a.U, b.U) }
	for stretch := range slices.Chunk(series, 1+len(series)/stretches) {
		for _, r := range []record.Reading{slices.MinFunc(stretch, byValue), slices.MaxFunc(stretch, byValue)} {
			c.X, c.Y = append(c.X, r.T), append(c.Y, r.U)
		}
	}
	return c
}
