package discrepancy_test

import (
	"bytes"
	"fmt"
	"math"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

func TestDiscrepancyDrawsSpreadAsItsIntervalsDo(t *testing.T) {
	testkit.Costly(t)
	rod := NewForcedRod(1, 1)
	wave := operators.AdvectionDiffusion{Axes: []operators.Axis{Ring}, Diffusivity: 0.02, Velocity: []float64{0.4}}
	rng := testkit.Rand(2)
	even := pestr.Grid{Axes: [][]float64{Centres(24, 1)}, T: rod.T}
	for _, m := range []*pestr.Model{
		Fit(t, ForcedFit, rod.Grid),
		Fit(t, pestr.Regressor{Operator: wave, Discrepancy: true, Select: pestr.Fixed(9)},
			Observe(even, RandomlyForced(Must(wave.Eigenpairs(Ctx, 9)), 1, even.T, rng), 0.1, rng)),
	} {
		at := pestr.Grid{Axes: [][]float64{{0.3, 0.97}}, T: []float64{0.01, rod.T[5], 0.913, 2.01, 4.3}}
		draws, places := Must(m.Draws(Ctx, at, 1000, 7)), AsPoints(at)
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

		alone := Must(m.Draws(Ctx, pestr.Grid{Axes: [][]float64{{0.97}}, T: []float64{0.913, 4.3}}, 3, 7))
		Near(t, []float64{draws[2][5], draws[2][9]}, alone[2], 1e-10)
	}
}

func TestTheForcingShowsAHiddenHeater(t *testing.T) {
	heater := func(x []float64) float64 { return 5 * math.Exp(-math.Pow((x[0]-0.7)/0.08, 2)) }
	on := pestr.Source{Shape: heater, T: []float64{0, 1, 1, 2}, V: []float64{0, 0, 1, 1}}
	g := pestr.Grid{Axes: [][]float64{Centres(40, 1)}, T: Span(41, 0, 2)}
	exact := pestr.Equation{Operator: ForcedFit.Operator, Sources: []pestr.Source{on},
		Initial: func(x []float64) float64 { return 3 * math.Cos(math.Pi*x[0]) }}
	truth := Fit(t, pestr.Regressor{Operator: exact}, Observe(g, func([]float64, float64) float64 {
		return 0
	}, 1, testkit.Rand(1)))
	g = Observe(g, func(x []float64, t float64) float64 { return Must(truth.Predict(x, t)) }, 0.02, testkit.Rand(1))

	plain := Fit(t, pestr.Regressor{Operator: ForcedFit.Operator}, g)
	assert.Contains(t, fmt.Sprint(plain.Warnings()), "Discrepancy")
	assert.Equal(t, 1.0, plain.Explained())

	m := Fit(t, ForcedFit, g)
	mean := func(x, from float64) float64 {
		var sum float64
		for _, when := range Centres(16, 0.8) {
			sum += Must(m.Forcing([]float64{x}, from+when)) / 16
		}
		return sum
	}
	assert.InDelta(t, 5, mean(0.7, 1.1), 0.3)
	assert.InDelta(t, 0, mean(0.2, 1.1), 0.3)
	assert.InDelta(t, 0, mean(0.7, 0.1), 0.3)
	assert.Zero(t, Must(m.Forcing([]float64{0.7}, 2.5)))
	assert.InDelta(t, 0.8, m.Explained(), 0.15)
	assert.InEpsilon(t, 0.02, m.Noise(), 0.2)
	residuals := Must(m.Residuals(Ctx, g))
	assert.InEpsilon(t, floats.Dot(residuals, residuals), m.RSS(), 1e-9)
	assert.InDelta(t, Must(m.Predict([]float64{0.4}, 1.33)), floats.Sum(Must(m.Contributions([]float64{0.4}, 1.33))),
		1e-12)

	// With the heater in the equation, nothing is left to force.
	for _, selector := range []pestr.Selector{nil, pestr.Shrink{}} {
		known := Fit(t, pestr.Regressor{Operator: exact, Select: selector, Discrepancy: true}, g)
		assert.Equal(t, 1.0, known.Explained())
		assert.Empty(t, known.Warnings())
	}
}

func TestDiscrepancyAllowsForOffsetsJunkAndUnits(t *testing.T) {
	rod := NewForcedRod(1, 2)
	clean, _ := rod.Score(Fit(t, ForcedFit, rod.Grid), rod.T)

	dirty, rng := rod.Grid, testkit.Rand(1)
	dirty.U = slices.Clone(rod.U)
	junk := []int{45, 203, 204, 517, 799}
	for n, i := range junk {
		dirty.U[i] += []float64{2, -999, 3, 1e4, -2}[n]
	}
	robust := ForcedFit
	robust.Noise = pestr.Robust{}
	m := Fit(t, robust, dirty)
	squares, _ := rod.Score(m, rod.T)
	assert.Subset(t, m.Discounted(), junk)
	assert.Less(t, squares, 1.1*clean)
	updated := Must(Fit(t, robust, Frames(dirty, 0, 20)).Update(Ctx, Frames(dirty, 20, 40)))
	squares, _ = rod.Score(updated, rod.T)
	assert.Less(t, squares, 1.2*clean)

	offsets := testkit.Fill(20, rng.NormFloat64)
	for i := range dirty.U {
		dirty.U[i] = rod.U[i] + 0.5*offsets[i%20]
	}
	biased := ForcedFit
	biased.Offsets = true
	m = Fit(t, biased, dirty)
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
	m = Fit(t, pestr.Regressor{Operator: Laplacian(2e-20, operators.Axis{Max: 1e-6}), Origin: 1.7e12, Discrepancy: true},
		scaled)
	Near(t, Must(Fit(t, ForcedFit, rod.Grid).Residuals(Ctx, rod.Grid)),
		floats.ScaleTo(scaled.U, 100, Must(m.Residuals(Ctx, scaled))), 0.01)
}

// The readings are simulated by finite differences, with a forcing that is the same all along the rod.
func TestDiscrepancyWorksWithEveryKindOfEvolution(t *testing.T) {
	const cells, d = 100, 0.02
	drifting := func(v float64) operators.AdvectionDiffusion {
		return operators.AdvectionDiffusion{Axes: []operators.Axis{Unit}, Diffusivity: d, Velocity: []float64{v}}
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
		"binding":      {operators.Binding{Operator: Laplacian(2*d, Unit), On: 300, Off: 300}, 0},
		"unsteady":     {operators.TimeVarying{Axis: Unit, Diffusivity: steady}, 0},
		"a clock":      {pestr.Equation{Operator: Laplacian(d/2, Unit), Rate: func(float64) float64 { return 2 }}, 0},
		"effluent":     {operators.FluxConcentration{Operator: drifting(1.6)}, 1.6},
	}
	for name, c := range testkit.Few(cases, "drift", "binding") {
		rng, x := testkit.Rand(5), Centres(cells, 1)
		g := pestr.Grid{Axes: [][]float64{Centres(20, 1)}, T: Span(30, 0.05, 1.5)}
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
		m := Fit(t, pestr.Regressor{Operator: c.op, Discrepancy: true}, g)
		miss := floats.Distance(Must(m.PredictAll(Ctx, g)), truth, 2) / math.Sqrt(float64(len(truth)))
		bound := 0.06
		if name == "effluent" { // which has no quadrature, so that its forced part stays in place
			bound = 0.065
		}
		assert.Less(t, miss, bound, name)
		assert.InEpsilon(t, 0.1, m.Noise(), 0.15, name)
	}
}

func TestADiscrepancyIsSavedAndGoesOn(t *testing.T) {
	rod := NewForcedRod(1, 3)
	family := func(theta []float64) pestr.Operator { return Laplacian(theta[0], Unit) }
	r := pestr.Regressor{Discrepancy: true, Offsets: true, Select: pestr.Shrink{MaxK: 12}}
	c := Must(r.Calibrate(Ctx, Frames(rod.Grid, 0, 30), family, pestr.Parameter{Start: 3, Min: 1e-4, Max: 10}))
	assert.InDelta(t, 0.02, c.Theta[0], 3*c.StdErr[0])
	assert.Equal(t, 12, c.Model.K())

	var file bytes.Buffer
	require.NoError(t, c.Model.Save(&file))
	loaded := Must(pestr.LoadCalibratedModel(Ctx, &file, family))
	assert.Equal(t, c.Model.Summary(), loaded.Summary())
	before, _ := rod.Score(c.Model, rod.Known)
	atOnce := Must(c.Model.Update(Ctx, Frames(rod.Grid, 30, 40)))
	for frame := 30; frame < 40; frame++ {
		loaded = Must(loaded.Update(Ctx, Frames(rod.Grid, frame, frame+1)))
	}
	after, covered := rod.Score(atOnce, rod.Known)
	oneByOne, alsoCovered := rod.Score(loaded, rod.Known)
	assert.InEpsilon(t, after, oneByOne, 1e-9)
	assert.Equal(t, covered, alsoCovered)
	assert.Less(t, after, before/2)
	assert.InEpsilon(t, c.Model.Noise(), loaded.Noise(), 1e-12)
	assert.Equal(t, 800.0, loaded.N())
	again, _ := rod.Score(c.Model, rod.Known)
	assert.Equal(t, before, again, "an update leaves the model as it was")
}

func TestDiscrepancyDoesNotDependOnTheThreads(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4))
	rod, r := NewForcedRod(1, 4), ForcedFit
	r.Select, r.Workers = pestr.Fixed(8), 1
	one := Must(r.CalibrateScale(Ctx, rod.Grid))
	r.Workers = 4
	assert.Equal(t, Must(one.Model.PredictAll(Ctx, rod.Grid)),
		Must(Must(r.CalibrateScale(Ctx, rod.Grid)).Model.PredictAll(Ctx, rod.Grid)))
}

