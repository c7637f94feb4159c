package sim

import (
	"math"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
)

// Triangle is a triangular pulse in time, the flux of the classic test of inverse heat conduction.
func Triangle(t float64) float64 { return max(0, 0.6-math.Abs(t-0.84)) }

// HeatedSlab returns the field in a unit slab that starts at 0, is insulated at x = 1, and takes in the given flux at
// x = 0 up to time 2. It takes the flux to start at 0 and to be linear between multiples of 0.005, and sums the
// closed-form response to a ramp at each change of slope.
func HeatedSlab(d float64, flux func(t float64) float64) Field {
	const step, steps, modes = 0.005, 400, 60
	ramp := func(x, t float64) float64 {
		u := t*t/2 + t/d*(x*x/2-x+1./3)
		for k := 1.0; k <= modes; k++ {
			rate := d * k * k * math.Pi * math.Pi
			u += 2 * math.Cos(k*math.Pi*x) * math.Expm1(-rate*t) / (rate * rate)
		}
		return u
	}
	return func(x []float64, t float64) (u float64) {
		slope := 0.0
		for i := 0.0; i < steps && i*step < t; i++ {
			next := (flux((i+1)*step) - flux(i*step)) / step
			if math.Abs(next-slope) > 1e-12 {
				u += (next - slope) * ramp(x[0], t-i*step)
			}
			slope = next
		}
		return u
	}
}

// UnknownHeating returns the equation of a HeatedSlab, whose History is the flux over d.
func UnknownHeating(d float64) pestr.Equation {
	return pestr.Equation{
		Operator: Laplacian(d, Unit),
		Sources:  []pestr.Source{{Name: "the flux", On: pestr.Lower(0), History: true}},
		Initial:  func([]float64) float64 { return 0 },
	}
}

// ScoreHistory returns the root mean squared error of the first history of a model at some times, and the share of
// those times at which its 95% interval covers the truth.
func ScoreHistory(m *pestr.Model, truth func(t float64) float64, times []float64) (rmse, coverage float64) {
	for _, t := range times {
		value, stdErr, err := m.History(0, t)
		miss := testkit.Must(value, err) - truth(t)
		if rmse += miss * miss; math.Abs(miss) <= 1.96*stdErr {
			coverage++
		}
	}
	return math.Sqrt(rmse / float64(len(times))), coverage / float64(len(times))
}
