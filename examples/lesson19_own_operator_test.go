package examples_test

import (
	"context"
	"fmt"
	"log"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators/operatortest"
)

// A scratch on a hot metal surface heals by surface diffusion, which is of fourth order:
//
//	u′ + B·u″″ = 0.
//
// What is B? operators.Differential could solve this equation, but here we know its modes, and
// write the operator ourselves. On [0, 1] with level ends, they are cosines, with the eigenvalues
// B(jπ)⁴. A basis says so in four methods, and every layout and selector then works.
func Example_lesson19OwnOperator() {
	ctx := context.Background()

	// Check finds the usual slips, such as eigenvalues out of order.
	if err := operatortest.Check(ctx, healing{b: 1}, 20); err != nil {
		log.Fatal(err)
	}

	// B multiplies the whole operator, so it is the scale of the one with B = 1.
	c, err := pestr.Regressor{Operator: healing{b: 1}, Select: pestr.Shrink{}}.CalibrateScale(ctx, profileScratch())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("B = %.3g ± %.1g, and the readings were simulated with %g.\n", c.Theta[0], c.StdErr[0], mobility)
	// Output:
	// B = 2.05e-06 ± 5e-08, and the readings were simulated with 2e-06.
}

// healing is a pestr.Operator.
type healing struct{ b float64 }

func (h healing) Eigenpairs(_ context.Context, k int) (pestr.Basis, error) {
	return cosines{b: h.b, k: k}, nil
}

// cosines is the pestr.Basis of its first k modes.
type cosines struct {
	b float64
	k int
}

func (cosines) Dim() int                  { return 1 }
func (cosines) Contains(x []float64) bool { return 0 <= x[0] && x[0] <= 1 }

func (c cosines) Eigenvalues() []float64 {
	lambda := make([]float64, c.k)
	for j := range lambda {
		lambda[j] = c.b * math.Pow(float64(j)*math.Pi, 4)
	}
	return lambda
}

// Eval gives each mode a mean square of 1, since Shrink compares their coefficients.
func (cosines) Eval(dst, x []float64) {
	for j := range dst {
		dst[j] = math.Cos(float64(j) * math.Pi * x[0])
		if j > 0 {
			dst[j] *= math.Sqrt2
		}
	}
}

const mobility = 2e-6 // the true B

// scratch is a Gaussian groove of unit depth, healed by Fourier's integral.
func scratch(x []float64, t float64) (u float64) {
	const width, step = 0.03, 0.5
	for k := step / 2; k < 200; k += step {
		spectrum := width * math.Sqrt(2/math.Pi) * math.Exp(-k*k*width*width/2)
		u -= step * spectrum * math.Exp(-mobility*k*k*k*k*t) * math.Cos(k*(x[0]-0.5))
	}
	return u
}

// profileScratch simulates 21 profiles of the height, with noise of 0.03.
func profileScratch() pestr.Grid {
	rng := rand.New(rand.NewPCG(1, 2))
	g := pestr.Grid{
		Axes: [][]float64{floats.Span(make([]float64, 100), 0, 1)},
		T:    floats.Span(make([]float64, 21), 0, 10),
	}
	for _, t := range g.T {
		for _, x := range g.Axes[0] {
			g.U = append(g.U, scratch([]float64{x}, t)+0.03*rng.NormFloat64())
		}
	}
	return g
}
