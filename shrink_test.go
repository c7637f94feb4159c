package pestr_test

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
)

const replications = 200

// covered returns the share of the points at which the 95% interval holds the truth.
func covered(m *pestr.Model, truth func([]float64, float64) float64, points [][]float64, t float64) (share float64) {
	for _, x := range points {
		lo, hi, err := m.Interval(x, t, 0.95)
		if u := truth(x, t); err == nil && lo <= u && u <= hi {
			share += 1 / float64(len(points))
		}
	}
	return share
}

func TestStudyShrinkOnThePapersSimulation(t *testing.T) {
	testkit.Study(t)
	rod := paper.Rod{}
	points := slices.Collect(slices.Chunk(centres(20, 1), 1))
	for n, bestCutoff := range map[int]float64{200: 0.162, 800: 0.083, 3200: 0.037} {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			t.Parallel()
			ise, coverage := 0.0, make([]float64, 3)
			for seed := range uint64(replications) {
				m := fit(t, pestr.Regressor{Operator: rod.Operator(), Select: pestr.Shrink{}},
					rod.Sample(testkit.Rand(seed), n, 0.2))
				ise += paper.ISE(m.Coefficients()) / replications
				for i, when := range []float64{0, 0.02, 0.2} {
					coverage[i] += covered(m, func(x []float64, t float64) float64 { return rod.At(x[0], t) },
						points, when) / replications
				}
			}
			t.Logf("n = %d: mean ISE %.4f, coverage at t = 0, 0.02, 0.2: %.3f", n, ise, coverage)
			assert.LessOrEqual(t, ise, bestCutoff)
			assert.InDeltaSlice(t, []float64{0.9475, 0.9475, 0.9475}, coverage, 0.0475)
		})
	}
}

// blob is a Gaussian that diffuses on the insulated unit square, by images.
func blob(d, width, cx, cy float64) func([]float64, float64) float64 {
	return func(x []float64, t float64) float64 {
		variance, u := width*width+2*d*t, 1.0
		for a, c := range []float64{cx, cy} {
			sum := 0.0
			for _, image := range []float64{c - 2, -c, c, 2 - c, 2 + c} {
				sum += math.Exp(-(x[a] - image) * (x[a] - image) / (2 * variance))
			}
			u *= sum * width / math.Sqrt(variance)
		}
		return u
	}
}

// sensors returns noisy readings at random fixed sites of the unit square.
func sensors(
	seed uint64, sites int, times []float64, field func([]float64, float64) float64, noise float64,
) pestr.Series {
	rng := testkit.Rand(seed)
	x := mat.NewDense(sites, 2, testkit.Fill(2*sites, rng.Float64))
	u := mat.NewDense(len(times), sites, nil)
	u.Apply(func(i, j int, _ float64) float64 { return field(x.RawRowView(j), times[i]) + noise*rng.NormFloat64() }, u)
	return pestr.Series{Sites: x, T: times, U: u}
}

func TestStudyShrinkOnSmoothFieldsAtFixedSites(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	a, b := blob(0.02, 0.12, 0.35, 0.6), blob(0.02, 0.2, 0.7, 0.3)
	field := func(x []float64, t float64) float64 { return a(x, t) - 0.6*b(x, t) }
	op := laplacian(0.02, unit, unit)
	truth := observe(square(20, 5), field, 0, testkit.Rand(0))
	selectors := []pestr.Selector{pestr.Shrink{}, pestr.BIC{}}
	for k := 18; k <= 48; k += 2 {
		selectors = append(selectors, pestr.Fixed(k))
	}
	rmse := make([]float64, len(selectors))
	for seed := range uint64(replications) {
		data := sensors(seed, 250, span(8, 0, 1), field, 0.1)
		for i, s := range selectors {
			rmse[i] += floats.Norm(must(fit(t, pestr.Regressor{Operator: op, Select: s}, data).Residuals(bg, truth)),
				2) / math.Sqrt(float64(len(truth.U))) / replications
		}
	}
	t.Logf("RMSE: Shrink %.5f, BIC %.5f, best cutoff %.5f", rmse[0], rmse[1], slices.Min(rmse[2:]))
	assert.Less(t, rmse[0], rmse[1])
	assert.Less(t, rmse[0], 1.1*slices.Min(rmse[2:]))
	assert.NotContains(t, []int{0, len(rmse) - 3}, floats.MinIdx(rmse[2:]), "the best cutoff must be among those tried")
}

func TestShrinkInvariances(t *testing.T) {
	r := pestr.Regressor{Operator: laplacian(0.02, unit, unit), Select: pestr.Shrink{}}
	g := observe(square(14, 4), blob(0.02, 0.15, 0.3, 0.6), 0.05, testkit.Rand(1))
	want := must(fit(t, r, g).PredictAll(bg, g))
	for _, data := range layouts(g) {
		near(t, want, must(fit(t, r, data).PredictAll(bg, g)), 1e-6)
	}

	axis := operators.Axis{Max: 1e-4}
	other := pestr.Grid{Axes: [][]float64{centres(14, 1e-4), centres(14, 1e-4)}, T: span(4, 0, 1e3), U: slices.Clone(g.U)}
	swapped := pestr.Grid{Axes: g.Axes, T: g.T, U: slices.Clone(g.U)}
	transpose := func(i int) int { return i/196*196 + i%14*14 + i%196/14 }
	for i, u := range g.U {
		other.U[i], swapped.U[transpose(i)] = 1e-6*(u+1e8), u
	}
	got := must(fit(t, pestr.Regressor{Operator: laplacian(2e-13, axis, axis), Select: pestr.Shrink{}},
		other).PredictAll(bg, other))
	mirrored := must(fit(t, r, swapped).PredictAll(bg, g))
	for i, u := range want {
		require.InDelta(t, u, got[i]*1e6-1e8, 1e-5, "units and an offset")
		require.InDelta(t, u, mirrored[transpose(i)], 1e-7, "equal eigenvalues")
	}
}