func TestWhatADiscrepancyRefuses(t *testing.T) {
	rod := NewForcedRod(1, 5)
	refuses := func(kind error, text string, r pestr.Regressor, data pestr.Data) {
		t.Helper()
		r.Discrepancy = true
		_, err := r.Fit(Ctx, data)
		require.ErrorIs(t, err, kind)
		assert.ErrorContains(t, err, text)
	}
	refuses(pestr.ErrNoData, "two times", ForcedFit, Frames(rod.Grid, 3, 4))
	counts := pestr.Grid{Axes: [][]float64{{0.5}}, T: []float64{0, 1}, U: []float64{1, 2}}
	refuses(pestr.ErrSetting, "Poisson", pestr.Regressor{Operator: ForcedFit.Operator, Noise: pestr.Poisson{}}, counts)
	growth := pestr.Equation{Operator: ForcedFit.Operator,
		Reaction: func(u float64, _ []float64, _ float64) float64 { return u }}
	refuses(pestr.ErrSetting, "Reaction", pestr.Regressor{Operator: growth}, rod.Grid)
	refuses(pestr.ErrSetting, "period", ForcedFit, pestr.Averages{X: mat.NewDense(4, 1, Span(4, 0, 1)),
		T: Span(4, 0, 1), Reading: []int{0, 0, 1, 1}, U: []float64{1, 2}})
	const long = 1_500_000
	refuses(pestr.ErrTooLarge, "1 GiB", ForcedFit,
		pestr.Grid{Axes: [][]float64{{0.5}}, T: Span(long, 0, 1), U: make([]float64, long)})

	_, err := ForcedFit.NewAccumulator(Ctx, 8)
	assert.ErrorIs(t, err, pestr.ErrSetting)
	_, err = Fit(t, pestr.Regressor{Operator: ForcedFit.Operator}, rod.Grid).Update(Ctx, rod.Grid)
	assert.ErrorContains(t, err, "Regressor.Discrepancy")
	_, err = Fit(t, ForcedFit, rod.Grid).Update(Ctx, Frames(rod.Grid, 38, 40))
	assert.ErrorIs(t, err, pestr.ErrOrigin)

	// Readings that are exact, or all the same, are no fault.
	for _, field := range []func([]float64, float64) float64{
		func([]float64, float64) float64 { return 0 },
		func([]float64, float64) float64 { return 7 },
		Expansion(Must(ForcedFit.Operator.Eigenpairs(Ctx, 3)), []float64{1, 2, 3}),
		rod.Truth,
	}[:testkit.Size(2, 4)] {
		g := Observe(rod.Grid, field, 0, testkit.Rand(1))
		assert.InDeltaSlice(t, g.U, Must(Fit(t, ForcedFit, g).PredictAll(Ctx, g)), 0.01)
	}
}

