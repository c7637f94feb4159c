package pestr_test

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
)

func TestRobustIsTheFitWithoutTheJunk(t *testing.T) {
	rng := testkit.Rand(1)
	g, junk := Spoil(Observe(Logged(20, 12), WarmRod, 0.02, rng), 0.05, 1e4, rng)
	for _, selector := range []pestr.Selector{nil, pestr.Fixed(10), pestr.Shrink{}, pestr.AxisBIC{}} {
		for _, data := range Layouts(g) {
			m := Fit(t, RodRegressor(pestr.Robust{}, selector), data)
			assert.Subset(t, m.Discounted(), junk)
			assert.LessOrEqual(t, len(m.Discounted()), len(junk)+1)
			assert.Empty(t, m.Warnings())

			clean := g
			clean.U = slices.Clone(g.U)
			for _, i := range m.Discounted() {
				clean.U[i] = NaN
			}
			Near(t, Fit(t, RodRegressor(nil, selector), clean).Coefficients(), m.Coefficients(), 1e-6)
		}
	}
	c := Must(RodRegressor(pestr.Robust{}, nil).CalibrateScale(Ctx, g))
	assert.InDelta(t, 1, c.Theta[0], 3*c.StdErr[0])
	assert.Less(t, c.StdErr[0], 0.01)
}

func TestGaussianFitsNameGrossOutliers(t *testing.T) {
	g := Observe(Logged(20, 12), WarmRod, 0.02, testkit.Rand(1))
	g.U[147] = -9
	for name, data := range map[string]pestr.Data{"row 147": g, "row 7 at site 7": AsSeries(g)} {
		warnings := Fit(t, RodRegressor(nil, nil), data).Warnings()
		require.Contains(t, Kinds(warnings), pestr.WarnOutliers)
		assert.Contains(t, fmt.Sprint(warnings), name)
	}
}

// At the maximum of the likelihood, each mode is orthogonal to y/μ − E.
func TestPoissonMaximizesTheLikelihood(t *testing.T) {
	const k = 6
	g := Count(Logged(20, 12), WarmRod, 3, testkit.Rand(1))
	g.Exposure = slices.Repeat([]float64{3}, len(g.T))
	s, p := AsSeries(g), AsPoints(g)
	s.Exposure, p.Exposure = g.Exposure, slices.Repeat([]float64{3}, len(g.U))
	z, _ := DenseDesign(Must(Laplacian(RodD, Unit).Eigenpairs(Ctx, k)), p, false)
	for _, data := range []pestr.Data{g, s, p} {
		m := Fit(t, RodRegressor(pestr.Poisson{}, pestr.Fixed(k)), data)
		score := make([]float64, k)
		for i, mean := range Must(m.PredictAll(Ctx, data)) {
			floats.AddScaled(score, g.U[i]/mean-1, z.RawRowView(i))
		}
		assert.InDeltaSlice(t, make([]float64, k), score, 1e-2)
		assert.InDelta(t, 1, m.Noise(), 0.15)
	}
	c := Must(RodRegressor(pestr.Poisson{}, nil).CalibrateScale(Ctx, Count(Logged(30, 20), WarmRod, 10, testkit.Rand(2))))
	assert.InDelta(t, 1, c.Theta[0], 3*c.StdErr[0])
}

// Too few modes leave μ near zero where there are counts, and whole steps of scoring then overshoot for ever.
func TestPoissonSettlesOnABrightPeakWithTooFewModes(t *testing.T) {
	peak := func(x []float64, t float64) float64 {
		variance := 0.002 + 2*RodD*t/10
		return math.Exp(-math.Pow(x[0]-0.4, 2)/(2*variance)) / math.Sqrt(variance)
	}
	g := Count(Logged(40, 10), peak, 1000, testkit.Rand(1))
	for k := 3; k <= 12; k++ {
		r := pestr.Regressor{Operator: Laplacian(RodD/10, Unit), Noise: pestr.Poisson{}, Select: pestr.Fixed(k)}
		m, err := r.Fit(Ctx, g)
		require.NoError(t, err, "%d modes", k)
		assert.InEpsilon(t, floats.Sum(g.U), floats.Sum(Must(m.PredictAll(Ctx, g))), 0.1, "%d modes", k)
	}
}

