// Frap fits a fluorescence recovery after photobleaching, and estimates its
// diffusivity. With no files it simulates the experiment of Li and Yao.
//
//	frap
//	frap -pixel 0.32 -dt 0.5 -dark 100 -pre 5 -fade -mask -static stack.tif
//
// The page docs/frap.md explains the flags and the results.
package main

import (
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
	rec, err := load(ctx, o, stderr)
	if err != nil {
		return err
	}

	// The physics: diffusion on the rectangle that the frames cover.
	r := pestr.Regressor{
		Operator: operators.Laplacian{Axes: rec.domain, Diffusivity: o.diffusivity()},
		Select:   o.selector(rec),
		Origin:   rec.origin,
		Static:   o.static,
		Progress: cli.Progress(stderr, "Fitting"),
	}

	// With D given, one fit. Without, the factor by which a D of 1 µm²/s is off.
	var model *pestr.Model
	var calibration *pestr.Calibration
	if o.d > 0 {
		model, err = r.Fit(ctx, rec.Grid)
	} else if calibration, err = r.CalibrateScale(ctx, rec.Grid); err == nil || errors.Is(err, pestr.ErrUnidentified) {
		model, err = calibration.Model, nil
	}
	if err != nil {
		return err
	}
	fitted, err := model.PredictAll(ctx, rec.Grid)
	if err != nil {
		return err
	}

	// The error of D allows for correlated residuals, and no other interval is printed.
	result := report.New(model, calibration, o.diffusivity(), "µm²/s", pestr.WarnCorrelated)
	a := analysis{o, rec, r, model, fitted, result}
	return a.publish(ctx, stdout, stderr)
}
