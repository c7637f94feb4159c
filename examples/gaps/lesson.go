// Code generated from lesson08_gaps_test.go by go generate. DO NOT EDIT.

package main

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

// A satellite reads the temperature of a bay each day, wherever there is no cloud. Heat
// spreads and is lost to the air, but the weather also adds some that no equation knows:
//
//	u′ − DΔu + cu = ξ,  with ξ a random forcing.
//
// What lies under the clouds? The equation alone says that all comes from the first day.
func lesson(picture string) error {
	ctx := context.Background()
	shore := operators.Axis{Max: baySide}
	bay := operators.AdvectionDiffusion{Axes: []operators.Axis{shore, shore}, Diffusivity: bayMixing, Decay: bayCooling}
	truth, images := watchBay()

	var model *pestr.Model
	for _, discrepancy := range []bool{false, true} {
		var err error
		model, err = pestr.Regressor{Operator: bay, Select: pestr.Shrink{MaxK: 60}, Discrepancy: discrepancy}.Fit(ctx, images)
		if err != nil {
			log.Fatal(err)
		}
		var squares, covered, hidden float64
		for i, u := range images.U {
			if !math.IsNaN(u) {
				continue
			}
			day, row, column := i/(bayPixels*bayPixels), i/bayPixels%bayPixels, i%bayPixels
			lo, hi, err := model.Interval([]float64{images.Axes[0][row], images.Axes[1][column]}, images.T[day], 0.95)
			if err != nil {
				log.Fatal(err)
			}
			squares += math.Pow((lo+hi)/2-truth[i], 2)
			if hidden++; lo <= truth[i] && truth[i] <= hi {
				covered++
			}
		}
		fmt.Printf("Discrepancy %t: under the clouds it is off by %.2f K, and 95%% intervals cover %.0f%%.\n",
			discrepancy, math.Sqrt(squares/hidden), 100*covered/hidden)
	}
	for _, day := range []float64{19, 20, 29} {
		lo, hi, err := model.Interval([]float64{10, 10}, day, 0.95)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("On day %g the middle of the bay is known to ±%.1f K.\n", day, (hi-lo)/2)
	}
	return draw(picture, model, truth, images)
}

const (
	baySide    = 20.0 // km
	bayMixing  = 1.0  // km²/day
	bayCooling = 0.05 // per day
	bayPixels  = 24   // along each side
)

// watchBay simulates 20 days of a bay, in kelvin above its mean, and their images with noise
// of 0.2 K. A round cloud hides part of each.
func watchBay() (truth []float64, images pestr.Grid) {
	const waves, cloud = 7, 7.0 // along each side; its radius in km
	random := rand.New(rand.NewPCG(15, 1))
	axis := floats.Span(make([]float64, bayPixels), baySide/bayPixels/2, baySide-baySide/bayPixels/2)
	images = pestr.Grid{Axes: [][]float64{axis, axis}, T: floats.Span(make([]float64, 20), 0, 19)}

	var amplitudes [waves * waves]float64
	wavenumbers := func(j int) (kx, ky float64) {
		return math.Pi / baySide * float64(j/waves), math.Pi / baySide * float64(j%waves)
	}
	for range images.T {
		for j := range amplitudes {
			kx, ky := wavenumbers(j)
			rate := bayMixing*(kx*kx+ky*ky) + bayCooling
			amplitudes[j] = math.Exp(-rate)*amplitudes[j] + 0.3/(1+8*rate)*random.NormFloat64()
		}
		cloudX, cloudY := baySide*random.Float64(), baySide*random.Float64()
		for i := range bayPixels * bayPixels {
			x, y, u := axis[i/bayPixels], axis[i%bayPixels], 0.0
			for j, amplitude := range amplitudes {
				kx, ky := wavenumbers(j)
				u += amplitude * math.Cos(kx*x) * math.Cos(ky*y)
			}
			reading := u + 0.2*random.NormFloat64()
			if math.Hypot(x-cloudX, y-cloudY) < cloud {
				reading = math.NaN()
			}
			truth, images.U = append(truth, u), append(images.U, reading)
		}
	}
	return truth, images
}
