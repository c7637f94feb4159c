package pestr_test

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

func TestCalibrateScaleOnThePapersStack(t *testing.T) {
	g := paper.Experiment.Sample(testkit.Rand(1))
	for _, off := range []float64{30, 1. / 30} {
		op := paper.Experiment.Operator()
		op.Diffusivity *= off
		c, err := pestr.Regressor{Operator: op}.CalibrateScale(Ctx, g)
		require.NoError(t, err)
		assert.InEpsilon(t, 1, c.Theta[0]*off, 0.02)
		assert.InEpsilon(t, paper.Experiment.Noise, c.Model.Noise(), 0.01)
	}
}

func TestCalibrateFindsThreeParameters(t *testing.T) {
	CalibrateRiver(t, 0)
}

func TestCalibrateOnExactData(t *testing.T) {
	family := func(theta []float64) pestr.Operator {
		return Laplacian(theta[0], operators.Axis{Max: 1e-4, Upper: operators.Robin(theta[1])})
	}
	truth := []float64{9e-11, 3e4}
	g := Observe(pestr.Grid{Axes: [][]float64{Centres(10, 1e-4)}, T: Span(15, 0, 60)},
		Expansion(Must(family(truth).Eigenpairs(Ctx, 3)), []float64{3, 2, 1}), 0, testkit.Rand(1))
	c, err := pestr.Regressor{}.Calibrate(Ctx, g, family, pestr.Parameter{Start: 1e-8, Min: 1e-14, Max: 1e-6},
		pestr.Parameter{Start: 100, Max: Inf})
	require.NoError(t, err)
	assert.InEpsilonSlice(t, truth, c.Theta, 1e-6)
}

func TestCalibratedIntervalsAreWider(t *testing.T) {
	g := SmallStack.Sample(testkit.Rand(1))
	c := Must(pestr.Regressor{Operator: SmallStack.Operator(), Select: pestr.Fixed(45)}.CalibrateScale(Ctx, g))
	at := func(scale float64) *pestr.Model {
		op := SmallStack.Operator()
		op.Diffusivity *= scale
		return Fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(45)}, g)
	}
	x, known := []float64{96, 96}, at(c.Theta[0])
	width := func(m *pestr.Model) float64 { lo, hi, _ := m.Interval(x, 9, 0.95); return (hi - lo) / 2 / 1.96 }
	slope := (Must(at(c.Theta[0]+1e-4).Predict(x, 9)) - Must(known.Predict(x, 9))) / 1e-4
	assert.InEpsilon(t, math.Hypot(width(known), slope*c.StdErr[0]), width(c.Model), 0.02)
	assert.Greater(t, width(c.Model), 1.3*width(known))
	assert.InEpsilon(t, width(c.Model), stat.StdDev(slices.Concat(Must(c.Model.Draws(Ctx,
		pestr.Grid{Axes: [][]float64{x[:1], x[1:]}, T: []float64{9}}, 2000, 1))...), nil), 0.06)
}

// The errors of the coefficients are those of least squares in α and θ together.
func TestCalibratedStdErrsIncludeTheParameter(t *testing.T) {
	const d, k = 0.05, 3
	alpha := []float64{1, 2, -1}
	basis := func(d float64) pestr.Basis { return Must(Laplacian(d, Unit).Eigenpairs(Ctx, k)) }
	g := pestr.Grid{Axes: [][]float64{Centres(12, 1)}, T: Span(15, 0.2, 2)}
	g = Observe(g, Expansion(basis(d), alpha), 0.01, testkit.Rand(1))
	c := Must(pestr.Regressor{Operator: Laplacian(1, Unit), Select: pestr.Fixed(k)}.CalibrateScale(Ctx, g))

	const h = 1e-7
	at := func(d float64) []float64 {
		return Observe(g, Expansion(basis(d), c.Model.Coefficients()), 0, testkit.Rand(1)).U
	}
	slope := at(c.Theta[0] + h)
	floats.Sub(slope, at(c.Theta[0]-h))
	floats.Scale(1/(2*h), slope)
	g.Covariates = []pestr.Covariate{{Values: slope}}
	z, _ := DenseDesign(basis(c.Theta[0]), AsPoints(g), false)
	var covariance mat.Dense
	covariance.Mul(z.T(), z)
	require.NoError(t, covariance.Inverse(&covariance))
	var want []float64
	for j := range k + 1 {
		want = append(want, c.Model.Noise()*math.Sqrt(covariance.At(j, j)))
	}
	assert.InEpsilonSlice(t, want, append(c.Model.StdErrs(), c.StdErr[0]), 0.02)
	assert.InEpsilon(t, want[2]*want[2], Must(c.Model.Covariance()).At(2, 2), 0.04)
}

