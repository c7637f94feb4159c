package pestr_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
)

// coversOne returns 1 if the 95% interval of a scale holds the true one, and otherwise 0.
func coversOne(c *pestr.Calibration) float64 {
	if math.Abs(c.Theta[0]-1) <= 1.96*c.StdErr[0] {
		return 1
	}
	return 0
}

// A disturbance is noise of unit variance that is AR(1) at each site, plus an offset of each.
type disturbance struct{ correlation, offset float64 }

// of returns the grid with readings of a field, so disturbed at the given size.
func (d disturbance) of(g pestr.Grid, truth field, size float64, rng *rand.Rand) pestr.Grid {
	g = observe(g, truth, 0, rng)
	sites := len(g.U) / len(g.T)
	for site := range sites {
		offset, noise := d.offset*rng.NormFloat64(), rng.NormFloat64()
		for i := site; i < len(g.U); i += sites {
			g.U[i] += size * (offset + noise)
			noise = d.correlation*noise + math.Sqrt(1-d.correlation*d.correlation)*rng.NormFloat64()
		}
	}
	return g
}

func TestCorrelatedResidualsWidenTheErrors(t *testing.T) {
	r := rodRegressor(nil, nil)
	c := must(r.CalibrateScale(bg, disturbance{}.of(logged(20, 40), warmRod, 0.05, testkit.Rand(1))))
	assert.Equal(t, c.NoiseStdErr, c.StdErr)
	assert.Contains(t, c.Model.Summary(), "for independent noise.")
	assert.Empty(t, c.Model.Warnings())

	for _, d := range []disturbance{{correlation: 0.8}, {offset: 2}} {
		c = must(r.CalibrateScale(bg, d.of(logged(20, 40), warmRod, 0.05, testkit.Rand(1))))
		assert.Greater(t, c.StdErr[0], 1.5*c.NoiseStdErr[0])
		assert.Contains(t, c.Model.Summary(), "jackknife")
		assert.Contains(t, kinds(c.Model.Warnings()), pestr.WarnCorrelated)
	}
}

// tide is a daily wave that enters a deep soil, with D = 1.
func tide(x []float64, t float64) float64 {
	k := math.Sqrt(math.Pi)
	return math.Exp(-k*x[0]) * math.Cos(2*math.Pi*t-k*x[0])
}

// soil is the top unit of that, between two measured ends.
func soil(times []float64, errorAtTop float64) pestr.Equation {
	ends := observe(pestr.Grid{Axes: [][]float64{{0, 1}}, T: times}, tide, 0, testkit.Rand(0))
	top, bottom := mat.Col(nil, 0, asSeries(ends).U), mat.Col(nil, 1, asSeries(ends).U)
	floats.AddConst(errorAtTop, top)
	return pestr.Equation{Operator: laplacian(1, cold), Sources: []pestr.Source{
		{Name: "top", On: pestr.Lower(0), T: times, V: top},
		{Name: "bottom", On: pestr.Upper(0), T: times, V: bottom},
	}}
}

func TestStudyErrorsOfDCoverUnderRealNoise(t *testing.T) {
	testkit.Study(t)
	days := pestr.Grid{Axes: [][]float64{{0.2, 0.4, 0.6, 0.8}}, T: span(480, 0, 10)}
	for name, c := range map[string]struct {
		disturbance
		op    pestr.Operator
		at    pestr.Grid
		truth field
		least float64
	}{
		"independent":        {disturbance{}, laplacian(rodD, unit), logged(20, 40), warmRod, 0.88},
		"AR(1) of 0.8":       {disturbance{correlation: 0.8}, laplacian(rodD, unit), logged(20, 40), warmRod, 0.88},
		"offsets":            {disturbance{offset: 1}, laplacian(rodD, unit), logged(20, 40), warmRod, 0.88},
		"four sensors":       {disturbance{correlation: 0.9}, laplacian(rodD, unit), logged(4, 400), coarseRod, 0.85},
		"four driven by day": {disturbance{correlation: 0.9}, soil(days.T, 0), days, tide, 0.85},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var coverage, widening float64
			for seed := range uint64(replications) {
				cal, err := pestr.Regressor{Operator: c.op}.CalibrateScale(bg, c.of(c.at, c.truth, 0.05, testkit.Rand(seed)))
				if assert.NoError(t, err) {
					coverage += coversOne(cal) / replications
					widening += cal.StdErr[0] / cal.NoiseStdErr[0] / replications
				}
			}
			t.Logf("%s: coverage %.3f, with errors %.2f times those for independent noise", name, coverage, widening)
			assert.True(t, c.least <= coverage && coverage <= 0.99)
			assert.True(t, c.disturbance != disturbance{} || widening <= 1.15)
		})
	}
}

