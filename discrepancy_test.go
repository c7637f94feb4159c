package pestr_test

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
)

// randomlyForced simulates a field whose modes receive white noise, of a variance that falls
// with their rate. It is known at the given times, which ascend, and at 0.
func randomlyForced(b pestr.Basis, size float64, times []float64, rng *rand.Rand) func([]float64, float64) float64 {
	lambda := b.Eigenvalues()
	shape := func(k int) float64 { return 1 / (1 + (lambda[k]-lambda[0])/(lambda[2]-lambda[0])) }
	starts := append([]float64{0}, times...)
	kicks := make([][]float64, len(starts))
	for i, t := range starts {
		for k, rate := range lambda {
			sd := shape(k)
			if i > 0 {
				sd *= size * math.Sqrt(kalman.Gained(rate, t-starts[i-1]))
			}
			kicks[i] = append(kicks[i], sd*rng.NormFloat64())
		}
	}
	if _, travels := b.(pestr.Evolver); travels {
		return func(x []float64, t float64) (u float64) {
			for i := 0; i < len(starts) && starts[i] <= t; i++ {
				u += floats.Dot(kicks[i], modesAt(b, x, t-starts[i]))
			}
			return u
		}
	}
	for i := 1; i < len(starts); i++ {
		for k, rate := range lambda {
			kicks[i][k] += math.Exp(-rate*(starts[i]-starts[i-1])) * kicks[i-1][k]
		}
	}
	return func(x []float64, t float64) float64 {
		i, _ := slices.BinarySearch(starts, t)
		return floats.Dot(kicks[i], modesAt(b, x, 0))
	}
}

// scatteredForcing reads such a field on the unit interval, at random places and times.
func scatteredForcing(b pestr.Basis, n int, noise float64, rng *rand.Rand) pestr.Points {
	data := pestr.Points{X: mat.NewDense(n, 1, testkit.Fill(n, rng.Float64)), T: testkit.Fill(n, rng.Float64)}
	slices.Sort(data.T)
	field := randomlyForced(b, 1, data.T, rng)
	for i, t := range data.T {
		data.U = append(data.U, field(mat.Row(nil, i, data.X), t)+noise*rng.NormFloat64())
	}
	return data
}

// A forcedRod is a rod with D = 0.02, read at 20 random sites and 40 times. Its truth is known
// between those times too, and after them.
type forcedRod struct {
	pestr.Grid
	truth func([]float64, float64) float64
	known []float64 // the times of the truth
}

func newForcedRod(size float64, seed uint64) forcedRod {
	rng := testkit.Rand(seed)
	r := forcedRod{known: span(90, 0.025, 2.25)}
	r.truth = randomlyForced(must(laplacian(0.02, unit).Eigenpairs(bg, 60)), size, r.known, rng)
	r.Axes = [][]float64{testkit.Fill(20, rng.Float64)}
	slices.Sort(r.Axes[0])
	for i := range 40 {
		r.T = append(r.T, r.known[2*i])
	}
	r.Grid = observe(r.Grid, r.truth, 0.1, rng)
	return r
}

// score returns the mean squared error of a model, and how much of the truth its 95% intervals cover.
func (r forcedRod) score(m *pestr.Model, times []float64) (squares, covered float64) {
	for _, t := range times {
		for _, x := range centres(10, 1) {
			lo, hi, _ := m.Interval([]float64{x}, t, 0.95)
			truth := r.truth([]float64{x}, t)
			squares += math.Pow((lo+hi)/2-truth, 2)
			if lo <= truth && truth <= hi {
				covered++
			}
		}
	}
	n := float64(10 * len(times))
	return squares / n, covered / n
}

var forcedFit = pestr.Regressor{Operator: laplacian(0.02, unit), Discrepancy: true}

func TestStudyDiscrepancyCovers(t *testing.T) {
	testkit.Study(t)
	const runs = 200
	var ofD, ofField, ofForecast, mean float64
	for seed := range uint64(runs) {
		rod := newForcedRod(1, seed)
		c, err := forcedFit.CalibrateScale(bg, rod.Grid)
		require.NoError(t, err, "seed %d", seed)
		require.InDelta(t, 1, c.Theta[0], 5*c.StdErr[0], "seed %d", seed)
		mean += c.Theta[0] / runs
		if math.Abs(c.Theta[0]-1) < 1.96*c.StdErr[0] {
			ofD += 1. / runs
		}
		_, field := rod.score(c.Model, rod.known[:79])
		_, forecast := rod.score(c.Model, rod.known[79:])
		ofField, ofForecast = ofField+field/runs, ofForecast+forecast/runs
	}
	t.Logf("D is %.3f of the truth; covered: D %.3f, the field %.3f, forecasts %.3f", mean, ofD, ofField, ofForecast)
	assert.InDelta(t, 0.935, ofField, 0.055)
	assert.InDelta(t, 0.935, ofD, 0.055)
	assert.InDelta(t, 0.935, ofForecast, 0.055)
}