func TestPoissonMeansAreNotNegative(t *testing.T) {
	dark := func(x []float64, t float64) float64 { return WarmRod(x, t/10) - 1 }
	g := Count(Logged(40, 10), dark, 3, testkit.Rand(1))
	for _, selector := range []pestr.Selector{nil, pestr.Shrink{}} {
		r := pestr.Regressor{Operator: Laplacian(RodD/10, Unit), Select: selector}
		assert.Negative(t, floats.Min(Must(Fit(t, r, g).PredictAll(Ctx, g))))
		r.Noise = pestr.Poisson{}
		assert.GreaterOrEqual(t, floats.Min(Must(Fit(t, r, g).PredictAll(Ctx, g))), 0.0)
	}
}

func TestStdDevWeighsButDoesNotCount(t *testing.T) {
	g := Observe(Logged(10, 8), WarmRod, 0.02, testkit.Rand(1))
	s, p, weighted := AsSeries(g), AsPoints(g), AsPoints(g)
	s.StdDev = []float64{1, 2, 1, 4, 1, 2, 1, 4, 1, 2}
	floats.Scale(0.01, s.StdDev)
	p.StdDev = slices.Repeat(s.StdDev, len(g.T))
	for _, sd := range p.StdDev {
		weighted.Weights = append(weighted.Weights, 1e-4/(sd*sd))
	}
	want := Fit(t, RodRegressor(nil, nil), weighted)
	for _, data := range []pestr.Data{s, p} {
		m := Fit(t, RodRegressor(nil, nil), data)
		assert.Equal(t, 80.0, m.N())
		assert.InEpsilon(t, 100*want.Noise(), m.Noise(), 1e-9)
		Near(t, want.Coefficients(), m.Coefficients(), 1e-9)
		Near(t, want.StdErrs(), m.StdErrs(), 1e-9)
	}
	floats.Scale(1e4, weighted.Weights) // whole numbers
	assert.Contains(t, Kinds(Fit(t, RodRegressor(nil, nil), weighted).Warnings()), pestr.WarnWeights)
}

func TestBadNoise(t *testing.T) {
	counts := func(change func(p *pestr.Points)) pestr.Points {
		p := AsPoints(Count(Logged(5, 4), WarmRod, 3, testkit.Rand(1)))
		change(&p)
		return p
	}
	ones := func(but float64) []float64 { return append(slices.Repeat([]float64{1}, 19), but) }
	same := counts(func(*pestr.Points) {})
	poisson := pestr.Regressor{Noise: pestr.Poisson{}}
	for says, c := range map[string]struct {
		pestr.Regressor
		data pestr.Points
	}{
		"is -1; Poisson needs whole":  {poisson, counts(func(p *pestr.Points) { p.U[3] = -1 })},
		"is 0.5; Poisson needs whole": {poisson, counts(func(p *pestr.Points) { p.U[3] = 0.5 })},
		"every count is zero":         {poisson, counts(func(p *pestr.Points) { clear(p.U) })},
		"Poisson takes no StdDev":     {poisson, counts(func(p *pestr.Points) { p.StdDev = ones(1) })},
		"19 of Exposure is 0":         {poisson, counts(func(p *pestr.Points) { p.Exposure = ones(0) })},
		"an Exposure is for counts":   {data: counts(func(p *pestr.Points) { p.Exposure = ones(1) })},
		"19 of StdDev is -2":          {data: counts(func(p *pestr.Points) { p.StdDev = ones(-2) })},
		"StdDev has 1 values":         {data: counts(func(p *pestr.Points) { p.StdDev = []float64{1} })},
		"cannot tell a drift":         {pestr.Regressor{Correlated: true}, counts(func(p *pestr.Points) { clear(p.T) })},
		"not supported with Poisson":  {pestr.Regressor{Offsets: true, Noise: pestr.Poisson{}}, same},
		"read at only one time":       {pestr.Regressor{Offsets: true}, counts(func(p *pestr.Points) { clear(p.T) })},
	} {
		c.Operator = Laplacian(RodD, Unit)
		assert.ErrorContains(t, second(c.Fit(Ctx, c.data)), says)
	}
	assert.ErrorContains(t, second(RodRegressor(pestr.Robust{}, nil).NewAccumulator(Ctx, 5)), "supports neither")
	drifting := pestr.Regressor{Operator: Laplacian(RodD, Unit), Correlated: true}
	assert.ErrorContains(t, second(drifting.NewAccumulator(Ctx, 5)), "Correlated")
}

