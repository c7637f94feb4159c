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

// publish prints the result and, given a folder, writes it with the predictions. The picture of
// a fit that gives no D shows why.
func publish(ctx context.Context, o options, fit *transport.Fit, stdout, stderr io.Writer) error {
	r := describe(o, fit)
	verdict := r.Err()
	if fit.Misfit != "" {
		verdict = errors.New(fit.Misfit)
	}
	if err := r.Print(stdout, o.json); err != nil || o.out == "" {
		return cmp.Or(err, verdict)
	}
	if verdict != nil {
		return errors.Join(verdict, savePlot(ctx, o, fit, r), r.Save(o.out))
	}
	if err := cmp.Or(savePredictions(ctx, o, fit), savePlot(ctx, o, fit, r), r.Save(o.out)); err != nil {
		return err
	}
	fmt.Fprintf(stderr, "Wrote %s, and the plot and the results beside it.\n", filepath.Join(o.out, "predictions.csv"))
	return nil
}

func describe(o options, fit *transport.Fit) *report.Result {
	omitted := []pestr.WarningKind{pestr.WarnLackOfFit, pestr.WarnOutliers, pestr.WarnCorrelated} // the fit has its own words
	if o.Select == nil && (fit.Series(0) != nil || fit.Series(1) != nil) {                        // whose start is kept smooth on purpose
		omitted = append(omitted, pestr.WarnCeiling)
	}
	r := report.New(fit.Model, nil, fit.D, fit.DiffusivityUnit(), omitted...)
	if len(fit.Readings) > int(r.N) && !o.Robust { // the model has seen only some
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

// byFlags puts the library's advice in terms of the flags.
var byFlags = strings.NewReplacer("Regressor.Offsets", "-offsets", "Regressor.Discrepancy", "-discrepancy",
	"Equation.Initial", "-initial", "Noise to Robust", "-robust", "Shrink", "-shrink", "Origin", "-origin",
	"Interval and StdErrs", "The bands and intervals", "Read its profile, and record", "Record",
	"Trust it only where Interval is", "Trust it only where its band is",
	"The response to the sources or the reaction", "The solution",
	"Raise Equation.Modes, or the modes that the operator has.", "It has detail that is very fine beside -domain.")

// onBound matches what the library says of a parameter whose range the user cannot set.
var onBound = regexp.MustCompile(`is at its \w+ bound, \S+: widen its range, or fix it there`)

func savePredictions(ctx context.Context, o options, fit *transport.Fit) error {
	lo, hi, err := fit.Model.IntervalAll(ctx, fit.Data, o.level)
	if err != nil {
		return err
	}
	header := []string{"line"}
	for i := range fit.Names {
		header = append(header, report.Text(fit.Label(i)))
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

// prediction returns the row of a reading, given the interval of the fit there.
func prediction(fit *transport.Fit, r record.Reading, lo, hi float64) []string {
	if fit.Mean { // which has no place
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
