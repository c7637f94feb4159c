package main

import (
	"cmp"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"math"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/record"
	"github.com/pestr/pestr/internal/app/report"
	"github.com/pestr/pestr/internal/app/transport"
)

// publish prints the result. With -out it also writes the result, the plot and the predictions. If the fit gives no D,
// it returns the reason as an error, and writes no predictions, but still writes the plot, which shows why.
func publish(ctx context.Context, o options, fit *transport.Fit, stdout, stderr io.Writer) error {
	r := newResult(o, fit)
	failure := r.Err()
	if fit.Misfit != "" {
		failure = errors.New(fit.Misfit)
	}
	if err := r.Print(stdout, o.json); err != nil || o.out == "" {
		return cmp.Or(err, failure)
	}
	if failure != nil {
		return errors.Join(failure, savePlot(ctx, o, fit, r), r.Save(o.out))
	}
	if err := cmp.Or(savePredictions(ctx, o, fit), savePlot(ctx, o, fit, r), r.Save(o.out)); err != nil {
		return err
	}
	fmt.Fprintf(stderr, "Wrote %s, and the plot and the results beside it.\n", filepath.Join(o.out, "predictions.csv"))
	return nil
}

// newResult returns the report of a fit, with the library's warnings reworded for a user of the flags.
func newResult(o options, fit *transport.Fit) *report.Result {
	// Package transport gives these warnings in its own words.
	omitted := []pestr.WarningKind{pestr.WarnLackOfFit, pestr.WarnOutliers, pestr.WarnCorrelated}
	// With a measured end, the number of modes is capped on purpose.
	if o.Select == nil && (fit.Series(0) != nil || fit.Series(1) != nil) {
		omitted = append(omitted, pestr.WarnCeiling)
	}
	r := report.New(fit.Model, nil, fit.D, fit.DiffusivityUnit(), omitted...)
	if len(fit.Readings) > int(r.N) && !o.Robust { // the model was fitted to a thinned record
		r.N, r.RSS = int64(len(fit.Readings)), report.Number(floats.Dot(fit.Residuals, fit.Residuals))
	}
	r.Simulated, r.Files = o.paths == nil, append(r.Files, o.paths...)
	for i, warning := range r.Warnings {
		r.Warnings[i] = onBound.ReplaceAllString(byFlags.Replace(warning), "is not determined by the readings")
	}
	r.Warnings = append(r.Warnings, fit.Warnings...)
	if fit.Misfit != "" {
		r.D = report.Number(math.NaN())
		r.Warnings = append(r.Warnings, "No D is given, since "+fit.Misfit+".")
		return r
	}
	r.StdErr = report.Number(fit.StdErr.D)
	if o.Velocity.Stated {
		r.Velocity, r.VelocityErr = report.Number(fit.Coefficients.Velocity), report.Number(fit.StdErr.Velocity)
	}
	if o.Decay.Stated {
		r.Decay, r.DecayErr = report.Number(fit.Coefficients.Decay), report.Number(fit.StdErr.Decay)
	}
	if o.Initial != nil && o.Initial.Place.Stated {
		r.Step, r.StepErr = report.Number(fit.Step), report.Number(fit.StdErr.Step)
	}
	if o.Ambient.Stated {
		level, stdErr := fit.AmbientLevel()
		r.Ambient, r.AmbientErr = report.Number(level), report.Number(stdErr)
	}
	if o.Binding {
		r.On, r.OnErr = report.Number(fit.On), report.Number(fit.StdErr.On)
		r.Off, r.OffErr = report.Number(fit.Off), report.Number(fit.StdErr.Off)
	}
	return r
}

// byFlags rewords the library's advice, which names its Go API, in terms of the flags.
var byFlags = strings.NewReplacer("Regressor.Offsets", "-offsets", "Regressor.Discrepancy", "-discrepancy",
	"Equation.Initial", "-initial", "Noise to Robust", "-robust", "Shrink", "-shrink", "Origin", "-origin",
	"Interval and StdErrs", "The bands and intervals", "Read its profile, and record", "Record",
	"Trust it only where Interval is", "Trust it only where its band is",
	"The response to the sources or the reaction", "The solution",
	"Raise Equation.Modes, or the modes that the operator has.", "It has detail that is very fine beside -domain.")

// onBound matches the library's advice to widen the range of a parameter, which a user of fitcsv cannot do.
var onBound = regexp.MustCompile(`is at its \w+ bound, \S+: widen its range, or fix it there`)

// savePredictions writes predictions.csv, with a row for each reading that was fitted.
func savePredictions(ctx context.Context, o options, fit *transport.Fit) error {
	lo, hi, err := fit.Model.IntervalAll(ctx, fit.Data, o.level)
	if err != nil {
		return err
	}
	header := []string{"line"}
	for i := range fit.Names {
		header = append(header, report.EscapeFormula(fit.Label(i)))
	}
	header = append(header, "fitted", fmt.Sprintf("lower %g%%", 100*o.level), fmt.Sprintf("upper %g%%", 100*o.level))
	if fit.Clock.Dated {
		header = append(header, "timestamp")
	}
	return cli.WriteFile(filepath.Join(o.out, "predictions.csv"), func(w io.Writer) error {
		out := csv.NewWriter(w)
		err := out.Write(header)
		for n := 0; n < len(fit.Readings) && err == nil; n++ {
			err = out.Write(prediction(fit, fit.Readings[n], lo[fit.Index[n]], hi[fit.Index[n]]))
		}
		out.Flush()
		return cmp.Or(err, out.Error())
	})
}

// prediction returns the row of predictions.csv for a reading, given the interval [lo, hi] of the fit there. The fitted
// value is the interval's midpoint.
func prediction(fit *transport.Fit, r record.Reading, lo, hi float64) []string {
	if fit.Mean { // a mean has no place, so its cell is left empty
		r.X[0] = math.NaN()
	}
	row := []string{fmt.Sprint(r.Line)}
	for _, v := range slices.Concat(r.X[:fit.Dim], []float64{r.T, r.U, (lo + hi) / 2, lo, hi}) {
		row = append(row, report.Number(v).String())
	}
	if fit.Clock.Dated {
		elapsed := time.Duration(math.Round(r.T*1e6)) * time.Microsecond
		row = append(row, fit.Clock.Epoch.Add(elapsed).Format("2006-01-02 15:04:05.999999"))
	}
	return row
}
