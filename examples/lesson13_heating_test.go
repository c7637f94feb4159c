package examples_test

import (
	"context"
	"fmt"
	"log"
	"math"
	"math/rand/v2"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// A torch passes over one face of a steel plate, 1 cm thick. No sensor would survive there, so we log the
// temperature of the other face, which is insulated:
//
//	C·∂u/∂t = k·∂²u/∂x²,    −k·∂u/∂x = q(t) at x = 0.
//
// What was the flux q(t), and how hot did the heated face get?
//
// The plate smooths away the fast detail of q, so an exact inverse would amplify the noise without bound. A source
// with a History learns from the readings how much detail they support.
func Example_lesson13UnknownHeating() {
	plate := pestr.Equation{
		Operator: operators.SturmLiouville{
			Axis:        operators.Axis{Max: steelThickness},
			Diffusivity: func(float64) float64 { return steelConductivity },
			Capacity:    func(float64) float64 { return steelCapacity },
		},
		Sources: []pestr.Source{{
			On:      pestr.Lower(0),
			Shape:   func([]float64) float64 { return 1 / steelConductivity }, // the data is q/k, so the History is q
			History: true,
		}},
		Initial: func([]float64) float64 { return 20 },
	}
	m, err := pestr.Regressor{Operator: plate}.Fit(context.Background(), logBackFace())
	if err != nil {
		log.Fatal(err)
	}
	for _, t := range []float64{4, 8, 12, 16, 20} {
		q, stdErr, err := m.History(0, t)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("At %2.0f s the flux is %3.0f ± %2.0f kW/m², and was simulated with %3.0f.\n", t, q/1e3, stdErr/1e3, torch(t)/1e3)
	}
	lo, hi, err := m.Interval([]float64{0}, 14, 0.95)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("At 14 s the heated face is at %.0f to %.0f °C, and in truth at %.0f.\n", lo, hi, steelAt(0, 14))
	// Output:
	// At  4 s the flux is 101 ±  7 kW/m², and was simulated with 100.
	// At  8 s the flux is 305 ±  7 kW/m², and was simulated with 300.
	// At 12 s the flux is 348 ±  7 kW/m², and was simulated with 350.
	// At 16 s the flux is 252 ±  7 kW/m², and was simulated with 250.
	// At 20 s the flux is 170 ± 35 kW/m², and was simulated with 150.
	// At 14 s the heated face is at 121 to 122 °C, and in truth at 121.
}

const steelThickness, steelConductivity, steelCapacity = 0.01, 40.0, 4e6

// torchRamps lists the times at which the slope of the flux changes, and by how much.
var torchRamps = [][2]float64{{2, 5e4}, {10, -7.5e4}}

func torch(t float64) (q float64) {
	for _, ramp := range torchRamps {
		q += ramp[1] * max(t-ramp[0], 0)
	}
	return q
}

// steelAt sums the closed-form response to each ramp.
func steelAt(x, t float64) float64 {
	const lag = steelThickness * steelThickness * steelCapacity / steelConductivity
	u, s := 20.0, x/steelThickness
	for _, ramp := range torchRamps {
		age := max(t-ramp[0], 0) / lag
		response := age*age/2 + age*(s*s/2-s+1./3)
		for k := math.Pi; k < 200; k += math.Pi {
			response += 2 * math.Cos(k*s) * math.Expm1(-k*k*age) / math.Pow(k, 4)
		}
		u += ramp[1] * lag * steelThickness / steelConductivity * response
	}
	return u
}

// logBackFace simulates four readings a second, with noise of 0.1 K.
func logBackFace() pestr.Grid {
	rng := rand.New(rand.NewPCG(1, 2))
	g := pestr.Grid{Axes: [][]float64{{steelThickness}}}
	for t := 0.25; t <= 20; t += 0.25 {
		g.T, g.U = append(g.T, t), append(g.U, steelAt(steelThickness, t)+0.1*rng.NormFloat64())
	}
	return g
}
