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

// Thirty stations read the dust in the air each day, when they are working. It spreads
// and settles, and the weather raises more:
//
//	u′ − DΔu + cu = ξ,  with ξ a random forcing.
//
// Each place also has a level and ups and downs of its own. What would stations in ten
// other towns have read, and what will tomorrow bring?
func Example_lesson09Stations() {
	ctx := context.Background()
	degrees, days, dust := watchDust()

	// Diffusion needs the same unit along both axes, so turn degrees into kilometres.
	// A degree of longitude is shorter by the cosine of the latitude. Beyond some
	// thousands of kilometres, use operators.Sphere.
	const kmPerDegree = 111.2
	latitude := floats.Sum(mat.Col(nil, 1, degrees)) / dustPlaces
	places := mat.NewDense(dustPlaces, 2, nil)
	places.Mul(degrees, mat.NewDiagDense(2, []float64{kmPerDegree * math.Cos(latitude*math.Pi/180), kmPerDegree}))

	// The air has no walls, so put them a quarter of the extent beyond every place that matters.
	var axes []operators.Axis
	extent := 0.0
	for a := range 2 {
		x := mat.Col(nil, a, places)
		lo, hi := floats.Min(x), floats.Max(x)
		axes, extent = append(axes, operators.Axis{Min: lo - (hi-lo)/4, Max: hi + (hi-lo)/4}), max(extent, hi-lo)
	}
	air := func(theta []float64) pestr.Operator {
		return operators.AdvectionDiffusion{Axes: axes, Diffusivity: theta[0], Decay: theta[1]}
	}

	// D ranges from crossing the network in one step to hardly moving in the whole record,
	// and the decay likewise. Static keeps each place's usual level apart from the weather.
	const step, last = 1.0, dustDays - 1
	crossing := extent * extent / step
	stations, towns := places.Slice(0, dustStations, 0, 2), places.Slice(dustStations, dustPlaces, 0, 2)
	record := pestr.Series{Sites: stations, T: days[:last], U: dust.Slice(0, last, 0, dustStations)}
	c, err := pestr.Regressor{Discrepancy: true, Static: true}.Calibrate(ctx, record, air,
		pestr.Parameter{Name: "D", Start: crossing / 1e3, Min: crossing / 1e7, Max: crossing},
		pestr.Parameter{Name: "decay", Start: 0.1 / step, Min: 1e-4 / step, Max: 10 / step})
	if c == nil { // with ErrUnidentified there is still a model, and it predicts as well
		log.Fatal(err)
	}
	fmt.Printf("The decay is %.1f ± %.1f per day, true %g.\n", c.Theta[1], c.StdErr[1], dustDecay)

	// One call gives all the intervals of a record. IntervalAll is for the field itself,
	// and PredictionIntervalAll for what an instrument would have read.
	lo, hi, err := c.Model.PredictionIntervalAll(ctx, pestr.Series{Sites: towns, T: days[:last]}, 0.95)
	if err != nil {
		log.Fatal(err)
	}
	miss, covered := judgeDust(lo, hi, dust.Slice(0, last, dustStations, dustPlaces))
	fmt.Printf("In the towns it is off by %.0f µg/m³, and 95%% intervals cover %.0f%%.\n", miss, 100*covered)

	// A station's own history narrows its interval. A new one may join at any time.
	today := pestr.Series{Sites: places, T: days[last:], U: dust.Slice(last, dustDays, 0, dustPlaces)}
	updated, err := c.Model.Update(ctx, today)
	if err != nil {
		log.Fatal(err)
	}
	tomorrow := pestr.Series{Sites: towns, T: []float64{days[last] + step}}
	for i, model := range []*pestr.Model{c.Model, updated} {
		if lo, hi, err = model.IntervalAll(ctx, tomorrow, 0.95); err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s today's readings, tomorrow in the first town is known to ±%.0f.\n",
			[]string{"Without", "With"}[i], (hi[0]-lo[0])/2)
	}
	// Output:
	// The decay is 0.2 ± 0.1 per day, true 0.3.
	// In the towns it is off by 4 µg/m³, and 95% intervals cover 99%.
	// Without today's readings, tomorrow in the first town is known to ±12.
	// With today's readings, tomorrow in the first town is known to ±8.
}

const (
	dustPlaces, dustStations = 40, 30 // the rest are towns
	dustDays                 = 81
	dustMixing, dustDecay    = 2000.0, 0.3 // km²/day; per day
)

// watchDust simulates the dust at some longitudes and latitudes, in µg/m³, with noise of 1.
// One reading in ten is missing.
func watchDust() (degrees *mat.Dense, days []float64, dust *mat.Dense) {
	const waves, side = 12, 1000.0 // along each side of a square of so many km
	random := rand.New(rand.NewPCG(16, 1))
	degrees, dust = mat.NewDense(dustPlaces, 2, nil), mat.NewDense(dustDays, dustPlaces, nil)
	levels, own := make([]float64, dustPlaces), make([]float64, dustPlaces)
	for i := range dustPlaces {
		degrees.SetRow(i, []float64{7 + 7*random.Float64(), 48 + 5*random.Float64()})
		levels[i] = 40 - 2*(degrees.At(i, 1)-50) + 3*random.NormFloat64()
	}
	var amplitudes [waves * waves]float64
	wavenumbers := func(j int) (kx, ky float64) {
		return math.Pi / side * float64(j/waves), math.Pi / side * float64(j%waves)
	}
	for day := range dustDays {
		for j := range amplitudes {
			kx, ky := wavenumbers(j)
			mixing := dustMixing * (kx*kx + ky*ky)
			amplitudes[j] = math.Exp(-mixing-dustDecay)*amplitudes[j] + 3/(1+10*mixing)*random.NormFloat64()
		}
		for i := range dustPlaces {
			own[i] = 0.7*own[i] + random.NormFloat64()
			x, y := side/2+70.7*(degrees.At(i, 0)-10.5), side/2+111.2*(degrees.At(i, 1)-50.5)
			u := levels[i] + own[i] + random.NormFloat64()
			for j, amplitude := range amplitudes {
				kx, ky := wavenumbers(j)
				u += amplitude * math.Cos(kx*x) * math.Cos(ky*y)
			}
			if random.IntN(10) == 0 {
				u = math.NaN()
			}
			dust.Set(day, i, u)
		}
		days = append(days, float64(day))
	}
	return degrees, days, dust
}

// judgeDust returns the root mean square error of the middles of some intervals, and the
// share of the readings that they cover.
func judgeDust(lo, hi []float64, readings mat.Matrix) (miss, covered float64) {
	_, towns := readings.Dims()
	n := 0.0
	for i := range lo {
		if u := readings.At(i/towns, i%towns); !math.IsNaN(u) {
			miss += math.Pow((lo[i]+hi[i])/2-u, 2)
			if n++; lo[i] <= u && u <= hi[i] {
				covered++
			}
		}
	}
	return math.Sqrt(miss / n), covered / n
}
