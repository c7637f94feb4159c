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

// Beads are let go beside an optical trap, and we count them in bins as they settle into it. Their density p obeys the
// Fokker–Planck equation
//
//	p′ = ∂(κxp)/∂x + D·∂²p/∂x².
//
// How stiff is the trap? Write the equation as p′ + 𝓛p = 0, and list what multiplies each derivative in 𝓛:
//
//	𝓛p = −κp − κx·∂p/∂x − D·∂²p/∂x².
//
// The library finds the modes.
func Example_lesson04StatedOperator() {
	const d = 0.5
	trap := func(theta []float64) pestr.Operator {
		kappa := theta[0]
		return operators.Differential{
			Min: -5, Max: 5,
			Terms: []func(x float64) float64{
				func(float64) float64 { return -kappa },
				func(x float64) float64 { return -kappa * x },
				func(float64) float64 { return -d },
			},
			// No bead crosses an end: κx·p + D·∂p/∂x = 0. A row lists the factors of p and of ∂p/∂x.
			Lower: [][]float64{{-5 * kappa, d}},
			Upper: [][]float64{{5 * kappa, d}},
		}
	}
	c, err := pestr.Regressor{Select: pestr.Shrink{}}.Calibrate(context.Background(), binBeads(), trap,
		pestr.Parameter{Name: "κ", Start: 0.5, Min: 0.1, Max: 3})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("κ = %.3f ± %.3f, and the readings were simulated with %g.\n", c.Theta[0], c.StdErr[0], trapStiffness)
	// Output:
	// κ = 0.799 ± 0.004, and the readings were simulated with 0.8.
}

const trapStiffness = 0.8

// binBeads simulates 16 histograms, with noise of 0.01. A normal density stays normal in such a trap.
func binBeads() pestr.Grid {
	rng := rand.New(rand.NewPCG(1, 2))
	g := pestr.Grid{Axes: [][]float64{floats.Span(make([]float64, 25), -3, 3)}, T: floats.Span(make([]float64, 16), 0, 2)}
	for _, t := range g.T {
		fade, settled := math.Exp(-trapStiffness*t), 0.5/trapStiffness
		mean, variance := 1.5*fade, settled+(0.16-settled)*fade*fade
		for _, x := range g.Axes[0] {
			density := math.Exp(-(x-mean)*(x-mean)/(2*variance)) / math.Sqrt(2*math.Pi*variance)
			g.U = append(g.U, density+0.01*rng.NormFloat64())
		}
	}
	return g
}