func TestStudyDiscrepancyCostsLittleWithoutForcing(t *testing.T) {
	testkit.Study(t)
	var initial, field [2]float64
	for seed := range uint64(200) {
		rod := newForcedRod(0, seed)
		for i, r := range []pestr.Regressor{forcedFit, {Operator: forcedFit.Operator, Select: pestr.Shrink{}}} {
			m := fit(t, r, rod.Grid)
			atStart, _ := rod.score(m, []float64{0})
			later, _ := rod.score(m, rod.known[:79])
			initial[i], field[i] = initial[i]+atStart, field[i]+later
		}
	}
	t.Logf("squared errors, over Shrink's: %.3f at the start, %.3f in the record", initial[0]/initial[1],
		field[0]/field[1])
	assert.Less(t, initial[0]/initial[1], 1.15)
	assert.Less(t, field[0]/field[1], 1.15)
}

func TestDiscrepancyDrawsSpreadAsItsIntervalsDo(t *testing.T) {
	rod := newForcedRod(1, 1)
	wave := operators.AdvectionDiffusion{Axes: []operators.Axis{ring}, Diffusivity: 0.02, Velocity: []float64{0.4}}
	rng := testkit.Rand(2)
	even := pestr.Grid{Axes: [][]float64{centres(24, 1)}, T: rod.T}
	for _, m := range []*pestr.Model{
		fit(t, forcedFit, rod.Grid),
		fit(t, pestr.Regressor{Operator: wave, Discrepancy: true, Select: pestr.Fixed(9)},
			observe(even, randomlyForced(must(wave.Eigenpairs(bg, 9)), 1, even.T, rng), 0.1, rng)),
	} {
		at := pestr.Grid{Axes: [][]float64{{0.3, 0.97}}, T: []float64{0.01, rod.T[5], 0.913, 2.01, 4.3}}
		draws, places := must(m.Draws(bg, at, 1000, 7)), asPoints(at)
		var widths []float64
		for i, when := range places.T {
			lo, hi, err := m.Interval(mat.Row(nil, i, places.X), when, 0.6827)
			require.NoError(t, err)
			values := make([]float64, len(draws))
			for n, draw := range draws {
				values[n] = draw[i]
			}
			mean, sd := stat.MeanStdDev(values, nil)
			assert.InDelta(t, (lo+hi)/2, mean, 0.12*sd, "at time %g", when)
			assert.InEpsilon(t, (hi-lo)/2, sd, 0.08, "at time %g", when)
			widths = append(widths, hi-lo)
		}
		assert.True(t, widths[2] < widths[4] && widths[2] < widths[6] && widths[6] < widths[8], "widths %v", widths)

		alone := must(m.Draws(bg, pestr.Grid{Axes: [][]float64{{0.97}}, T: []float64{0.913, 4.3}}, 3, 7))
		near(t, []float64{draws[2][5], draws[2][9]}, alone[2], 1e-10)
	}
}

