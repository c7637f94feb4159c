// Invasion runs the tutorial that traces a spreading population back to its start, on simulated data.
// It also draws the result. The file lesson.go is a generated copy of that tutorial.
package main

import (
	"fmt"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/tutorial"
)

//go:generate go run ../../internal/app/tutorial/generate ../lesson14_invasion_front_test.go surveys linear model

func main() { tutorial.Main("invasion", lesson) }

// draw saves two charts: three surveys with their fit, and the state in year 0. For year 0 it compares linear, the fit
// of diffusion alone, with model, which includes the reaction.
func draw(picture string, surveys pestr.Grid, linear, model *pestr.Model) error {
	x, sites := tutorial.Span(200, 0, coastLength), surveys.Axes[0]
	start := figure.Chart{Title: "Year 0, before any survey", XLabel: "km", YLabel: "density"}
	for i, m := range []*pestr.Model{linear, model} {
		band, err := tutorial.Band([]string{"with diffusion alone", "with the reaction"}[i], 2-i, m, x, 0)
		if err != nil {
			return err
		}
		start.Curves = append(start.Curves, band)
	}
	start.Curves = append(start.Curves, tutorial.Truth("truth", front, x, 0))

	later := figure.Chart{Title: "Surveys, and the fit with the reaction", XLabel: "km", YLabel: "density"}
	for i, survey := range []int{0, 3, 6} {
		band, err := tutorial.Band(fmt.Sprint("year ", surveys.T[survey]), i+3, model, x, surveys.T[survey])
		if err != nil {
			return err
		}
		readings := surveys.U[survey*len(sites):][:len(sites)]
		later.Curves = append(later.Curves, figure.Curve{Style: figure.Dots, Colour: i + 3, X: sites, Y: readings}, band)
	}
	return figure.SaveCharts(picture, "An invasion front traced back to its start (simulated data)", 2, later, start)
}
