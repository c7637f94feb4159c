package pestr_test

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"pgregory.net/rapid"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

// The mean of a mode over a rectangle and a period has a closed form.
func TestMeansOverDistrictsAndPeriods(t *testing.T) {
	const rate = 2 * RodD * math.Pi * math.Pi
	meanCos := func(from float64) float64 {
		return (math.Sin(math.Pi*(from+0.25)) - math.Sin(math.Pi*from)) / (0.25 * math.Pi)
	}
	var a pestr.Averages
	for i := range 32 {
		x, y, from := float64(i%4)/4, float64(i/4%4)/4, float64(i/16)
		district := operators.Polygon{Vertices: [][2]float64{{x, y}, {x + 0.25, y}, {x + 0.25, y + 0.25}, {x, y + 0.25}}}
		mean := 5 + meanCos(x)*meanCos(y)*(math.Exp(-rate*from)-math.Exp(-rate*(from+1)))/rate
		require.NoError(t, operators.AppendMean(&a, district, from, from+1, mean))
	}
	m := Fit(t, pestr.Regressor{Operator: Laplacian(RodD, Unit, Unit), Select: pestr.Fixed(4)}, a)
	assert.InDeltaSlice(t, []float64{5, 0, 0, 0.5}, m.Coefficients(), 1e-7)
	assert.Equal(t, 32.0, m.N())
	Near(t, a.U, Must(m.PredictAll(Ctx, pestr.Averages{X: a.X, T: a.T, Weights: a.Weights, Reading: a.Reading})), 1e-8)
}

// pairs returns the means of two of the readings each, far apart.
func pairs(g pestr.Grid) pestr.Averages {
	p := AsPoints(g)
	a := pestr.Averages{X: p.X, T: p.T, U: make([]float64, len(p.U)/2)}
	for j, u := range p.U {
		i := min(j, len(p.U)-1-j)
		if j >= len(a.U) {
			i = j - len(a.U)
		}
		a.Reading, a.U[i] = append(a.Reading, i), a.U[i]+u/2
	}
	return a
}

func TestAveragesOfAnyEvolution(t *testing.T) {
	g := Observe(Line(10), WarmRod, 0.01, testkit.Rand(1))
	for i, op := range []pestr.Operator{
		HeatedRod, GrowingRod, operators.Binding{Operator: Laplacian(RodD, Unit), On: 1, Off: 2},
		operators.AdvectionDiffusion{Axes: []operators.Axis{Ring}, Diffusivity: RodD, Velocity: []float64{0.3}},
	} {
		r := pestr.Regressor{Operator: op, Select: pestr.Fixed(3)}
		m := Fit(t, r, g)
		exact := g
		exact.U = Must(m.PredictAll(Ctx, g))
		Near(t, m.Coefficients(), Fit(t, r, pairs(exact)).Coefficients(), 1e-4, "operator %d", i)
	}
	c := Must(RodRegressor(pestr.Robust{}, nil).CalibrateScale(Ctx,
		pairs(Observe(Logged(20, 20), WarmRod, 0.02, testkit.Rand(1)))))
	assert.InDelta(t, 1, c.Theta[0], 3*c.StdErr[0])
}

func TestBadAverages(t *testing.T) {
	for says, change := range map[string]func(a *pestr.Averages){
		"row 3 of Reading is 99": func(a *pestr.Averages) { a.Reading[3] = 99 },
		"no row has the Reading": func(a *pestr.Averages) { a.U = append(a.U, 1) },
		"Reading has 2 values":   func(a *pestr.Averages) { a.Reading = a.Reading[:2] },
		"row 23 of X is [7]":     func(a *pestr.Averages) { a.X.(*mat.Dense).Set(23, 0, 7) },
		"row 23 of T is -1":      func(a *pestr.Averages) { a.T[23] = -1 },
		"Weights has 1 values":   func(a *pestr.Averages) { a.Weights = []float64{1} },
	} {
		a := pairs(Observe(Line(2), WarmRod, 0.01, testkit.Rand(1)))
		change(&a)
		assert.ErrorContains(t, second(RodRegressor(nil, nil).Fit(Ctx, a)), says)
	}
}

