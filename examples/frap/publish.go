package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"path/filepath"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/frap"
	"github.com/pestr/pestr/internal/app/report"
	"github.com/pestr/pestr/operators"
)

// An analysis is a fit, and all that led to it.
type analysis struct {
	options
	*recording
	regressor pestr.Regressor
	model     *pestr.Model
	fitted    []float64
	result    *report.Result
}

// publish completes the result, writes the files, and prints it.
func (a analysis) publish(ctx context.Context, stdout, stderr io.Writer) error {
	r := a.result
	r.Simulated = a.files == nil
	r.Files = append(r.Files, a.files...)
	r.Warnings = append(r.Warnings, a.warnings...)
	spot, err := frap.FindSpot(ctx, a.model, a.Grid)
	if err == nil && a.d == 0 && r.Err() == nil {
		err = a.checkStability(ctx)
	}
	if err != nil {
		return err
	}
	if a.static && r.Err() == nil {
		r.Immobile = report.Number(spot.Immobile)
		if a.unit == "counts" {
			r.Warnings = append(r.Warnings, "Without -pre or -flat, uneven lighting counts toward the immobile fraction.")
		} else if math.Abs(spot.Immobile-0.5) > 0.53 {
			r.Warnings = append(r.Warnings, "The immobile fraction is not between 0 and 1, "+
				"so the static field holds something else, such as a change in the lighting.")
		}
	}
	if err := cmp.Or(a.saveFrames(), a.saveRecovery(spot), r.Save(a.out), r.Print(stdout, a.json)); err != nil {
		return err
	}
	if a.json {
		stdout = stderr
	}
	if a.compare && r.Err() == nil {
		if err := a.compareWithSplines(ctx, stdout); err != nil {
			return err
		}
	}
	fmt.Fprintf(stderr, "Wrote %s, and the recovery curve and the results beside it.\n", filepath.Join(a.out, "frap.png"))
	return r.Err()
}

// checkStability shows the error of the model, which on real data outweighs noise.
func (a analysis) checkStability(ctx context.Context) error {
	r := a.result
	a.regressor.Operator = operators.Laplacian{Axes: a.domain, Diffusivity: float64(r.D)}
	halves, bands, err := frap.Stability(ctx, a.regressor, a.model, a.Grid, a.fitted)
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
		r.Warnings = append(r.Warnings, fmt.Sprintf("D differs by %.0f%% between the bands of modes. Take that, "+
			"and not the standard error, as its uncertainty.", 100*(spread-1)))
	}
	return err
}

// shown picks five frames, most of them early, when the spot changes fastest.
func (a analysis) shown() (frames []int) {
	for _, share := range []float64{0, 0.02, 0.09, 0.3, 1} {
		f := int(math.Round(share * float64(len(a.T)-1)))
		if len(frames) > 0 {
			f = max(f, frames[len(frames)-1]+1)
		}
		if f < len(a.T) {
			frames = append(frames, f)
		}
	}
	return frames
}

func (a analysis) row(title string, frames []int, values []float64, residual bool) figure.Row {
	row := figure.Row{Label: a.unit, Diverging: residual}
	if residual {
		row.Label = "residual, " + a.unit
	}
	for _, f := range frames {
		pixels := a.frame(values, f)
		if residual {
			pixels = floats.SubTo(make([]float64, len(pixels)), a.frame(a.U, f), pixels)
		}
		row.Panels = append(row.Panels, figure.Panel{Title: fmt.Sprintf("%s, t = %.4g s", title, a.T[f]), Values: pixels})
	}
	return row
}

func (a analysis) title(what string) string {
	if a.result.Simulated {
		what += " (simulated data)"
	}
	if a.result.Err() != nil {
		return what + ": no diffusion identified"
	}
	return fmt.Sprintf("%s: D = %.4g µm²/s", what, float64(a.result.D))
}

func (a analysis) saveMaps(name, title string, rows ...figure.Row) error {
	return figure.Maps{Title: a.title(title), XLabel: "x (µm)", YLabel: "y (µm)",
		X: [2]float64{0, a.domain[1].Max}, Y: [2]float64{0, a.domain[0].Max},
		Columns: len(a.Axes[1]), YDown: true, Rows: rows}.Save(filepath.Join(a.out, name))
}

func (a analysis) saveFrames() error {
	frames := a.shown()
	return a.saveMaps("frap.png", "Recovery after photobleaching",
		a.row("Observed", frames, a.U, false),
		a.row("Fitted", frames, a.fitted, false),
		a.row("Residual", frames, a.fitted, true))
}

// saveRecovery writes the mean of the spot against time.
func (a analysis) saveRecovery(spot *frap.Spot) error {
	observed := figure.Curve{Name: "observed", Style: figure.Dots, X: a.T}
	fitted := figure.Curve{Name: "fitted", Colour: 2, X: a.T}
	rows := [][]string{{"time (s)", "observed (" + a.unit + ")", "fitted (" + a.unit + ")"}}
	for f, t := range a.T {
		region := slices.Clone(spot.Inside)
		for i, u := range a.frame(a.U, f) {
			region[i] = region[i] && u == u
		}
		observed.Y = append(observed.Y, frap.Mean(a.frame(a.U, f), region))
		fitted.Y = append(fitted.Y, frap.Mean(a.frame(a.fitted, f), region))
		rows = append(rows,
			[]string{report.Number(t).String(), report.Number(observed.Y[f]).String(), report.Number(fitted.Y[f]).String()})
	}
	return cmp.Or(report.SaveCSV(filepath.Join(a.out, "recovery.csv"), rows),
		figure.SaveCharts(filepath.Join(a.out, "recovery.png"), a.title("Recovery curve"), 1,
			figure.Chart{XLabel: "time (s)", YLabel: "mean of the spot, " + a.unit,
				Curves: []figure.Curve{fitted, observed}}))
}
