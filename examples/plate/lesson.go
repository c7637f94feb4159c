// Code generated from lesson15_plate_test.go by go generate. DO NOT EDIT.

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

// An L-shaped aluminium plate cools through its edges, which are held at a fixed
// temperature:
//
//	u′ − DΔu = 0,  u = 0 on the edges.
//
// How well do 120 noisy sensors give its initial state? No formula gives the modes of
// this shape, so the operator computes them. You state only the region and the physics.
func lesson(picture string) error {
	ctx := context.Background()
	plate := operators.RBF{
		Region:      operators.Polygon{Vertices: [][2]float64{{0, 0}, {2, 0}, {2, 1}, {1, 1}, {1, 2}, {0, 2}}},
		Boundary:    operators.Dirichlet(),
		Diffusivity: aluminium,
	}

	// Compute the modes once. Reuse serves them to any number of fits.
	basis, err := plate.Eigenpairs(ctx, 60)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("The lowest eigenvalue is %.5f D, against the published 9.63972 D.\n", basis.Eigenvalues()[0]/aluminium)

	model, err := pestr.Regressor{Operator: operators.Reuse(basis)}.Fit(ctx, readPlate(basis))
	if err != nil {
		log.Fatal(err)
	}
	ise, err := model.ISE(ctx, func(x []float64) float64 { return plateHeat(x, 0) })
	if err != nil {
		log.Fatal(err)
	}
	const area = 3 // m²
	fmt.Printf("From simulated readings with noise of 0.5 K, the initial state is off by %.1f K.\n", math.Sqrt(ise/area))
	return draw(picture, model, plate.Region)
}

const aluminium = 1e-4 // m²/s

// plateHeat is an exact solution, in kelvin above the edges. Each of its terms vanishes
// on the edges of the three unit squares that make up the plate.
func plateHeat(x []float64, seconds float64) (u float64) {
	for _, term := range []struct{ m, n, amplitude float64 }{{1, 1, 20}, {2, 1, 8}, {1, 3, -5}} {
		kx, ky := term.m*math.Pi, term.n*math.Pi
		u += term.amplitude * math.Sin(kx*x[0]) * math.Sin(ky*x[1]) * math.Exp(-aluminium*(kx*kx+ky*ky)*seconds)
	}
	return u
}

// readPlate simulates sensors at random places on the plate, over ten minutes.
func readPlate(plate pestr.Basis) pestr.Series {
	const sensors = 120
	places, noise := rand.New(rand.NewPCG(1, 1)), rand.New(rand.NewPCG(1, 2))
	sites := mat.NewDense(sensors, 2, nil)
	for placed := 0; placed < sensors; {
		if x := []float64{2 * places.Float64(), 2 * places.Float64()}; plate.Contains(x) {
			sites.SetRow(placed, x)
			placed++
		}
	}
	times := floats.Span(make([]float64, 20), 0, 600)
	u := mat.NewDense(len(times), sensors, nil)
	for i, t := range times {
		for j := range sensors {
			u.Set(i, j, plateHeat(sites.RawRowView(j), t)+0.5*noise.NormFloat64())
		}
	}
	return pestr.Series{Sites: sites, T: times, U: u}
}
