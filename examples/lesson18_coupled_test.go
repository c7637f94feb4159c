package examples_test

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

// A solvent spreads through a bar of clay, and breaks down into a product that spreads too, and lasts longer:
//
//	u₀′ = D·∂²u₀/∂x² − k·u₀,    u₁′ = D·∂²u₁/∂x² + k·u₀ − 0.3·u₁.
//
// We can measure only the product. How fast does the solvent break down, and how much of it was there?
//
// The two are fields of one Coupled operator, and the last coordinate of a point says which.
func Example_lesson18CoupledFields() {
	clay := operators.Laplacian{Axes: []operators.Axis{{Max: 1}}, Diffusivity: 0.02}
	chain := func(theta []float64) pestr.Operator {
		k := theta[0]
		return operators.Coupled{Operator: clay, Rates: mat.NewDense(2, 2, []float64{
			-k, 0,
			k, -0.3,
		})}
	}
	c, err := pestr.Regressor{Select: pestr.Shrink{}}.Calibrate(context.Background(), assayProduct(), chain,
		pestr.Parameter{Name: "k", Start: 3, Min: 0.4, Max: 10})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("k = %.2f ± %.2f, and the readings were simulated with %g.\n", c.Theta[0], c.StdErr[0], cleavage)

	lo, hi, err := c.Model.Interval([]float64{0.5, 0}, 0, 0.95) // field 0, which nobody read
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("The solvent started at %.2f to %.2f in the middle, and in truth at %.2f.\n", lo, hi, spilled(0.5, 0))
	// Output:
	// k = 1.19 ± 0.01, and the readings were simulated with 1.2.
	// The solvent started at 0.83 to 1.15 in the middle, and in truth at 1.00.
}

const cleavage = 1.2

// spilled is a spill that only diffuses, with its images in the ends.
func spilled(x, t float64) (u float64) {
	const width = 0.1
	variance := width*width + 2*0.02*t
	for centre := -2.5; centre < 4; centre++ {
		u += width / math.Sqrt(variance) * math.Exp(-(x-centre)*(x-centre)/(2*variance))
	}
	return u
}

// assayProduct simulates 20 profiles of field 1 by Bateman's formula, with noise of 0.005.
func assayProduct() pestr.Grid {
	rng := rand.New(rand.NewPCG(1, 2))
	g := pestr.Grid{Axes: [][]float64{floats.Span(make([]float64, 21), 0, 1), {1}}, T: floats.Span(make([]float64, 20), 0, 3)}
	for _, t := range g.T {
		share := cleavage / (cleavage - 0.3) * (math.Exp(-0.3*t) - math.Exp(-cleavage*t))
		for _, x := range g.Axes[0] {
			g.U = append(g.U, share*spilled(x, t)+0.005*rng.NormFloat64())
		}
	}
	return g
}