func TestCorrelatedResidualsWidenTheErrors(t *testing.T) {
	r := RodRegressor(nil, nil)
	c := Must(r.CalibrateScale(Ctx, Disturbance{}.Of(Logged(20, 40), WarmRod, 0.05, testkit.Rand(1))))
	assert.Equal(t, c.NoiseStdErr, c.StdErr)
	assert.Contains(t, c.Model.Summary(), "for independent noise.")
	assert.Empty(t, c.Model.Warnings())

	white := c.StdErr[0]
	for found, d := range map[string]Disturbance{"Drift of a site": {Correlation: 0.8}, "Offset of a site": {Offset: 2}} {
		g := d.Of(Logged(20, 40), WarmRod, 0.05, testkit.Rand(1))
		c = Must(r.CalibrateScale(Ctx, g))
		assert.Greater(t, c.StdErr[0], 1.5*white)
		assert.Greater(t, c.StdErr[0], c.NoiseStdErr[0])
		assert.Contains(t, c.Model.Summary(), found)
		assert.Equal(t, []pestr.WarningKind{pestr.WarnCorrelated}, Kinds(c.Model.Warnings()))

		c = Must(RodRegressor(nil, pestr.Fixed(12)).CalibrateScale(Ctx, g))
		assert.Greater(t, c.StdErr[0], 1.5*c.NoiseStdErr[0])
		assert.Contains(t, c.Model.Summary(), "jackknife")
	}
}

// D shows best in the first readings, and here those are five times as noisy as the rest.
func TestUnevenNoiseWidensTheErrors(t *testing.T) {
	rng := testkit.Rand(1)
	g := Observe(Logged(20, 60), WarmRod, 0.01, rng)
	for i := range 6 * 20 {
		g.U[i] += 0.05 * rng.NormFloat64()
	}
	c := Must(RodRegressor(nil, nil).CalibrateScale(Ctx, g))
	assert.Greater(t, c.StdErr[0], 1.5*c.NoiseStdErr[0])
}

func TestCorrelatedGivesTheSameFitInEveryLayoutAndAfterSaving(t *testing.T) {
	g := Disturbance{Correlation: 0.8, Offset: 2}.Of(Logged(8, 30), coolingRod, 0.02, testkit.Rand(1))
	g.U[17], g.U[100] = NaN, NaN
	r := pestr.Regressor{Operator: Laplacian(0.1, Unit), Select: pestr.Fixed(3), Correlated: true, Offsets: true}
	want := Fit(t, r, g)
	assert.Empty(t, want.Warnings())
	residuals := slices.DeleteFunc(Must(want.Residuals(Ctx, g)), math.IsNaN)
	assert.InEpsilon(t, floats.Dot(residuals, residuals), want.RSS(), 1e-9)
	for _, data := range Layouts(g) {
		m := Fit(t, r, data)
		Near(t, want.Coefficients(), m.Coefficients(), 1e-4)
		Near(t, want.StdErrs(), m.StdErrs(), 1e-3)
	}
	loaded := Must(pestr.LoadModel(Ctx, bytes.NewReader(ModelBytes(t, want)), r.Operator))
	assert.Equal(t, want.Summary(), loaded.Summary())
	assert.Equal(t, Must(want.Diagnose(Ctx, g)).PValue, Must(loaded.Diagnose(Ctx, g)).PValue)
}

var coolingRod = rodField(0.1)

// A static field is smooth, and the offsets of the sites are not.
func TestOffsetsAreToldFromAStaticField(t *testing.T) {
	const sites = 30
	lamp := func(x float64) float64 { return 0.5 * math.Cos(2*math.Pi*x) }
	rng := testkit.Rand(1)
	g := Observe(Logged(sites, 20), func(x []float64, t float64) float64 { return coolingRod(x, 3*t) + lamp(x[0]) }, 0.01, rng)
	offsets := testkit.Fill(sites, func() float64 { return 0.05 * rng.NormFloat64() })
	for i := range g.U {
		g.U[i] += offsets[i%sites]
	}
	m := Fit(t, pestr.Regressor{Operator: Laplacian(0.3, Unit), Static: true, Offsets: true}, g)
	require.Len(t, m.Effects(), sites)
	for site, e := range m.Effects() {
		x := g.Axes[0][site : site+1]
		assert.InDelta(t, offsets[site], e.Value, 3*e.StdErr)
		assert.Less(t, e.StdErr, 0.03)
		assert.InDelta(t, lamp(x[0]), Must(m.Static(x)), 0.04)
	}
}

