// Code generated from lesson14_invasion_front_test.go by go generate. DO NOT EDIT.

package main

import (
	"context"
	"fmt"
	"log"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// A population spreads along a coast, and grows toward its carrying capacity:
//
//	u′ − Du″ = ru(1 − u),
//
// the Fisher–KPP equation. Surveys begin in year 2. Where did the front stand in year 0?
// Diffusion alone cannot explain the growth, but an Equation takes a reaction too.
func lesson(picture string) error {
	ctx := context.Background()
	surveys := surveyCoast()

	diffusion := operators.Laplacian{Axes: []operators.Axis{{Max: coastLength}}, Diffusivity: dispersal}
	linear, err := pestr.Regressor{Operator: diffusion}.Fit(ctx, surveys)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("With diffusion alone, the residuals are %.2f; the simulated noise is 0.02.\n", linear.Noise())

	logistic := func(u float64, _ []float64, _ float64) float64 { return growthRate * u * (1 - u) }
	model, err := pestr.Regressor{Operator: pestr.Equation{Operator: diffusion, Reaction: logistic}}.Fit(ctx, surveys)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("With the reaction, the residuals are %.2f; the simulated noise is 0.02.\n", model.Noise())

	// Take the front to be where the density last exceeds a quarter.
	coast := pestr.Grid{Axes: surveys.Axes, T: []float64{0}}
	initial, err := model.PredictAll(ctx, coast)
	if err != nil {
		log.Fatal(err)
	}
	edge := 0.0
	for i, u := range initial {
		if u > 0.25 {
			edge = coast.Axes[0][i] + 0.5
		}
	}
	fmt.Printf("In year 0 the front stood at %.1f ± 0.5 km, and the truth is %g km.\n", edge, firstFront)
	return draw(picture, surveys, linear, model)
}

const (
	coastLength = 100.0 // km
	dispersal   = 2.0   // km²/year
	growthRate  = 1.0   // per year
	firstFront  = 30.0  // km
)

// front is the travelling wave of Ablowitz and Zeppetella, an exact solution.
func front(x []float64, year float64) float64 {
	phase := (x[0]-firstFront)*math.Sqrt(growthRate/(6*dispersal)) - 5*growthRate*year/6
	return math.Pow(1+math.Exp(phase), -2)
}

// surveyCoast simulates a survey of every kilometre in each of the years 2 to 8.
func surveyCoast() pestr.Grid {
	rng := rand.New(rand.NewPCG(1, 2))
	g := pestr.Grid{
		Axes: [][]float64{floats.Span(make([]float64, 101), 0, coastLength)},
		T:    []float64{2, 3, 4, 5, 6, 7, 8},
	}
	for _, year := range g.T {
		for _, x := range g.Axes[0] {
			g.U = append(g.U, front([]float64{x}, year)+0.02*rng.NormFloat64())
		}
	}
	return g
}