func TestTheForcingShowsAHiddenHeater(t *testing.T) {
	heater := func(x []float64) float64 { return 5 * math.Exp(-math.Pow((x[0]-0.7)/0.08, 2)) }
	on := pestr.Source{Shape: heater, T: []float64{0, 1, 1, 2}, V: []float64{0, 0, 1, 1}}
	g := pestr.Grid{Axes: [][]float64{centres(40, 1)}, T: span(41, 0, 2)}
	exact := pestr.Equation{Operator: forcedFit.Operator, Sources: []pestr.Source{on},
		Initial: func(x []float64) float64 { return 3 * math.Cos(math.Pi*x[0]) }}
	truth := fit(t, pestr.Regressor{Operator: exact}, observe(g, func([]float64, float64) float64 {
		return 0
	}, 1, testkit.Rand(1)))
	g = observe(g, func(x []float64, t float64) float64 { return must(truth.Predict(x, t)) }, 0.02, testkit.Rand(1))

	plain := fit(t, pestr.Regressor{Operator: forcedFit.Operator}, g)
	assert.Contains(t, fmt.Sprint(plain.Warnings()), "Discrepancy")
	assert.Equal(t, 1.0, plain.Explained())

	m := fit(t, forcedFit, g)
	mean := func(x, from float64) float64 {
		var sum float64
		for _, when := range centres(16, 0.8) {
			sum += must(m.Forcing([]float64{x}, from+when)) / 16
		}
		return sum
	}
	assert.InDelta(t, 5, mean(0.7, 1.1), 0.3)
	assert.InDelta(t, 0, mean(0.2, 1.1), 0.3)
	assert.InDelta(t, 0, mean(0.7, 0.1), 0.3)
	assert.Zero(t, must(m.Forcing([]float64{0.7}, 2.5)))
	assert.InDelta(t, 0.8, m.Explained(), 0.15)
	assert.InEpsilon(t, 0.02, m.Noise(), 0.2)
	residuals := must(m.Residuals(bg, g))
	assert.InEpsilon(t, floats.Dot(residuals, residuals), m.RSS(), 1e-9)
	assert.InDelta(t, must(m.Predict([]float64{0.4}, 1.33)), floats.Sum(must(m.Contributions([]float64{0.4}, 1.33))),
		1e-12)

	// With the heater in the equation, nothing is left to force.
	for _, selector := range []pestr.Selector{nil, pestr.Shrink{}} {
		known := fit(t, pestr.Regressor{Operator: exact, Select: selector, Discrepancy: true}, g)
		assert.Equal(t, 1.0, known.Explained())
		assert.Empty(t, known.Warnings())
	}
}

func TestDiscrepancyAllowsForOffsetsJunkAndUnits(t *testing.T) {
	rod := newForcedRod(1, 2)
	clean, _ := rod.score(fit(t, forcedFit, rod.Grid), rod.T)

	dirty, rng := rod.Grid, testkit.Rand(1)
	dirty.U = slices.Clone(rod.U)
	junk := []int{45, 203, 204, 517, 799}
	for n, i := range junk {
		dirty.U[i] += []float64{2, -999, 3, 1e4, -2}[n]
	}
	robust := forcedFit
	robust.Noise = pestr.Robust{}
	m := fit(t, robust, dirty)
	squares, _ := rod.score(m, rod.T)
	assert.Subset(t, m.Discounted(), junk)
	assert.Less(t, squares, 1.1*clean)
	updated := must(fit(t, robust, frames(dirty, 0, 20)).Update(bg, frames(dirty, 20, 40)))
	squares, _ = rod.score(updated, rod.T)
	assert.Less(t, squares, 1.2*clean)

	offsets := testkit.Fill(20, rng.NormFloat64)
	for i := range dirty.U {
		dirty.U[i] = rod.U[i] + 0.5*offsets[i%20]
	}
	biased := forcedFit
	biased.Offsets = true
	m = fit(t, biased, dirty)
	for i, effect := range m.Effects() {
		assert.InDelta(t, 0.5*offsets[i], effect.Value, 3.5*effect.StdErr, effect.Name)
	}
	assert.InEpsilon(t, 0.1, m.Noise(), 0.12)

	// Micrometres, Unix time in milliseconds, and pascals above an atmosphere.
	scaled := pestr.Grid{Axes: [][]float64{floats.ScaleTo(make([]float64, 20), 1e-6, rod.Axes[0])}}
	for _, when := range rod.T {
		scaled.T = append(scaled.T, 1.7e12+1e6*when)
	}
	for _, u := range rod.U {
		scaled.U = append(scaled.U, 101325+0.01*u)
	}
	m = fit(t, pestr.Regressor{Operator: laplacian(2e-20, operators.Axis{Max: 1e-6}), Origin: 1.7e12, Discrepancy: true},
		scaled)
	near(t, must(fit(t, forcedFit, rod.Grid).Residuals(bg, rod.Grid)),
		floats.ScaleTo(scaled.U, 100, must(m.Residuals(bg, scaled))), 0.01)
}

