package pestr_test

import (
	"bytes"
	"context"
	"math"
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
	"github.com/pestr/pestr/operators"
)

func TestCalibrateScaleOnThePapersStack(t *testing.T) {
	g := paper.Experiment.Sample(testkit.Rand(1))
	for _, off := range []float64{30, 1. / 30} {
		op := paper.Experiment.Operator()
		op.Diffusivity *= off
		c, err := pestr.Regressor{Operator: op}.CalibrateScale(bg, g)
		require.NoError(t, err)
		assert.InEpsilon(t, 1, c.Theta[0]*off, 0.02)
		assert.InEpsilon(t, paper.Experiment.Noise, c.Model.Noise(), 0.01)
	}
}

var smallStack = paper.FRAP{Side: 32, Frames: 20, Pixel: 6, Step: 0.5, D: 89, Noise: 0.03}

func TestStudyCalibratedIntervalsCover(t *testing.T) {
	testkit.Study(t)
	plume := blob(0.02, 0.09, 0.35, 0.6)
	for name, c := range map[string]struct {
		op   pestr.Operator
		data func(seed uint64) pestr.Data
	}{
		"images": {smallStack.Operator(), func(seed uint64) pestr.Data { return smallStack.Sample(testkit.Rand(seed)) }},
		"sensors": {laplacian(0.02, unit, unit),
			func(seed uint64) pestr.Data { return sensors(seed, 250, span(10, 0, 2), plume, 0.05) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var scales []float64
			hits := 0.0
			for seed := range uint64(replications) {
				cal, err := pestr.Regressor{Operator: c.op}.CalibrateScale(bg, c.data(seed))
				require.NoError(t, err)
				scales = append(scales, cal.Theta[0])
				if math.Abs(cal.Theta[0]-1) <= 1.96*cal.StdErr[0] {
					hits++
				}
			}
			t.Logf("%s: mean %.4f, SD %.4f, coverage %.3f", name, stat.Mean(scales, nil),
				stat.StdDev(scales, nil), hits/replications)
			assert.InDelta(t, 0.945, hits/replications, 0.045)
			assert.InDelta(t, 1, stat.Mean(scales, nil), 0.01)
		})
	}
}

func river(theta []float64) pestr.Operator {
	return operators.AdvectionDiffusion{Axes: []operators.Axis{cold},
		Diffusivity: theta[0], Velocity: theta[1:2], Decay: theta[2]}
}

// spill is a Gaussian in a river, which stays clear of the ends.
func spill(decay float64, seed uint64) pestr.Grid {
	return observe(pestr.Grid{Axes: [][]float64{centres(50, 1)}, T: span(12, 0, 0.3)},
		func(x []float64, t float64) float64 {
			variance := 0.05*0.05 + 2*0.02*t
			return 0.05 / math.Sqrt(variance) * math.Exp(-math.Pow(x[0]-0.42-0.3*t, 2)/(2*variance)-decay*t)
		}, 0.01, testkit.Rand(seed))
}

var riverParameters = []pestr.Parameter{{Name: "D", Start: 1, Min: 1e-4, Max: 10},
	{Name: "v", Start: 0, Min: -2, Max: 2}, {Name: "c", Start: 0.01, Min: 0, Max: 50}}

// calibrateRiver checks one calibration of a spill, and returns the error of each
// parameter in standard errors.
func calibrateRiver(t *testing.T, seed uint64) (z []float64) {
	truth := []float64{0.02, 0.3, 1.5}
	c, err := pestr.Regressor{}.Calibrate(bg, spill(1.5, seed), river, riverParameters...)
	require.NoError(t, err, "seed %d", seed)
	require.InEpsilonSlice(t, truth, c.Theta, 0.15)
	for j, p := range c.Profiles {
		z = append(z, (c.Theta[j]-truth[j])/c.StdErr[j])
		require.True(t, slices.IsSorted(p.Theta))
		for i, theta := range p.Theta { // near the minimum the profile is a parabola
			want := math.Pow((theta-c.Theta[j])/c.StdErr[j], 2)
			require.InDelta(t, want, p.Deviance[i], 0.1+0.15*want)
		}
	}
	require.Negative(t, c.Correlation.At(0, 2), "spreading and decay both lower the peak")
	return z
}

