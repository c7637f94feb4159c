package pestr_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// rod is an insulated rod of length 1, with a diffusivity of 0.1.
var rod = operators.Laplacian{Axes: []operators.Axis{{Min: 0, Max: 1}}, Diffusivity: 0.1}

// cooling is a solution on the rod.
func cooling(x, t float64) float64 {
	mode := func(k float64) float64 { return math.Cos(k*math.Pi*x) * math.Exp(-0.1*k*k*math.Pi*math.Pi*t) }
	return 20 + 3*mode(1) - 2*mode(2)
}

// simulate returns n readings of a field at random places and times in [0, 1],
// with noise of standard deviation 0.1.
func simulate(n int, seed uint64, u func(x, t float64) float64) pestr.Points {
	rng, x := rand.New(rand.NewPCG(seed, 0)), mat.NewDense(n, 1, nil)
	data := pestr.Points{X: x}
	for i := range n {
		x.Set(i, 0, rng.Float64())
		data.T = append(data.T, rng.Float64())
		data.U = append(data.U, u(x.At(i, 0), data.T[i])+0.1*rng.NormFloat64())
	}
	return data
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// How warm was the middle of the rod at the start, and how warm will it be later?
func Example() {
	model, err := pestr.Regressor{Operator: rod}.Fit(context.Background(), simulate(500, 1, cooling))
	check(err)
	for _, t := range []float64{0, 2} {
		u, err := model.Predict([]float64{0.5}, t)
		check(err)
		fmt.Printf("t = %g: fitted %.2f, true %.2f\n", t, u, cooling(0.5, t))
	}
	// Output:
	// t = 0: fitted 22.00, true 22.00
	// t = 2: fitted 20.00, true 20.00
}

// A stack of images is a Grid. NaN marks a pixel to leave out.
func ExampleGrid() {
	plate := operators.Laplacian{Axes: []operators.Axis{{Max: 1}, {Max: 2}}, Diffusivity: 0.1}
	data := pestr.Grid{Axes: [][]float64{{0.1, 0.3, 0.5, 0.7, 0.9}, {0.2, 0.5, 0.8, 1.1, 1.4, 1.7, 2}},
		T: []float64{0, 0.5, 1}}
	for _, t := range data.T {
		for _, x := range data.Axes[0] {
			for range data.Axes[1] {
				data.U = append(data.U, cooling(x, t))
			}
		}
	}
	data.U[0] = math.NaN()

	model, err := pestr.Regressor{Operator: plate}.Fit(context.Background(), data)
	check(err)
	fitted, err := model.PredictAll(context.Background(), data)
	check(err)
	fmt.Printf("the missing pixel: fitted %.4f, true %.4f\n", fitted[0], cooling(0.1, 0))
	// Output:
	// the missing pixel: fitted 21.2351, true 21.2351
}

func ExampleModel_Summary() {
	model, err := pestr.Regressor{Operator: rod}.Fit(context.Background(), simulate(500, 1, cooling))
	check(err)
	fmt.Print(model.Summary())
	// Output:
	// Readings                500
	// Modes                   3, by BIC
	// Effective coefficients  3
	// Origin                  0
	// RSS                     4.48584
	// Noise                   0.095
	//
	// Mode  Eigenvalue  Coefficient  Std. error
	// 1     0           20           0.0043
	// 2     0.98696     2.1144       0.0065
	// 3     3.9478      -1.4131      0.011
}

// A sharp initial state has modes that the readings cannot see. A cutoff drops
// them from its interval too, and Shrink does not.
func ExampleShrink() {
	tent := func(x, t float64) float64 { // 4·|x − ½| at first
		u := 1.0
		for k := 2.0; k < 400; k += 4 {
			u += 32 / (k * k * math.Pi * math.Pi) * math.Cos(k*math.Pi*x) * math.Exp(-0.1*k*k*math.Pi*math.Pi*t)
		}
		return u
	}
	data := simulate(500, 1, tent)
	for _, selector := range []pestr.Selector{pestr.BIC{}, pestr.Shrink{}} {
		model, err := pestr.Regressor{Operator: rod, Select: selector}.Fit(context.Background(), data)
		check(err)
		inside := 0
		for i := range 100 {
			x := (float64(i) + 0.5) / 100
			lo, hi, err := model.Interval([]float64{x}, 0, 0.95)
			check(err)
			if lo <= tent(x, 0) && tent(x, 0) <= hi {
				inside++
			}
		}
		fmt.Printf("%T: the 95%% band holds %d%% of the initial state\n", selector, inside)
	}
	// Output:
	// pestr.BIC: the 95% band holds 20% of the initial state
	// pestr.Shrink: the 95% band holds 88% of the initial state
}

// Draws answer questions about the whole field: where was it warmest at first?
func ExampleModel_Draws() {
	model, err := pestr.Regressor{Operator: rod, Select: pestr.Shrink{}}.Fit(context.Background(),
		simulate(500, 1, cooling))
	check(err)
	draws, err := model.Draws(context.Background(), pestr.Grid{Axes: [][]float64{{0.1, 0.4}}, T: []float64{0}}, 1000, 1)
	check(err)
	warmer := 0
	for _, u := range draws {
		if u[1] > u[0] {
			warmer++
		}
	}
	fmt.Printf("x = 0.4 was warmer than x = 0.1 in %d of %d draws\n", warmer, len(draws))
	// Output:
	// x = 0.4 was warmer than x = 0.1 in 1000 of 1000 draws
}

// The diffusivity and the decay, from a poor start.
func ExampleRegressor_Calibrate() {
	data := simulate(2000, 1, func(x, t float64) float64 { return cooling(x, t) * math.Exp(-0.3*t) })
	family := func(theta []float64) pestr.Operator {
		return operators.AdvectionDiffusion{Axes: rod.Axes, Diffusivity: theta[0], Decay: theta[1]}
	}
	c, err := pestr.Regressor{}.Calibrate(context.Background(), data, family,
		pestr.Parameter{Name: "D", Start: 5, Min: 1e-4, Max: 100},
		pestr.Parameter{Name: "decay", Start: 0.01, Min: 0, Max: 10})
	check(err)
	fmt.Printf("D = %.3f ± %.3f\ndecay = %.4f ± %.4f\n", c.Theta[0], c.StdErr[0], c.Theta[1], c.StdErr[1])
	// Output:
	// D = 0.100 ± 0.001
	// decay = 0.3002 ± 0.0005
}

// With a diffusivity of 1, the scale is the diffusivity.
func ExampleRegressor_CalibrateScale() {
	guess := operators.Laplacian{Axes: rod.Axes, Diffusivity: 1}
	c, err := pestr.Regressor{Operator: guess}.CalibrateScale(context.Background(), simulate(2000, 1, cooling))
	check(err)
	fmt.Printf("D = %.3f ± %.3f\n", c.Theta[0], c.StdErr[0])
	// Output:
	// D = 0.100 ± 0.001
}

// The sensor's reading rises with the humidity, and a lamp adds a fixed pattern.
func ExampleCovariate() {
	data := simulate(2000, 1, func(x, t float64) float64 { return cooling(x, t) + 0.5*math.Cos(2*math.Pi*x) })
	humidity := make([]float64, len(data.U))
	for i := range humidity {
		humidity[i] = float64(i % 7)
		data.U[i] += 0.04 * humidity[i]
	}
	data.Covariates = []pestr.Covariate{{Name: "humidity", Values: humidity}}

	model, err := pestr.Regressor{Operator: rod, Static: true}.Fit(context.Background(), data)
	check(err)
	lamp, err := model.Static([]float64{0.5})
	check(err)
	e := model.Effects()[0]
	fmt.Printf("%s: %.3f ± %.3f\nthe lamp at x = 0.5: %.2f\n", e.Name, e.Value, e.StdErr, lamp)
	// Output:
	// humidity: 0.040 ± 0.001
	// the lamp at x = 0.5: -0.50
}

func ExampleModel_Diagnose() {
	data := simulate(2000, 1, cooling)
	for _, d := range []float64{0.1, 0.2} {
		model, err := pestr.Regressor{Operator: operators.Laplacian{Axes: rod.Axes,
			Diffusivity: d}}.Fit(context.Background(), data)
		check(err)
		diagnosis, err := model.Diagnose(context.Background(), data)
		check(err)
		fmt.Printf("D = %g: lack of fit %t\n", d, len(diagnosis.Warnings) > 0)
	}
	// Output:
	// D = 0.1: lack of fit false
	// D = 0.2: lack of fit true
}

// Batches go in one at a time, and the state survives in a file.
func ExampleAccumulator() {
	ctx := context.Background()
	a, err := pestr.Regressor{Operator: rod}.NewAccumulator(ctx, 20)
	check(err)
	for batch := range uint64(10) {
		check(a.Add(ctx, simulate(1000, batch, cooling)))
	}
	var file bytes.Buffer
	check(a.Save(&file))

	a, err = pestr.LoadAccumulator(ctx, &file, rod)
	check(err)
	model, err := a.Fit(ctx, pestr.BIC{})
	check(err)
	fmt.Printf("%g readings, %d modes, noise %.2f\n", model.N(), model.K(), model.Noise())
	// Output:
	// 10000 readings, 3 modes, noise 0.10
}

// A heater of known shape warms the rod. How strong is it?
func ExampleSource() {
	heater := func(x []float64) float64 { return 1 + math.Cos(math.Pi*x[0]) }
	data := simulate(2000, 1, func(x, t float64) float64 {
		rate := 0.1 * math.Pi * math.Pi
		return cooling(x, t) + 2.5*(t-math.Cos(math.Pi*x)*math.Expm1(-rate*t)/rate)
	})
	equation := pestr.Equation{Operator: rod, Sources: []pestr.Source{{Name: "heater", Shape: heater, Unknown: true}}}
	model, err := pestr.Regressor{Operator: equation}.Fit(context.Background(), data)
	check(err)
	e := model.Effects()[0]
	fmt.Printf("%s: %.2f ± %.2f\n", e.Name, e.Value, e.StdErr)
	// Output:
	// heater: 2.50 ± 0.01
}

// Logistic growth, from a tenth of the carrying capacity.
func ExampleEquation() {
	data := simulate(500, 1, func(_, t float64) float64 { return 1 / (1 + 9*math.Exp(-5*t)) })
	equation := pestr.Equation{Operator: rod,
		Reaction: func(u float64, _ []float64, _ float64) float64 { return 5 * u * (1 - u) }}
	model, err := pestr.Regressor{Operator: equation}.Fit(context.Background(), data)
	check(err)
	start, err := model.Initial([]float64{0.5})
	check(err)
	fmt.Printf("it started at %.2f\n", start)
	// Output:
	// it started at 0.10
}

// Before the experiment: is it better to read five sensors early, or evenly?
func ExampleRegressor_Plan() {
	sensors := [][]float64{{0.05, 0.2, 0.45, 0.6, 0.9}}
	for _, times := range [][]float64{{0.01, 0.02, 0.05, 0.1, 0.3}, {0.2, 0.4, 0.6, 0.8, 1}} {
		plan, err := pestr.Regressor{Operator: rod}.Plan(context.Background(), pestr.Grid{Axes: sensors, T: times}, 10)
		check(err)
		fmt.Printf("at times %v: %d modes\n", times, plan.Recoverable(0.1, 0.15))
	}
	// Output:
	// at times [0.01 0.02 0.05 0.1 0.3]: 6 modes
	// at times [0.2 0.4 0.6 0.8 1]: 3 modes
}

// For the paper's simulation, halving the error takes four times the readings.
func ExampleTheory() {
	r, err := pestr.WeylExponent(2, 1)
	check(err)
	theory, err := pestr.NewTheory(r, 2, pestr.MomentExponent(r))
	check(err)
	n, err := theory.SampleSize(200, 2)
	check(err)
	fmt.Printf("the ISE falls as n^-%g, and halves from n = 200 to %.0f\n", theory.Exponent(), n)
	// Output:
	// the ISE falls as n^-0.5, and halves from n = 200 to 800
}