// The readings are simulated by finite differences, with a forcing that is the same all along the rod.
func TestDiscrepancyWorksWithEveryKindOfEvolution(t *testing.T) {
	const cells, d = 100, 0.02
	drifting := func(v float64) operators.AdvectionDiffusion {
		return operators.AdvectionDiffusion{Axes: []operators.Axis{unit}, Diffusivity: d, Velocity: []float64{v}}
	}
	steady := func(float64, float64) float64 { return d }
	cases := map[string]struct {
		op       pestr.Operator
		velocity float64
	}{
		"mild drift":   {drifting(0.1), 0.1},
		"drift":        {drifting(0.3), 0.3},
		"fast drift":   {drifting(0.8), 0.8},
		"strong drift": {drifting(1.6), 1.6},
		"binding":      {operators.Binding{Operator: laplacian(2*d, unit), On: 300, Off: 300}, 0},
		"unsteady":     {operators.TimeVarying{Axis: unit, Diffusivity: steady}, 0},
		"a clock":      {pestr.Equation{Operator: laplacian(d/2, unit), Rate: func(float64) float64 { return 2 }}, 0},
		"effluent":     {operators.FluxConcentration{Operator: drifting(1.6)}, 1.6},
	}
	for name, c := range testkit.Few(cases, "drift", "binding") {
		rng, x := testkit.Rand(5), centres(cells, 1)
		g := pestr.Grid{Axes: [][]float64{centres(20, 1)}, T: span(30, 0.05, 1.5)}
		u, truth := make([]float64, cells), []float64{}
		for range g.T {
			for k := range 12 {
				kick := 0.3 * rng.NormFloat64() / float64(1+k*k/4)
				for i := range u {
					u[i] += kick * math.Cos(float64(k)*math.Pi*x[i])
				}
			}
			u = testkit.March(u, []float64{0.05}, 1e-3, func(dst, u []float64, _ float64) {
				for i := range u {
					left, right := u[max(i-1, 0)], u[min(i+1, cells-1)]
					dst[i] = d*cells*cells*(left-2*u[i]+right) - c.velocity*cells*(right-left)/2
				}
			})
			for i := 2; i < cells; i += 5 {
				truth, g.U = append(truth, u[i]), append(g.U, u[i]+0.1*rng.NormFloat64())
			}
		}
		m := fit(t, pestr.Regressor{Operator: c.op, Discrepancy: true}, g)
		miss := floats.Distance(must(m.PredictAll(bg, g)), truth, 2) / math.Sqrt(float64(len(truth)))
		bound := 0.06
		if name == "effluent" { // which has no quadrature, so that its forced part stays in place
			bound = 0.065
		}
		assert.Less(t, miss, bound, name)
		assert.InEpsilon(t, 0.1, m.Noise(), 0.15, name)
	}
}

func TestADiscrepancyIsSavedAndGoesOn(t *testing.T) {
	rod := newForcedRod(1, 3)
	family := func(theta []float64) pestr.Operator { return laplacian(theta[0], unit) }
	r := pestr.Regressor{Discrepancy: true, Offsets: true, Select: pestr.Shrink{MaxK: 12}}
	c := must(r.Calibrate(bg, frames(rod.Grid, 0, 30), family, pestr.Parameter{Start: 3, Min: 1e-4, Max: 10}))
	assert.InDelta(t, 0.02, c.Theta[0], 3*c.StdErr[0])
	assert.Equal(t, 12, c.Model.K())

	var file bytes.Buffer
	require.NoError(t, c.Model.Save(&file))
	loaded := must(pestr.LoadCalibratedModel(bg, &file, family))
	assert.Equal(t, c.Model.Summary(), loaded.Summary())
	before, _ := rod.score(c.Model, rod.known)
	atOnce := must(c.Model.Update(bg, frames(rod.Grid, 30, 40)))
	for frame := 30; frame < 40; frame++ {
		loaded = must(loaded.Update(bg, frames(rod.Grid, frame, frame+1)))
	}
	after, covered := rod.score(atOnce, rod.known)
	oneByOne, alsoCovered := rod.score(loaded, rod.known)
	assert.InEpsilon(t, after, oneByOne, 1e-9)
	assert.Equal(t, covered, alsoCovered)
	assert.Less(t, after, before/2)
	assert.InEpsilon(t, c.Model.Noise(), loaded.Noise(), 1e-12)
	assert.Equal(t, 800.0, loaded.N())
	again, _ := rod.score(c.Model, rod.known)
	assert.Equal(t, before, again, "an update leaves the model as it was")
}

func TestDiscrepancyDoesNotDependOnTheThreads(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4))
	rod, r := newForcedRod(1, 4), forcedFit
	r.Select, r.Workers = pestr.Fixed(8), 1
	one := must(r.CalibrateScale(bg, rod.Grid))
	r.Workers = 4
	assert.Equal(t, must(one.Model.PredictAll(bg, rod.Grid)),
		must(must(r.CalibrateScale(bg, rod.Grid)).Model.PredictAll(bg, rod.Grid)))
}