func TestCalibrateFindsThreeParameters(t *testing.T) {
	calibrateRiver(t, 0)
}

func TestStudyCalibrateFindsThreeParameters(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	z := mat.NewDense(replications, len(riverParameters), nil)
	for seed := range replications {
		z.SetRow(seed, calibrateRiver(t, uint64(seed)))
	}
	for j, p := range riverParameters {
		mean, sd := stat.MeanStdDev(mat.Col(nil, j, z), nil)
		t.Logf("%s: the error in standard errors has mean %.2f and SD %.2f", p.Name, mean, sd)
		assert.InDelta(t, 0, mean, 0.3)
		assert.InDelta(t, 1, sd, 0.2)
	}
}

func TestCalibrateOnExactData(t *testing.T) {
	family := func(theta []float64) pestr.Operator {
		return laplacian(theta[0], operators.Axis{Max: 1e-4, Upper: operators.Robin(theta[1])})
	}
	truth := []float64{9e-11, 3e4}
	g := observe(pestr.Grid{Axes: [][]float64{centres(10, 1e-4)}, T: span(15, 0, 60)},
		expansion(must(family(truth).Eigenpairs(bg, 3)), []float64{3, 2, 1}), 0, testkit.Rand(1))
	c, err := pestr.Regressor{}.Calibrate(bg, g, family, pestr.Parameter{Start: 1e-8, Min: 1e-14, Max: 1e-6},
		pestr.Parameter{Start: 100, Max: inf})
	require.NoError(t, err)
	assert.InEpsilonSlice(t, truth, c.Theta, 1e-6)
}

func TestCalibratedIntervalsAreWider(t *testing.T) {
	g := smallStack.Sample(testkit.Rand(1))
	c := must(pestr.Regressor{Operator: smallStack.Operator(), Select: pestr.Fixed(45)}.CalibrateScale(bg, g))
	at := func(scale float64) *pestr.Model {
		op := smallStack.Operator()
		op.Diffusivity *= scale
		return fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(45)}, g)
	}
	x, known := []float64{96, 96}, at(c.Theta[0])
	width := func(m *pestr.Model) float64 { lo, hi, _ := m.Interval(x, 9, 0.95); return (hi - lo) / 2 / 1.96 }
	slope := (must(at(c.Theta[0]+1e-4).Predict(x, 9)) - must(known.Predict(x, 9))) / 1e-4
	assert.InEpsilon(t, math.Hypot(width(known), slope*c.StdErr[0]), width(c.Model), 0.02)
	assert.Greater(t, width(c.Model), 1.3*width(known))
	assert.InEpsilon(t, width(c.Model), stat.StdDev(slices.Concat(must(c.Model.Draws(bg,
		pestr.Grid{Axes: [][]float64{x[:1], x[1:]}, T: []float64{9}}, 2000, 1))...), nil), 0.06)
}

// The errors of the coefficients are those of least squares in α and θ together.
func TestCalibratedStdErrsIncludeTheParameter(t *testing.T) {
	const d, k = 0.05, 3
	alpha := []float64{1, 2, -1}
	basis := func(d float64) pestr.Basis { return must(laplacian(d, unit).Eigenpairs(bg, k)) }
	g := pestr.Grid{Axes: [][]float64{centres(12, 1)}, T: span(15, 0.2, 2)}
	g = observe(g, expansion(basis(d), alpha), 0.01, testkit.Rand(1))
	c := must(pestr.Regressor{Operator: laplacian(1, unit), Select: pestr.Fixed(k)}.CalibrateScale(bg, g))

	const h = 1e-7
	at := func(d float64) []float64 {
		return observe(g, expansion(basis(d), c.Model.Coefficients()), 0, testkit.Rand(1)).U
	}
	slope := at(c.Theta[0] + h)
	floats.Sub(slope, at(c.Theta[0]-h))
	floats.Scale(1/(2*h), slope)
	g.Covariates = []pestr.Covariate{{Values: slope}}
	z, _ := denseDesign(basis(c.Theta[0]), asPoints(g), false)
	var covariance mat.Dense
	covariance.Mul(z.T(), z)
	require.NoError(t, covariance.Inverse(&covariance))
	var want []float64
	for j := range k + 1 {
		want = append(want, c.Model.Noise()*math.Sqrt(covariance.At(j, j)))
	}
	assert.InEpsilonSlice(t, want, append(c.Model.StdErrs(), c.StdErr[0]), 0.02)
	assert.InEpsilon(t, want[2]*want[2], must(c.Model.Covariance()).At(2, 2), 0.04)
}