// coarseRod has few enough modes for four sensors.
func coarseRod(x []float64, t float64) (u float64) {
	for k, alpha := range []float64{1, 2, -1} {
		w := float64(k) * math.Pi
		u += alpha * math.Cos(w*x[0]) * math.Exp(-rodD*w*w*t)
	}
	return u
}

// The slow twin has a column for each site.
func TestOffsetsAreLeastSquaresWithAColumnForEachSite(t *testing.T) {
	const sites, k = 6, 4
	g := disturbance{offset: 10}.of(logged(sites, 15), warmRod, 0.02, testkit.Rand(1))
	r := pestr.Regressor{Operator: laplacian(rodD, cold), Select: pestr.Fixed(k)}
	twin := asPoints(g)
	for site := range sites {
		indicator := make([]float64, sites)
		indicator[site] = 1
		twin.Covariates = append(twin.Covariates, pestr.Covariate{Values: slices.Repeat(indicator, len(g.T))})
	}
	want := fit(t, r, twin)
	r.Offsets = true
	for _, data := range layouts(g) {
		m := fit(t, r, data)
		near(t, want.Coefficients(), m.Coefficients(), 1e-8)
		near(t, want.StdErrs(), m.StdErrs(), 1e-8)
		near(t, must(want.Residuals(bg, twin)), must(m.Residuals(bg, data)), 1e-8)
		require.Len(t, m.Effects(), sites)
		for site, e := range m.Effects() {
			assert.InDelta(t, want.Effects()[site].Value, e.Value, 1e-8)
			assert.InEpsilon(t, want.Effects()[site].StdErr, e.StdErr, 1e-8)
		}
	}
}

func TestOffsetsOfASensorAtTheBoundary(t *testing.T) {
	g := observe(pestr.Grid{Axes: [][]float64{span(7, 0.125, 0.875)}, T: span(200, 0, 2)}, tide, 0.002, testkit.Rand(1))
	c := must(pestr.Regressor{Operator: soil(g.T, 0.5), Offsets: true}.CalibrateScale(bg, g))
	assert.InDelta(t, 1, c.Theta[0], 0.005)
	effects := c.Model.Effects()
	require.Len(t, effects, 9)
	assert.Equal(t, "offset of top", effects[0].Name)
	assert.InDelta(t, 0.5, effects[0].Value, 3*effects[0].StdErr)
	assert.Greater(t, effects[0].Value, 0.25)
}

func TestFrozenModesDoNotPassForOffsets(t *testing.T) {
	at := pestr.Grid{Axes: [][]float64{{0.6, 0.8}}, T: span(60, 0, 2)}
	g := observe(at, func(x []float64, t float64) float64 { return tide(x, t) + 30*(x[0]-0.7) }, 0.003, testkit.Rand(1))
	eq := soil(g.T, 0)
	eq.Modes = 24
	r := pestr.Regressor{Operator: eq}
	_, err := r.CalibrateScale(bg, g)
	assert.ErrorIs(t, err, pestr.ErrUnidentified)
	assert.ErrorContains(t, err, "set Regressor.Offsets")
	r.Offsets = true
	assert.InDelta(t, 1, must(r.CalibrateScale(bg, g)).Theta[0], 0.02)
}

