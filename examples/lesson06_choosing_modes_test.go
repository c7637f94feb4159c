package examples_test

import (
	"context"
	"fmt"
	"log"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// A band of dye spreads along a closed tube:
//
//	u′ − Du″ = 0.
//
// From samples taken at random places and times, what did the band look like at first?
//
// The fit is a sum of modes, here cosines. Too few of them blur the band. Too many
// amplify the noise, because a fine mode fades fast and only the earliest samples see
// it. A Selector makes that choice: by a cutoff, or with Shrink, by keeping many modes
// and trusting each only as far as the data shows it.
func Example_lesson06ChoosingModes() {
	ctx := context.Background()
	tube := operators.Laplacian{Axes: []operators.Axis{{Max: 1}}, Diffusivity: dyeDiffusivity}
	samples := sampleDye(300)
	for _, choice := range []struct {
		name     string
		selector pestr.Selector
	}{
		{"4 modes", pestr.Fixed(4)},
		{"18 modes", pestr.Fixed(18)},
		{"BIC", pestr.BIC{}},
		{"Shrink", pestr.Shrink{}},
	} {
		model, err := pestr.Regressor{Operator: tube, Select: choice.selector}.Fit(ctx, samples)
		if err != nil {
			log.Fatal(err)
		}
		ise, err := model.ISE(ctx, func(x []float64) float64 { return dye(x[0], 0) })
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%-8s  residuals %.2f, error of the initial state %.3f\n", choice.name, model.Noise(), math.Sqrt(ise))
	}
	// Output:
	// 4 modes   residuals 0.07, error of the initial state 0.154
	// 18 modes  residuals 0.05, error of the initial state 0.251
	// BIC       residuals 0.05, error of the initial state 0.036
	// Shrink    residuals 0.05, error of the initial state 0.030
}

const dyeDiffusivity = 0.02

// dye is a Gaussian band, with its reflections in the ends of the tube.
func dye(x, t float64) float64 {
	const centre, width = 0.4, 0.08
	variance := width*width + 2*dyeDiffusivity*t
	u := 0.0
	for _, image := range []float64{-centre, centre, 2 - centre} {
		u += math.Exp(-(x - image) * (x - image) / (2 * variance))
	}
	return u * width / math.Sqrt(variance)
}

// sampleDye simulates readings with noise of 0.05. Each has its own place and time,
// which makes them Points.
func sampleDye(n int) pestr.Points {
	rng := rand.New(rand.NewPCG(1, 2))
	x, t, u := make([]float64, n), make([]float64, n), make([]float64, n)
	for i := range n {
		x[i], t[i] = rng.Float64(), rng.Float64()
		u[i] = dye(x[i], t[i]) + 0.05*rng.NormFloat64()
	}
	return pestr.Points{X: mat.NewDense(n, 1, x), T: t, U: u}
}
