// Uncertainty runs the tutorial on how far to trust a fit, on simulated data.
// It also draws the result. The file lesson.go is a generated copy of that tutorial.
package main

import (
	"fmt"
	"maps"
	"slices"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/figure"
	"github.com/pestr/pestr/internal/app/tutorial"
)

//go:generate go run ../../internal/app/tutorial/generate ../lesson02_uncertainty_test.go x models calibration.Profiles[0] diagnoses

func main() { tutorial.Main("uncertainty", lesson) }

// draw saves four charts: the initial state at the places x by each of the two models, which BIC and Shrink chose, the
// profile deviance of D, and the residuals by time. The diagnoses are keyed by the D of their fit.
func draw(
	picture string, x []float64, models []*pestr.Model, profile pestr.Profile, diagnoses map[float64]*pestr.Diagnosis,
) error {
	var charts []figure.Chart
	truth := tutorial.Truth("truth", func(x []float64, t float64) float64 { return roughRod(x[0], t) }, x, 0)
	for i, name := range []string{"BIC", "Shrink"} {
		band, err := tutorial.Band("fit and 95% band", i+1, models[i], x, 0)
		if err != nil {
			return err
		}
		curves := []figure.Curve{band, truth}
		charts = append(charts,
			figure.Chart{Title: "The initial state by " + name, XLabel: "x", YLabel: "u", Curves: curves})
	}

	const limit = 3.84 // the deviance at the ends of a 95% interval: that quantile of χ² with one degree of freedom
	ends := []float64{profile.Theta[0], profile.Theta[len(profile.Theta)-1]}
	deviance := figure.Chart{Title: "The profile of D", XLabel: "D", YLabel: "deviance", Curves: []figure.Curve{
		{Colour: 3, X: profile.Theta, Y: profile.Deviance},
		{Style: figure.Dots, Colour: 3, X: profile.Theta, Y: profile.Deviance},
		{Name: "95% limit", Style: figure.Dashed, X: ends, Y: []float64{limit, limit}},
	}}

	residuals := figure.Chart{Title: "Residuals by time", XLabel: "t", YLabel: "root mean square"}
	for i, d := range slices.Sorted(maps.Keys(diagnoses)) {
		curve := figure.Curve{Name: fmt.Sprint("D = ", d), Colour: i + 3, X: diagnoses[d].Times, Y: diagnoses[d].ByTime}
		residuals.Curves = append(residuals.Curves, curve)
	}
	charts = append(charts, deviance, residuals)
	return figure.SaveCharts(picture, "How far to trust a fit to 3,200 readings (simulated data)", 2, charts...)
}
