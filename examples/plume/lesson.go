// Code generated from lesson07_plume_test.go by go generate. DO NOT EDIT.

package main

import (
	"context"
	"fmt"
	"log"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// A spill drifts with the groundwater, spreads and decays:
//
//	u′ − DΔu + v·∇u + cu = 0.
//
// Two hundred wells are sampled, but only from day 10 on. Where was the spill?
func lesson(picture string) error {
	ctx := context.Background()

	// The water is clean at the edges of the site.
	clean := func(length float64) operators.Axis {
		return operators.Axis{Max: length, Lower: operators.Dirichlet(), Upper: operators.Dirichlet()}
	}
	aquifer := operators.AdvectionDiffusion{
		Axes:        []operators.Axis{clean(siteWidth), clean(siteHeight)},
		Diffusivity: dispersion,
		Velocity:    []float64{seepage, 0},
		Decay:       breakdown,
	}

	// To look back in time is to undo decay, noise and all. Shrink keeps that in check.
	model, err := pestr.Regressor{Operator: aquifer, Select: pestr.Shrink{}}.Fit(ctx, sampleWells())
	if err != nil {
		log.Fatal(err)
	}

	// A Grid with no readings asks for a map: here of day 0, metre by metre.
	x := floats.Span(make([]float64, 301), 0, siteWidth)
	y := floats.Span(make([]float64, 201), 0, siteHeight)
	initial, err := model.PredictAll(ctx, pestr.Grid{Axes: [][]float64{x, y}, T: []float64{0}})
	if err != nil {
		log.Fatal(err)
	}
	peak := floats.MaxIdx(initial)
	fmt.Printf("The simulated spill was at (%.0f, %.0f) m, and the fit puts it at (%.0f, %.0f) m.\n",
		spillX, spillY, x[peak/len(y)], y[peak%len(y)])
	return draw(picture, model)
}

const (
	siteWidth, siteHeight = 300.0, 200.0 // m
	spillX, spillY        = 110.0, 90.0

	dispersion = 8.0   // m²/day
	seepage    = 0.5   // m/day, along x
	breakdown  = 0.005 // per day
)

// plume is the solution in an unbounded aquifer, in mg/L.
func plume(x []float64, day float64) float64 {
	const peak, radius = 10, 15 // mg/L and m, on day 0
	variance := radius*radius + 2*dispersion*day
	dx, dy := x[0]-spillX-seepage*day, x[1]-spillY
	return peak * radius * radius / variance * math.Exp(-(dx*dx+dy*dy)/(2*variance)-breakdown*day)
}

// sampleWells simulates six rounds of sampling, with noise of 0.03 mg/L.
func sampleWells() pestr.Series {
	const wells = 200
	places, noise := rand.New(rand.NewPCG(1, 1)), rand.New(rand.NewPCG(1, 2))
	sites := mat.NewDense(wells, 2, nil)
	for i := range wells {
		sites.SetRow(i, []float64{siteWidth * places.Float64(), siteHeight * places.Float64()})
	}
	days := []float64{10, 20, 30, 40, 50, 60}
	u := mat.NewDense(len(days), wells, nil)
	for i, day := range days {
		for j := range wells {
			u.Set(i, j, plume(sites.RawRowView(j), day)+0.03*noise.NormFloat64())
		}
	}
	return pestr.Series{Sites: sites, T: days, U: u}
}
