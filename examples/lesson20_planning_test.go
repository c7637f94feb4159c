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

// Salt diffuses through a gel,
//
//	u′ − Du″ = 0,
//
// and there is money for five probes, read six times each. To recover the initial
// profile, should they be read at even intervals, or mostly early?
//
// A Plan answers before any reading is taken, since the error that noise causes in a
// linear fit depends only on where and when the readings are.
func Example_lesson20Planning() {
	const (
		modes = 5
		noise = 0.05
	)
	ctx := context.Background()
	gel := pestr.Regressor{
		Operator: operators.Laplacian{Axes: []operators.Axis{{Max: 1}}, Diffusivity: 0.1},
		Select:   pestr.Fixed(modes),
	}
	probes := [][]float64{{0.1, 0.3, 0.5, 0.7, 0.9}}
	for _, times := range [][]float64{
		{0.2, 0.4, 0.6, 0.8, 1, 1.2},
		{0.02, 0.05, 0.1, 0.2, 0.5, 1.2},
	} {
		design := pestr.Grid{Axes: probes, T: times}
		plan, err := gel.Plan(ctx, design, modes)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("Read at %v:\n", times)
		fmt.Printf("  %d modes can be had to within 0.1\n", plan.Recoverable(noise, 0.1))
		fmt.Printf("  with all %d, the error is planned at %.2f, and in 1,000 simulated runs it is %.2f\n",
			modes, noise*math.Sqrt(plan.Variance[modes-1]), rehearse(ctx, gel, design, noise))
	}
	// Output:
	// Read at [0.2 0.4 0.6 0.8 1 1.2]:
	//   3 modes can be had to within 0.1
	//   with all 5, the error is planned at 0.54, and in 1,000 simulated runs it is 0.56
	// Read at [0.02 0.05 0.1 0.2 0.5 1.2]:
	//   5 modes can be had to within 0.1
	//   with all 5, the error is planned at 0.04, and in 1,000 simulated runs it is 0.04
}

// rehearse runs the experiment on a gel with no salt, so that all of a fit is error, and
// returns the root mean square of that.
func rehearse(ctx context.Context, gel pestr.Regressor, design pestr.Grid, noise float64) float64 {
	const runs = 1000
	rng := rand.New(rand.NewPCG(1, 2))
	design.U = make([]float64, len(design.T)*len(design.Axes[0]))
	sum := 0.0
	for range runs {
		for i := range design.U {
			design.U[i] = noise * rng.NormFloat64()
		}
		model, err := gel.Fit(ctx, design)
		if err != nil {
			log.Fatal(err)
		}
		sum += floats.Dot(model.Coefficients(), model.Coefficients()) // the modes are orthonormal
	}
	return math.Sqrt(sum / runs)
}