func TestADiscrepancyOnReadingsWithoutNoise(t *testing.T) {
	basis := Must(ForcedFit.Operator.Eigenpairs(Ctx, 3))
	for seed := range uint64(testkit.Size(1, 12)) {
		rod := NewForcedRod(1, seed)
		exact := Observe(rod.Grid, Expansion(basis, []float64{1, 2, 3}), 0, testkit.Rand(1))
		m := Fit(t, ForcedFit, exact)
		Near(t, exact.U, Must(m.PredictAll(Ctx, exact)), 1e-9)
		assert.InDelta(t, 0, Must(m.Forcing([]float64{0.3}, 1)), 1e-13, "rounding error is no forcing, at seed %d", seed)
		assert.Less(t, m.K(), 100, "and calls for no more modes, at seed %d", seed)

		// The likelihood of these grows without bound as the forcing outweighs the noise.
		forced := Observe(rod.Grid, RandomlyForced(basis, 1, rod.Known, testkit.Rand(seed)), 0, testkit.Rand(1))
		m = Fit(t, ForcedFit, forced)
		Near(t, forced.U, Must(m.PredictAll(Ctx, forced)), 1e-6)
	}
}

func BenchmarkDiscrepancy(b *testing.B) {
	for _, times := range []int{100, 1000} {
		rng, op := testkit.Rand(1), Laplacian(0.002, Unit, Unit)
		g := pestr.Grid{Axes: [][]float64{Centres(32, 1), Centres(32, 1)}, T: Span(times, 0.1, 0.1*float64(times))}
		field := RandomlyForced(Must(op.Eigenpairs(Ctx, 100)), 1, g.T, rng)
		sparse := pestr.Grid{Axes: [][]float64{{0.1, 0.15, 0.4, 0.6, 0.7, 0.95}, {0, 0.2, 0.5, 0.6, 0.9}}, T: g.T}
		for name, data := range map[string]pestr.Data{
			"images": Observe(g, field, 0.1, rng), "sensors": Observe(sparse, field, 0.1, rng),
		} {
			b.Run(fmt.Sprint(name, "/", times), func(b *testing.B) {
				for b.Loop() {
					b.ReportMetric(float64(Fit(b, pestr.Regressor{Operator: op, Discrepancy: true}, data).K()), "modes")
				}
			})
		}
	}
}

