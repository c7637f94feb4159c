// Gaps runs the tutorial on the temperature of a bay under clouds, on simulated data.
// It also draws the result. The file lesson.go is a generated copy of that tutorial.
package main

import (
	"context"
	"fmt"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/tutorial"
)

//go:generate go run ../../internal/app/tutorial/generate ../lesson08_gaps_test.go model truth images

func main() { tutorial.Main("gaps", lesson) }

// draw saves maps of three days: as seen through the clouds, as filled in by the model, and as they truly are. The
// truth is laid out like images.U.
func draw(picture string, model *pestr.Model, truth []float64, images pestr.Grid) error {
	filled, err := model.PredictAll(context.Background(), pestr.Grid{Axes: images.Axes, T: images.T})
	if err != nil {
		return err
	}
	row := func(name string, values []float64) figure.Row {
		const pixels = bayPixels * bayPixels
		r := figure.Row{Label: "K above the mean", Diverging: true}
		for _, day := range []int{5, 10, 15} {
			r.Panels = append(r.Panels, figure.Panel{Title: fmt.Sprint(name, ", day ", day),
				Values: values[day*pixels:][:pixels]})
		}
		return r
	}
	return figure.Maps{
		Title:  "A bay under clouds (simulated data)",
		XLabel: "km", YLabel: "km",
		X: [2]float64{0, baySide}, Y: [2]float64{0, baySide},
		Columns: bayPixels,
		Rows:    []figure.Row{row("Seen", images.U), row("Filled", filled), row("True", truth)},
	}.Save(picture)
}