func TestPointersToSelectorsCalibrateAsValuesDo(t *testing.T) {
	g := Observe(Line(40), BlobLine, 0.01, testkit.Rand(1))
	fixed := pestr.Fixed(5)
	for value, pointer := range map[pestr.Selector]pestr.Selector{
		pestr.BIC{MaxK: 6}:    &pestr.BIC{MaxK: 6},
		pestr.Shrink{MaxK: 6}: &pestr.Shrink{MaxK: 6},
		fixed:                 &fixed,
	} {
		want := Must(pestr.Regressor{Operator: Laplacian(1, Unit), Select: value}.CalibrateScale(Ctx, g))
		got := Must(pestr.Regressor{Operator: Laplacian(1, Unit), Select: pointer}.CalibrateScale(Ctx, g))
		assert.Equal(t, want.Theta, got.Theta)
	}
}

// Wherever a calibration is when it is cancelled, it says so.
func TestCancelledCalibrations(t *testing.T) {
	g := Observe(Line(12), BlobLine, 0.01, testkit.Rand(1))
	for after, finished := 1, false; !finished; after += 1 + after/4 {
		ctx, cancel := context.WithCancel(Ctx)
		calls := 0
		family := func(theta []float64) pestr.Operator {
			calls++
			if calls == after {
				cancel()
			}
			return Laplacian(theta[0], Unit)
		}
		_, err := pestr.Regressor{}.Calibrate(ctx, g, family, pestr.Parameter{Start: 1, Min: 1e-4, Max: 10})
		cancel()
		finished = calls < after
		if !finished {
			require.ErrorIs(t, err, context.Canceled, "after %d calls", after)
		}
	}
}

func TestParametersThatAreNotEstimates(t *testing.T) {
	expect := func(c *pestr.Calibration, err error, want ...pestr.Status) {
		t.Helper()
		require.ErrorIs(t, err, pestr.ErrUnidentified)
		require.Equal(t, want, c.Status)
		for j, status := range want {
			assert.Equal(t, status != pestr.Estimated, math.IsNaN(c.Theta[j]) && math.IsNaN(c.StdErr[j]))
		}
		assert.Contains(t, Kinds(c.Model.Warnings()), pestr.WarnParameter)
	}
	c, err := pestr.Regressor{}.Calibrate(Ctx, Spill(-1, 1), River, RiverParameters...)
	expect(c, err, pestr.Estimated, pestr.Estimated, pestr.AtMin)
	assert.ErrorContains(t, err, "c is at its lower bound, 0")

	wide := pestr.Parameter{Start: 1, Min: 1e-3, Max: 1e3}
	c, err = pestr.Regressor{}.Calibrate(Ctx, Spill(1.5, 1),
		func(p []float64) pestr.Operator { return River([]float64{0.02, 0.3, p[0]}) }, pestr.Parameter{Start: 0.1,
			Min: 0.01, Max: 1}, wide)
	expect(c, err, pestr.AtMax, pestr.Unidentified)
	c, err = pestr.Regressor{}.Calibrate(Ctx, Spill(1.5, 1),
		func(p []float64) pestr.Operator {
			return River([]float64{0.02, p[2],
				p[0] * p[1]})
		}, wide, wide, RiverParameters[1])
	expect(c, err, pestr.Unidentified, pestr.Unidentified, pestr.Estimated)
	assert.InDelta(t, 0.3, c.Theta[2], 0.02)

	r := pestr.Regressor{Operator: Laplacian(0.02, Unit, Unit)}
	for seed := range testkit.Seeds(2, 20) {
		for _, g := range []pestr.Grid{
			// nothing to see
			Observe(Square(16, 8), func([]float64, float64) float64 { return 1 }, 0.1, testkit.Rand(seed)),
			// nothing moves
			Observe(Square(16, 8), func(x []float64, _ float64) float64 { return Blob(0, 0.2, 0.4, 0.4)(x, 0) },
				0.1, testkit.Rand(seed)),
			// one frame
			Frames(Observe(Square(16, 8), Blob(0.02, 0.2, 0.4, 0.4), 0.1, testkit.Rand(seed)), int(seed%2), int(seed%2)+1),
		} {
			c, err = r.CalibrateScale(Ctx, g)
			if err == nil { // a 95% interval misses now and then, but it must not be narrow
				assert.Greater(t, c.StdErr[0], c.Theta[0]/4, "seed %d", seed)
				continue
			}
			expect(c, err, pestr.Unidentified)
		}
	}
}