func TestWhatADiscrepancyRefuses(t *testing.T) {
	rod := newForcedRod(1, 5)
	refuses := func(kind error, text string, r pestr.Regressor, data pestr.Data) {
		t.Helper()
		r.Discrepancy = true
		_, err := r.Fit(bg, data)
		require.ErrorIs(t, err, kind)
		assert.ErrorContains(t, err, text)
	}
	refuses(pestr.ErrNoData, "two times", forcedFit, frames(rod.Grid, 3, 4))
	counts := pestr.Grid{Axes: [][]float64{{0.5}}, T: []float64{0, 1}, U: []float64{1, 2}}
	refuses(pestr.ErrSetting, "Poisson", pestr.Regressor{Operator: forcedFit.Operator, Noise: pestr.Poisson{}}, counts)
	growth := pestr.Equation{Operator: forcedFit.Operator,
		Reaction: func(u float64, _ []float64, _ float64) float64 { return u }}
	refuses(pestr.ErrSetting, "Reaction", pestr.Regressor{Operator: growth}, rod.Grid)
	refuses(pestr.ErrSetting, "period", forcedFit, pestr.Averages{X: mat.NewDense(4, 1, span(4, 0, 1)),
		T: span(4, 0, 1), Reading: []int{0, 0, 1, 1}, U: []float64{1, 2}})
	const long = 1_500_000
	refuses(pestr.ErrTooLarge, "1 GiB", forcedFit,
		pestr.Grid{Axes: [][]float64{{0.5}}, T: span(long, 0, 1), U: make([]float64, long)})

	_, err := forcedFit.NewAccumulator(bg, 8)
	assert.ErrorIs(t, err, pestr.ErrSetting)
	_, err = fit(t, pestr.Regressor{Operator: forcedFit.Operator}, rod.Grid).Update(bg, rod.Grid)
	assert.ErrorContains(t, err, "Regressor.Discrepancy")
	_, err = fit(t, forcedFit, rod.Grid).Update(bg, frames(rod.Grid, 38, 40))
	assert.ErrorIs(t, err, pestr.ErrOrigin)

	// Readings that are exact, or all the same, are no fault.
	for _, field := range []func([]float64, float64) float64{
		func([]float64, float64) float64 { return 0 },
		func([]float64, float64) float64 { return 7 },
		expansion(must(forcedFit.Operator.Eigenpairs(bg, 3)), []float64{1, 2, 3}),
		rod.truth,
	}[:testkit.Size(2, 4)] {
		g := observe(rod.Grid, field, 0, testkit.Rand(1))
		assert.InDeltaSlice(t, g.U, must(fit(t, forcedFit, g).PredictAll(bg, g)), 0.01)
	}
}

func TestADiscrepancyOnReadingsWithoutNoise(t *testing.T) {
	basis := must(forcedFit.Operator.Eigenpairs(bg, 3))
	for seed := range uint64(testkit.Size(1, 12)) {
		rod := newForcedRod(1, seed)
		exact := observe(rod.Grid, expansion(basis, []float64{1, 2, 3}), 0, testkit.Rand(1))
		m := fit(t, forcedFit, exact)
		near(t, exact.U, must(m.PredictAll(bg, exact)), 1e-9)
		assert.InDelta(t, 0, must(m.Forcing([]float64{0.3}, 1)), 1e-13, "rounding error is no forcing, at seed %d", seed)
		assert.Less(t, m.K(), 100, "and calls for no more modes, at seed %d", seed)

		// The likelihood of these grows without bound as the forcing outweighs the noise.
		forced := observe(rod.Grid, randomlyForced(basis, 1, rod.known, testkit.Rand(seed)), 0, testkit.Rand(1))
		m = fit(t, forcedFit, forced)
		near(t, forced.U, must(m.PredictAll(bg, forced)), 1e-6)
	}
}

func BenchmarkDiscrepancy(b *testing.B) {
	for _, times := range []int{100, 1000} {
		rng, op := testkit.Rand(1), laplacian(0.002, unit, unit)
		g := pestr.Grid{Axes: [][]float64{centres(32, 1), centres(32, 1)}, T: span(times, 0.1, 0.1*float64(times))}
		field := randomlyForced(must(op.Eigenpairs(bg, 100)), 1, g.T, rng)
		sparse := pestr.Grid{Axes: [][]float64{{0.1, 0.15, 0.4, 0.6, 0.7, 0.95}, {0, 0.2, 0.5, 0.6, 0.9}}, T: g.T}
		for name, data := range map[string]pestr.Data{
			"images": observe(g, field, 0.1, rng), "sensors": observe(sparse, field, 0.1, rng),
		} {
			b.Run(fmt.Sprint(name, "/", times), func(b *testing.B) {
				for b.Loop() {
					b.ReportMetric(float64(fit(b, pestr.Regressor{Operator: op, Discrepancy: true}, data).K()), "modes")
				}
			})
		}
	}
}
