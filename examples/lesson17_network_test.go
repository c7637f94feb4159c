package examples_test

import (
	"context"
	"fmt"
	"log"
	"math/rand/v2"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// A tracer gas is released in an office of five equal rooms. A fan draws air from room 0 through each to room 4, and
// out, and each open door swaps some more between two rooms. Only rooms 1 and 4 have sensors. How much do the doors
// swap, and where was the gas released?
//
// A network of any shape is a matrix: u′ + K·u = 0, where u has the value at each node.
func Example_lesson17Network() {
	office := func(theta []float64) pestr.Operator { return operators.Matrix{Stiffness: airflow(theta[0])} }

	// Shrink copes with nodes that no sensor reads.
	c, err := pestr.Regressor{Select: pestr.Shrink{}}.Calibrate(context.Background(), sniffRooms(), office,
		pestr.Parameter{Name: "door", Start: 1, Min: 0.05, Max: 10})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("A door swaps %.2f ± %.2f rooms an hour, and was simulated with %g.\n", c.Theta[0], c.StdErr[0], doorSwap)
	for room, truth := range released {
		lo, hi, err := c.Model.Interval([]float64{float64(room)}, 0, 0.95) // node i is the point {i}
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("Room %d started at %3.0f to %3.0f ppm, and in truth at %g.\n", room, lo, hi, truth)
	}
	// Output:
	// A door swaps 0.60 ± 0.01 rooms an hour, and was simulated with 0.6.
	// Room 0 started at  -5 to   8 ppm, and in truth at 0.
	// Room 1 started at  -1 to   2 ppm, and in truth at 0.
	// Room 2 started at 381 to 409 ppm, and in truth at 400.
	// Room 3 started at  -5 to  13 ppm, and in truth at 0.
	// Room 4 started at  -3 to   0 ppm, and in truth at 0.
}

// airflow returns K. A rate from room j to room i adds to element (j, j), and takes from element (i, j).
func airflow(door float64) *mat.Dense {
	const fan = 1.5 // rooms an hour
	k := mat.NewDense(5, 5, nil)
	flow := func(from, to int, rate float64) {
		k.Set(from, from, k.At(from, from)+rate)
		if to < 5 { // and otherwise outdoors
			k.Set(to, from, k.At(to, from)-rate)
		}
	}
	for room := range 5 {
		flow(room, room+1, fan)
	}
	for _, rooms := range [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 4}, {1, 3}} {
		flow(rooms[0], rooms[1], door)
		flow(rooms[1], rooms[0], door)
	}
	return k
}

const doorSwap = 0.6

var released = []float64{0, 0, 400, 0, 0} // ppm

// sniffRooms simulates four hours of readings in small Euler steps, with noise of 1 ppm.
func sniffRooms() pestr.Series {
	const readings, steps, step = 80, 500, 1e-4
	rng, k := rand.New(rand.NewPCG(1, 2)), airflow(doorSwap)
	gas, u := mat.VecDenseCopyOf(mat.NewVecDense(5, released)), mat.NewDense(readings, 2, nil)
	data := pestr.Series{Sites: mat.NewDense(2, 1, []float64{1, 4}), U: u}
	var loss mat.VecDense
	for i := range readings {
		data.T = append(data.T, float64(i*steps)*step)
		u.SetRow(i, []float64{gas.AtVec(1) + rng.NormFloat64(), gas.AtVec(4) + rng.NormFloat64()})
		for range steps {
			loss.MulVec(k, gas)
			gas.AddScaledVec(gas, -step, &loss)
		}
	}
	return data
}
