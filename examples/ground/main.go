// Ground runs the tutorial on heat in the ground under the seasons, on simulated data.
// It also draws the result. The file lesson.go is a generated copy of that tutorial.
package main

import (
	"context"
	"fmt"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/tutorial"
)

//go:generate go run ../../internal/app/tutorial/generate ../lesson10_driven_ground_test.go c.Model depths days readings

func main() { tutorial.Main("ground", lesson) }

// draw saves two charts: three sensors' readings with their fit, and the fitted and true profiles in four seasons. The
// readings are days×depths.
func draw(picture string, model *pestr.Model, depths, days []float64, readings *mat.Dense) error {
	history := figure.Chart{Title: "Readings and the fit", XLabel: "day", YLabel: "°C"}
	for i, sensor := range []int{1, 3, 5} {
		fit, err := model.PredictAll(context.Background(), pestr.Grid{Axes: [][]float64{{depths[sensor]}}, T: days})
		if err != nil {
			return err
		}
		history.Curves = append(history.Curves,
			figure.Curve{Style: figure.Dots, Colour: i + 1, X: days, Y: mat.Col(nil, sensor, readings)},
			figure.Curve{Name: fmt.Sprint(depths[sensor], " m"), Colour: i + 1, X: days, Y: fit})
	}
	profiles := figure.Chart{Title: "Profiles: the fit, and dashed, the truth", XLabel: "depth (m)", YLabel: "°C"}
	x := tutorial.Span(100, 0, depths[len(depths)-1])
	for i, day := range []float64{0, 91, 182, 273} {
		band, err := tutorial.Band(fmt.Sprint("day ", day), i+1, model, x, day)
		if err != nil {
			return err
		}
		profiles.Curves = append(profiles.Curves, band, tutorial.Truth("", soilTemperature, x, day))
	}
	return figure.SaveCharts(picture, "Heat in the ground under the seasons (simulated data)", 2, history, profiles)
}
