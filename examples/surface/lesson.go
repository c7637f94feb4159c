// Code generated from lesson16_surface_test.go by go generate. DO NOT EDIT.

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

// A patch of labelled lipid spreads over the membrane of a vesicle:
//
//	u′ − DΔu = 0,  with the Laplacian of the surface.
//
// How mobile is it? A microscope gives the surface as triangles, and the readings lie a
// little off them. Any shape would do; this one is round so that the truth is known.
func lesson(picture string) error {
	nodes, triangles := vesicleMesh()
	membrane := operators.Mesh{Nodes: nodes, Cells: triangles, Diffusivity: 1}

	// With a Diffusivity of 1 the scale is D itself, and the same modes serve every D.
	regressor := pestr.Regressor{Operator: membrane, Select: pestr.Shrink{}}
	c, err := regressor.CalibrateScale(context.Background(), readVesicle())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("D = %.2f ± %.2f µm²/s, true %g\n", c.Theta[0], c.StdErr[0], lipidDiffusivity)

	centre := onVesicle(0, 0)
	lo, hi, err := c.Model.Interval(centre, 0, 0.95)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("The patch started at %.1f to %.1f, true %.1f\n", lo, hi, lipid(centre, 0))
	return draw(picture, c.Model)
}

const (
	vesicleRadius    = 5.0 // µm
	lipidDiffusivity = 2.0 // µm²/s
)

// onVesicle returns the point at a longitude and a latitude, in radians.
func onVesicle(longitude, latitude float64) []float64 {
	ring := vesicleRadius * math.Cos(latitude)
	return []float64{ring * math.Cos(longitude), ring * math.Sin(longitude), vesicleRadius * math.Sin(latitude)}
}

// vesicleMesh returns rings of nodes between two poles, and the triangles that join them.
func vesicleMesh() (nodes *mat.Dense, triangles [][]int) {
	const rings, around = 39, 80
	const south, north = rings * around, rings*around + 1
	node := func(ring, i int) int { return ring*around + i%around }

	nodes = mat.NewDense(rings*around+2, 3, nil)
	nodes.SetRow(south, onVesicle(0, -math.Pi/2))
	nodes.SetRow(north, onVesicle(0, math.Pi/2))
	for i := range around {
		for r := range rings {
			nodes.SetRow(node(r, i), onVesicle(2*math.Pi*float64(i)/around, math.Pi*(float64(r+1)/(rings+1)-0.5)))
		}
		for r := range rings - 1 {
			triangles = append(triangles,
				[]int{node(r, i), node(r, i+1), node(r+1, i)},
				[]int{node(r, i+1), node(r+1, i+1), node(r+1, i)})
		}
		triangles = append(triangles,
			[]int{south, node(0, i), node(0, i+1)},
			[]int{north, node(rings-1, i), node(rings-1, i+1)})
	}
	return nodes, triangles
}

// lipid is an exact solution: Σ (2l+1) e^(−Dl(l+1)t/R²) Pₗ(cos γ), where γ is the angle from
// the x axis. The patch was a point 1.5 s before the record starts.
func lipid(x []float64, seconds float64) (u float64) {
	cos := x[0] / floats.Norm(x, 2)
	age := lipidDiffusivity * (seconds + 1.5) / (vesicleRadius * vesicleRadius)
	previous, legendre := 0.0, 1.0
	for l := 0.0; l < 20; l++ {
		u += (2*l + 1) * math.Exp(-l*(l+1)*age) * legendre
		previous, legendre = legendre, ((2*l+1)*cos*legendre-l*previous)/(l+1)
	}
	return u
}

// readVesicle simulates the brightness at 400 places, over eight seconds.
func readVesicle() pestr.Series {
	const places = 400
	random := rand.New(rand.NewPCG(14, 1))
	sites := mat.NewDense(places, 3, nil)
	for j := range places {
		sites.SetRow(j, onVesicle(2*math.Pi*random.Float64(), math.Asin(2*random.Float64()-1)))
	}
	times := floats.Span(make([]float64, 17), 0, 8)
	u := mat.NewDense(len(times), places, nil)
	for i, t := range times {
		for j := range places {
			u.Set(i, j, lipid(sites.RawRowView(j), t)+0.3*random.NormFloat64())
		}
	}
	return pestr.Series{Sites: sites, T: times, U: u}
}
