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

// An insulated copper rod, half a metre long, was heated unevenly. Six thermometers
// are read every minute, starting a minute after the heater is taken away. How hot
// were the ends at that moment, and what will they be after half an hour?
//
// The temperature obeys the heat equation, with no flow through the ends:
//
//	u′ − Du″ = 0.
//
// A fit takes three things: an operator, which states that physics, the readings,
// and a Regressor to join them.
func Example_lesson01FirstFit() {
	rod := operators.Laplacian{
		Axes:        []operators.Axis{{Min: 0, Max: rodLength}}, // its ends are insulated unless you say otherwise
		Diffusivity: copper,
	}
	model, err := pestr.Regressor{Operator: rod}.Fit(context.Background(), readThermometers())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%d modes, and noise of %.1f K\n", model.K(), model.Noise())

	// The model holds at any place and time, with or without a thermometer.
	for _, seconds := range []float64{0, 1800} {
		for _, x := range []float64{0, rodLength} {
			u, err := model.Predict([]float64{x}, seconds)
			if err != nil {
				log.Fatal(err)
			}
			fmt.Printf("x = %.1f m, t = %4.0f s: fitted %.1f °C, true %.1f °C\n", x, seconds, u, rodTemperature(x, seconds))
		}
	}
	// Output:
	// 3 modes, and noise of 0.1 K
	// x = 0.0 m, t =    0 s: fitted 61.0 °C, true 61.0 °C
	// x = 0.5 m, t =    0 s: fitted 30.9 °C, true 31.0 °C
	// x = 0.0 m, t = 1800 s: fitted 40.0 °C, true 40.0 °C
	// x = 0.5 m, t = 1800 s: fitted 40.0 °C, true 40.0 °C
}

const (
	rodLength = 0.5    // m
	copper    = 1.1e-4 // m²/s
)

// rodTemperature is an exact solution, in °C.
func rodTemperature(x, seconds float64) float64 {
	u := 0.0
	for k, amplitude := range []float64{40, 15, 6} {
		wavenumber := float64(k) * math.Pi / rodLength
		u += amplitude * math.Cos(wavenumber*x) * math.Exp(-copper*wavenumber*wavenumber*seconds)
	}
	return u
}

// readThermometers simulates the readings, with noise of 0.1 K. Fixed sites that are
// read at common times make a Series: a row for each time, and a column for each site.
func readThermometers() pestr.Series {
	sites := []float64{0.04, 0.12, 0.2, 0.3, 0.38, 0.46}
	times := floats.Span(make([]float64, 10), 60, 600)
	rng := rand.New(rand.NewPCG(1, 2))
	u := mat.NewDense(len(times), len(sites), nil)
	for i, t := range times {
		for j, x := range sites {
			u.Set(i, j, rodTemperature(x, t)+0.1*rng.NormFloat64())
		}
	}
	return pestr.Series{Sites: mat.NewDense(len(sites), 1, sites), T: times, U: u}
}