func TestLayoutsAgreeWithDenseQR(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := DrawScenario(t)
		s.Puncture(t)
		r := s.Regressor()
		r.Static = rapid.Bool().Draw(t, "static")
		for range rapid.IntRange(0, 2).Draw(t, "covariates") {
			s.Grid.Covariates = append(s.Grid.Covariates, pestr.Covariate{Values: testkit.Fill(len(s.Grid.U), s.Rng.Float64)})
		}
		z, u := DenseDesign(s.Basis, AsPoints(s.Grid), r.Static)
		coef, rss := LeastSquares(z, u)
		var want mat.VecDense
		want.MulVec(z, mat.NewVecDense(len(coef), coef))
		want.SubVec(u, &want)
		for _, data := range Layouts(s.Grid) {
			m := Fit(t, r, data)
			Near(t, coef[:s.K], m.Coefficients(), 1e-8)
			require.InEpsilon(t, rss, m.RSS(), 1e-9)
			require.EqualValues(t, u.Len(), m.N())
			require.InEpsilon(t, math.Sqrt(rss/float64(u.Len()-len(coef))), m.Noise(), 1e-9)
			Near(t, want.RawVector().Data, slices.DeleteFunc(Must(m.Residuals(Ctx, data)), math.IsNaN), 1e-8)
		}
	})
}

func TestWeightsRepeatRowsInAnyOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := DrawScenario(t)
		p := AsPoints(s.Grid)
		var list []int
		p.Weights = make([]float64, len(p.U))
		for _, i := range s.Rng.Perm(len(p.U)) {
			count := []int{0, 1, 1, 2, 2, 3}[s.Rng.IntN(6)]
			p.Weights[i] = float64(count)
			list = append(list, slices.Repeat([]int{i}, count)...)
		}
		r := pestr.Regressor{Operator: s.Op, Select: pestr.BIC{MaxK: 12}}
		want, got := Fit(t, r, rows(p, list)), Fit(t, r, p)
		Near(t, want.Coefficients(), got.Coefficients(), 1e-10)
		Near(t, []float64{want.RSS(), want.Noise(), want.N()}, []float64{got.RSS(), got.Noise(), got.N()}, 1e-11)
	})
}

func TestMostlyMissingEarlyFramesKeepFastModesAccurate(t *testing.T) {
	// The holes carry nearly all of the fast modes: subtracting them would cancel.
	op := Laplacian(1, Unit)
	g := Observe(pestr.Grid{Axes: [][]float64{{0.02, 0.2, 0.5 + 1e-7, 0.5 - 2e-7, 0.5}}, T: []float64{0, 1.5, 1.6, 1.7}},
		func([]float64, float64) float64 { return 1 }, 1, testkit.Rand(1))
	g.U[0], g.U[1] = math.NaN(), math.NaN()
	want, _ := LeastSquares(DenseDesign(Must(op.Eigenpairs(Ctx, 2)), AsPoints(g), false))
	Near(t, want, Fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(2)}, g).Coefficients(), 1e-8)
}

func TestUnreadPlacesMayLieOutside(t *testing.T) {
	g := Observe(pestr.Grid{Axes: [][]float64{{0.1, 0.5, 7, 0.8}, {0.3, 0.6}}, T: []float64{0, 1}},
		func([]float64, float64) float64 { return 2 }, 0, testkit.Rand(1))
	for _, i := range []int{4, 5, 12, 13} {
		g.U[i] = math.NaN()
	}
	for _, data := range Layouts(g) {
		m := Fit(t, pestr.Regressor{Operator: Laplacian(1, Unit, Unit), Select: pestr.Fixed(3)}, data)
		assert.InDeltaSlice(t, g.U, Must(m.PredictAll(Ctx, data)), 1e-12)
	}
}

func TestInputsAreNeitherChangedNorKept(t *testing.T) {
	p := paper.Rod{}.Sample(testkit.Rand(1), 100, 0.1)
	before := slices.Concat(p.X.(*mat.Dense).RawMatrix().Data, p.T, p.U)
	op := Laplacian(1, Unit)
	m := Fit(t, pestr.Regressor{Operator: op}, p)
	assert.Equal(t, before, slices.Concat(p.X.(*mat.Dense).RawMatrix().Data, p.T, p.U))
	want := Must(m.Predict([]float64{0.3}, 0.1))
	clear(p.U)
	clear(op.Axes)
	clear(m.Coefficients())
	clear(m.Eigenvalues())
	assert.Equal(t, want, Must(m.Predict([]float64{0.3}, 0.1)))
}

