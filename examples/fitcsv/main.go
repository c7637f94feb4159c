// Fitcsv fits diffusion to readings in a CSV file, and can estimate the
// diffusivity. With no file it runs on a simulated sample.
//
//	fitcsv -domain 0:1,0:1 -D 0.05 -json data.csv
//	fitcsv -positions 0,0.1,0.2,0.4,0.8 -ends -out results logger.csv
//
// The page docs/csv.md explains the layouts and the flags.
package main

import (
	"cmp"
	"context"
	"errors"
	"io"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/report"
	"github.com/pestr/pestr/operators"
)

func main() { cli.Main(run) }

func run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	o, err := parse(args, stderr)
	if err != nil {
		return err
	}
	in, err := load(o)
	if err != nil {
		return err
	}

	// The physics: diffusion on a box. With -ends, the outer sensors drive it.
	d := cmp.Or(o.d, 1)
	r := pestr.Regressor{
		Operator: pestr.Equation{Operator: operators.Laplacian{Axes: in.domain, Diffusivity: d}, Sources: in.ends},
		Select:   o.selector(),
		Origin:   in.origin,
		Progress: cli.Progress(stderr, "Fitting"),
	}

	// With D given, one fit. Without, the factor by which a D of 1 is off.
	var model *pestr.Model
	var calibration *pestr.Calibration
	if o.d > 0 {
		model, err = r.Fit(ctx, in.data)
	} else if calibration, err = r.CalibrateScale(ctx, in.data); err == nil || errors.Is(err, pestr.ErrUnidentified) {
		model, err = calibration.Model, nil
	}
	if err != nil {
		return in.explain(err)
	}
	diagnosis, err := model.Diagnose(ctx, in.data)
	if err != nil {
		return err
	}

	result := report.New(model, calibration, d, in.diffusivityUnit())
	return publish(ctx, o, in, model, diagnosis, result, stdout, stderr)
}
