package examples_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// A thermal camera watches a hot spot fade on a sheet of steel:
//
//	u′ − DΔu = 0.
//
// Its frames are noisy, and arrive for longer than we care to store them. How hot was
// the spot when the torch was turned off? An Accumulator takes each frame, keeps only
// what a fit needs, and can fit at any moment.
func Example_lesson21Streaming() {
	ctx := context.Background()
	side := operators.Axis{Max: sheetSide}
	sheet := operators.Laplacian{Axes: []operators.Axis{side, side}, Diffusivity: steel}

	// No later fit can use more modes than this, so be generous.
	accumulator, err := pestr.Regressor{Operator: sheet}.NewAccumulator(ctx, 150)
	if err != nil {
		log.Fatal(err)
	}
	rng := rand.New(rand.NewPCG(1, 2))
	for frame := 1; frame <= 64; frame++ {
		if err := accumulator.Add(ctx, filmSheet(0.1*float64(frame), rng)); err != nil {
			log.Fatal(err)
		}
		if frame != 1 && frame != 8 && frame != 64 {
			continue
		}
		model, err := accumulator.Fit(ctx, pestr.Shrink{})
		if err != nil {
			log.Fatal(err)
		}
		lo, hi, err := model.Interval([]float64{spotX, spotY}, 0, 0.95)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("after %6.0f readings: %.1f to %.1f K, true %.1f K\n", model.N(), lo, hi, hotSpot(spotX, spotY, 0))
	}

	// The state survives in a file, whose size does not grow with the readings.
	var file bytes.Buffer
	if err := accumulator.Save(&file); err != nil {
		log.Fatal(err)
	}
	size := file.Len()
	resumed, err := pestr.LoadAccumulator(ctx, &file, sheet)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%.0f readings resume from under 20 kB: %t\n", resumed.N(), size < 20e3)
	// Output:
	// after   2500 readings: 28.4 to 30.5 K, true 30.0 K
	// after  20000 readings: 29.0 to 30.0 K, true 30.0 K
	// after 160000 readings: 29.3 to 30.1 K, true 30.0 K
	// 160000 readings resume from under 20 kB: true
}

const (
	sheetSide    = 100.0      // mm
	steel        = 12.0       // mm²/s
	spotX, spotY = 55.0, 48.0 // mm
)

// hotSpot is a Gaussian that stays clear of the edges, in kelvin above the room.
func hotSpot(x, y, seconds float64) float64 {
	const peak, radius = 30, 10 // K and mm, at first
	variance := radius*radius + 2*steel*seconds
	dx, dy := x-spotX, y-spotY
	return peak * radius * radius / variance * math.Exp(-(dx*dx+dy*dy)/(2*variance))
}

// filmSheet simulates a frame of 50×50 pixels, with noise of 3 K.
func filmSheet(seconds float64, rng *rand.Rand) pestr.Grid {
	pixels := floats.Span(make([]float64, 50), 1, sheetSide-1)
	frame := pestr.Grid{Axes: [][]float64{pixels, pixels}, T: []float64{seconds}}
	for _, x := range pixels {
		for _, y := range pixels {
			frame.U = append(frame.U, hotSpot(x, y, seconds)+3*rng.NormFloat64())
		}
	}
	return frame
}
