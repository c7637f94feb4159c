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

// savePlot writes fit.png, with three charts: the field, the readings with the fit, and the residuals.
func savePlot(ctx context.Context, o options, fit *transport.Fit, r *report.Result) error {
	field, err := fieldChart(ctx, fit, o.level)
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
	readings, residuals := readingCharts(fit)
	return figure.SaveCharts(filepath.Join(o.out, "fit.png"), title, 3, field, readings, residuals)
}

// fieldChart returns a chart of the fitted field at up to four times, with its intervals at the given level. It runs
// along the first axis, through the middle of any other axes.
func fieldChart(ctx context.Context, fit *transport.Fit, level float64) (figure.Chart, error) {
	const points = 150 // along each curve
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
				lo = math.NaN() // the curve has no point outside a region
			} else if err != nil {
				return chart, err
			}
			c.Y, c.Lo, c.Hi = append(c.Y, (lo+hi)/2), append(c.Lo, lo), append(c.Hi, hi)
		}
		chart.Curves = append(chart.Curves, c)
	}
	return chart, ctx.Err()
}

// A chartAxis is the horizontal axis of the charts of readings and residuals, with the readings that they show.
type chartAxis struct {
	label  string
	along  func(r record.Reading, fitted float64) float64 // the position of a reading, given its fitted value
	groups [][]int                                        // indices of readings; each group shares a colour and a line
	names  []string                                       // of the groups; nil unless the axis is time
}

// chooseAxis returns the axis x for a single profile, and the fitted value if there are several sensors with few
// readings each. Otherwise it returns the axis of time, with a group for each of a few evenly chosen sensors.
func chooseAxis(fit *transport.Fit) chartAxis {
	const (
		leastTimes  = 8 // readings per sensor that are worth a curve through time
		mostSensors = 4 // sensors shown
	)
	bySite := map[[3]float64][]int{}
	for i, r := range fit.Readings {
		bySite[r.X] = append(bySite[r.X], i)
	}
	all := [][]int{indices.Range(len(fit.Readings))}
	if first, last := record.Extent(fit.Readings, record.Time); first == last && fit.Dim == 1 {
		return chartAxis{label: fit.Label(0), groups: all,
			along: func(r record.Reading, _ float64) float64 { return r.X[0] }}
	} else if len(fit.Readings) < leastTimes*len(bySite) && len(bySite) > 1 {
		return chartAxis{label: "fitted", groups: all,
			along: func(_ record.Reading, fitted float64) float64 { return fitted }}
	}
	v := chartAxis{label: fit.Label(fit.Dim), along: func(r record.Reading, _ float64) float64 { return r.T }}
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

// readingCharts returns a chart of the readings with the fit, and a chart of the residuals. The first also shows the
// boundary data, and the readings that were left out.
func readingCharts(fit *transport.Fit) (readings, residuals figure.Chart) {
	const mostDots = 1500 // about the most points of one kind in a chart; more are thinned
	v, value := chooseAxis(fit), fit.Label(fit.Dim+1)
	readings = figure.Chart{Title: "Readings and the fit", XLabel: v.label, YLabel: value}
	residuals = figure.Chart{Title: "Residuals", XLabel: v.label, YLabel: value}
	fitted := func(i int) float64 { return fit.Readings[i].U - fit.Residuals[i] }
	along := func(i int) float64 { return v.along(fit.Readings[i], fitted(i)) }
	for n, group := range v.groups {
		slices.SortStableFunc(group, func(i, j int) int { return cmp.Compare(along(i), along(j)) })
		dots := figure.Curve{Style: figure.Dots, Colour: n + 1}
		residualDots, line := dots, figure.Curve{Colour: n + 1}
		for j := 0; j < len(group); j += 1 + len(v.groups)*len(group)/mostDots {
			i := group[j]
			dots.X, dots.Y = append(dots.X, along(i)), append(dots.Y, fit.Readings[i].U)
			line.Y, residualDots.Y = append(line.Y, fitted(i)), append(residualDots.Y, fit.Residuals[i])
		}
		if line.X, residualDots.X = dots.X, dots.X; v.names != nil {
			line.Name = v.names[n]
		}
		readings.Curves, residuals.Curves = append(readings.Curves, dots, line), append(residuals.Curves, residualDots)
	}

	// Against time, the measured ends are drawn behind the readings. The range [lo, hi] grows to hold them.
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

// envelope cuts a series into at most the given number of stretches, and returns a curve through the least and the
// greatest reading of each. Unlike thinning, that misses no spike.
func envelope(series []record.Reading, stretches int) (c figure.Curve) {
	byValue := func(a, b record.Reading) int { return cmp.Compare(a.U, b.U) }
	for stretch := range slices.Chunk(series, 1+len(series)/stretches) {
		for _, r := range []record.Reading{slices.MinFunc(stretch, byValue), slices.MaxFunc(stretch, byValue)} {
			c.X, c.Y = append(c.X, r.T), append(c.Y, r.U)
		}
	}
	return c
}