func TestPointersToSelectorsCalibrateAsValuesDo(t *testing.T) {
	g := observe(line(40), blobLine, 0.01, testkit.Rand(1))
	fixed := pestr.Fixed(5)
	for value, pointer := range map[pestr.Selector]pestr.Selector{
		pestr.BIC{MaxK: 6}:    &pestr.BIC{MaxK: 6},
		pestr.Shrink{MaxK: 6}: &pestr.Shrink{MaxK: 6},
		fixed:                 &fixed,
	} {
		want := must(pestr.Regressor{Operator: laplacian(1, unit), Select: value}.CalibrateScale(bg, g))
		got := must(pestr.Regressor{Operator: laplacian(1, unit), Select: pointer}.CalibrateScale(bg, g))
		assert.Equal(t, want.Theta, got.Theta)
	}
}

// Wherever a calibration is when it is cancelled, it says so.
func TestCancelledCalibrations(t *testing.T) {
	g := observe(line(12), blobLine, 0.01, testkit.Rand(1))
	for after, finished := 1, false; !finished; after += 1 + after/4 {
		ctx, cancel := context.WithCancel(bg)
		calls := 0
		family := func(theta []float64) pestr.Operator {
			calls++
			if calls == after {
				cancel()
			}
			return laplacian(theta[0], unit)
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
		assert.Contains(t, kinds(c.Model.Warnings()), pestr.WarnParameter)
	}
	c, err := pestr.Regressor{}.Calibrate(bg, spill(-1, 1), river, riverParameters...)
	expect(c, err, pestr.Estimated, pestr.Estimated, pestr.AtMin)
	assert.ErrorContains(t, err, "c is at its lower bound, 0")

	wide := pestr.Parameter{Start: 1, Min: 1e-3, Max: 1e3}
	c, err = pestr.Regressor{}.Calibrate(bg, spill(1.5, 1),
		func(p []float64) pestr.Operator { return river([]float64{0.02, 0.3, p[0]}) }, pestr.Parameter{Start: 0.1,
			Min: 0.01, Max: 1}, wide)
	expect(c, err, pestr.AtMax, pestr.Unidentified)
	c, err = pestr.Regressor{}.Calibrate(bg, spill(1.5, 1),
		func(p []float64) pestr.Operator {
			return river([]float64{0.02, p[2],
				p[0] * p[1]})
		}, wide, wide, riverParameters[1])
	expect(c, err, pestr.Unidentified, pestr.Unidentified, pestr.Estimated)
	assert.InDelta(t, 0.3, c.Theta[2], 0.02)

	r := pestr.Regressor{Operator: laplacian(0.02, unit, unit)}
	for seed := range testkit.Seeds(2, 20) {
		for _, g := range []pestr.Grid{
			// nothing to see
			observe(square(16, 8), func([]float64, float64) float64 { return 1 }, 0.1, testkit.Rand(seed)),
			// nothing moves
			observe(square(16, 8), func(x []float64, _ float64) float64 { return blob(0, 0.2, 0.4, 0.4)(x, 0) },
				0.1, testkit.Rand(seed)),
			// one frame
			frames(observe(square(16, 8), blob(0.02, 0.2, 0.4, 0.4), 0.1, testkit.Rand(seed)), int(seed%2), int(seed%2)+1),
		} {
			c, err = r.CalibrateScale(bg, g)
			if err == nil { // a 95% interval misses now and then, but it must not be narrow
				assert.Greater(t, c.StdErr[0], c.Theta[0]/4, "seed %d", seed)
				continue
			}
			expect(c, err, pestr.Unidentified)
		}
	}
}

func TestBadCalibrations(t *testing.T) {
	g := spill(1, 1)
	for says, params := range map[string][]pestr.Parameter{
		"no parameters":    nil,
		"between them":     {{Start: 3, Min: 0, Max: 1}},
		"scale is unknown": {{}},
		"Diffusivity is":   {{Start: -1, Min: -2, Max: -0.5}},
	} {
		_, err := pestr.Regressor{}.Calibrate(bg, g,
			func(p []float64) pestr.Operator { return laplacian(p[0], unit) }, params...)
		assert.ErrorContains(t, err, says)
	}
	_, err := pestr.Regressor{}.Calibrate(bg, g, nil, riverParameters...)
	assert.ErrorIs(t, err, pestr.ErrOperator)
	_, err = pestr.Regressor{}.CalibrateScale(bg, g)
	assert.ErrorIs(t, err, pestr.ErrOperator)
}

func TestStudyLackOfFitWarning(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	for _, off := range []float64{0.5, 1, 2} {
		op, fired := smallStack.Operator(), 0.0
		op.Diffusivity *= off
		for seed := range uint64(replications) {
			g := smallStack.Sample(testkit.Rand(seed))
			fired += float64(len(must(fit(t, pestr.Regressor{Operator: op}, g).Diagnose(bg, g)).Warnings)) / replications
		}
		t.Logf("with D × %g the warning fires in %.1f%% of runs", off, 100*fired)
		assert.InDelta(t, map[bool]float64{true: 0, false: 1}[off == 1], fired, 0.1)
	}
}

// With one mode that does not decay, the test for a static field is the strongest of
// the three, and gonum can make it: the p-value is three times that of its F statistic.
func TestDiagnosisHasThePValueOfAnFTest(t *testing.T) {
	const modes = 10 // that the test refits with: twice the model's, and eight
	op := laplacian(0.002, unit)
	g := pestr.Grid{Axes: [][]float64{centres(30, 1)}, T: span(8, 0, 20)}
	g = observe(g, func(x []float64, _ float64) float64 { return 1 + 0.12*math.Cos(5*math.Pi*x[0]) },
		0.3, testkit.Rand(1))
	d := must(fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(1)}, g).Diagnose(bg, g))

	b := must(op.Eigenpairs(bg, modes))
	_, without := leastSquares(denseDesign(b, asPoints(g), false))
	_, with := leastSquares(denseDesign(b, asPoints(g), true))
	extra, left := float64(modes-1), float64(len(g.U)-(2*modes-1))
	want := 3 * distuv.F{D1: extra, D2: left}.Survival((without-with)/extra/(with/left))
	require.Less(t, want, 0.5)
	assert.InEpsilon(t, want, d.PValue, 1e-6)
	assert.InEpsilon(t, 1-with/without, d.Excess, 1e-6)
}

