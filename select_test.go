package pestr_test

import (
	"context"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"
	"pgregory.net/rapid"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

func TestPathsMatchSeparateFits(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := DrawScenario(t)
		z, u := DenseDesign(Must(s.Op.Eigenpairs(Ctx, 12)), AsPoints(s.Grid), false)
		n := float64(u.Len())
		rss := make([]float64, 13)
		for k := 1; k <= 12; k++ {
			_, rss[k] = LeastSquares(z.Slice(0, u.Len(), 0, k), u)
		}
		for selector, formula := range map[pestr.Selector]func(k, rss float64) float64{
			pestr.BIC{MaxK: 12}: func(k, rss float64) float64 { return n*math.Log(rss/n) + math.Log(n)*k },
			pestr.AIC{MaxK: 12}: func(k, rss float64) float64 { return n*math.Log(rss/n) + 2*k },
			pestr.GCV{MaxK: 12}: func(k, rss float64) float64 { return n * rss / (n - k) / (n - k) },
		} {
			m := Fit(t, pestr.Regressor{Operator: s.Op, Select: selector}, s.Grid)
			require.NotEmpty(t, m.Path())
			for _, score := range m.Path() {
				require.InEpsilon(t, formula(float64(score.K), rss[score.K]), score.Value, 1e-8)
				require.LessOrEqual(t, formula(float64(m.K()), rss[m.K()]), score.Value+1e-7)
			}
		}
	})
}

func TestCutoffsFallBetweenClusters(t *testing.T) {
	op := Laplacian(0.01, Ring, Ring)
	g := Observe(Square(16, 3), Expansion(Must(op.Eigenpairs(Ctx, 2)), []float64{1, 1}), 0.01, testkit.Rand(1))
	m := Fit(t, pestr.Regressor{Operator: op, Select: pestr.BIC{MaxK: 20}}, g)
	var cutoffs []int
	for _, s := range m.Path() {
		cutoffs = append(cutoffs, s.K)
	}
	assert.Equal(t, []int{1, 5, 9, 13}, cutoffs) // lattice points in a circle
	assert.Equal(t, 5, m.K())
	assert.Empty(t, m.Warnings())
	assert.Equal(t, []pestr.WarningKind{pestr.WarnCluster},
		Kinds(Fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(2)}, g).Warnings()))
}

func TestCeilingGrowsOrWarns(t *testing.T) {
	op, rng := Laplacian(1e-4, Unit), testkit.Rand(1)
	alpha := testkit.Fill(150, func() float64 { return 1 + rng.Float64() })
	for _, noise := range []float64{0, 0.1} {
		g := Observe(pestr.Grid{Axes: [][]float64{Centres(400, 1)}, T: Span(3, 0, 1)},
			Expansion(Must(op.Eigenpairs(Ctx, 150)), alpha), noise, rng)
		m := Fit(t, pestr.Regressor{Operator: op}, g)
		assert.Equal(t, 150, m.K())
		assert.Empty(t, m.Warnings())
		m = Fit(t, pestr.Regressor{Operator: op, Select: pestr.BIC{MaxK: 100}}, g)
		assert.Equal(t, []pestr.WarningKind{pestr.WarnCeiling}, Kinds(m.Warnings()))
	}
}

func TestTinyAndConstantData(t *testing.T) {
	for n := 1; n <= 6; n++ {
		for _, level := range []float64{0, 7} {
			p := pestr.Points{X: mat.NewDense(n, 1, testkit.Fill(n, testkit.Rand(1).Float64)), T: make([]float64, n),
				U: testkit.Fill(n, func() float64 { return level })}
			m := Fit(t, pestr.Regressor{Operator: Laplacian(1, Unit)}, p)
			assert.InDeltaSlice(t, []float64{level}, m.Coefficients(), 1e-13)
		}
	}
}

