package pestr_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// rod is an insulated rod of length 1, with a diffusivity of 0.1.
var rod = operators.Laplacian{Axes: []operators.Axis{{Min: 0, Max: 1}}, Diffusivity: 0.1}

// cooling is a solution on the rod.
func cooling(x, t float64) float64 {
	mode := func(k float64) float64 { return math.Cos(k*math.Pi*x) * math.Exp(-0.1*k*k*math.Pi*math.Pi*t) }
	return 20 + 3*mode(1) - 2*mode(2)
}

// simulate returns n readings of a field at random places and times in [0, 1],
// with noise of standard deviation 0.1.
func simulate(n int, seed uint64, u func(x, t float64) float64) pestr.Points {
	rng, x := rand.New(rand.NewPCG(seed, 0)), mat.NewDense(n, 1, nil)
	data := pestr.Points{X: x}
	for i := range n {
		x.Set(i, 0, rng.Float64())
		data.T = append(data.T, rng.Float64())
		data.U = append(data.U, u(x.At(i, 0), data.T[i])+0.1*rng.NormFloat64())
	}
	return data
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// How warm was the middle of the rod at the start, and how warm will it be later?
func Example() {
	model, err := pestr.Regressor{Operator: rod}.Fit(context.Background(), simulate(500, 1, cooling))
	check(err)
	for _, t := range []float64{0, 2} {
		u, err := model.Predict([]float64{0.5}, t)
		check(err)
		fmt.Printf("t = %g: fitted %.2f, true %.2f\n", t, u, cooling(0.5, t))
	}
	// Output:
	// t = 0: fitted 22.00, true 22.00
	// t = 2: fitted 20.00, true 20.00
}

// A stack of images is a Grid. NaN marks a pixel to leave out.
func ExampleGrid() {
	plate := operators.Laplacian{Axes: []operators.Axis{{Max: 1}, {Max: 2}}, Diffusivity: 0.1}
	data := pestr.Grid{Axes: [][]float64{{0.1, 0.3, 0.5, 0.7, 0.9}, {0.2, 0.5, 0.8, 1.1, 1.4, 1.7, 2}},
		T: []float64{0, 0.5, 1}}
	for _, t := range data.T {
		for _, x := range data.Axes[0] {
			for range data.Axes[1] {
				data.U = append(data.U, cooling(x, t))
			}
		}
	}
	data.U[0] = math.NaN()

	model, err := pestr.Regressor{Operator: plate}.Fit(context.Background(), data)
	check(err)
	fitted, err := model.PredictAll(context.Background(), data)
	check(err)
	fmt.Printf("the missing pixel: fitted %.4f, true %.4f\n", fitted[0], cooling(0.1, 0))
	// Output:
	// the missing pixel: fitted 21.2351, true 21.2351
}

func ExampleModel_Summary() {
	model, err := pestr.Regressor{Operator: rod}.Fit(context.Background(), simulate(500, 1, cooling))
	check(err)
	fmt.Print(model.Summary())
	// Output:
	// Readings                500
	// Modes                   3, by BIC
	// Effective coefficients  3
	// Origin                  0
	// RSS                     4.48584
	// Noise                   0.095
	//
	// Mode  Eigenvalue  Coefficient  Std. error
	// 1     0           20           0.0043
	// 2     0.98696     2.1144       0.0065
	// 3     3.9478      -1.4131      0.011
}

// A sharp initial state has modes that the readings cannot see. A cutoff drops
// them from its interval too, and Shrink does not.
func ExampleShrink() {
	tent := func(x, t float64) float64 { // 4·|x − ½| at first
		u := 1.0
		for k := 2.0; k < 400; k += 4 {
			u += 32 / (k * k * math.Pi * math.Pi) * math.Cos(k*math.Pi*x) * math.Exp(-0.1*k*k*math.Pi*math.Pi*t)
		}
		return u
	}
	data := simulate(500, 1, tent)
	for _, selector := range []pestr.Selector{pestr.BIC{}, pestr.Shrink{}} {
		model, err := pestr.Regressor{Operator: rod, Select: selector}.Fit(context.Background(), data)
		check(err)
		inside := 0
		for i := range 100 {
			x := (float64(i) + 0.5) / 100
			lo, hi, err := model.Interval([]float64{x}, 0, 0.95)
			check(err)
			if lo <= tent(x, 0) && tent(x, 0) <= hi {
				inside++
			}
		}
		fmt.Printf("%T: the 95%% band holds %d%% of the initial state\n", selector, inside)
	}
	// Output:
	// pestr.BIC: the 95% band holds 20% of the initial state
	// pestr.Shrink: the 95% band holds 88% of the initial state
}

// Draws answer questions about the whole field, which pointwise intervals cannot: where
// was the rod warmest at first?
func ExampleModel_Draws() {
	model, err := pestr.Regressor{Operator: rod}.Fit(context.Background(), simulate(100, 1, cooling))
	check(err)
	x := floats.Span(make([]float64, 1001), 0, 1)
	draws, err := model.Draws(context.Background(), pestr.Grid{Axes: [][]float64{x}, T: []float64{0}}, 1000, 1)
	check(err)
	var warmest []float64
	for _, u := range draws {
		warmest = append(warmest, x[floats.MaxIdx(u)])
	}
	slices.Sort(warmest)
	fmt.Printf("in 95%% of the draws it is from x = %.3f to %.3f\n", warmest[25], warmest[974])
	fmt.Printf("the truth is %.3f\n", math.Acos(3./8)/math.Pi)
	// Output:
	// in 95% of the draws it is from x = 0.375 to 0.383
	// the truth is 0.378
}

// An interval for the field narrows as its modes decay. One for a new reading cannot be
// narrower than the noise.
func ExampleModel_Interval() {
	model, err := pestr.Regressor{Operator: rod, Select: pestr.Shrink{}}.Fit(context.Background(),
		simulate(100, 1, cooling))
	check(err)
	for _, t := range []float64{0, 1} {
		lo, hi, err := model.Interval([]float64{0.2}, t, 0.95)
		check(err)
		fmt.Printf("the field at t = %g: %.2f to %.2f, true %.2f\n", t, lo, hi, cooling(0.2, t))
	}
	lo, hi, err := model.PredictionInterval([]float64{0.2}, 1, 0.95)
	check(err)
	fmt.Printf("a reading at t = 1: %.2f to %.2f\n", lo, hi)
	// Output:
	// the field at t = 0: 21.66 to 21.94, true 21.81
	// the field at t = 1: 20.87 to 20.92, true 20.89
	// a reading at t = 1: 20.69 to 21.10
}

// The band is widest at the ends of the rod, where the readings lie on one side only.
func ExampleModel_IntervalAll() {
	model, err := pestr.Regressor{Operator: rod, Select: pestr.Shrink{}}.Fit(context.Background(),
		simulate(100, 1, cooling))
	check(err)
	at := pestr.Grid{Axes: [][]float64{{0, 0.25, 0.5, 0.75, 1}}, T: []float64{0}}
	lo, hi, err := model.IntervalAll(context.Background(), at, 0.95)
	check(err)
	for i, x := range at.Axes[0] {
		fmt.Printf("at %.2f: %.2f ± %.2f, true %.2f\n", x, (lo[i]+hi[i])/2, (hi[i]-lo[i])/2, cooling(x, 0))
	}
	// Output:
	// at 0.00: 20.97 ± 0.21, true 21.00
	// at 0.25: 22.10 ± 0.16, true 22.12
	// at 0.50: 22.03 ± 0.16, true 22.00
	// at 0.75: 17.93 ± 0.22, true 17.88
	// at 1.00: 14.86 ± 0.42, true 15.00
}

// The data of a prediction needs no readings. The result is laid out as they would be.
func ExampleModel_PredictAll() {
	model, err := pestr.Regressor{Operator: rod}.Fit(context.Background(), simulate(500, 1, cooling))
	check(err)
	at := pestr.Grid{Axes: [][]float64{{0, 0.5, 1}}, T: []float64{0, 1}}
	u, err := model.PredictAll(context.Background(), at)
	check(err)
	fmt.Printf("at first %.1f\nlater    %.1f\n", u[:3], u[3:])
	// Output:
	// at first [21.0 22.0 15.0]
	// later    [21.1 20.0 18.8]
}

// Residuals show which reading does not belong.
func ExampleModel_Residuals() {
	data := simulate(500, 1, cooling)
	data.U[123] += 1
	model, err := pestr.Regressor{Operator: rod}.Fit(context.Background(), data)
	check(err)
	residuals, err := model.Residuals(context.Background(), data)
	check(err)
	worst := floats.MaxIdx(residuals)
	fmt.Printf("row %d is %.0f times the noise too high\n", worst, residuals[worst]/model.Noise())
	// Output:
	// row 123 is 8 times the noise too high
}

// A fit that succeeds may still deserve doubt. Here the readings start so late that
// little is left of the initial state.
func ExampleModel_Warnings() {
	data := simulate(500, 1, cooling)
	for _, origin := range []float64{0, -2} {
		model, err := pestr.Regressor{Operator: rod, Origin: origin}.Fit(context.Background(), data)
		check(err)
		extrapolates := slices.ContainsFunc(model.Warnings(), func(w pestr.Warning) bool {
			return w.Kind == pestr.WarnExtrapolation
		})
		fmt.Printf("from Origin %g, it warns of extrapolation: %t\n", origin, extrapolates)
	}
	// Output:
	// from Origin 0, it warns of extrapolation: false
	// from Origin -2, it warns of extrapolation: true
}

// The operator is not saved, so loading takes it again, and checks that it is the same.
func ExampleLoadModel() {
	ctx := context.Background()
	model, err := pestr.Regressor{Operator: rod}.Fit(ctx, simulate(500, 1, cooling))
	check(err)
	var file bytes.Buffer
	check(model.Save(&file))

	loaded, err := pestr.LoadModel(ctx, bytes.NewReader(file.Bytes()), rod)
	check(err)
	fmt.Println("the same coefficients:", slices.Equal(model.Coefficients(), loaded.Coefficients()))

	other := operators.Laplacian{Axes: rod.Axes, Diffusivity: 0.2}
	_, err = pestr.LoadModel(ctx, bytes.NewReader(file.Bytes()), other)
	fmt.Println("another operator is refused:", errors.Is(err, pestr.ErrOperator))
	// Output:
	// the same coefficients: true
	// another operator is refused: true
}

// Origin is the time of the initial state, so times may be those of the clock.
func ExampleRegressor_Fit() {
	const start = 1.7e9 // a Unix time
	data := simulate(500, 1, cooling)
	floats.AddConst(start, data.T)
	model, err := pestr.Regressor{Operator: rod, Origin: start}.Fit(context.Background(), data)
	check(err)
	u, err := model.Initial([]float64{0})
	check(err)
	fmt.Printf("the left end started at %.1f, true %.1f\n", u, cooling(0, 0))

	_, err = pestr.Regressor{Operator: rod}.Fit(context.Background(), data)
	fmt.Println("without Origin it is refused:", errors.Is(err, pestr.ErrOrigin))
	// Output:
	// the left end started at 21.0, true 21.0
	// without Origin it is refused: true
}

// Three sensors are read four times. NaN marks a reading that failed.
func ExampleSeries() {
	data := pestr.Series{
		Sites: mat.NewDense(3, 1, []float64{0.1, 0.4, 0.9}),
		T:     []float64{0.1, 0.2, 0.5, 1},
		U: mat.NewDense(4, 3, []float64{
			21.49, 21.93, 16.32,
			21.61, math.NaN(), 16.92,
			21.52, 20.79, 18.03,
			21.03, 20.38, 18.91,
		}),
	}
	model, err := pestr.Regressor{Operator: rod}.Fit(context.Background(), data)
	check(err)
	u, err := model.Predict([]float64{0.4}, 0.2)
	check(err)
	fmt.Printf("from %g readings, the missing one: fitted %.2f, true %.2f\n", model.N(), u, cooling(0.4, 0.2))
	// Output:
	// from 11 readings, the missing one: fitted 21.50, true 21.50
}

// Each reading has its own place and time. The first is twice as precise as the second.
func ExamplePoints() {
	data := pestr.Points{
		X:      mat.NewDense(2, 1, []float64{0.2, 0.7}),
		T:      []float64{5, 8},
		U:      []float64{20.0, 20.5},
		StdDev: []float64{0.1, 0.2},
	}
	model, err := pestr.Regressor{Operator: rod, Select: pestr.Fixed(1)}.Fit(context.Background(), data)
	check(err)
	fmt.Printf("%g readings, with a mean of %.1f\n", model.N(), model.Coefficients()[0])
	// Output:
	// 2 readings, with a mean of 20.1
}

// A logger wrote its error code in place of one reading.
func ExampleRobust() {
	data := simulate(200, 1, cooling)
	data.U[123] = -127
	model, err := pestr.Regressor{Operator: rod, Noise: pestr.Robust{}}.Fit(context.Background(), data)
	check(err)
	fmt.Println("discounted:", model.Discounted())
	// Output:
	// discounted: [123]
}

// The field is a rate, and each count took its own time.
func ExamplePoisson() {
	data := pestr.Points{
		X:        mat.NewDense(3, 1, []float64{0.2, 0.5, 0.7}),
		T:        []float64{5, 6, 8},
		U:        []float64{0, 7, 17},
		Exposure: []float64{1, 3, 8},
	}
	r := pestr.Regressor{Operator: rod, Select: pestr.Fixed(1), Noise: pestr.Poisson{}}
	model, err := r.Fit(context.Background(), data)
	check(err)
	fmt.Printf("24 counts in 12 seconds are %.2f a second\n", model.Coefficients()[0])
	// Output:
	// 24 counts in 12 seconds are 2.00 a second
}

// An error in the data says where it is.
func ExampleDataError() {
	data := simulate(500, 1, cooling)
	data.X.(*mat.Dense).Set(7, 0, 35) // in the wrong unit
	_, err := pestr.Regressor{Operator: rod}.Fit(context.Background(), data)
	if bad := new(pestr.DataError); errors.As(err, &bad) {
		fmt.Println(bad.Field, bad.Row, bad.Value, errors.Is(err, pestr.ErrOutside))
	}
	// Output:
	// X 7 35 true
}

// The path shows why the cutoff is where it is: the RSS stops falling.
func ExampleBIC() {
	model, err := pestr.Regressor{Operator: rod, Select: pestr.BIC{MaxK: 5}}.Fit(context.Background(),
		simulate(500, 1, cooling))
	check(err)
	for _, score := range model.Path() {
		fmt.Printf("K = %d: RSS %6.1f, BIC %5.0f\n", score.K, score.RSS, score.Value)
	}
	fmt.Println("chosen:", model.K())
	// Output:
	// K = 1: RSS 1044.7, BIC   375
	// K = 2: RSS  141.1, BIC  -620
	// K = 3: RSS    4.5, BIC -2338
	// K = 4: RSS    4.5, BIC -2332
	// K = 5: RSS    4.5, BIC -2326
	// chosen: 3
}

// A request for more modes than the readings can tell apart says how many they can.
func ExampleFixed() {
	profile := pestr.Grid{Axes: [][]float64{{0.1, 0.4, 0.9}}, T: []float64{0}, U: []float64{21.2, 22.5, 15.5}}
	_, err := pestr.Regressor{Operator: rod, Select: pestr.Fixed(5)}.Fit(context.Background(), profile)
	if rank := new(pestr.RankError); errors.As(err, &rank) {
		fmt.Printf("%d of the %d modes can be identified\n", rank.Identifiable, rank.Requested)
	}
	// Output:
	// 3 of the 5 modes can be identified
}

// A field that varies along only one axis needs modes along only that one.
func ExampleAxisBIC() {
	plate := operators.Laplacian{Axes: []operators.Axis{{Max: 1}, {Max: 1}}, Diffusivity: 0.1}
	data, rng := simulate(500, 1, cooling), rand.New(rand.NewPCG(2, 0))
	places := mat.NewDense(500, 2, nil)
	for i := range 500 {
		places.SetRow(i, []float64{data.X.At(i, 0), rng.Float64()})
	}
	data.X = places
	model, err := pestr.Regressor{Operator: plate, Select: pestr.AxisBIC{}}.Fit(context.Background(), data)
	check(err)
	fmt.Println("modes along each axis:", model.Cutoffs())
	// Output:
	// modes along each axis: [3 1]
}

// tanks is two equal tanks, at x = 0 and x = 1, joined by a pipe. Their mean level stays,
// and their difference decays at twice the rate of exchange. It is its own basis.
type tanks struct {
	exchange float64
	modes    int
}

func (p tanks) Eigenpairs(_ context.Context, k int) (pestr.Basis, error) {
	p.modes = min(k, 2) // there are no more
	return p, nil
}

func (tanks) Dim() int                  { return 1 }
func (tanks) Contains(x []float64) bool { return x[0] == 0 || x[0] == 1 }
func (p tanks) Eigenvalues() []float64  { return []float64{0, 2 * p.exchange}[:p.modes] }
func (tanks) Eval(dst, x []float64)     { copy(dst, []float64{1, 1 - 2*x[0]}) }

// Anything with eigenpairs can be an operator, and need not be a continuum. Here only the
// first of two tanks has a gauge.
func ExampleOperator() {
	gauge := pestr.Grid{Axes: [][]float64{{0}}, T: []float64{0, 1, 2, 3}}
	for _, t := range gauge.T {
		gauge.U = append(gauge.U, 5+3*math.Exp(-0.6*t))
	}
	model, err := pestr.Regressor{Operator: tanks{exchange: 0.3}}.Fit(context.Background(), gauge)
	check(err)
	level, err := model.Initial([]float64{1})
	check(err)
	fmt.Printf("the other tank started at %.1f\n", level)
	// Output:
	// the other tank started at 2.0
}

// Accumulators that were filled apart, as on several machines, add up.
func ExampleAccumulator_Merge() {
	ctx := context.Background()
	var parts [2]*pestr.Accumulator
	for i := range parts {
		var err error
		parts[i], err = pestr.Regressor{Operator: rod}.NewAccumulator(ctx, 20)
		check(err)
		check(parts[i].Add(ctx, simulate(300, uint64(i), cooling)))
	}
	check(parts[0].Merge(ctx, parts[1]))
	fmt.Println(parts[0].N(), "readings")
	// Output:
	// 600 readings
}

// The diffusivity and the decay, from a poor start.
func ExampleRegressor_Calibrate() {
	data := simulate(2000, 1, func(x, t float64) float64 { return cooling(x, t) * math.Exp(-0.3*t) })
	family := func(theta []float64) pestr.Operator {
		return operators.AdvectionDiffusion{Axes: rod.Axes, Diffusivity: theta[0], Decay: theta[1]}
	}
	c, err := pestr.Regressor{}.Calibrate(context.Background(), data, family,
		pestr.Parameter{Name: "D", Start: 5, Min: 1e-4, Max: 100},
		pestr.Parameter{Name: "decay", Start: 0.01, Min: 0, Max: 10})
	check(err)
	fmt.Printf("D = %.3f ± %.3f\ndecay = %.4f ± %.4f\n", c.Theta[0], c.StdErr[0], c.Theta[1], c.StdErr[1])
	// Output:
	// D = 0.100 ± 0.001
	// decay = 0.3003 ± 0.0004
}

// With a diffusivity of 1, the scale is the diffusivity.
func ExampleRegressor_CalibrateScale() {
	guess := operators.Laplacian{Axes: rod.Axes, Diffusivity: 1}
	c, err := pestr.Regressor{Operator: guess}.CalibrateScale(context.Background(), simulate(2000, 1, cooling))
	check(err)
	fmt.Printf("D = %.3f ± %.3f\n", c.Theta[0], c.StdErr[0])
	// Output:
	// D = 0.100 ± 0.001
}

// The sensor's reading rises with the humidity, and a lamp adds a fixed pattern.
func ExampleCovariate() {
	data := simulate(2000, 1, func(x, t float64) float64 { return cooling(x, t) + 0.5*math.Cos(2*math.Pi*x) })
	humidity := make([]float64, len(data.U))
	for i := range humidity {
		humidity[i] = float64(i % 7)
		data.U[i] += 0.04 * humidity[i]
	}
	data.Covariates = []pestr.Covariate{{Name: "humidity", Values: humidity}}

	model, err := pestr.Regressor{Operator: rod, Static: true}.Fit(context.Background(), data)
	check(err)
	lamp, err := model.Static([]float64{0.5})
	check(err)
	e := model.Effects()[0]
	fmt.Printf("%s: %.3f ± %.3f\nthe lamp at x = 0.5: %.2f\n", e.Name, e.Value, e.StdErr, lamp)
	// Output:
	// humidity: 0.040 ± 0.001
	// the lamp at x = 0.5: -0.50
}

func ExampleModel_Diagnose() {
	data := simulate(2000, 1, cooling)
	for _, d := range []float64{0.1, 0.2} {
		model, err := pestr.Regressor{Operator: operators.Laplacian{Axes: rod.Axes,
			Diffusivity: d}}.Fit(context.Background(), data)
		check(err)
		diagnosis, err := model.Diagnose(context.Background(), data)
		check(err)
		fmt.Printf("D = %g: lack of fit %t\n", d, len(diagnosis.Warnings) > 0)
	}
	// Output:
	// D = 0.1: lack of fit false
	// D = 0.2: lack of fit true
}

// Batches go in one at a time, and the state survives in a file.
func ExampleAccumulator() {
	ctx := context.Background()
	a, err := pestr.Regressor{Operator: rod}.NewAccumulator(ctx, 20)
	check(err)
	for batch := range uint64(10) {
		check(a.Add(ctx, simulate(1000, batch, cooling)))
	}
	var file bytes.Buffer
	check(a.Save(&file))

	a, err = pestr.LoadAccumulator(ctx, &file, rod)
	check(err)
	model, err := a.Fit(ctx, pestr.BIC{})
	check(err)
	fmt.Printf("%g readings, %d modes, noise %.2f\n", model.N(), model.K(), model.Noise())
	// Output:
	// 10000 readings, 3 modes, noise 0.10
}

// A heater of known shape warms the rod. How strong is it?
func ExampleSource() {
	heater := func(x []float64) float64 { return 1 + math.Cos(math.Pi*x[0]) }
	data := simulate(2000, 1, func(x, t float64) float64 {
		rate := 0.1 * math.Pi * math.Pi
		return cooling(x, t) + 2.5*(t-math.Cos(math.Pi*x)*math.Expm1(-rate*t)/rate)
	})
	equation := pestr.Equation{Operator: rod, Sources: []pestr.Source{{Name: "heater", Shape: heater, Unknown: true}}}
	model, err := pestr.Regressor{Operator: equation}.Fit(context.Background(), data)
	check(err)
	e := model.Effects()[0]
	fmt.Printf("%s: %.2f ± %.2f\n", e.Name, e.Value, e.StdErr)
	// Output:
	// heater: 2.50 ± 0.01
}

// Logistic growth, from a tenth of the carrying capacity.
func ExampleEquation() {
	data := simulate(500, 1, func(_, t float64) float64 { return 1 / (1 + 9*math.Exp(-5*t)) })
	equation := pestr.Equation{Operator: rod,
		Reaction: func(u float64, _ []float64, _ float64) float64 { return 5 * u * (1 - u) }}
	model, err := pestr.Regressor{Operator: equation}.Fit(context.Background(), data)
	check(err)
	start, err := model.Initial([]float64{0.5})
	check(err)
	fmt.Printf("it started at %.2f\n", start)
	// Output:
	// it started at 0.10
}

// Before the experiment: is it better to read five sensors early, or evenly?
func ExampleRegressor_Plan() {
	sensors := [][]float64{{0.05, 0.2, 0.45, 0.6, 0.9}}
	for _, times := range [][]float64{{0.01, 0.02, 0.05, 0.1, 0.3}, {0.2, 0.4, 0.6, 0.8, 1}} {
		plan, err := pestr.Regressor{Operator: rod}.Plan(context.Background(), pestr.Grid{Axes: sensors, T: times}, 10)
		check(err)
		fmt.Printf("at times %v: %d modes\n", times, plan.Recoverable(0.1, 0.15))
	}
	// Output:
	// at times [0.01 0.02 0.05 0.1 0.3]: 6 modes
	// at times [0.2 0.4 0.6 0.8 1]: 3 modes
}

// For the paper's simulation, halving the error takes four times the readings.
func ExampleTheory() {
	r, err := pestr.WeylExponent(2, 1)
	check(err)
	theory, err := pestr.NewTheory(r, 2, pestr.MomentExponent(r))
	check(err)
	n, err := theory.SampleSize(200, 2)
	check(err)
	fmt.Printf("the ISE falls as n^-%g, and halves from n = 200 to %.0f\n", theory.Exponent(), n)
	// Output:
	// the ISE falls as n^-0.5, and halves from n = 200 to 800
}

// A thermometer in a room that nothing but chance warms or cools. Each new reading brings the
// forecast up to date.
func ExampleModel_Update() {
	ctx := context.Background()
	room := operators.Laplacian{Axes: []operators.Axis{{Max: 1}}, Diffusivity: 1}
	read := func(hour float64, u ...float64) pestr.Grid {
		g := pestr.Grid{Axes: [][]float64{{0.5}}, U: u}
		for i := range u {
			g.T = append(g.T, hour+float64(i))
		}
		return g
	}
	model, err := pestr.Regressor{Operator: room, Select: pestr.Fixed(1), Discrepancy: true}.Fit(ctx,
		read(0, 20, 20.3, 20.1, 20.9, 21.2, 21.1, 21.9, 22.3, 22.0, 22.4, 21.8, 21.5))
	if err != nil {
		log.Fatal(err)
	}
	if model, err = model.Update(ctx, read(12, 20.8)); err != nil {
		log.Fatal(err)
	}
	for _, hour := range []float64{13, 16} {
		lo, hi, err := model.Interval([]float64{0.5}, hour, 0.95)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("hour %g: %.0f to %.0f\n", hour, lo, hi)
	}
	// Output:
	// hour 13: 20 to 22
	// hour 16: 19 to 23
}
