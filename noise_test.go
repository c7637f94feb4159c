package pestr_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
)

const rodD = 0.02

// warmRod is a pulse on the insulated unit rod, on a level of 1.
func warmRod(x []float64, t float64) float64 {
	variance, u := 0.01+2*rodD*t, 1.0
	for _, image := range []float64{-1.6, -0.4, 0.4, 1.6, 2.4} {
		u += 0.4 / math.Sqrt(variance) * math.Exp(-(x[0]-image)*(x[0]-image)/(2*variance))
	}
	return u
}

// logged returns so many sensors along the rod, read so many times.
func logged(sites, times int) pestr.Grid {
	return pestr.Grid{Axes: [][]float64{centres(sites, 1)}, T: span(times, 0, 2)}
}

func rodRegressor(noise pestr.Noise, selector pestr.Selector) pestr.Regressor {
	return pestr.Regressor{Operator: laplacian(rodD, unit), Noise: noise, Select: selector}
}

// squaredError returns the mean squared error of a model on a grid.
func squaredError(m *pestr.Model, at pestr.Grid, truth field) float64 {
	want := observe(at, truth, 0, testkit.Rand(0)).U
	return math.Pow(floats.Distance(want, must(m.PredictAll(bg, at)), 2), 2) / float64(len(want))
}

// spoil replaces a share of the readings with junk of up to the given size, and lists them.
func spoil(g pestr.Grid, share, size float64, rng *rand.Rand) (pestr.Grid, []int) {
	junk := slices.Sorted(slices.Values(rng.Perm(len(g.U))[:int(share*float64(len(g.U)))]))
	g.U = slices.Clone(g.U)
	for _, i := range junk {
		g.U[i] = size * (2*rng.Float64() - 1)
	}
	return g, junk
}

func TestRobustIsTheFitWithoutTheJunk(t *testing.T) {
	rng := testkit.Rand(1)
	g, junk := spoil(observe(logged(20, 12), warmRod, 0.02, rng), 0.05, 1e4, rng)
	for _, selector := range []pestr.Selector{nil, pestr.Fixed(10), pestr.Shrink{}, pestr.AxisBIC{}} {
		for _, data := range layouts(g) {
			m := fit(t, rodRegressor(pestr.Robust{}, selector), data)
			assert.Subset(t, m.Discounted(), junk)
			assert.LessOrEqual(t, len(m.Discounted()), len(junk)+1)
			assert.Empty(t, m.Warnings())

			clean := g
			clean.U = slices.Clone(g.U)
			for _, i := range m.Discounted() {
				clean.U[i] = nan
			}
			near(t, fit(t, rodRegressor(nil, selector), clean).Coefficients(), m.Coefficients(), 1e-6)
		}
	}
	c := must(rodRegressor(pestr.Robust{}, nil).CalibrateScale(bg, g))
	assert.InDelta(t, 1, c.Theta[0], 3*c.StdErr[0])
	assert.Less(t, c.StdErr[0], 0.01)
}

func TestGaussianFitsNameGrossOutliers(t *testing.T) {
	g := observe(logged(20, 12), warmRod, 0.02, testkit.Rand(1))
	g.U[147] = -9
	for name, data := range map[string]pestr.Data{"row 147": g, "row 7 at site 7": asSeries(g)} {
		warnings := fit(t, rodRegressor(nil, nil), data).Warnings()
		require.Contains(t, kinds(warnings), pestr.WarnOutliers)
		assert.Contains(t, fmt.Sprint(warnings), name)
	}
}

func TestStudyRobustLosesLittle(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	at := logged(20, 40)
	for _, selector := range []pestr.Selector{pestr.BIC{}, pestr.Shrink{}} {
		for _, size := range []float64{5, 1e3} {
			var gaussian, clean, spoilt float64
			for seed := range uint64(replications) {
				rng := testkit.Rand(seed)
				g := observe(at, warmRod, 0.1, rng)
				junk, _ := spoil(g, 0.05, size, rng)
				gaussian += squaredError(fit(t, rodRegressor(nil, selector), g), at, warmRod)
				clean += squaredError(fit(t, rodRegressor(pestr.Robust{}, selector), g), at, warmRod)
				spoilt += squaredError(fit(t, rodRegressor(pestr.Robust{}, selector), junk), at, warmRod)
			}
			t.Logf("%T, junk up to %g: squared error over that of a clean Gaussian fit: %.3f clean, %.3f with junk",
				selector, size, clean/gaussian, spoilt/gaussian)
			assert.Less(t, clean/gaussian, 1.1)
			assert.Less(t, spoilt/gaussian, 1.3)
		}
	}
}

