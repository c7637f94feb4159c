// Surface runs the tutorial on a lipid in the membrane of a vesicle, on simulated data.
// It also draws the result. The file lesson.go is a generated copy of that tutorial.
package main

import (
	"fmt"
	"math"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/tutorial"
)

//go:generate go run ../../internal/app/tutorial/generate ../lesson16_surface_test.go c.Model

func main() { tutorial.Main("surface", lesson) }

// facing returns the orthographic view of a field on the vesicle, from a little to the side of the patch of lipid. The
// view is a field on the plane of the picture, whose origin is its lower left corner. It is NaN outside the vesicle.
func facing(field func(x []float64, t float64) float64) func(x []float64, t float64) float64 {
	const turn = 0.5 // the longitude at the middle of the view, in radians
	return func(x []float64, t float64) float64 {
		across, up := x[0]/vesicleRadius-1, x[1]/vesicleRadius-1
		if math.Hypot(across, up) >= 1 {
			return math.NaN()
		}
		latitude := math.Asin(up)
		return field(onVesicle(math.Asin(across/math.Cos(latitude))+turn, latitude), t)
	}
}

// draw saves views of the true and the fitted brightness at three times.
func draw(picture string, model *pestr.Model) error {
	const (
		side    = 2 * vesicleRadius // the side of a view, in µm
		columns = 100               // the pixels across a view
	)
	truth, fit := figure.Row{Label: "brightness"}, figure.Row{Label: "brightness"}
	for _, t := range []float64{0, 1, 4} {
		truth.Panels = append(truth.Panels,
			tutorial.Picture(fmt.Sprintf("True, %g s", t), facing(lipid), t, side, side, columns))
		fit.Panels = append(fit.Panels,
			tutorial.Picture(fmt.Sprintf("Fitted, %g s", t), facing(tutorial.Field(model)), t, side, side, columns))
	}
	return figure.Maps{
		Title:  "A lipid spreads over a vesicle (simulated data)",
		XLabel: "µm", YLabel: "µm",
		X: [2]float64{0, side}, Y: [2]float64{0, side},
		Columns: columns,
		Rows:    []figure.Row{truth, fit},
	}.Save(picture)
}
