// Invasion traces a spreading population back to its start, from simulated surveys.
//
// The population diffuses and grows toward its carrying capacity:
//
//	u′ − Du″ = ru(1 − u),
//
// the Fisher–KPP equation. A linear fit cannot explain the growth; with the
// reaction, the fit finds where the front stood before the first survey.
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

func main() { tutorial.Main("invasion", lesson) }

const (
	length      = 100.0 // km
	diffusivity = 2.0   // km²/year
	growth      = 1.0   // per year
)

// front is the travelling wave of Ablowitz and Zeppetella, an exact solution.
func front(x []float64, t float64) float64 {
	return math.Pow(1+math.Exp((x[0]-30)*math.Sqrt(growth/(6*diffusivity))-5*growth*t/6), -2)
}

func lesson(ctx context.Context, out io.Writer, picture string) error {
	sites := tutorial.Span(101, 0, length)
	data := tutorial.Observe(tutorial.Line(sites), tutorial.Span(7, 2, 8), front, 0.02)

	diffusion := operators.Laplacian{Axes: []operators.Axis{{Max: length}}, Diffusivity: diffusivity}
	fisher := pestr.Equation{Operator: diffusion,
		Reaction: func(u float64, _ []float64, _ float64) float64 { return growth * u * (1 - u) }}

	x := tutorial.Span(200, 0, length)
	start := figure.Chart{Title: "Year 0, before any survey", XLabel: "km", YLabel: "density"}
	surveys := figure.Chart{Title: "Surveys, and the fit with the reaction", XLabel: "km", YLabel: "density"}
	var model *pestr.Model
	for i, op := range []pestr.Operator{diffusion, fisher} {
		var err error
		if model, err = (pestr.Regressor{Operator: op}).Fit(ctx, data); err != nil {
			return err
		}
		name := []string{"diffusion alone", "the reaction"}[i]
		fmt.Fprintf(out, "With %s, the residuals are %.2f; the simulated noise is 0.02.\n", name, model.Noise())
		band, err := tutorial.Band("with "+name, 2-i, model, x, 0)
		if err != nil {
			return err
		}
		start.Curves = append(start.Curves, band)
	}
	start.Curves = append(start.Curves, tutorial.Truth("truth", front, x, 0))

	for i, row := range []int{0, 3, 6} {
		band, err := tutorial.Band(fmt.Sprint("year ", data.T[row]), i+3, model, x, data.T[row])
		if err != nil {
			return err
		}
		surveys.Curves = append(surveys.Curves,
			figure.Curve{Style: figure.Dots, Colour: i + 3, X: sites, Y: mat.Row(nil, row, data.U)}, band)
	}
	return figure.SaveCharts(picture, "An invasion front traced back to its start (simulated data)", 2, surveys, start)
}
