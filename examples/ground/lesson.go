// Code generated from lesson10_driven_ground_test.go by go generate. DO NOT EDIT.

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

// The seasons drive a wave of heat into the ground, which arrives later and weaker at
// depth. What is the soil's thermal diffusivity?
//
//	u′ − Du″ = 0,  with u given at the top and at the bottom.
//
// An Equation adds such boundary data to an operator. The outer two sensors supply it,
// gaps and all, and the five between them give D.
func lesson(picture string) error {
	depths, days, readings := logSoil()
	last := len(depths) - 1
	top, bottom := mat.Col(nil, 0, readings), mat.Col(nil, last, readings)
	for day := 200; day < 215; day++ {
		bottom[day] = math.NaN() // a flat battery
	}
	inner := pestr.Series{
		Sites: mat.NewDense(last-1, 1, depths[1:last]),
		T:     days,
		U:     readings.Slice(0, len(days), 1, last),
	}

	soil := func(theta []float64) pestr.Operator {
		column := operators.Axis{Max: depths[last], Lower: operators.Dirichlet(), Upper: operators.Dirichlet()}
		return pestr.Equation{
			Operator: operators.Laplacian{Axes: []operators.Axis{column}, Diffusivity: theta[0]},
			Sources: []pestr.Source{
				{On: pestr.Lower(0), T: days, V: top},
				{On: pestr.Upper(0), T: days, V: bottom},
			},
		}
	}
	unknown := pestr.Parameter{Name: "D", Start: 1, Min: 1e-4, Max: 10}
	c, err := pestr.Regressor{}.Calibrate(context.Background(), inner, soil, unknown)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("D = %.4f m²/day, and the readings were simulated with %g.\n", c.Theta[0], soilDiffusivity)
	return draw(picture, c.Model, depths, days, readings)
}

const soilDiffusivity = 0.03 // m²/day

// soilTemperature is the periodic solution for a yearly and a monthly wave, in °C.
func soilTemperature(depth []float64, day float64) float64 {
	u := 8.0
	for _, wave := range []struct{ period, amplitude float64 }{{365, 14}, {30, 3}} {
		omega := 2 * math.Pi / wave.period
		k := math.Sqrt(omega / (2 * soilDiffusivity))
		u += wave.amplitude * math.Exp(-k*depth[0]) * math.Sin(omega*day-k*depth[0])
	}
	return u
}

// logSoil simulates two years of daily readings, with noise of 0.1 K.
func logSoil() (depths, days []float64, readings *mat.Dense) {
	rng := rand.New(rand.NewPCG(1, 2))
	depths = []float64{0, 0.3, 0.6, 1, 1.5, 2.2, 3} // m
	days = floats.Span(make([]float64, 731), 0, 730)
	readings = mat.NewDense(len(days), len(depths), nil)
	for i, day := range days {
		for j, depth := range depths {
			readings.Set(i, j, soilTemperature([]float64{depth}, day)+0.1*rng.NormFloat64())
		}
	}
	return depths, days, readings
}