func TestBadCalibrations(t *testing.T) {
	g := Spill(1, 1)
	for says, params := range map[string][]pestr.Parameter{
		"no parameters":    nil,
		"between them":     {{Start: 3, Min: 0, Max: 1}},
		"scale is unknown": {{}},
		"Diffusivity is":   {{Start: -1, Min: -2, Max: -0.5}},
	} {
		_, err := pestr.Regressor{}.Calibrate(Ctx, g,
			func(p []float64) pestr.Operator { return Laplacian(p[0], Unit) }, params...)
		assert.ErrorContains(t, err, says)
	}
	_, err := pestr.Regressor{}.Calibrate(Ctx, g, nil, RiverParameters...)
	assert.ErrorIs(t, err, pestr.ErrOperator)
	_, err = pestr.Regressor{}.CalibrateScale(Ctx, g)
	assert.ErrorIs(t, err, pestr.ErrOperator)
}

// With one mode that does not decay, the test for a static field is the strongest of
// the four that apply, and gonum can make it: the p-value is four times that of its F statistic.
func TestDiagnosisHasThePValueOfAnFTest(t *testing.T) {
	const modes = 10 // that the test refits with: twice the model's, and eight
	op := Laplacian(0.002, Unit)
	g := pestr.Grid{Axes: [][]float64{Centres(30, 1)}, T: Span(8, 0, 20)}
	g = Observe(g, func(x []float64, _ float64) float64 { return 1 + 0.12*math.Cos(5*math.Pi*x[0]) },
		0.3, testkit.Rand(1))
	d := Must(Fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(1)}, g).Diagnose(Ctx, g))

	b := Must(op.Eigenpairs(Ctx, modes))
	_, without := LeastSquares(DenseDesign(b, AsPoints(g), false))
	_, with := LeastSquares(DenseDesign(b, AsPoints(g), true))
	extra, left := float64(modes-1), float64(len(g.U)-(2*modes-1))
	want := 4 * distuv.F{D1: extra, D2: left}.Survival((without-with)/extra/(with/left))
	require.Less(t, want, 0.5)
	assert.InEpsilon(t, want, d.PValue, 1e-6)
	assert.InEpsilon(t, 1-with/without, d.Excess, 1e-6)
}

func TestDiagnosisPointsAtTheFault(t *testing.T) {
	// The third mode does not decay, and the fourth frame is noisier.
	op, rng := Laplacian(0.05, Unit), testkit.Rand(1)
	g := Observe(pestr.Grid{Axes: [][]float64{Centres(400, 1)}, T: Span(8, 0, 2)}, func(x []float64, t float64) float64 {
		return math.Cos(math.Pi*x[0])*math.Exp(-0.05*math.Pi*math.Pi*t) + 0.1*math.Cos(2*math.Pi*x[0])
	}, 0.1, rng)
	for i := range 400 {
		g.U[3*400+i] += 0.2 * rng.NormFloat64()
	}
	for _, data := range Layouts(g) {
		d := Must(Fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(4)}, data).Diagnose(Ctx, data))
		assert.Equal(t, g.T, d.Times)
		assert.InDelta(t, math.Hypot(0.1, 0.2), d.ByTime[3], 0.03)
		assert.Greater(t, d.ByMode[2], 3*max(d.ByMode[1], d.ByMode[3]))
		assert.Equal(t, []pestr.WarningKind{pestr.WarnLackOfFit}, Kinds(d.Warnings))
	}
}