func TestDiagnosisPointsAtTheFault(t *testing.T) {
	// The third mode does not decay, and the fourth frame is noisier.
	op, rng := laplacian(0.05, unit), testkit.Rand(1)
	g := observe(pestr.Grid{Axes: [][]float64{centres(400, 1)}, T: span(8, 0, 2)}, func(x []float64, t float64) float64 {
		return math.Cos(math.Pi*x[0])*math.Exp(-0.05*math.Pi*math.Pi*t) + 0.1*math.Cos(2*math.Pi*x[0])
	}, 0.1, rng)
	for i := range 400 {
		g.U[3*400+i] += 0.2 * rng.NormFloat64()
	}
	for _, data := range layouts(g) {
		d := must(fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(4)}, data).Diagnose(bg, data))
		assert.Equal(t, g.T, d.Times)
		assert.InDelta(t, math.Hypot(0.1, 0.2), d.ByTime[3], 0.03)
		assert.Greater(t, d.ByMode[2], 3*max(d.ByMode[1], d.ByMode[3]))
		assert.Equal(t, []pestr.WarningKind{pestr.WarnLackOfFit}, kinds(d.Warnings))
	}
}

// With few sensors, a high mode at a low D looks much like a low mode at the true one.
func TestCalibrateWithFewSensors(t *testing.T) {
	for seed := range uint64(40) {
		rng := testkit.Rand(seed)
		d := math.Exp(rng.NormFloat64()) / 20
		alpha := testkit.Fill(2+rng.IntN(3), func() float64 { return 1 + rng.Float64() })
		g := observe(pestr.Grid{Axes: [][]float64{testkit.Fill(3+rng.IntN(4), rng.Float64)}, T: span(40, 0, 3)},
			expansion(must(laplacian(d, unit).Eigenpairs(bg, len(alpha))), alpha), 0.01, rng)
		c, err := pestr.Regressor{Operator: laplacian(1, unit)}.CalibrateScale(bg, g)
		if assert.NoError(t, err, "seed %d", seed) {
			assert.InDelta(t, d, c.Theta[0], 4*c.StdErr[0], "seed %d", seed)
			assert.Less(t, c.StdErr[0], d/5, "seed %d", seed)
		}
	}
}