func TestAxisBICMatchesAnExhaustiveSearch(t *testing.T) {
	op, rng := Laplacian(0.001, Unit, Cold), testkit.Rand(1)
	mode := func(i, j int, x []float64, t float64) float64 {
		a, b := float64(i)*math.Pi, float64(j+1)*math.Pi
		return math.Cos(a*x[0]) * math.Sin(b*x[1]) * math.Exp(-0.001*(a*a+b*b)*t)
	}
	for _, axis := range [][]float64{Centres(20, 1), testkit.Fill(20, rng.Float64)} {
		g := Observe(pestr.Grid{Axes: [][]float64{axis, Centres(9, 1)}, T: Span(3, 0, 1)},
			func(x []float64, t float64) float64 { return mode(6, 1, x, t) + mode(2, 0, x, t) }, 0.1, rng)
		p := AsPoints(g)
		m := Fit(t, pestr.Regressor{Operator: op, Select: pestr.AxisBIC{MaxK: []int{9, 4}}}, g)
		require.Len(t, m.Path(), 36)
		for _, s := range m.Path() {
			z := mat.NewDense(len(p.U), s.K, nil)
			z.Apply(func(i, j int, _ float64) float64 {
				return mode(j/s.Cutoffs[1], j%s.Cutoffs[1], mat.Row(nil, i, p.X), p.T[i])
			}, z)
			_, rss := LeastSquares(z, mat.NewVecDense(len(p.U), p.U))
			require.InEpsilon(t, rss, s.RSS, 1e-9)
		}
		assert.Equal(t, []int{7, 2}, m.Cutoffs())
		assert.Equal(t, 14, m.K())
		assert.InDelta(t, mode(6, 1, []float64{0.3, 0.4}, 0.5)+mode(2, 0, []float64{0.3, 0.4}, 0.5),
			Must(m.Predict([]float64{0.3, 0.4}, 0.5)), 0.05)
		for _, data := range Layouts(g) {
			Near(t, m.Coefficients(), Fit(t, pestr.Regressor{Operator: op, Select: pestr.AxisBIC{}}, data).Coefficients(),
				1e-9)
		}
	}
}

func TestShrinkInvariances(t *testing.T) {
	r := pestr.Regressor{Operator: Laplacian(0.02, Unit, Unit), Select: pestr.Shrink{}}
	g := Observe(Square(14, 4), Blob(0.02, 0.15, 0.3, 0.6), 0.05, testkit.Rand(1))
	want := Must(Fit(t, r, g).PredictAll(Ctx, g))
	for _, data := range Layouts(g) {
		Near(t, want, Must(Fit(t, r, data).PredictAll(Ctx, g)), 1e-6)
	}

	axis := operators.Axis{Max: 1e-4}
	other := pestr.Grid{Axes: [][]float64{Centres(14, 1e-4), Centres(14, 1e-4)}, T: Span(4, 0, 1e3), U: slices.Clone(g.U)}
	swapped := pestr.Grid{Axes: g.Axes, T: g.T, U: slices.Clone(g.U)}
	transpose := func(i int) int { return i/196*196 + i%14*14 + i%196/14 }
	for i, u := range g.U {
		other.U[i], swapped.U[transpose(i)] = 1e-6*(u+1e8), u
	}
	got := Must(Fit(t, pestr.Regressor{Operator: Laplacian(2e-13, axis, axis), Select: pestr.Shrink{}},
		other).PredictAll(Ctx, other))
	mirrored := Must(Fit(t, r, swapped).PredictAll(Ctx, g))
	for i, u := range want {
		require.InDelta(t, u, got[i]*1e6-1e8, 1e-5, "units and an offset")
		require.InDelta(t, u, mirrored[transpose(i)], 1e-7, "equal eigenvalues")
	}
}

func TestShrinkOnAwkwardData(t *testing.T) {
	field := Blob(0.02, 0.25, 0.3, 0.6)
	r := pestr.Regressor{Operator: Laplacian(0.02, Unit, Unit), Select: pestr.Shrink{MaxK: 200}}
	m := Fit(t, r, Sensors(1, 30, []float64{0, 0.5}, field, 0.02))
	assert.Greater(t, m.K(), 3*int(m.N()), "modes outnumber readings")
	assert.InDelta(t, field([]float64{0.4, 0.5}, 0.2), Must(m.Predict([]float64{0.4, 0.5}, 0.2)), 0.03)

	r.Select = pestr.Shrink{}
	for _, exact := range []func([]float64, float64) float64{field, func([]float64, float64) float64 { return 0 },
		func([]float64, float64) float64 { return 5 }} {
		for _, data := range []pestr.Data{Sensors(1, 200, Span(5, 0, 1), exact, 0),
			Observe(Square(20, 3), exact, 0, testkit.Rand(1))} {
			assert.InDelta(t, exact([]float64{0.4, 0.5}, 0), Must(Fit(t, r, data).Initial([]float64{0.4, 0.5})), 1e-4)
		}
	}

	r.Static = true
	lamp := func(x []float64) float64 { return 0.3 * math.Cos(math.Pi*x[0]) }
	data := Sensors(2, 200, Span(10, 0, 5), func(x []float64, t float64) float64 { return field(x, t) + lamp(x) }, 0.02)
	noise := testkit.Fill(2000, testkit.Rand(9).NormFloat64)
	floats.AddScaled(data.U.(*mat.Dense).RawMatrix().Data, 0.7, noise)
	data.Covariates = []pestr.Covariate{{Name: "humidity", Values: noise}}
	m = Fit(t, r, data)
	assert.InDelta(t, lamp([]float64{0.1}), Must(m.Static([]float64{0.1, 0.5})), 0.01)
	assert.InDelta(t, 0.7, m.Effects()[0].Value, 0.002)
	assert.InEpsilon(t, 0.02/math.Sqrt(2000), m.Effects()[0].StdErr, 0.1)
}