// count returns the grid with Poisson counts, whose mean is a field times the exposure.
func count(g pestr.Grid, mean field, exposure float64, rng *rand.Rand) pestr.Grid {
	g = observe(g, mean, 0, rng)
	for i, mu := range g.U {
		g.U[i] = distuv.Poisson{Lambda: exposure*mu + 1e-300, Src: rng}.Rand()
	}
	return g
}

// At the maximum of the likelihood, each mode is orthogonal to y/μ − E.
func TestPoissonMaximizesTheLikelihood(t *testing.T) {
	const k = 6
	g := count(logged(20, 12), warmRod, 3, testkit.Rand(1))
	g.Exposure = slices.Repeat([]float64{3}, len(g.T))
	s, p := asSeries(g), asPoints(g)
	s.Exposure, p.Exposure = g.Exposure, slices.Repeat([]float64{3}, len(g.U))
	z, _ := denseDesign(must(laplacian(rodD, unit).Eigenpairs(bg, k)), p, false)
	for _, data := range []pestr.Data{g, s, p} {
		m := fit(t, rodRegressor(pestr.Poisson{}, pestr.Fixed(k)), data)
		score := make([]float64, k)
		for i, mean := range must(m.PredictAll(bg, data)) {
			floats.AddScaled(score, g.U[i]/mean-1, z.RawRowView(i))
		}
		assert.InDeltaSlice(t, make([]float64, k), score, 1e-2)
		assert.InDelta(t, 1, m.Noise(), 0.15)
	}
	c := must(rodRegressor(pestr.Poisson{}, nil).CalibrateScale(bg, count(logged(30, 20), warmRod, 10, testkit.Rand(2))))
	assert.InDelta(t, 1, c.Theta[0], 3*c.StdErr[0])
}

func TestPoissonMeansAreNotNegative(t *testing.T) {
	dark := func(x []float64, t float64) float64 { return warmRod(x, t/10) - 1 }
	g := count(logged(40, 10), dark, 3, testkit.Rand(1))
	for _, selector := range []pestr.Selector{nil, pestr.Shrink{}} {
		r := pestr.Regressor{Operator: laplacian(rodD/10, unit), Select: selector}
		assert.Negative(t, floats.Min(must(fit(t, r, g).PredictAll(bg, g))))
		r.Noise = pestr.Poisson{}
		assert.GreaterOrEqual(t, floats.Min(must(fit(t, r, g).PredictAll(bg, g))), 0.0)
	}
}

func TestStudyPoissonIntervalsCover(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	const meanField = 2
	points := [][]float64{{0.1}, {0.3}, {0.4}, {0.6}, {0.9}}
	for _, meanCount := range []float64{0.5, 5} {
		exposure := meanCount / meanField
		truth := func(x []float64, t float64) float64 { return exposure * warmRod(x, t) }
		var fields, scales float64
		for seed := range uint64(replications) {
			g := count(logged(50, 40), truth, 1, testkit.Rand(seed))
			m := fit(t, rodRegressor(pestr.Poisson{}, pestr.Shrink{}), g)
			fields += (covered(m, truth, points, 0.1) + covered(m, truth, points, 1)) / 2 / replications
			c, err := rodRegressor(pestr.Poisson{}, nil).CalibrateScale(bg, g)
			require.NotNil(t, c, err)
			scales += coversOne(c) / replications
		}
		t.Logf("mean count %g: coverage of the field %.3f, and of D %.3f", meanCount, fields, scales)
		assert.InDelta(t, 0.945, fields, 0.045)
		assert.InDelta(t, 0.945, scales, 0.045)
	}
}

