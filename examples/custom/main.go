// Custom runs the tutorial on writing an operator, on simulated data.
// It also draws the result. The file lesson.go is a generated copy of that tutorial.
package main

import (
	"fmt"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/tutorial"
)

//go:generate go run ../../internal/app/tutorial/generate ../lesson19_own_operator_test.go c.Model

func main() { tutorial.Main("custom", lesson) }

// draw saves a chart of the fitted and the true height of the scratch, at three times.
func draw(picture string, model *pestr.Model) error {
	chart, x := figure.Chart{XLabel: "x", YLabel: "height"}, tutorial.Span(300, 0, 1)
	for i, t := range []float64{0, 1, 10} {
		band, err := tutorial.Band(fmt.Sprintf("t = %g", t), i+1, model, x, t)
		if err != nil {
			return err
		}
		chart.Curves = append(chart.Curves, band, tutorial.Truth("", scratch, x, t))
	}
	return figure.SaveCharts(picture, "A scratch that heals: the fit, and dashed, the truth (simulated data)", 1, chart)
}