// The residuals are ten times the noise, and too quick or too brief for D to take up.
func TestAMisfitInThirtyReadingsWarns(t *testing.T) {
	field := rodField(0.1)
	known := pestr.Equation{Operator: Laplacian(0.1, Unit), Initial: func(x []float64) float64 { return field(x, 0) }, Modes: 8}
	for name, misfit := range map[string]func(s float64) float64{
		"slow wave":  func(s float64) float64 { return 0.07 * math.Sin(6*s) },
		"quick wave": func(s float64) float64 { return 0.07 * math.Sin(20*s) },
		"bump":       func(s float64) float64 { return 0.14 * math.Exp(-100*(s-0.4)*(s-0.4)) },
	} {
		for _, at := range []pestr.Grid{
			{Axes: [][]float64{{0.3}}, T: Span(30, 0.02, 1)}, {Axes: [][]float64{Span(30, 0, 1)}, T: []float64{0.5}},
		} {
			g := Observe(at, func(x []float64, t float64) float64 {
				if len(at.T) == 1 {
					return field(x, t) + misfit(x[0])
				}
				return field(x, t) + misfit(t)
			}, 0.005, testkit.Rand(1))
			c, _ := pestr.Regressor{Operator: known}.CalibrateScale(Ctx, g)
			kinds := Kinds(c.Model.Warnings())
			assert.True(t, slices.Contains(kinds, pestr.WarnLackOfFit) || slices.Contains(kinds, pestr.WarnCorrelated),
				"a %s at %d times", name, len(at.T))
		}
	}
}

// rodField is the slowest two modes of the insulated unit rod.
func rodField(d float64) Field {
	return func(x []float64, t float64) float64 { return 1 + math.Cos(math.Pi*x[0])*math.Exp(-d*math.Pi*math.Pi*t) }
}

// With few sensors, a high mode at a low D looks much like a low mode at the true one.
func TestCalibrateWithFewSensors(t *testing.T) {
	for seed := range testkit.Seeds(10, 40) {
		rng := testkit.Rand(seed)
		d := math.Exp(rng.NormFloat64()) / 20
		alpha := testkit.Fill(2+rng.IntN(3), func() float64 { return 1 + rng.Float64() })
		g := Observe(pestr.Grid{Axes: [][]float64{testkit.Fill(3+rng.IntN(4), rng.Float64)}, T: Span(40, 0, 3)},
			Expansion(Must(Laplacian(d, Unit).Eigenpairs(Ctx, len(alpha))), alpha), 0.01, rng)
		c, err := pestr.Regressor{Operator: Laplacian(1, Unit)}.CalibrateScale(Ctx, g)
		if assert.NoError(t, err, "seed %d", seed) {
			assert.InDelta(t, d, c.Theta[0], 4*c.StdErr[0], "seed %d", seed)
			assert.Less(t, c.StdErr[0], d/5, "seed %d", seed)
		}
	}
}

func TestCalibrateFindsDriftOnARing(t *testing.T) {
	family := func(p []float64) pestr.Operator {
		return operators.AdvectionDiffusion{Axes: []operators.Axis{Ring}, Diffusivity: p[0], Velocity: p[1:]}
	}
	truth := []float64{0.05, 0.6}
	g := Observe(pestr.Grid{Axes: [][]float64{Centres(40, 1)}, T: Span(25, 0, 1)},
		Expansion(Must(family(truth).Eigenpairs(Ctx, 5)), []float64{1, 0.8, -0.6, 0.4, 0.3}), 0.02, testkit.Rand(1))
	for _, drift := range []pestr.Parameter{{Start: -1, Min: -5, Max: 5}, {Start: 0.1}} {
		c := Must(pestr.Regressor{}.Calibrate(Ctx, g, family, pestr.Parameter{Start: 1, Min: 1e-3, Max: 10}, drift))
		assert.InEpsilonSlice(t, truth, c.Theta, 0.02)
	}
}

// countedRegion counts how often it is meshed, which asks for far more points of its
// outline than telling it from another does.
type countedRegion struct{ points *atomic.Int64 }

func (r countedRegion) Outline() [][]operators.Curve {
	return [][]operators.Curve{{func(s float64) [2]float64 {
		if s == 0.125 { // only where a curve is halved three times
			r.points.Add(1)
		}
		return operators.Ellipse{Center: [2]float64{0.5, 0.5}, A: 0.8, B: 0.7}.Outline()[0][0](s)
	}}}
}