// Large frames take shortcuts of their own: no survey, and compression in time.
func TestLargeFramesMatchPoints(t *testing.T) {
	g := pestr.Grid{Axes: [][]float64{Centres(70, 1), Centres(60, 1)}, T: Span(90, 0, 1)}
	g = Observe(g, func(x []float64, t float64) float64 { return x[0] * math.Exp(-t) }, 1, testkit.Rand(1))
	drift := operators.AdvectionDiffusion{Axes: []operators.Axis{Unit, Ring},
		Diffusivity: 0.001, Velocity: []float64{0, 0.3}}
	for _, late := range []float64{1, NaN, Inf} {
		g.U[200000] = late
		for _, op := range []pestr.Operator{Laplacian(0.001, Unit, Cold), drift}[:testkit.Size(1, 2)] {
			r := pestr.Regressor{Operator: op, Select: pestr.Fixed(50), Static: true}
			want, wantErr := r.Fit(Ctx, AsPoints(g))
			for _, data := range []pestr.Data{g, AsSeries(g)} {
				got, err := r.Fit(Ctx, data)
				if late == Inf {
					require.ErrorIs(t, wantErr, pestr.ErrNotFinite)
					require.ErrorContains(t, err, "of U is +Inf")
					continue
				}
				require.NoError(t, err)
				Near(t, want.Coefficients(), got.Coefficients(), 1e-7)
				assert.Equal(t, want.N(), got.N())
			}
		}
	}
}

func TestAMaskOnALongThinGrid(t *testing.T) {
	op := Laplacian(1e-7, Unit, operators.Axis{Max: 1e-4})
	g := Observe(pestr.Grid{Axes: [][]float64{Centres(1500, 1), Centres(2, 1e-4)}, T: []float64{0, 1}},
		func(x []float64, _ float64) float64 { return x[0] }, 1, testkit.Rand(1))
	g.U[7], g.U[3007] = NaN, NaN
	r := pestr.Regressor{Operator: op, Select: pestr.Fixed(300)}
	Near(t, Fit(t, r, AsPoints(g)).Coefficients(), Fit(t, r, g).Coefficients(), 1e-10)
}

// A large grid is surveyed in the pass that projects it, which a late gap or a blank first time must not mislead.
func TestALargeGridWithGapsMatchesItsSeries(t *testing.T) {
	g := pestr.Grid{Axes: [][]float64{Centres(128, 1), Centres(128, 1)}, T: append(Span(16, 0.1, 1), 0)}
	g.U = testkit.Fill(17*128*128, testkit.Rand(1).NormFloat64)
	g.U[5*128*128+77] = NaN
	floats.AddConst(NaN, g.U[16*128*128:])
	r := pestr.Regressor{Operator: Laplacian(0.001, Unit, Unit), Select: pestr.Fixed(20)}
	want, got := Fit(t, r, AsSeries(g)), Fit(t, r, g)
	assert.Equal(t, 16.*128*128-1, got.N())
	Near(t, want.Coefficients(), got.Coefficients(), 1e-9)
	assert.InEpsilon(t, want.RSS(), got.RSS(), 1e-12)
}

// At the centres of n equal cells, mode n has a node at every sensor.
func TestAHoleBesideAModeThatNoSensorSeesMatchesPoints(t *testing.T) {
	r := RodRegressor(nil, pestr.Shrink{MaxK: 20})
	for hole := range 6 {
		g := Observe(pestr.Grid{Axes: [][]float64{Centres(6, 1)}, T: []float64{0, 0.3, 0.7, 1}}, WarmRod, 0.05, testkit.Rand(1))
		g.U[hole] = NaN
		Near(t, Fit(t, r, AsPoints(g)).Coefficients(), Fit(t, r, g).Coefficients(), 1e-4)
	}
}

func TestAHalfEmptyFrameBesideAModeThatNoSensorSeesMatchesPoints(t *testing.T) {
	for _, missing := range [][]int{{1, 2, 3}, {1, 2, 3, 8}, {0, 1, 4, 5, 13, 14, 15}} {
		g := Observe(pestr.Grid{Axes: [][]float64{Centres(6, 1)}, T: Span(30, 0, 1)}, WarmRod, 0.05, testkit.Rand(1))
		for _, i := range missing {
			g.U[i] = NaN
		}
		r := RodRegressor(nil, nil)
		assert.InEpsilon(t, Fit(t, r, AsPoints(g)).RSS(), Fit(t, r, g).RSS(), 1e-9, missing)
	}
}