// The slow twin has a column for each site.
func TestOffsetsAreLeastSquaresWithAColumnForEachSite(t *testing.T) {
	const sites, k = 6, 4
	g := Disturbance{Offset: 10}.Of(Logged(sites, 15), WarmRod, 0.02, testkit.Rand(1))
	r := pestr.Regressor{Operator: Laplacian(RodD, Cold), Select: pestr.Fixed(k)}
	twin := AsPoints(g)
	for site := range sites {
		indicator := make([]float64, sites)
		indicator[site] = 1
		twin.Covariates = append(twin.Covariates, pestr.Covariate{Values: slices.Repeat(indicator, len(g.T))})
	}
	want := Fit(t, r, twin)
	r.Offsets = true
	for _, data := range Layouts(g) {
		m := Fit(t, r, data)
		Near(t, want.Coefficients(), m.Coefficients(), 1e-8)
		Near(t, want.StdErrs(), m.StdErrs(), 1e-8)
		Near(t, Must(want.Residuals(Ctx, twin)), Must(m.Residuals(Ctx, data)), 1e-8)
		require.Len(t, m.Effects(), sites)
		for site, e := range m.Effects() {
			assert.InDelta(t, want.Effects()[site].Value, e.Value, 1e-8)
			assert.InEpsilon(t, want.Effects()[site].StdErr, e.StdErr, 1e-8)
		}
	}
}

func TestOffsetsOfASensorAtTheBoundary(t *testing.T) {
	g := Observe(pestr.Grid{Axes: [][]float64{Span(7, 0.125, 0.875)}, T: Span(200, 0, 2)}, Tide, 0.002, testkit.Rand(1))
	c := Must(pestr.Regressor{Operator: Soil(g.T, 0.5), Offsets: true}.CalibrateScale(Ctx, g))
	assert.InDelta(t, 1, c.Theta[0], 0.005)
	effects := c.Model.Effects()
	require.Len(t, effects, 9)
	assert.Equal(t, "offset of top", effects[0].Name)
	assert.InDelta(t, 0.5, effects[0].Value, 3*effects[0].StdErr)
	assert.Greater(t, effects[0].Value, 0.25)
}

func TestFrozenModesDoNotPassForOffsets(t *testing.T) {
	at := pestr.Grid{Axes: [][]float64{{0.6, 0.8}}, T: Span(60, 0, 2)}
	g := Observe(at, func(x []float64, t float64) float64 { return Tide(x, t) + 30*(x[0]-0.7) }, 0.003, testkit.Rand(1))
	eq := Soil(g.T, 0)
	eq.Modes = 24
	r := pestr.Regressor{Operator: eq}
	c := Must(r.CalibrateScale(Ctx, g))
	assert.InDelta(t, 1, c.Theta[0], 0.02)
	assert.Contains(t, fmt.Sprint(c.Model.Warnings()), "set Regressor.Offsets")
	r.Offsets = true
	assert.InDelta(t, 1, Must(r.CalibrateScale(Ctx, g)).Theta[0], 0.02)
}

// A weight of 3 is three readings, also in the mean of a site.
func TestOffsetsWeighTheReadingsOfASite(t *testing.T) {
	p := AsPoints(Disturbance{Offset: 2}.Of(Logged(6, 8), WarmRod, 0.05, testkit.Rand(1)))
	repeated := pestr.Points{}
	var places []float64
	for i := range p.U {
		p.Weights = append(p.Weights, float64(1+i/6%3))
		for range int(p.Weights[i]) {
			places = append(places, p.X.At(i, 0))
			repeated.T, repeated.U = append(repeated.T, p.T[i]), append(repeated.U, p.U[i])
		}
	}
	repeated.X = mat.NewDense(len(places), 1, places)
	r := pestr.Regressor{Operator: Laplacian(RodD, Unit), Select: pestr.Fixed(4), Offsets: true}
	Near(t, Fit(t, r, repeated).Coefficients(), Fit(t, r, p).Coefficients(), 1e-9)
}

