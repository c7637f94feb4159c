// Ground finds the thermal diffusivity of soil from simulated temperatures.
//
// The seasons drive a wave of heat into the ground, which arrives later and
// weaker at depth. The top and bottom sensors give the boundary data, gaps and
// all, and the sensors between them give D.
package main

import (
	"context"
	"fmt"
	"io"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/tutorial"
	"github.com/pestr/pestr/operators"
)

func main() { tutorial.Main("ground", lesson) }

const trueD = 0.03 // m²/day

// temperature is the periodic solution for a yearly and a monthly wave, in °C.
func temperature(depth []float64, day float64) float64 {
	u := 8.0
	for _, wave := range [][2]float64{{365, 14}, {30, 3}} {
		omega := 2 * math.Pi / wave[0]
		k := math.Sqrt(omega / (2 * trueD))
		u += wave[1] * math.Exp(-k*depth[0]) * math.Sin(omega*day-k*depth[0])
	}
	return u
}

func lesson(ctx context.Context, out io.Writer, picture string) error {
	depths := []float64{0, 0.3, 0.6, 1, 1.5, 2.2, 3}
	days := tutorial.Span(731, 0, 730)
	all := tutorial.Observe(tutorial.Line(depths), days, temperature, 0.1).U.(*mat.Dense)
	top, bottom := mat.Col(nil, 0, all), mat.Col(nil, 6, all)
	for day := 200; day < 215; day++ {
		bottom[day] = math.NaN() // a flat battery
	}
	data := pestr.Series{Sites: tutorial.Line(depths[1:6]), T: days, U: all.Slice(0, len(days), 1, 6)}

	soil := func(theta []float64) pestr.Operator {
		column := operators.Axis{Max: 3, Lower: operators.Dirichlet(), Upper: operators.Dirichlet()}
		return pestr.Equation{
			Operator: operators.Laplacian{Axes: []operators.Axis{column}, Diffusivity: theta[0]},
			Sources:  []pestr.Source{{On: pestr.Lower(0), T: days, V: top}, {On: pestr.Upper(0), T: days, V: bottom}},
		}
	}
	c, err := pestr.Regressor{}.Calibrate(ctx, data, soil, pestr.Parameter{Name: "D", Start: 1, Min: 1e-4, Max: 10})
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "D = %.4f m²/day, and the readings were simulated with %g.\n", c.Theta[0], trueD)

	history := figure.Chart{Title: "Readings and the fit", XLabel: "day", YLabel: "°C"}
	for i, sensor := range []int{1, 3, 5} {
		fitted, err := c.Model.PredictAll(ctx, pestr.Grid{Axes: [][]float64{depths[sensor : sensor+1]}, T: days})
		if err != nil {
			return err
		}
		history.Curves = append(history.Curves,
			figure.Curve{Style: figure.Dots, Colour: i + 1, X: days, Y: mat.Col(nil, sensor, all)},
			figure.Curve{Name: fmt.Sprint(depths[sensor], " m"), Colour: i + 1, X: days, Y: fitted})
	}
	profiles := figure.Chart{Title: "Profiles: the fit, and dashed, the truth", XLabel: "depth (m)", YLabel: "°C"}
	x := tutorial.Span(100, 0, 3)
	for i, day := range []float64{0, 91, 182, 273} {
		band, err := tutorial.Band(fmt.Sprint("day ", day), i+1, c.Model, x, day)
		if err != nil {
			return err
		}
		profiles.Curves = append(profiles.Curves, band, tutorial.Truth("", temperature, x, day))
	}
	return figure.SaveCharts(picture, "Heat in the ground under the seasons (simulated data)", 2, history, profiles)
}
