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

// A tracer is poured into a canal, and its profile is measured twelve times in the next
// five minutes. How fast does the water flow, how strongly does it mix, and how fast is
// the tracer lost?
//
//	u′ − Du″ + vu′ + cu = 0.
//
// Calibrate takes a family: a function from the unknowns to an operator. It searches
// the whole range of each, so a rough guess will do, and the initial state need not be
// known at all.
func Example_lesson03Calibration() {
	canal := func(theta []float64) pestr.Operator {
		reach := operators.Axis{Max: 100, Lower: operators.Dirichlet(), Upper: operators.Dirichlet()} // clean at both ends
		return operators.AdvectionDiffusion{
			Axes:        []operators.Axis{reach},
			Diffusivity: theta[0],
			Velocity:    theta[1:2],
			Decay:       theta[2],
		}
	}
	unknowns := []pestr.Parameter{
		{Name: "D (m²/s)", Start: 10, Min: 1e-3, Max: 100},
		{Name: "v (m/s)", Start: 0, Min: -0.2, Max: 0.2},
		{Name: "c (1/s)", Start: 1e-5, Min: 0, Max: 0.05},
	}
	c, err := pestr.Regressor{}.Calibrate(context.Background(), surveyCanal(), canal, unknowns...)
	if err != nil {
		log.Fatal(err) // for instance, the data cannot determine one of them
	}
	for j, truth := range []float64{canalMixing, canalFlow, canalLoss} {
		fmt.Printf("%-8s  %.3g ± %.1g, true %g\n", unknowns[j].Name, c.Theta[j], c.StdErr[j], truth)
	}

	// Mixing and loss both lower the peak, so an error in one offsets an error in the other.
	fmt.Printf("D and c are anticorrelated: %t\n", c.Correlation.At(0, 2) < 0)
	// Output:
	// D (m²/s)  0.201 ± 0.003, true 0.2
	// v (m/s)   0.0298 ± 0.0003, true 0.03
	// c (1/s)   0.0015 ± 3e-05, true 0.0015
	// D and c are anticorrelated: true
}

const (
	canalMixing = 0.2    // m²/s
	canalFlow   = 0.03   // m/s
	canalLoss   = 0.0015 // 1/s
)

// surveyCanal simulates a Gaussian cloud, with noise of 1% of its first peak. Profiles
// on a common axis make a Grid.
func surveyCanal() pestr.Grid {
	const start, width = 42, 5 // m
	rng := rand.New(rand.NewPCG(1, 2))
	g := pestr.Grid{
		Axes: [][]float64{floats.Span(make([]float64, 50), 1, 99)},
		T:    floats.Span(make([]float64, 12), 0, 300),
	}
	for _, t := range g.T {
		variance := width*width + 2*canalMixing*t
		for _, x := range g.Axes[0] {
			distance := x - start - canalFlow*t
			u := width / math.Sqrt(variance) * math.Exp(-distance*distance/(2*variance)-canalLoss*t)
			g.U = append(g.U, u+0.01*rng.NormFloat64())
		}
	}
	return g
}
