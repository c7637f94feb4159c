package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/frap"
	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/app/report"
	"github.com/pestr/pestr/operators"
)

// fitFrames fits diffusion on the rectangle that the frames cover, with any initial state that its modes can represent.
func fitFrames(ctx context.Context, o options, rec *recording) (*analysis, error) {
	if o.binding || o.outline != "" || o.given.Spot != nil || o.edges != "" {
		return nil, errors.New("-binding, -outline, -spot and -edges need one recording with its bleach in it, " +
			"and do not go with -flat, -average or -compare; if the bleach was missed, give -pre")
	}
	r := pestr.Regressor{
		Operator: operators.Laplacian{Axes: rec.domain(o.wall), Diffusivity: o.diffusivity()},
		Select:   o.selector(rec),
		Origin:   rec.origin,
		Static:   o.static,
		Progress: cli.Progress(o.notes, "Fitting"),
	}

	// If D is given, fit once. Otherwise calibrate the factor on an operator whose D is 1 µm²/s.
	var (
		model       *pestr.Model
		calibration *pestr.Calibration
		err         error
	)
	if o.d > 0 {
		model, err = r.Fit(ctx, rec.Grid)
	} else if calibration, err = r.CalibrateScale(ctx, rec.Grid); calibration != nil {
		model, err = calibration.Model, nil
	}
	if err != nil {
		return nil, err
	}

	a := &analysis{options: o, recording: rec, result: report.New(model, calibration, o.diffusivity(), unit)}
	a.result.Warnings = a.reword(model.Warnings())
	if rec.showsOutline() {
		a.result.Warnings = slices.Insert(a.result.Warnings, 0, "The frames show the outline of a cell, which this fit "+
			"takes for part of the dye's pattern, so D may be far off. Include the frames before the bleach, with -pre if "+
			"it was missed. Failing that, -crop to a rectangle inside the cell, and pass -static.")
	}
	if a.fitted, err = model.PredictAll(ctx, rec.Grid); err != nil {
		return nil, err
	}
	if o.d == 0 && a.result.Err() == nil {
		if err := a.checkStability(ctx, r, model); err != nil {
			return nil, err
		}
	}
	return a, a.measureSpot(ctx, model)
}

// reword returns the library's warnings in terms of pixels, frames and flags. It leaves out those that bear on nothing
// that is printed: the error of D allows for correlated residuals, and a D that is not identified has its own message.
func (a *analysis) reword(warnings []pestr.Warning) []string {
	lackOfFit := "The frames depart from plain diffusion by more than their noise. Look at the residuals in frap.png."
	if !a.static {
		lackOfFit += " If part of the picture stays as it is, pass -static."
	}
	words := map[pestr.WarningKind]string{
		pestr.WarnLackOfFit: lackOfFit,
		pestr.WarnOutliers: "Some pixels lie far from the fit. " +
			"If they are specks or saturated, pass -mask, or -crop them away.",
		pestr.WarnCeiling: "The frames hold finer detail than the modes. " +
			"To fit that, raise -modes, or -crop around the spot.",
		pestr.WarnUncertain: "So many pixels are missing that the fitted frames mean little there.",
		pestr.WarnSaturated: "There are too few pixels for so many modes. Lower -modes.",
	}
	if r := a.result; r.StdErr > r.D/3 {
		words[pestr.WarnParameter] = "D is not known to within a third. Record for longer, or bleach deeper."
	}
	said := []string{}
	for _, w := range warnings {
		if text := words[w.Kind]; text != "" && !slices.Contains(said, text) {
			said = append(said, text)
		}
	}
	return said
}

// measureSpot finds the spot in the fitted model, and sets the half-time and, with -static, the immobile fraction.
func (a *analysis) measureSpot(ctx context.Context, model *pestr.Model) error {
	spot, err := frap.FindSpot(ctx, model, a.Grid)
	if err != nil {
		return err
	}
	r := a.result
	a.spot = raster.Region{Width: len(a.Axes[1]), Height: len(a.Axes[0]), Has: spot.Inside}
	r.Pixels = report.Number(spot.Pixels)
	if r.Err() != nil {
		return nil
	}
	r.HalfTime = report.Number(spot.HalfTime)
	if !a.static {
		return nil
	}
	r.Immobile = report.Number(spot.Immobile)
	if a.unit == "counts" {
		r.Warnings = append(r.Warnings, "Without -pre or -flat, uneven lighting counts toward the immobile fraction.")
	}
	if !frap.IsFraction(spot.Immobile) {
		r.Immobile = report.Number(math.NaN())
		r.Warnings = append(r.Warnings, "No immobile fraction is given, since what does not move is not a share of the "+
			"bleach. It may be a change in the lighting.")
	}
	return nil
}

// checkStability estimates D from each half of the frames and from three bands of modes. Their spread shows the error
// of the model, which on real data outweighs the noise. It warns of a moderate spread. It withdraws D if the spread is
// large, or if no part gives D.
func (a *analysis) checkStability(ctx context.Context, regressor pestr.Regressor, model *pestr.Model) error {
	r := a.result
	regressor.Operator = operators.Laplacian{Axes: a.domain(a.wall), Diffusivity: float64(r.D)}
	halves, bands, err := frap.Stability(ctx, regressor, model, a.Grid, a.fitted)
	for _, scale := range halves {
		r.Halves = append(r.Halves, r.D*report.Number(scale))
	}
	for _, scale := range bands {
		r.Bands = append(r.Bands, r.D*report.Number(scale))
	}
	withdraw := func(why string) {
		r.Warnings = append(r.Warnings, why)
		r.D = report.Number(math.NaN())
		r.StdErr = report.Number(math.NaN())
		r.Halves = r.Halves[:0]
		r.Bands = r.Bands[:0]
	}
	halves = slices.DeleteFunc(halves, math.IsNaN)
	bands = slices.DeleteFunc(bands, math.IsNaN)
	switch spread := slices.Max(append(bands, 1)) / slices.Min(append(bands, 1)); {
	case len(halves)+len(bands) == 0:
		withdraw("No half of the frames and no band of modes gives D to within a third. Record for longer, " +
			"or use -average.")
	case spread > 5: // fading makes every mode decay at one rate, so its "D" falls with the band
		withdraw(fmt.Sprintf("The bands of modes disagree on D by a factor of %.0f, so the change is not diffusion. "+
			"Try -static and -fade.", spread))
	case spread > 1.25:
		r.Warnings = append(r.Warnings, fmt.Sprintf("D differs by %.0f%% between the bands of modes, so the "+
			"recovery is not plain diffusion in a plane. D is an effective value.", 100*(spread-1)))
	}
	return err
}