func TestAFactorAndADecayShareOneMesh(t *testing.T) {
	testkit.Costly(t)
	region := countedRegion{new(atomic.Int64)}
	family := func(theta []float64) pestr.Operator {
		return operators.FEM{Region: region, Diffusivity: theta[0], Decay: func(_, _ float64) float64 { return theta[1] }}
	}
	truth := Expansion(Must(family([]float64{0.05, 0.4}).Eigenpairs(Ctx, 5)), []float64{3, 1, -2, 1, 1})
	once := region.points.Swap(0)
	require.Positive(t, once)
	r := pestr.Regressor{Select: pestr.Fixed(5)}
	c := Must(r.Calibrate(Ctx, Sensors(1, 30, Span(8, 0, 2), truth, 0.02), family,
		pestr.Parameter{Start: 1, Min: 1e-3, Max: 10}, pestr.Parameter{Start: 0.1, Max: 3}))
	assert.InDelta(t, 0.05, c.Theta[0], 3*c.StdErr[0])
	assert.InDelta(t, 0.4, c.Theta[1], 3*c.StdErr[1])
	assert.LessOrEqual(t, region.points.Load(), 4*once)

	loaded := Must(pestr.LoadCalibratedModel(Ctx, bytes.NewReader(ModelBytes(t, c.Model)), family))
	assert.InDeltaSlice(t, Portrait(c.Model, []float64{0.3, 0.4}), Portrait(loaded, []float64{0.3, 0.4}), 1e-9)
}

func TestBindingKeepsEveryLayoutAndIsCalibrated(t *testing.T) {
	family := func(theta []float64) pestr.Operator {
		return operators.Binding{Operator: Laplacian(theta[0], Unit, Unit), On: theta[1], Off: theta[2]}
	}
	want := []float64{0.1, 2, 1}
	b := Must(family(want).Eigenpairs(Ctx, 11))
	at := Square(12, 2)
	at.T = Span(16, 0, 3)
	g := Observe(at, Expansion(b, []float64{3, 1, -2, 1, 1, 2, -1, 1, 1, -1, 2}), 0.02, testkit.Rand(1))
	for _, static := range []bool{false, true} {
		coef, rss := LeastSquares(DenseDesign(b, AsPoints(g), static))
		for _, data := range Layouts(g) {
			m := Fit(t, pestr.Regressor{Operator: family(want), Select: pestr.Fixed(11), Static: static}, data)
			Near(t, coef[:11], m.Coefficients(), 1e-9)
			assert.InEpsilon(t, rss, m.RSS(), 1e-9)
		}
	}
	rate := pestr.Parameter{Start: 0.3, Min: 1e-2, Max: 100}
	c := Must(pestr.Regressor{}.Calibrate(Ctx, g, family, rate, rate, rate))
	for j, theta := range want {
		assert.InDelta(t, theta, c.Theta[j], 3*c.StdErr[j])
	}
}

func TestManyModesDoNotHideAWrongWall(t *testing.T) {
	for seed := range testkit.Seeds(3, 50) {
		at := pestr.Grid{Axes: [][]float64{Span(3+int(seed%4), 0.06, 0.26)}, T: Span(30, 0.1, 3)}
		r := pestr.Regressor{Operator: Laplacian(0.01, operators.Axis{Max: 0.3}), Origin: 0.1}
		r.Correlated = seed%2 == 1
		c, _ := r.CalibrateScale(Ctx, Observe(at, Bath, 0.005, testkit.Rand(seed)))
		assert.Contains(t, Kinds(c.Model.Warnings()), pestr.WarnLackOfFit, "seed %d", seed)
		assert.Contains(t, fmt.Sprint(c.Model.Warnings()), "wrong wall", "seed %d", seed)
	}
}

// These are about how Calibrate searches.

