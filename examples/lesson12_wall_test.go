package examples_test

import (
	"context"
	"fmt"
	"log"
	"math"
	"math/cmplx"
	"math/rand/v2"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// A wall has 20 cm of brick on the inside, and 5 cm of foam on the outside:
//
//	C(x)·∂u/∂t = ∂/∂x (k(x)·∂u/∂x).
//
// For three days we log the temperature of both faces, and the flux of heat into the inner one. What is the
// conductivity of the foam, and how much heat does the brick store?
//
// The temperatures are boundary data. WithFlux makes the flux a second field, read at the point {x, 1}.
func Example_lesson12Wall() {
	times, inside, outside, flux := logWall()
	wall := func(theta []float64) pestr.Operator {
		return pestr.Equation{
			Operator: operators.WithFlux{Operator: operators.SturmLiouville{
				Axis:        operators.Axis{Max: 0.25, Lower: operators.Dirichlet(), Upper: operators.Dirichlet()},
				Diffusivity: brickThenFoam(0.8, theta[0]), // with a Capacity, this is the conductivity
				Capacity:    brickThenFoam(theta[1], 5e4),
				Breaks:      []float64{0.2},
			}},
			Sources: []pestr.Source{{On: pestr.Lower(0), T: times, V: inside}, {On: pestr.Upper(0), T: times, V: outside}},
		}
	}
	readings := pestr.Grid{Axes: [][]float64{{0}, {1}}, T: times, U: flux}
	c, err := pestr.Regressor{}.Calibrate(context.Background(), readings, wall,
		pestr.Parameter{Name: "k of the foam", Start: 0.1, Min: 0.01, Max: 1},
		pestr.Parameter{Name: "C of the brick", Start: 1e6, Min: 2e5, Max: 5e6})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("The foam conducts %.4f ± %.4f W/mK, and was simulated with 0.04.\n", c.Theta[0], c.StdErr[0])
	fmt.Printf("The brick stores %.2f ± %.2f MJ/m³K, and was simulated with 1.6.\n", c.Theta[1]/1e6, c.StdErr[1]/1e6)

	join, err := c.Model.Predict([]float64{0.2, 0}, times[len(times)-1])
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("Under the foam, the brick ends at %.1f °C.\n", join)
	// Output:
	// The foam conducts 0.0400 ± 0.0001 W/mK, and was simulated with 0.04.
	// The brick stores 1.59 ± 0.02 MJ/m³K, and was simulated with 1.6.
	// Under the foam, the brick ends at 18.1 °C.
}

func brickThenFoam(brick, foam float64) func(x float64) float64 {
	return func(x float64) float64 {
		if x < 0.2 {
			return brick
		}
		return foam
	}
}

// logWall simulates a reading every 15 minutes, with noise of 0.3 W/m² in the flux. A daily wave in a layer of thickness L
// has the transfer matrix {{cosh γL, sinh γL/kγ}, {kγ·sinh γL, cosh γL}}, for γ² = iωC/k.
func logWall() (times, inside, outside, flux []float64) {
	const omega, resistance = 2 * math.Pi / 86400, 0.2/0.8 + 0.05/0.04
	layer := func(thickness, k, capacity float64) (a, b, c complex128) {
		gamma := cmplx.Sqrt(complex(0, omega*capacity/k))
		depth, stiffness := gamma*complex(thickness, 0), gamma*complex(k, 0)
		return cmplx.Cosh(depth), cmplx.Sinh(depth) / stiffness, cmplx.Sinh(depth) * stiffness
	}
	a1, b1, c1 := layer(0.2, 0.8, 1.6e6)
	a2, b2, _ := layer(0.05, 0.04, 5e4)
	const room, weather = 1i, 5 // the daily swings
	inflow := (room*(c1*b2+a1*a2) - weather) / (a1*b2 + b1*a2)

	rng := rand.New(rand.NewPCG(1, 2))
	for t := 0.0; t <= 3*86400; t += 900 {
		wave := cmplx.Rect(1, omega*t)
		times, inside, outside = append(times, t), append(inside, 20+real(room*wave)), append(outside, 5+real(weather*wave))
		flux = append(flux, 15/resistance+real(inflow*wave)+0.3*rng.NormFloat64())
	}
	return times, inside, outside, flux
}
