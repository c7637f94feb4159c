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

// Twelve cheap thermometers follow a hot band as it spreads along a steel bar,
//
//	u′ − Du″ = 0.
//
// Each is off by a constant, their errors drift slowly, and now and then one reports
// −127. What is D, and how well do we know it? Fit first as if the noise were ideal, and
// let the warnings say what it is really like.
func Example_lesson05RealNoise() {
	ctx, data := context.Background(), logBar()
	r := pestr.Regressor{Operator: operators.Laplacian{Axes: []operators.Axis{{Max: barLength}}, Diffusivity: 1}}
	report := func(title string) *pestr.Model {
		c, err := r.CalibrateScale(ctx, data)
		if c == nil {
			log.Fatal(err)
		}
		fmt.Printf("%s: D = %.1f ± %.1f mm²/s", title, c.Theta[0], c.StdErr[0])
		for _, w := range c.Model.Warnings() {
			fmt.Printf(" [%s]", w.Kind) // w.Message has the cause and the remedy
		}
		fmt.Println()
		return c.Model
	}
	report("as if ideal")

	r.Noise = pestr.Robust{}
	report("without the junk")

	// That calibration found the offsets and the drift unasked, and allowed for them. It
	// warns because a wrong equation would look the same. We know that it is the sensors.
	r.Offsets, r.Correlated = true, true
	model := report("with offsets and drift")

	offset := model.Effects()[3]
	fmt.Printf("true D %d; %d readings discounted; %s %.1f K, true %.1f K\n",
		barSteel, len(model.Discounted()), offset.Name, offset.Value, barOffset(3))
	// Output:
	// as if ideal: D = 16.3 ± 4.7 mm²/s [outliers] [correlated]
	// without the junk: D = 12.0 ± 0.3 mm²/s [correlated]
	// with offsets and drift: D = 12.0 ± 0.3 mm²/s
	// true D 12; 7 readings discounted; offset of site 3 1.4 K, true 1.4 K
}

const (
	barLength = 300 // mm
	barSteel  = 12  // mm²/s
)

func barOffset(sensor int) float64 { return 1.5 * math.Sin(2.5*float64(sensor)) }

// logBar simulates the logger, which fails for one reading in 97.
func logBar() pestr.Series {
	const sensors, times, memory = 12, 60, 0.7 // the correlation of successive errors
	rng := rand.New(rand.NewPCG(1, 2))
	x := floats.Span(make([]float64, sensors), 12.5, barLength-12.5)
	s := pestr.Series{Sites: mat.NewDense(sensors, 1, x), T: floats.Span(make([]float64, times), 0, 100)}
	u, drift := mat.NewDense(times, sensors, nil), make([]float64, sensors)
	for i, t := range s.T {
		variance := 30*30 + 2*barSteel*t
		for j := range sensors {
			drift[j] = memory*drift[j] + 0.1*rng.NormFloat64()
			band := 0.0
			for _, centre := range []float64{-140, 140, 2*barLength - 140} { // the ends reflect it
				band += 40 * 30 / math.Sqrt(variance) * math.Exp(-math.Pow(x[j]-centre, 2)/(2*variance))
			}
			u.Set(i, j, 20+band+barOffset(j)+drift[j])
			if (i*sensors+j)%97 == 50 {
				u.Set(i, j, -127)
			}
		}
	}
	s.U = u
	return s
}