// bath is a slab whose face is held at 1 from time 0, with D = 0.01, and whose back, at
// 0.3, is insulated.
func bath(x []float64, t float64) (u float64) {
	for n := range 8 {
		far, root := 0.6*float64(n), 2*math.Sqrt(0.01*t)
		u += math.Pow(-1, float64(n)) * (math.Erfc((far+x[0])/root) + math.Erfc((far+0.6-x[0])/root))
	}
	return u
}

func TestManyModesDoNotHideAWrongWall(t *testing.T) {
	for seed := range testkit.Seeds(3, 50) {
		at := pestr.Grid{Axes: [][]float64{span(3+int(seed%4), 0.06, 0.26)}, T: span(30, 0.1, 3)}
		r := pestr.Regressor{Operator: laplacian(0.01, operators.Axis{Max: 0.3}), Origin: 0.1}
		_, err := r.CalibrateScale(bg, observe(at, bath, 0.005, testkit.Rand(seed)))
		assert.ErrorIs(t, err, pestr.ErrUnidentified, "seed %d", seed)
		assert.ErrorContains(t, err, "wrong wall", "seed %d", seed)
	}
}

func TestStudyOneOrTwoInnerSensorsGiveNoArtefact(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	for _, inner := range [][]float64{{0.15}, {0.1, 0.18}} {
		axis := operators.Axis{Min: 0.04, Max: 0.26, Lower: operators.Dirichlet(), Upper: operators.Dirichlet()}
		times, coverage, refused, worst := span(95, 0.2, 4), 0.0, 0, 0.0
		for seed := range uint64(replications) {
			read := func(x ...float64) pestr.Grid {
				return observe(pestr.Grid{Axes: [][]float64{x}, T: times}, bath, 0.008, testkit.Rand(seed+uint64(1e6*x[0])))
			}
			eq := pestr.Equation{Operator: laplacian(0.01, axis), Sources: []pestr.Source{
				{On: pestr.Lower(0), T: times, V: read(axis.Min).U}, {On: pestr.Upper(0), T: times, V: read(axis.Max).U}}}
			c, err := pestr.Regressor{Operator: eq, Origin: times[0]}.CalibrateScale(bg, read(inner...))
			if err != nil {
				refused++
				continue
			}
			coverage += coversOne(c) / replications
			if !slices.Contains(kinds(c.Model.Warnings()), pestr.WarnParameter) {
				worst = max(worst, math.Abs(math.Log(c.Theta[0])))
			}
		}
		t.Logf("sensors at %v: %d refused, coverage %.3f, off by a factor of at most %.2f",
			inner, refused, coverage, math.Exp(worst))
		assert.Less(t, math.Exp(worst), 1.5)
		assert.LessOrEqual(t, refused, replications/20)
	}
}

func TestStudyAStaticFieldOnAShortRecordGivesNoArtefact(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	mobile, lamp := blob(rodD, 0.1, 0.45, 0.55), blob(0, 0.15, 0.6, 0.4)
	truth := func(x []float64, t float64) float64 { return mobile(x, t) + lamp(x, 0) }
	for _, duration := range []float64{0.01, 0.03, 0.1, 0.3} {
		at, unwarned, wrong := square(24, 10), 0, 0
		at.T = span(10, 0, duration)
		for seed := range uint64(replications) {
			r := pestr.Regressor{Operator: laplacian(rodD, unit, unit), Static: true}
			c, err := r.CalibrateScale(bg, observe(at, truth, 0.05, testkit.Rand(seed)))
			if err == nil && c.Model.Warnings() == nil {
				unwarned++
				if math.Abs(c.Theta[0]-1) > 3*c.StdErr[0] {
					wrong++
					t.Log(duration, seed, c.Theta, c.StdErr, c.Model.K())
				}
			}
		}
		t.Logf("a record of %g: %d unwarned estimates, of which %d are over three standard errors off",
			duration, unwarned, wrong)
		assert.LessOrEqual(t, wrong, replications/40)
	}
}
