package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/report"
	"github.com/pestr/pestr/internal/app/transport"
)

// publish prints the result and, given a folder, writes it with the predictions. The picture of
// a fit that gives no D shows why.
func publish(ctx context.Context, o options, fit *transport.Fit, stdout, stderr io.Writer) error {
	r, err := describe(ctx, o, fit)
	if err != nil {
		return err
	}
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

func describe(ctx context.Context, o options, fit *transport.Fit) (*report.Result, error) {
	r := report.New(fit.Model, nil, fit.D, fit.DiffusivityUnit(), pestr.WarnLackOfFit, pestr.WarnOutliers)
	r.Simulated, r.Files = o.paths == nil, append(r.Files, o.paths...)
	for i, warning := range r.Warnings {
		r.Warnings[i] = byFlags.Replace(warning)
	}
	r.Warnings = append(r.Warnings, fit.Warnings...)
	if fit.Misfit != "" {
		r.D = report.Number(math.NaN())
		r.Warnings = append(r.Warnings, "No D is given, since "+fit.Misfit+".")
		return r, nil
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
	lacks, err := lacksFit(ctx, fit)
	if lacks {
		r.Warnings = append(r.Warnings, "The readings depart from the stated physics by more than their noise, so D is "+
			"less sure than its standard error says. Look at the residuals in the picture, and check the flags.")
	}
	return r, err
}

// lacksFit reports whether the readings depart from the equation. A calibration has tested that itself.
func lacksFit(ctx context.Context, fit *transport.Fit) (bool, error) {
	warnings := fit.Model.Warnings()
	if fit.Statement.D > 0 && !fit.Discrepancy {
		data, _ := fit.Data()
		diagnosis, err := fit.Model.Diagnose(ctx, data)
		if err != nil {
			return false, err
		}
		warnings = append(warnings, diagnosis.Warnings...)
	}
	return slices.ContainsFunc(warnings, func(w pestr.Warning) bool { return w.Kind == pestr.WarnLackOfFit }), nil
}

// byFlags puts the library's advice in terms of the flags.
var byFlags = strings.NewReplacer("Regressor.Offsets", "-offsets", "Regressor.Discrepancy", "-discrepancy",
	"Equation.Initial", "-initial", "Noise to Robust", "-robust", "Shrink", "-shrink", "Origin", "-origin",
	"Interval and StdErrs", "The bands and intervals")

func savePredictions(ctx context.Context, o options, fit *transport.Fit) error {
	data, index := fit.Data()
	lo, hi, err := fit.Model.IntervalAll(ctx, data, o.level)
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
	rows := [][]string{header}
	for n, r := range fit.Readings {
		row, i := []string{fmt.Sprint(r.Line)}, index[n]
		for _, v := range slices.Concat(r.X[:fit.Dim], []float64{r.T, r.U, (lo[i] + hi[i]) / 2, lo[i], hi[i]}) {
			row = append(row, report.Number(v).String())
		}
		if fit.Clock.Dated {
			elapsed := time.Duration(math.Round(r.T*1e6)) * time.Microsecond
			row = append(row, fit.Clock.Epoch.Add(elapsed).Format("2006-01-02 15:04:05.999999"))
		}
		rows = append(rows, row)
	}
	return report.SaveCSV(filepath.Join(o.out, "predictions.csv"), rows)
}