func TestShrinkOnAwkwardData(t *testing.T) {
	field := blob(0.02, 0.25, 0.3, 0.6)
	r := pestr.Regressor{Operator: laplacian(0.02, unit, unit), Select: pestr.Shrink{MaxK: 200}}
	m := fit(t, r, sensors(1, 30, []float64{0, 0.5}, field, 0.02))
	assert.Greater(t, m.K(), 3*int(m.N()), "modes outnumber readings")
	assert.InDelta(t, field([]float64{0.4, 0.5}, 0.2), must(m.Predict([]float64{0.4, 0.5}, 0.2)), 0.03)

	r.Select = pestr.Shrink{}
	for _, exact := range []func([]float64, float64) float64{field, func([]float64, float64) float64 { return 0 },
		func([]float64, float64) float64 { return 5 }} {
		for _, data := range []pestr.Data{sensors(1, 200, span(5, 0, 1), exact, 0),
			observe(square(20, 3), exact, 0, testkit.Rand(1))} {
			assert.InDelta(t, exact([]float64{0.4, 0.5}, 0), must(fit(t, r, data).Initial([]float64{0.4, 0.5})), 1e-4)
		}
	}

	r.Static = true
	lamp := func(x []float64) float64 { return 0.3 * math.Cos(math.Pi*x[0]) }
	data := sensors(2, 200, span(10, 0, 5), func(x []float64, t float64) float64 { return field(x, t) + lamp(x) }, 0.02)
	noise := testkit.Fill(2000, testkit.Rand(9).NormFloat64)
	floats.AddScaled(data.U.(*mat.Dense).RawMatrix().Data, 0.7, noise)
	data.Covariates = []pestr.Covariate{{Name: "humidity", Values: noise}}
	m = fit(t, r, data)
	assert.InDelta(t, lamp([]float64{0.1}), must(m.Static([]float64{0.1, 0.5})), 0.01)
	assert.InDelta(t, 0.7, m.Effects()[0].Value, 0.002)
	assert.InEpsilon(t, 0.02/math.Sqrt(2000), m.Effects()[0].StdErr, 0.1)
}

func TestLeastSquaresUncertaintyMatchesTheTextbook(t *testing.T) {
	rng, op := testkit.Rand(1), laplacian(0.05, unit)
	g := observe(pestr.Grid{Axes: [][]float64{testkit.Fill(6, rng.Float64)}, T: span(4, 0, 1)},
		func([]float64, float64) float64 { return 1 }, 1, rng)
	g.Covariates = []pestr.Covariate{{Name: "c", Values: testkit.Fill(24, rng.Float64)}}
	m := fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(3)}, g)
	b := must(op.Eigenpairs(bg, 3))
	z, u := denseDesign(b, asPoints(g), false)
	coef, rss := leastSquares(z, u)
	var want mat.Dense
	want.Mul(z.T(), z)
	require.NoError(t, want.Inverse(&want))
	want.Scale(rss/20, &want)
	assert.True(t, mat.EqualApprox(want.Slice(0, 3, 0, 3), must(m.Covariance()), 1e-10))
	near(t, []float64{math.Sqrt(want.At(2, 2)), coef[3], math.Sqrt(want.At(3, 3))},
		[]float64{m.StdErrs()[2], m.Effects()[0].Value, m.Effects()[0].StdErr}, 1e-10)

	const student = 2.0859634472658644 // the 97.5% point with 20 degrees of freedom
	x := []float64{0.3}
	row := mat.NewVecDense(4, append(modesAt(b, x, 0.1), 0))
	variance := mat.Inner(row, &want, row)
	lo, hi, err := m.Interval(x, 0.1, 0.95)
	require.NoError(t, err)
	assert.InEpsilon(t, student*math.Sqrt(variance), (hi-lo)/2, 1e-9)
	lo, hi, err = m.PredictionInterval(x, 0.1, 0.95)
	require.NoError(t, err)
	assert.InEpsilon(t, student*math.Sqrt(variance+rss/20), (hi-lo)/2, 1e-9)
	_, _, err = m.Interval(x, 0.1, 95)
	assert.ErrorIs(t, err, pestr.ErrSetting)

	draws := slices.Concat(must(m.Draws(bg, pestr.Grid{Axes: [][]float64{x}, T: []float64{0.1}}, 5000, 7))...)
	assert.InEpsilon(t, variance, stat.Variance(draws, nil), 0.06)
	assert.InDelta(t, draws[1],
		must(m.Draws(bg, pestr.Grid{Axes: [][]float64{{0.9, 0.3}}, T: []float64{0.1}}, 2, 7))[1][1], 1e-12)
}