func TestCalibrateFindsDriftOnARing(t *testing.T) {
	family := func(p []float64) pestr.Operator {
		return operators.AdvectionDiffusion{Axes: []operators.Axis{ring}, Diffusivity: p[0], Velocity: p[1:]}
	}
	truth := []float64{0.05, 0.6}
	g := observe(pestr.Grid{Axes: [][]float64{centres(40, 1)}, T: span(25, 0, 1)},
		expansion(must(family(truth).Eigenpairs(bg, 5)), []float64{1, 0.8, -0.6, 0.4, 0.3}), 0.02, testkit.Rand(1))
	for _, drift := range []pestr.Parameter{{Start: -1, Min: -5, Max: 5}, {Start: 0.1}} {
		c := must(pestr.Regressor{}.Calibrate(bg, g, family, pestr.Parameter{Start: 1, Min: 1e-3, Max: 10}, drift))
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
	truth := expansion(must(family([]float64{0.05, 0.4}).Eigenpairs(bg, 5)), []float64{3, 1, -2, 1, 1})
	once := region.points.Swap(0)
	require.Positive(t, once)
	r := pestr.Regressor{Select: pestr.Fixed(5)}
	c := must(r.Calibrate(bg, sensors(1, 30, span(8, 0, 2), truth, 0.02), family,
		pestr.Parameter{Start: 1, Min: 1e-3, Max: 10}, pestr.Parameter{Start: 0.1, Max: 3}))
	assert.InDelta(t, 0.05, c.Theta[0], 3*c.StdErr[0])
	assert.InDelta(t, 0.4, c.Theta[1], 3*c.StdErr[1])
	assert.LessOrEqual(t, region.points.Load(), 4*once)

	loaded := must(pestr.LoadCalibratedModel(bg, bytes.NewReader(modelBytes(t, c.Model)), family))
	assert.InDeltaSlice(t, portrait(c.Model, []float64{0.3, 0.4}), portrait(loaded, []float64{0.3, 0.4}), 1e-9)
}

func TestBindingKeepsEveryLayoutAndIsCalibrated(t *testing.T) {
	family := func(theta []float64) pestr.Operator {
		return operators.Binding{Operator: laplacian(theta[0], unit, unit), On: theta[1], Off: theta[2]}
	}
	want := []float64{0.1, 2, 1}
	b := must(family(want).Eigenpairs(bg, 11))
	at := square(12, 2)
	at.T = span(16, 0, 3)
	g := observe(at, expansion(b, []float64{3, 1, -2, 1, 1, 2, -1, 1, 1, -1, 2}), 0.02, testkit.Rand(1))
	for _, static := range []bool{false, true} {
		coef, rss := leastSquares(denseDesign(b, asPoints(g), static))
		for _, data := range layouts(g) {
			m := fit(t, pestr.Regressor{Operator: family(want), Select: pestr.Fixed(11), Static: static}, data)
			near(t, coef[:11], m.Coefficients(), 1e-9)
			assert.InEpsilon(t, rss, m.RSS(), 1e-9)
		}
	}
	rate := pestr.Parameter{Start: 0.3, Min: 1e-2, Max: 100}
	c := must(pestr.Regressor{}.Calibrate(bg, g, family, rate, rate, rate))
	for j, theta := range want {
		assert.InDelta(t, theta, c.Theta[j], 3*c.StdErr[j])
	}
}
