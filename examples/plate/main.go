// Plate runs the tutorial on heat in an L-shaped plate, on simulated data.
// It also draws the result. The file lesson.go is a generated copy of that tutorial.
package main

import (
	"fmt"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/tutorial"
	"github.com/pestr/pestr/operators"
)

//go:generate go run ../../internal/app/tutorial/generate ../lesson15_plate_test.go model plate.Region

func main() { tutorial.Main("plate", lesson) }

// draw saves maps of the fitted temperature and of its error at three times, with the outline of the plate's region.
func draw(picture string, model *pestr.Model, region operators.Region) error {
	const (
		side    = 2  // the side of the square that holds the plate, in metres
		columns = 80 // the pixels across a map
	)
	predict := tutorial.Field(model)
	diff := func(x []float64, t float64) float64 { return predict(x, t) - plateHeat(x, t) }
	fit := figure.Row{Label: "K above the edges", Diverging: true}
	errors := figure.Row{Label: "error, K", Diverging: true}
	for _, t := range []float64{0, 150, 600} {
		fit.Panels = append(fit.Panels, tutorial.Picture(fmt.Sprintf("Fitted, %g s", t), predict, t, side, side, columns))
		errors.Panels = append(errors.Panels, tutorial.Picture(fmt.Sprintf("Error, %g s", t), diff, t, side, side, columns))
	}
	return figure.Maps{
		Title:  "Heat in an L-shaped plate, from 120 sensors (simulated data)",
		XLabel: "x (m)", YLabel: "y (m)",
		X: [2]float64{0, side}, Y: [2]float64{0, side},
		Columns:  columns,
		Rows:     []figure.Row{fit, errors},
		Outlines: []figure.Outline{figure.RegionOutline(region)},
	}.Save(picture)
}
