// Plume traces a pollutant back to its source, from simulated readings.
//
// A spill drifts with the groundwater, spreads and decays:
//
//	u′ − DΔu + v·∇u + cu = 0.
//
// Wells are sampled only from day 10 on. Where was the spill?
package main

import (
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/tutorial"
	"github.com/pestr/pestr/operators"
)

func main() { tutorial.Main("plume", lesson) }

const (
	width, height = 300.0, 200.0 // m
	dispersion    = 8.0          // m²/day
	drift         = 0.5          // m/day, along x
	decay         = 0.005        // per day
	spillX        = 110.0
	spillY        = 90.0
)

// plume is the solution in an unbounded aquifer, in mg/L.
func plume(x []float64, t float64) float64 {
	variance := 15*15 + 2*dispersion*t
	return 10 * 15 * 15 / variance * math.Exp(-(math.Pow(x[0]-spillX-drift*t,
		2)+math.Pow(x[1]-spillY, 2))/(2*variance)-decay*t)
}

func lesson(ctx context.Context, out io.Writer, picture string) error {
	rng, wells := rand.New(rand.NewPCG(1, 1)), mat.NewDense(200, 2, nil)
	wells.Apply(func(_, j int, _ float64) float64 { return []float64{width, height}[j] * rng.Float64() }, wells)
	data := tutorial.Observe(wells, tutorial.Span(6, 10, 60), plume, 0.03)

	// The water is clean at the edges of the site. Shrink suits a look back in time.
	clean := func(length float64) operators.Axis {
		return operators.Axis{Max: length, Lower: operators.Dirichlet(), Upper: operators.Dirichlet()}
	}
	model, err := pestr.Regressor{
		Operator: operators.AdvectionDiffusion{Axes: []operators.Axis{clean(width), clean(height)},
			Diffusivity: dispersion, Velocity: []float64{drift, 0}, Decay: decay},
		Select: pestr.Shrink{},
	}.Fit(ctx, data)
	if err != nil {
		return err
	}

	x, y := tutorial.Span(301, 0, width), tutorial.Span(201, 0, height)
	initial, err := model.PredictAll(ctx, pestr.Grid{Axes: [][]float64{x, y}, T: []float64{0}})
	if err != nil {
		return err
	}
	peak := floats.MaxIdx(initial)
	fmt.Fprintf(out, "The simulated spill was at (%.0f, %.0f) m, and the fit puts it at (%.0f, %.0f) m.\n",
		spillX, spillY, x[peak/len(y)], y[peak%len(y)])

	rows := []figure.Row{{Label: "mg/L"}, {Label: "mg/L"}}
	for _, day := range []float64{0, 10, 60} {
		rows[0].Panels = append(rows[0].Panels,
			tutorial.Picture(fmt.Sprintf("True, day %g", day), plume, day, width, height, 120))
		rows[1].Panels = append(rows[1].Panels,
			tutorial.Picture(fmt.Sprintf("Fitted, day %g", day), tutorial.Field(model), day, width, height, 120))
	}
	return figure.Maps{Title: "A plume traced back from 200 wells (simulated data)", XLabel: "x (m)", YLabel: "y (m)",
		X: [2]float64{0, width}, Y: [2]float64{0, height}, Columns: 120, Rows: rows}.Save(picture)
}
