package examples_test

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

// Salt water enters a clean column of sand for two hours, and its effluent is sampled
// 30 cm downstream:
//
//	u′ − Du″ + vu′ = 0,  vu − Du′ = v·(the inflow) at the inlet.
//
// How fast does the water move, and how much does it disperse? The Péclet number is 200.
// The start is known, so there are no modes to fit, and one curve is enough.
func Example_lesson11Breakthrough() {
	column := func(theta []float64) pestr.Operator {
		v, d := theta[0], theta[1]

		// The far wall is well past the sampling point, as if the sand went on.
		sand := operators.AdvectionDiffusion{
			Axes:        []operators.Axis{{Max: 1.5 * columnLength, Lower: operators.NoFlux()}},
			Diffusivity: d,
			Velocity:    []float64{v},
		}
		// The data at a NoFlux wall is the inward flux over D. A time given twice is a jump.
		inlet := pestr.Source{
			On: pestr.Lower(0),
			T:  []float64{0, pulseHours, pulseHours, 10},
			V:  []float64{v / d, v / d, 0, 0},
		}
		return pestr.Equation{
			Operator: operators.FluxConcentration{Operator: sand},
			Sources:  []pestr.Source{inlet},
			Initial:  func([]float64) float64 { return 0 },
		}
	}

	samples := sampleEffluent()
	c, err := pestr.Regressor{}.Calibrate(context.Background(), samples, column,
		pestr.Parameter{Name: "v", Start: 5, Min: 2, Max: 20},
		pestr.Parameter{Name: "D", Start: 5, Min: 0.5, Max: 20})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("v = %.2f ± %.2f cm/h, true %g\n", c.Theta[0], c.StdErr[0], poreVelocity)
	fmt.Printf("D = %.2f ± %.2f cm²/h, true %g\n", c.Theta[1], c.StdErr[1], sandDispersion)
	// Output:
	// v = 10.00 ± 0.01 cm/h, true 10
	// D = 1.43 ± 0.05 cm²/h, true 1.5
}

const (
	columnLength   = 30.0 // cm
	poreVelocity   = 10.0 // cm/h
	sandDispersion = 1.5  // cm²/h
	pulseHours     = 2.0
)

// effluent is the exact flux concentration in an endless column, as a share of the inflow's.
func effluent(hours float64) float64 {
	step := func(t float64) float64 {
		if t <= 0 {
			return 0
		}
		width := 2 * math.Sqrt(sandDispersion*t)
		front := math.Erfc((columnLength - poreVelocity*t) / width)
		mirror := math.Exp(poreVelocity*columnLength/sandDispersion) * math.Erfc((columnLength+poreVelocity*t)/width)
		return (front + mirror) / 2
	}
	return step(hours) - step(hours-pulseHours)
}

// sampleEffluent simulates a sample every six minutes.
func sampleEffluent() pestr.Grid {
	noise := rand.New(rand.NewPCG(1, 1))
	samples := pestr.Grid{Axes: [][]float64{{columnLength}}, T: floats.Span(make([]float64, 61), 1, 7)}
	for _, t := range samples.T {
		samples.U = append(samples.U, effluent(t)+0.015*noise.NormFloat64())
	}
	return samples
}
