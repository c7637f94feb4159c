// Breakthrough runs the tutorial on a tracer in a column of sand, on simulated data.
// It also draws the result. The file lesson.go is a generated copy of that tutorial.
package main

import (
	"context"
	"fmt"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/tutorial"
)

//go:generate go run ../../internal/app/tutorial/generate ../lesson11_breakthrough_test.go c.Model samples

func main() { tutorial.Main("breakthrough", lesson) }

// draw saves two charts: the samples of the effluent with their fit, and the fitted profiles inside the column.
func draw(picture string, model *pestr.Model, samples pestr.Grid) error {
	const label = "share of the inflow's concentration"
	hours := tutorial.Span(200, 0, samples.T[len(samples.T)-1])
	fit, err := model.PredictAll(context.Background(), pestr.Grid{Axes: samples.Axes, T: hours})
	if err != nil {
		return err
	}
	curve := figure.Chart{Title: "The effluent", XLabel: "hour", YLabel: label, Curves: []figure.Curve{
		{Name: "samples", Style: figure.Dots, X: samples.T, Y: samples.U},
		{Name: "fit", Colour: 1, X: hours, Y: fit},
	}}

	profiles := figure.Chart{Title: "Inside the column, as fitted", XLabel: "cm from the inlet", YLabel: label}
	x := tutorial.Span(200, 0, columnLength)
	for i, hour := range []float64{0.5, 1.5, 2.5} {
		band, err := tutorial.Band(fmt.Sprint(hour, " h"), i+1, model, x, hour)
		if err != nil {
			return err
		}
		profiles.Curves = append(profiles.Curves, band)
	}
	return figure.SaveCharts(picture, "A breakthrough curve at Péclet 200 (simulated data)", 2, curve, profiles)
}
