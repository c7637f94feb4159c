// Uncertainty asks how far to trust a fit, on the paper's simulated rod.
//
// It compares the bands of a cutoff and of shrinkage around the initial state,
// estimates the diffusivity with its profile, and checks a wrong one.
package main

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/app/tutorial"
	"github.com/pestr/pestr/operators"
)

func main() { tutorial.Main("uncertainty", lesson) }

func rod(diffusivity float64) pestr.Operator {
	return operators.Laplacian{Axes: []operators.Axis{{Max: 1}}, Diffusivity: diffusivity}
}

func lesson(ctx context.Context, out io.Writer, picture string) error {
	data := paper.Rod{}.Sample(rand.New(rand.NewPCG(1, 1)), 3200, 0.2)
	x := tutorial.Span(200, 0, 1)
	truth := tutorial.Truth("truth", func(x []float64, t float64) float64 { return paper.Rod{}.At(x[0], t) }, x, 0)
	var charts []figure.Chart

	// A cutoff's band ignores the modes that it dropped. Shrink's does not.
	for i, selector := range []pestr.Selector{pestr.BIC{}, pestr.Shrink{}} {
		model, err := pestr.Regressor{Operator: rod(1), Select: selector}.Fit(ctx, data)
		if err != nil {
			return err
		}
		band, err := tutorial.Band("fit and 95% band", i+1, model, x, 0)
		if err != nil {
			return err
		}
		name, inside := []string{"BIC", "Shrink"}[i], 0
		for j, u := range truth.Y {
			if band.Lo[j] <= u && u <= band.Hi[j] {
				inside++
			}
		}
		fmt.Fprintf(out, "The 95%% band of %s holds %d%% of the simulated initial state.\n", name, 100*inside/len(x))
		charts = append(charts, figure.Chart{Title: "The initial state by " + name, XLabel: "x",
			YLabel: "u", Curves: []figure.Curve{band, truth}})
	}

	// The diffusivity, from a start that is 30 times too high.
	c, err := pestr.Regressor{}.Calibrate(ctx, data, func(theta []float64) pestr.Operator { return rod(theta[0]) },
		pestr.Parameter{Name: "D", Start: 30, Min: 1e-3, Max: 1e3})
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "D = %.2f ± %.2f, and the truth is 1.\n", c.Theta[0], c.StdErr[0])
	profile := c.Profiles[0]
	charts = append(charts,
		figure.Chart{Title: "The profile of D", XLabel: "D", YLabel: "deviance", Curves: []figure.Curve{
			{Colour: 3, X: profile.Theta, Y: profile.Deviance}, {Style: figure.Dots,
				Colour: 3, X: profile.Theta, Y: profile.Deviance},
			{Name: "95% limit", Style: figure.Dashed, X: []float64{profile.Theta[0], profile.Theta[len(profile.Theta)-1]},
				Y: []float64{3.84, 3.84}}}})

	// A wrong operator shows in the residuals.
	residuals := figure.Chart{Title: "Residuals by time", XLabel: "t", YLabel: "root mean square"}
	for i, d := range []float64{1, 4} {
		model, err := pestr.Regressor{Operator: rod(d)}.Fit(ctx, data)
		if err != nil {
			return err
		}
		diagnosis, err := model.Diagnose(ctx, data)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "With D = %g, Diagnose warns: %t.\n", d, diagnosis.Warnings != nil)
		residuals.Curves = append(residuals.Curves,
			figure.Curve{Name: fmt.Sprint("D = ", d), Colour: i + 3, X: diagnosis.Times, Y: diagnosis.ByTime})
	}
	return figure.SaveCharts(picture,
		"How far to trust a fit to 3,200 readings (simulated data)", 2, append(charts, residuals)...)
}
