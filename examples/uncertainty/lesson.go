// Code generated from lesson02_uncertainty_test.go by go generate. DO NOT EDIT.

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

// How far can a fit be trusted? This is the simulation of Li and Yao: a rod with a
// rough initial state, read at random places and times, under
//
//	u′ − Du″ = 0,  D = 1.
//
// There are three doubts to settle: the noise, the value of D, and whether the
// equation holds at all.
func lesson(picture string) error {
	ctx := context.Background()
	data := readRoughRod(3200)
	x := floats.Span(make([]float64, 200), 0, 1)

	// A cutoff's band ignores the modes that it dropped. That of Shrink does not.
	models := make([]*pestr.Model, 2)
	for i, selector := range []pestr.Selector{pestr.BIC{}, pestr.Shrink{}} {
		var err error
		if models[i], err = (pestr.Regressor{Operator: unitRod(1), Select: selector}).Fit(ctx, data); err != nil {
			log.Fatal(err)
		}
		inside := 0
		for _, place := range x {
			lo, hi, err := models[i].Interval([]float64{place}, 0, 0.95)
			if err != nil {
				log.Fatal(err)
			}
			if u := roughRod(place, 0); lo <= u && u <= hi {
				inside++
			}
		}
		name := []string{"BIC", "Shrink"}[i]
		fmt.Printf("The 95%% band of %s holds %d%% of the simulated initial state.\n", name, 100*inside/len(x))
	}

	// If D is in doubt too, estimate it. This starts 30 times too high.
	family := func(theta []float64) pestr.Operator { return unitRod(theta[0]) }
	unknown := pestr.Parameter{Name: "D", Start: 30, Min: 1e-3, Max: 1e3}
	calibration, err := pestr.Regressor{}.Calibrate(ctx, data, family, unknown)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("D = %.2f ± %.2f, and the truth is 1.\n", calibration.Theta[0], calibration.StdErr[0])

	// A wrong equation shows in the residuals.
	diagnoses := map[float64]*pestr.Diagnosis{}
	for _, d := range []float64{1, 4} {
		model, err := pestr.Regressor{Operator: unitRod(d)}.Fit(ctx, data)
		if err != nil {
			log.Fatal(err)
		}
		if diagnoses[d], err = model.Diagnose(ctx, data); err != nil {
			log.Fatal(err)
		}
		fmt.Printf("With D = %g, Diagnose warns: %t.\n", d, len(diagnoses[d].Warnings) > 0)
	}
	return draw(picture, x, models, calibration.Profiles[0], diagnoses)
}

func unitRod(diffusivity float64) pestr.Operator {
	return operators.Laplacian{Axes: []operators.Axis{{Max: 1}}, Diffusivity: diffusivity}
}

// roughRod has 50 modes, whose coefficients fall only as the square of their number.
func roughRod(x, t float64) float64 {
	u := 0.3
	for k := 1.0; k < 50; k++ {
		coefficient := 4 * math.Pow(-1, k) / ((k + 1) * (k + 1))
		u += coefficient * math.Sqrt2 * math.Cos(k*math.Pi*x) * math.Exp(-k*k*math.Pi*math.Pi*t)
	}
	return u
}

// readRoughRod simulates readings with noise of 0.2.
func readRoughRod(n int) pestr.Points {
	rng := rand.New(rand.NewPCG(1, 1))
	x, t, u := make([]float64, n), make([]float64, n), make([]float64, n)
	for i := range x {
		x[i] = rng.Float64()
	}
	for i := range t {
		t[i] = rng.Float64()
	}
	for i := range u {
		u[i] = roughRod(x[i], t[i]) + 0.2*rng.NormFloat64()
	}
	return pestr.Points{X: mat.NewDense(n, 1, x), T: t, U: u}
}