func TestWithOffsetsAndNoModesTheRSSIsThatOfTheResiduals(t *testing.T) {
	g := Disturbance{Offset: 3}.Of(Logged(6, 8), WarmRod, 0.05, testkit.Rand(1))
	for i := 2; i < len(g.U); i += 6 {
		g.U[i] = NaN
	}
	known := pestr.Equation{Operator: Laplacian(RodD, Unit), Initial: func(x []float64) float64 { return WarmRod(x, 0) }}
	m := Fit(t, pestr.Regressor{Operator: known, Offsets: true}, g)
	residuals := slices.DeleteFunc(Must(m.Residuals(Ctx, g)), math.IsNaN)
	assert.InEpsilon(t, floats.Dot(residuals, residuals), m.RSS(), 1e-9)
	assert.Len(t, m.Effects(), 5, "a site with no readings has no offset")
	forced := pestr.Regressor{Operator: known, Offsets: true, Discrepancy: true, Select: pestr.Fixed(4)}
	assert.Len(t, Fit(t, forced, g).Effects(), 5)
}

// Samplers of two widths share each centre, and list their nodes in any order.
func TestTheSiteOfAnAverageIsAllOfItsNodes(t *testing.T) {
	const samplers = 6
	rng := testkit.Rand(1)
	var a pestr.Averages
	var places []float64
	for i := range 10 * samplers {
		centre, half, time := 0.2+0.3*float64(i%samplers/2), 0.05*float64(1+i%2), float64(i/samplers)/9
		a.U = append(a.U, 0.1*float64(i%samplers)+0.001*rng.NormFloat64())
		for _, node := range rng.Perm(2) {
			x := centre + half*float64(2*node-1)
			places, a.T, a.Reading = append(places, x), append(a.T, time), append(a.Reading, i)
			a.U[i] += math.Cos(math.Pi*x) * math.Exp(-0.1*math.Pi*math.Pi*time) / 2
		}
	}
	a.X = mat.NewDense(len(places), 1, places)
	m := Fit(t, pestr.Regressor{Operator: Laplacian(0.1, Unit), Select: pestr.Fixed(2), Offsets: true}, a)
	require.Len(t, m.Effects(), samplers)
	for s, offset := range m.Effects() {
		assert.InDelta(t, 0.1*(float64(s)-2.5), offset.Value, 0.003)
	}
	loaded := Must(pestr.LoadModel(Ctx, bytes.NewReader(ModelBytes(t, m)), Laplacian(0.1, Unit)))
	assert.Less(t, floats.Norm(Must(loaded.Residuals(Ctx, a)), math.Inf(1)), 0.004)
}

// The later frames bear out a narrow release at the first. They do not bear out junk of the same size.
func TestRobustKeepsARealPeakButNotJunkLikeIt(t *testing.T) {
	release := func(x []float64, t float64) float64 {
		width := 2*math.Sqrt(RodD*t) + 1e-300
		return 1 + 4*(math.Erf((x[0]-0.57)/width)-math.Erf((x[0]-0.63)/width))
	}
	at := pestr.Grid{Axes: [][]float64{Centres(30, 1)}, T: Span(12, 0, 0.6)}
	r := RodRegressor(pestr.Robust{}, pestr.Shrink{MaxK: 64})
	m := Fit(t, r, Observe(at, release, 0.05, testkit.Rand(1)))
	assert.InDelta(t, 9, Must(m.Initial(at.Axes[0][17:18])), 0.3)

	g := Observe(at, WarmRod, 0.05, testkit.Rand(1))
	g.U[24] += 8
	g.U[25] += 8
	assert.Subset(t, Fit(t, r, g).Discounted(), []int{24, 25})
}

func TestPoissonIntervalsCoverAPeakInTheDark(t *testing.T) {
	peak := func(x []float64, t float64) float64 {
		variance := 0.0015 + 2*0.008*t
		return 40 * math.Exp(-math.Pow(x[0]-0.55, 2)/(2*variance)) / math.Sqrt(2*math.Pi*variance)
	}
	r := pestr.Regressor{Operator: Laplacian(0.008, Unit), Select: pestr.Shrink{MaxK: 48}, Noise: pestr.Poisson{}}
	const runs = 4
	top, covered := pestr.Grid{Axes: [][]float64{Span(15, 0.47, 0.63)}, T: []float64{0}}, 0.0
	for seed := range uint64(runs) {
		m := Fit(t, r, Count(pestr.Grid{Axes: [][]float64{Centres(40, 1)}, T: Span(8, 0, 1)}, peak, 1, testkit.Rand(seed)))
		lo, hi, err := m.IntervalAll(Ctx, top, 0.95)
		require.NoError(t, err)
		for i, x := range top.Axes[0] {
			if u := peak([]float64{x}, 0); lo[i] <= u && u <= hi[i] {
				covered++
			}
		}
	}
	assert.Greater(t, covered/runs/15, 0.85)
}
