// Plume runs the tutorial that traces a pollutant back to its source, on simulated data.
// It also draws the result. The file lesson.go is a generated copy of that tutorial.
package main

import (
	"fmt"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/tutorial"
)

//go:generate go run ../../internal/app/tutorial/generate ../lesson07_plume_test.go model

func main() { tutorial.Main("plume", lesson) }

// draw saves maps of the true and the fitted concentration on three days.
func draw(picture string, model *pestr.Model) error {
	const columns = 120 // the pixels across a map
	truth, fit := figure.Row{Label: "mg/L"}, figure.Row{Label: "mg/L"}
	panel := func(title string, field func([]float64, float64) float64, day float64) figure.Panel {
		return tutorial.Picture(fmt.Sprintf("%s, day %g", title, day), field, day, siteWidth, siteHeight, columns)
	}
	for _, day := range []float64{0, 10, 60} {
		truth.Panels = append(truth.Panels, panel("True", plume, day))
		fit.Panels = append(fit.Panels, panel("Fitted", tutorial.Field(model), day))
	}
	return figure.Maps{
		Title:  "A plume traced back from 200 wells (simulated data)",
		XLabel: "x (m)", YLabel: "y (m)",
		X: [2]float64{0, siteWidth}, Y: [2]float64{0, siteHeight},
		Columns: columns,
		Rows:    []figure.Row{truth, fit},
	}.Save(picture)
}
