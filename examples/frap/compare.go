package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"text/tabwriter"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/frap"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/app/spline"
	"github.com/pestr/pestr/operators"
)

// compareWithSplines is the paper's Figure 3, with its settings: BIC over up to
// 20 modes on each axis, against 9×9×9 splines tuned by GCV.
func (a analysis) compareWithSplines(ctx context.Context, out io.Writer) error {
	d, last := float64(a.result.D), a.T[len(a.T)-1]
	domain := a.domain(a.wall)
	if len(a.T) < 2 {
		return errors.New("-compare needs at least two frames")
	}

	// Fit the modes.
	model, err := pestr.Regressor{Operator: operators.Laplacian{Axes: domain, Diffusivity: d},
		Select: pestr.AxisBIC{MaxK: []int{20, 20}}, Origin: a.origin}.Fit(ctx, a.Grid)
	if err != nil {
		return err
	}

	// Fit the splines, in time and in both axes.
	wall := map[operators.Boundary]spline.Wall{operators.Dirichlet(): spline.Dirichlet,
		operators.Periodic(): spline.Periodic}[domain[0].Lower]
	space := spline.NewSpace(d, spline.Axis{Min: a.origin, Max: last, Size: 9},
		spline.Axis{Max: domain[0].Max, Size: 9, Wall: wall}, spline.Axis{Max: domain[1].Max, Size: 9, Wall: wall})
	tuned, err := space.Grid(a.Grid).Tune(ctx, nil)
	if err != nil {
		return err
	}

	// The slices modes and splines hold the fit to every frame, and then the initial state.
	times := append(slices.Clone(a.T), a.origin)
	modes, err := model.PredictAll(ctx, pestr.Grid{Axes: a.Axes, T: times})
	if err != nil {
		return err
	}
	splines, frames := space.OnGrid(tuned.Coef, a.Axes, times), a.shownFrames()
	if len(a.T) == paper.Experiment.Frames {
		frames = []int{0, 1, 2, 9, 49} // the paper's
	}

	// Tabulate the residuals, and for the simulation the integrated squared error (ISE) of the initial state.
	w := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	fmt.Fprintf(w, "\n\tmodes\tsplines\nparameters\t%d×%d = %d\t9³ = %d (%.0f effective)\n",
		model.Cutoffs()[0], model.Cutoffs()[1], model.K(), space.Size(), tuned.DOF)
	for _, f := range frames {
		observed := a.frame(a.U, f)
		fmt.Fprintf(w, "RMS residual at %.4g s\t%.4g\t%.4g\n", a.T[f], math.Sqrt(meanSquare(observed, a.frame(modes, f))),
			math.Sqrt(meanSquare(observed, a.frame(splines, f))))
	}
	fmt.Fprintf(w, "RMS residual of all frames\t%.4g\t%.4g\n", math.Sqrt(meanSquare(a.U, modes)),
		math.Sqrt(meanSquare(a.U, splines)))
	if a.result.Simulated {
		var truth []float64
		for _, y := range a.Axes[0] {
			for _, x := range a.Axes[1] {
				truth = append(truth, paper.Experiment.At([]float64{y, x}, 0))
			}
		}
		area := domain[0].Max * domain[1].Max
		fmt.Fprintf(w, "ISE of the initial state (µm²)\t%.4g\t%.4g\n", area*meanSquare(truth, a.frame(modes, len(a.T))),
			area*meanSquare(truth, a.frame(splines, len(a.T))))
	}
	w.Flush()
	if !tuned.Interior {
		fmt.Fprintln(out, "Warning: the best weights for the splines lie beyond the range that was searched.")
	}
	return a.saveMaps("compare.png", "Eigenmodes against penalised splines",
		a.row("Modes", frames, modes), a.residualRow(frames, modes),
		a.row("Splines", frames, splines), a.residualRow(frames, splines))
}

// meanSquare returns the mean of (a[i] − b[i])², over the indices of a at which neither value is NaN.
func meanSquare(a, b []float64) float64 {
	squares := make([]float64, len(a))
	for i, v := range a {
		squares[i] = (v - b[i]) * (v - b[i])
	}
	return frap.Mean(squares, nil)
}