// A flux concentration has no quadrature, so its modes are followed at the sensors, which Points list many times each.
func TestModesWithoutAQuadratureAreFollowedAlikeInEveryLayout(t *testing.T) {
	testkit.Costly(t)
	column := operators.AdvectionDiffusion{Axes: []operators.Axis{Unit}, Diffusivity: 0.02, Velocity: []float64{0.15}}
	pulse := func(x []float64, t float64) float64 {
		variance := 0.005 + 0.04*t
		return math.Exp(-math.Pow(x[0]-0.3-0.15*t, 2)/(2*variance)) * math.Sqrt(0.005/variance)
	}
	g := Observe(pestr.Grid{Axes: [][]float64{Centres(25, 1)}, T: Span(12, 0.1, 1)}, pulse, 0.02, testkit.Rand(1))
	r := pestr.Regressor{
		Operator:    operators.FluxConcentration{Operator: operators.Binding{Operator: column, On: 0.5, Off: 2}},
		Discrepancy: true,
		Select:      pestr.Shrink{MaxK: 32},
		Static:      true,
	}
	want := Must(Fit(t, r, g).PredictAll(Ctx, g))
	assert.InDeltaSlice(t, want, Must(Fit(t, r, AsPoints(g)).PredictAll(Ctx, g)), 1e-5)
}