func TestLeastSquaresUncertaintyMatchesTheTextbook(t *testing.T) {
	rng, op := testkit.Rand(1), Laplacian(0.05, Unit)
	g := Observe(pestr.Grid{Axes: [][]float64{testkit.Fill(6, rng.Float64)}, T: Span(4, 0, 1)},
		func([]float64, float64) float64 { return 1 }, 1, rng)
	g.Covariates = []pestr.Covariate{{Name: "c", Values: testkit.Fill(24, rng.Float64)}}
	m := Fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(3)}, g)
	b := Must(op.Eigenpairs(Ctx, 3))
	z, u := DenseDesign(b, AsPoints(g), false)
	coef, rss := LeastSquares(z, u)
	var want mat.Dense
	want.Mul(z.T(), z)
	require.NoError(t, want.Inverse(&want))
	want.Scale(rss/20, &want)
	assert.True(t, mat.EqualApprox(want.Slice(0, 3, 0, 3), Must(m.Covariance()), 1e-10))
	Near(t, []float64{math.Sqrt(want.At(2, 2)), coef[3], math.Sqrt(want.At(3, 3))},
		[]float64{m.StdErrs()[2], m.Effects()[0].Value, m.Effects()[0].StdErr}, 1e-10)

	const student = 2.0859634472658644 // the 97.5% point with 20 degrees of freedom
	x := []float64{0.3}
	row := mat.NewVecDense(4, append(ModesAt(b, x, 0.1), 0))
	variance := mat.Inner(row, &want, row)
	lo, hi, err := m.Interval(x, 0.1, 0.95)
	require.NoError(t, err)
	assert.InEpsilon(t, student*math.Sqrt(variance), (hi-lo)/2, 1e-9)
	lo, hi, err = m.PredictionInterval(x, 0.1, 0.95)
	require.NoError(t, err)
	assert.InEpsilon(t, student*math.Sqrt(variance+rss/20), (hi-lo)/2, 1e-9)
	_, _, err = m.Interval(x, 0.1, 95)
	assert.ErrorIs(t, err, pestr.ErrSetting)

	draws := slices.Concat(Must(m.Draws(Ctx, pestr.Grid{Axes: [][]float64{x}, T: []float64{0.1}}, 5000, 7))...)
	assert.InEpsilon(t, variance, stat.Variance(draws, nil), 0.06)
	assert.InDelta(t, draws[1],
		Must(m.Draws(Ctx, pestr.Grid{Axes: [][]float64{{0.9, 0.3}}, T: []float64{0.1}}, 2, 7))[1][1], 1e-12)
}

// A misfit starts a search for finer modes. Those far finer than the sensors could only absorb it.
func TestTheSearchForDetailCountsSitesAndNotRows(t *testing.T) {
	drifts := func(x []float64, t float64) float64 { return t * math.Cos(500*x[0]) }
	g := Observe(Logged(25, 12), drifts, 0.002, testkit.Rand(1))
	mostAsked := func(data pestr.Data) (most int) {
		watched := pestr.OperatorFunc(func(ctx context.Context, k int) (pestr.Basis, error) {
			most = max(most, k)
			return Laplacian(RodD, Unit).Eigenpairs(ctx, k)
		})
		assert.NotEmpty(t, Fit(t, pestr.Regressor{Operator: watched}, data).Warnings())
		return most
	}
	assert.Equal(t, mostAsked(g), mostAsked(AsPoints(g)))
}

func TestAnAutomaticCeilingStopsWhereTheOperatorRefuses(t *testing.T) {
	const most = 150
	rough := func(x []float64, _ float64) float64 { return math.Floor(7 * x[0]) }
	places := pestr.Grid{Axes: [][]float64{floats.Span(make([]float64, 2000), 0, 1)}, T: []float64{0}}
	g, refused := Observe(places, rough, 1e-3, testkit.Rand(1)), false
	op := pestr.OperatorFunc(func(ctx context.Context, k int) (pestr.Basis, error) {
		if k > most {
			refused = true
			return nil, pestr.ErrTooLarge
		}
		return Laplacian(1, Unit).Eigenpairs(ctx, k)
	})
	for _, selector := range []pestr.Selector{pestr.BIC{}, pestr.Shrink{}} {
		m := Fit(t, pestr.Regressor{Operator: op, Select: selector}, g)
		assert.Less(t, m.K(), most)
		assert.Contains(t, Kinds(m.Warnings()), pestr.WarnCeiling)
	}
	assert.True(t, refused)
}
