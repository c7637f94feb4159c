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

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/frap"
	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/app/report"
)

// unit is the unit of D.
const unit = "µm²/s"

// An analysis is a fit, and all that led to it.
type analysis struct {
	options
	*recording
	fitted    []float64     // the fitted frames, laid out like the readings U
	spotCurve []float64     // the fitted mean of the spot in each frame, without the background; may be nil
	spot      raster.Region // the bleached region
	outline   raster.Region // the cell; the zero Region in a fit of whole frames
	result    *report.Result
	noD       string // why there is no D, if more is known than that it is not identified
}

// missingD returns an error that says why there is no D, or nil if there is one.
func (a analysis) missingD() error {
	if a.noD != "" {
		return errors.New(a.noD)
	}
	return a.result.Err()
}

// save completes the result, and writes the files.
func (a analysis) save() error {
	r := a.result
	r.Simulated = a.files == nil
	r.Files = append(r.Files, a.files...)
	if a.noD != "" {
		r.Warnings = append(r.Warnings, "No D is given, since "+a.noD+".")
	}
	r.Warnings = append(r.Warnings, a.warnings...)
	if a.bleachFrame > 0 {
		r.BleachFrame = report.Number(a.bleachFrame)
	}
	return cmp.Or(a.saveFrames(), a.saveRecovery(), r.Save(a.out))
}

// publish saves the result and prints it, with the comparison of -compare. It returns an error if there is no D.
func (a analysis) publish(ctx context.Context, stdout, stderr io.Writer) error {
	r := a.result
	if err := cmp.Or(a.save(), r.Print(stdout, a.json)); err != nil {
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
	return a.missingD()
}

// shownFrames picks up to five frames to draw, most of them early, when the spot changes fastest.
func (a analysis) shownFrames() (frames []int) {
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

// row returns a row of maps of the listed frames of values.
func (a analysis) row(title string, frames []int, values []float64) figure.Row {
	row := figure.Row{Label: a.unit}
	for _, f := range frames {
		row.Panels = append(row.Panels,
			figure.Panel{Title: fmt.Sprintf("%s, t = %.4g s", title, a.T[f]), Values: a.frame(values, f)})
	}
	return row
}

// residualRow returns a row of maps of the readings less the fitted values, in the listed frames.
func (a analysis) residualRow(frames []int, fitted []float64) figure.Row {
	row := a.row("Residual", frames, fitted)
	row.Label, row.Diverging = "residual, "+a.unit, true
	for n, f := range frames {
		observed := a.frame(a.U, f)
		row.Panels[n].Values = floats.SubTo(make([]float64, len(observed)), observed, a.frame(fitted, f))
	}
	return row
}

// title returns the title of a picture: what it shows, and the D that was found.
func (a analysis) title(what string) string {
	if a.result.Simulated {
		what += " (simulated data)"
	}
	if a.result.Err() != nil {
		return what + ": no diffusion identified"
	}
	return fmt.Sprintf("%s: D = %.4g µm²/s", what, float64(a.result.D))
}

// saveMaps writes rows of maps to the named file, with the outlines of the cell and the spot drawn over them.
func (a analysis) saveMaps(name, title string, rows ...figure.Row) error {
	const (
		blue  = 6 // the spot's colour, as an index into the palette of package figure
		green = 3 // the cell's colour
	)
	corner := r2.Sub(r2.Vec{X: a.Axes[1][0], Y: a.Axes[0][0]}, r2.Scale(0.5, a.spacing))
	return figure.Maps{
		Title: a.title(title), XLabel: "x (µm)", YLabel: "y (µm)",
		X:       [2]float64{corner.X, corner.X + a.spacing.X*float64(len(a.Axes[1]))},
		Y:       [2]float64{corner.Y, corner.Y + a.spacing.Y*float64(len(a.Axes[0]))},
		Columns: len(a.Axes[1]), YDown: true, Rows: rows,
		Outlines: []figure.Outline{
			figure.PixelOutline(a.outline, corner, a.spacing, green),
			figure.PixelOutline(a.spot, corner, a.spacing, blue),
		},
	}.Save(filepath.Join(a.out, name))
}

// saveFrames writes frap.png: a few frames as observed and as fitted, and their residuals.
func (a analysis) saveFrames() error {
	frames := a.shownFrames()
	return a.saveMaps("frap.png", "Recovery after photobleaching",
		a.row("Observed", frames, a.U),
		a.row("Fitted", frames, a.fitted),
		a.residualRow(frames, a.fitted))
}

// saveRecovery writes recovery.csv and recovery.png: the observed and the fitted mean of the spot against time.
func (a analysis) saveRecovery() error {
	observed := figure.Curve{Name: "observed", Style: figure.Dots, X: a.T}
	fitted := figure.Curve{Name: "fitted", Colour: 2, X: a.T}
	rows := [][]string{{"time (s)", "observed (" + a.unit + ")", "fitted (" + a.unit + ")"}}
	for f, t := range a.T {
		region := slices.Clone(a.spot.Has)
		for i, u := range a.frame(a.U, f) {
			region[i] = region[i] && !math.IsNaN(u)
		}
		observed.Y = append(observed.Y, frap.Mean(a.frame(a.U, f), region))
		fitted.Y = append(fitted.Y, frap.Mean(a.frame(a.fitted, f), region))
		rows = append(rows,
			[]string{report.Number(t).String(), report.Number(observed.Y[f]).String(), report.Number(fitted.Y[f]).String()})
	}
	curves := []figure.Curve{fitted, observed}
	if a.spotCurve != nil {
		curves = slices.Insert(curves, 0, figure.Curve{
			Name: "fitted, without broad changes of the background", Style: figure.Dashed, X: a.T, Y: a.spotCurve,
		})
	}
	return cmp.Or(report.SaveCSV(filepath.Join(a.out, "recovery.csv"), rows),
		figure.SaveCharts(filepath.Join(a.out, "recovery.png"), a.title("Recovery curve"), 1,
			figure.Chart{XLabel: "time (s)", YLabel: "mean of the spot, " + a.unit,
				Curves: curves}))
}