func TestCalibrateFindsTheLeastRSSFromAnyStart(t *testing.T) {
	data, r := Spill(1.5, 3), pestr.Regressor{Select: pestr.Fixed(22)}
	rss := func(theta []float64) float64 {
		return Fit(t, pestr.Regressor{Operator: River(theta), Select: r.Select}, data).RSS()
	}
	// The slow twin walks from the truth, on a lattice far finer than the standard errors.
	twin, steps := []float64{0.02, 0.3, 1.5}, []float64{2e-5, 1e-4, 2e-3}
	for least, moved := rss(twin), true; moved; {
		moved = false
		for move := range 2 * len(twin) {
			next := slices.Clone(twin)
			next[move/2] += steps[move/2] * float64(2*(move%2)-1)
			if value := rss(next); value < least {
				twin, least, moved = next, value, true
			}
		}
	}
	rng := testkit.Rand(1)
	for range testkit.Size(3, 40) {
		parameters := slices.Clone(RiverParameters)
		parameters[0].Start = 1e-4 * math.Pow(1e5, rng.Float64())
		parameters[1].Start, parameters[2].Start = 4*rng.Float64()-2, 50*math.Pow(rng.Float64(), 3)
		c, err := r.Calibrate(Ctx, data, River, parameters...)
		require.NoError(t, err, "%v", parameters)
		for j, theta := range c.Theta {
			require.InDelta(t, twin[j], theta, c.StdErr[j]/5, "%v", parameters)
		}
	}
}

func calibrateWith(workers int, data pestr.Data, family func([]float64) pestr.Operator, p ...pestr.Parameter) []any {
	c := Must(pestr.Regressor{Workers: workers}.Calibrate(Ctx, data, family, p...))
	return []any{c.Theta, c.StdErr, c.Profiles, c.Model.Coefficients()}
}

func TestCalibrateDoesNotDependOnTheThreads(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(5))
	data := Spill(1.5, 1)
	assert.Equal(t, calibrateWith(1, data, River, RiverParameters...), calibrateWith(5, data, River, RiverParameters...))
}

func TestAReactionRateDoesNotDependOnTheThreads(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(5))
	growth := func(theta []float64) pestr.Operator {
		return pestr.Equation{Operator: Laplacian(0.01, Unit), Modes: testkit.Size(8, 16),
			Reaction: func(u float64, _ []float64, _ float64) float64 { return theta[0] * u * (1 - u) }}
	}
	g := React(1, testkit.Size(24, 60), 0.01, Fisher, Colony, Span(6, 0.1, 1)[:testkit.Size(3, 6)], 0.02, 1)
	rate := pestr.Parameter{Start: 3, Min: 1, Max: 20}
	assert.Equal(t, calibrateWith(1, g, growth, rate), calibrateWith(5, g, growth, rate))
}

// counting is not safe for concurrent use, as the race detector would tell.
type counting struct {
	pestr.Operator
	calls map[int]int
}

func (c counting) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	c.calls[k]++
	defer func() { c.calls[-k]++ }()
	return c.Operator.Eigenpairs(ctx, k)
}

func TestAFamilyNeedNotBeSafeForConcurrentUse(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(5))
	data, calls := Spill(1.5, 1), map[int]int{}
	counted := func(theta []float64) pestr.Operator {
		calls[0]++
		return counting{River(theta), calls}
	}
	assert.Equal(t, calibrateWith(1, data, River, RiverParameters...), calibrateWith(5, data, counted, RiverParameters...))

	var d float64 // which all of its operators read
	shared := func(theta []float64) pestr.Operator {
		d = theta[0]
		return operators.SturmLiouville{Axis: Unit, Diffusivity: func(float64) float64 { return d }}
	}
	p := pestr.Parameter{Start: 1, Min: 1e-3, Max: 10}
	assert.Equal(t, calibrateWith(1, RodData(), shared, p), calibrateWith(5, RodData(), shared, p))
}

func TestCalibrateReportsProgressAsOnePass(t *testing.T) {
	var shares []float64
	progress := func(done, total int) { shares = append(shares, float64(done)/float64(total)) }
	for name, calibrate := range map[string]func(){
		"Robust": func() {
			r := pestr.Regressor{Noise: pestr.Robust{}, Progress: progress}
			Must(r.Calibrate(Ctx, Spill(1.5, 1), River, RiverParameters...))
		},
		"Discrepancy": func() {
			r := RodRegressor(nil, pestr.Fixed(8))
			r.Discrepancy, r.Progress = true, progress
			Must(r.CalibrateScale(Ctx, Observe(Logged(10, 12), WarmRod, 0.02, testkit.Rand(1))))
		},
	} {
		shares = nil
		calibrate()
		assert.True(t, slices.IsSorted(shares), name)
		assert.Equal(t, len(shares)-1, slices.Index(shares, 1), name)
		assert.Greater(t, shares[len(shares)-2], 0.5, name)
		assert.Greater(t, len(slices.Compact(shares)), 20, name)
	}
}