func TestStdDevWeighsButDoesNotCount(t *testing.T) {
	g := observe(logged(10, 8), warmRod, 0.02, testkit.Rand(1))
	s, p, weighted := asSeries(g), asPoints(g), asPoints(g)
	s.StdDev = []float64{1, 2, 1, 4, 1, 2, 1, 4, 1, 2}
	floats.Scale(0.01, s.StdDev)
	p.StdDev = slices.Repeat(s.StdDev, len(g.T))
	for _, sd := range p.StdDev {
		weighted.Weights = append(weighted.Weights, 1e-4/(sd*sd))
	}
	want := fit(t, rodRegressor(nil, nil), weighted)
	for _, data := range []pestr.Data{s, p} {
		m := fit(t, rodRegressor(nil, nil), data)
		assert.Equal(t, 80.0, m.N())
		assert.InEpsilon(t, 100*want.Noise(), m.Noise(), 1e-9)
		near(t, want.Coefficients(), m.Coefficients(), 1e-9)
		near(t, want.StdErrs(), m.StdErrs(), 1e-9)
	}
	floats.Scale(1e4, weighted.Weights) // whole numbers
	assert.Contains(t, kinds(fit(t, rodRegressor(nil, nil), weighted).Warnings()), pestr.WarnWeights)
}

func TestBadNoise(t *testing.T) {
	counts := func(change func(p *pestr.Points)) pestr.Points {
		p := asPoints(count(logged(5, 4), warmRod, 3, testkit.Rand(1)))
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
		"from a Static field":         {pestr.Regressor{Offsets: true, Static: true}, same},
		"not supported with Poisson":  {pestr.Regressor{Offsets: true, Noise: pestr.Poisson{}}, same},
		"read at only one time":       {pestr.Regressor{Offsets: true}, counts(func(p *pestr.Points) { clear(p.T) })},
	} {
		c.Operator = laplacian(rodD, unit)
		assert.ErrorContains(t, second(c.Fit(bg, c.data)), says)
	}
	assert.ErrorContains(t, second(rodRegressor(pestr.Robust{}, nil).NewAccumulator(bg, 5)), "supports neither")
}

func TestStudyCorrectModelsSeldomWarn(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	plume := blob(rodD, 0.12, 0.35, 0.6)
	rod := func(seed uint64) pestr.Data { return observe(logged(20, 10), warmRod, 0.1, testkit.Rand(seed)) }
	plate := pestr.Regressor{Operator: laplacian(rodD, unit, unit)}
	for name, c := range map[string]struct {
		pestr.Regressor
		data func(seed uint64) pestr.Data
	}{
		"rod":     {rodRegressor(nil, nil), rod},
		"Shrink":  {rodRegressor(nil, pestr.Shrink{}), rod},
		"Robust":  {rodRegressor(pestr.Robust{}, nil), rod},
		"offsets": {pestr.Regressor{Operator: laplacian(rodD, unit), Offsets: true}, rod},
		"counts": {rodRegressor(pestr.Poisson{}, nil),
			func(seed uint64) pestr.Data { return count(logged(20, 20), warmRod, 5, testkit.Rand(seed)) }},
		"sensors": {plate, func(seed uint64) pestr.Data { return sensors(seed, 60, span(10, 0, 2), plume, 0.05) }},
		"images":  {plate, func(seed uint64) pestr.Data { return observe(square(24, 8), plume, 0.05, testkit.Rand(seed)) }},
	} {
		var fits, calibrations []pestr.WarningKind
		for seed := range uint64(replications) {
			first := func(m *pestr.Model) []pestr.WarningKind { return kinds(m.Warnings()[:min(len(m.Warnings()), 1)]) }
			fits = append(fits, first(fit(t, c.Regressor, c.data(seed)))...)
			calibrations = append(calibrations, first(must(c.CalibrateScale(bg, c.data(seed))).Model)...)
		}
		t.Logf("%s: fits warn of %q, and calibrations of %q", name, fits, calibrations)
		assert.LessOrEqual(t, max(len(fits), len(calibrations)), replications/20, name)
	}
}
