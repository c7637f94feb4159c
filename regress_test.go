package pestr_test

import (
	"context"
	"math"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"pgregory.net/rapid"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
)

func TestNoiseFreeDataIsRecovered(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawScenario(t)
		s.grid = observe(s.grid, expansion(s.basis, s.alpha), 0, s.rng)
		s.puncture(t)
		for _, data := range layouts(s.grid) {
			m := fit(t, s.regressor(), data)
			near(t, s.alpha, m.Coefficients(), 1e-11)
			require.GreaterOrEqual(t, m.RSS(), 0.0)
			require.Less(t, m.RSS(), 1e-22)
		}
	})
}

func TestLayoutsAgreeWithDenseQR(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawScenario(t)
		s.puncture(t)
		r := s.regressor()
		r.Static = rapid.Bool().Draw(t, "static")
		for range rapid.IntRange(0, 2).Draw(t, "covariates") {
			s.grid.Covariates = append(s.grid.Covariates, pestr.Covariate{Values: testkit.Fill(len(s.grid.U), s.rng.Float64)})
		}
		z, u := denseDesign(s.basis, asPoints(s.grid), r.Static)
		coef, rss := leastSquares(z, u)
		var want mat.VecDense
		want.MulVec(z, mat.NewVecDense(len(coef), coef))
		want.SubVec(u, &want)
		for _, data := range layouts(s.grid) {
			m := fit(t, r, data)
			near(t, coef[:s.k], m.Coefficients(), 1e-8)
			require.InEpsilon(t, rss, m.RSS(), 1e-9)
			require.EqualValues(t, u.Len(), m.N())
			require.InEpsilon(t, math.Sqrt(rss/float64(u.Len()-len(coef))), m.Noise(), 1e-9)
			near(t, want.RawVector().Data, slices.DeleteFunc(must(m.Residuals(bg, data)), math.IsNaN), 1e-8)
		}
	})
}

func TestFitIsLinearInU(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawScenario(t)
		other, sum := s.grid, s.grid
		other.U = testkit.Fill(len(s.grid.U), s.rng.NormFloat64)
		sum.U = floats.AddScaledTo(slices.Clone(s.grid.U), s.grid.U, -3, other.U)
		want := fit(t, s.regressor(), s.grid).Coefficients()
		floats.AddScaled(want, -3, fit(t, s.regressor(), other).Coefficients())
		near(t, want, fit(t, s.regressor(), sum).Coefficients(), 1e-10)
	})
}

// rows returns the listed rows of p.
func rows(p pestr.Points, list []int) pestr.Points {
	_, d := p.X.Dims()
	x := mat.NewDense(len(list), d, nil)
	q := pestr.Points{X: x}
	for n, i := range list {
		x.SetRow(n, mat.Row(nil, i, p.X))
		q.T = append(q.T, p.T[i])
		q.U = append(q.U, p.U[i])
	}
	return q
}

func TestWeightsRepeatRowsInAnyOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawScenario(t)
		p := asPoints(s.grid)
		var list []int
		p.Weights = make([]float64, len(p.U))
		for _, i := range s.rng.Perm(len(p.U)) {
			count := []int{0, 1, 1, 2, 2, 3}[s.rng.IntN(6)]
			p.Weights[i] = float64(count)
			list = append(list, slices.Repeat([]int{i}, count)...)
		}
		r := pestr.Regressor{Operator: s.op, Select: pestr.BIC{MaxK: 12}}
		want, got := fit(t, r, rows(p, list)), fit(t, r, p)
		near(t, want.Coefficients(), got.Coefficients(), 1e-10)
		near(t, []float64{want.RSS(), want.Noise(), want.N()}, []float64{got.RSS(), got.Noise(), got.N()}, 1e-11)
	})
}

func TestUnitsAndOriginChangeNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawScenario(t)
		draw := func(name string) float64 { return 1.7 * math.Pow10(rapid.IntRange(-9, 9).Draw(t, name)) }
		length, time, size := draw("length"), draw("time"), draw("size")
		scale := func(c float64, v []float64) []float64 { return floats.ScaleTo(slices.Clone(v), c, v) }
		op := operators.AdvectionDiffusion{Diffusivity: s.op.Diffusivity * length * length / time,
			Velocity: scale(length/time, s.op.Velocity)}
		g := pestr.Grid{T: scale(time, s.grid.T), U: scale(size, s.grid.U)}
		floats.AddConst(100*time, g.T)
		for a, axis := range s.op.Axes {
			axis.Min, axis.Max = axis.Min*length, axis.Max*length
			for _, end := range []*operators.Boundary{&axis.Lower, &axis.Upper} {
				if *end == operators.Robin(2.5) {
					*end = operators.Robin(2.5 / length)
				}
			}
			op.Axes, g.Axes = append(op.Axes, axis), append(g.Axes, scale(length, s.grid.Axes[a]))
		}
		for _, selector := range []pestr.Selector{nil, pestr.Fixed(s.k)} {
			want := fit(t, pestr.Regressor{Operator: s.op, Select: selector}, s.grid)
			got := fit(t, pestr.Regressor{Operator: op, Select: selector, Origin: 100 * time}, g)
			require.Equal(t, want.K(), got.K())
			near(t, scale(size, must(want.PredictAll(bg, s.grid))), must(got.PredictAll(bg, g)), 1e-8)
		}
	})
}

func TestThreadCountChangesNoBit(t *testing.T) {
	const workers = 5 // a pool starts no more than GOMAXPROCS, whatever the machine has
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(workers))
	rng := testkit.Rand(1)
	for _, frames := range []int{2, 70} {
		g := pestr.Grid{Axes: [][]float64{centres(400/frames+30, 1), centres(400/frames+20, 1)}, T: span(frames, 0, 1)}
		g = observe(g, func(x []float64, _ float64) float64 { return x[0] }, 1, rng)
		g.U[5] = math.NaN()
		for _, data := range layouts(g) {
			r := pestr.Regressor{Operator: laplacian(0.01, unit, cold), Select: pestr.Fixed(30), Workers: 1}
			want := fit(t, r, data)
			r.Workers = workers
			got := fit(t, r, data)
			assert.Equal(t, want.Coefficients(), got.Coefficients())
			assert.Equal(t, want.RSS(), got.RSS())
		}
	}
}

// A model computes its trajectories as they are read, from any goroutine.
func TestConcurrentPredictionsAgree(t *testing.T) {
	times := span(8, 0.1, 2)
	for _, op := range []pestr.Operator{heatedRod, growingRod} {
		r := pestr.Regressor{Operator: op, Select: pestr.Fixed(4)}
		alone, shared := fit(t, r, rodData()), fit(t, r, rodData())
		want, got := make([]float64, len(times)), make([]float64, len(times))
		var wg sync.WaitGroup
		for i, when := range times {
			want[i], _, _ = alone.Interval([]float64{0.3}, when, 0.95)
			wg.Go(func() { got[i], _, _ = shared.Interval([]float64{0.3}, when, 0.95) })
		}
		wg.Wait()
		assert.NotContains(t, want, 0.0)
		assert.Equal(t, want, got)
	}
}

func TestPredictionObeysTheEquationAndItsBoundaries(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawScenario(t)
		m := fit(t, s.regressor(), s.grid)
		const h, when = 1e-4, 0.2
		x := make([]float64, len(s.op.Axes))
		for a, axis := range s.op.Axes {
			x[a] = axis.Min + 0.1 + 0.8*s.rng.Float64()
		}
		along := func(a int, v float64) float64 {
			y := slices.Clone(x)
			y[a] = v
			return must(m.Predict(y, when))
		}
		residual := (must(m.Predict(x, when+h)) - must(m.Predict(x, when-h))) / (2 * h)
		for a, axis := range s.op.Axes {
			left, mid, right := along(a, x[a]-h), along(a, x[a]), along(a, x[a]+h)
			residual += s.op.Velocity[a]*(right-left)/(2*h) - s.op.Diffusivity*(left-2*mid+right)/(h*h)
			for i, end := range []operators.Boundary{axis.Lower, axis.Upper} {
				at, n := []float64{axis.Min, axis.Max}[i], float64(2*i-1)
				u := along(a, at)
				normal := (3*u - 4*along(a, at-n*h/10) + along(a, at-2*n*h/10)) / (2 * h / 10)
				require.InDelta(t, 0, map[operators.Boundary]float64{
					operators.Neumann():   normal,
					operators.Dirichlet(): u,
					operators.Robin(2.5):  normal + 2.5*u,
					operators.NoFlux():    normal - n*s.op.Velocity[a]/s.op.Diffusivity*u,
					operators.Periodic():  u - along(a, axis.Min),
				}[end], 1e-4)
			}
		}
		require.InDelta(t, 0, residual, 1e-4)
		require.InDelta(t, must(m.Predict(x, when)), floats.Sum(must(m.Contributions(x, when))), 1e-12)
	})
}

// checkErrorNorms holds a fit with half of the modes to Parseval's identity, and to
// the bound of Proposition 1.
func checkErrorNorms(t require.TestingT, s scenario) {
	r := s.regressor()
	r.Select = pestr.Fixed((s.k + 1) / 2)
	m, truth := fit(t, r, s.grid), expansion(s.basis, s.alpha)
	psi := make([]float64, s.k)
	ise := must(m.ISE(bg, func(x []float64) float64 {
		s.basis.Eval(psi, x)
		return floats.Dot(psi, s.alpha)
	}))
	miss := slices.Clone(s.alpha)
	floats.Sub(miss[:m.K()], m.Coefficients())
	require.InEpsilon(t, floats.Dot(miss, miss), ise, 1e-8)

	when, later := 3*s.rng.Float64(), 0.0
	nodes, weights := s.basis.(pestr.Integrator).Quadrature(1)
	for i, u := range must(m.PredictAll(bg, pestr.Series{Sites: nodes, T: []float64{when}})) {
		later += weights[i] * math.Pow(u-truth(nodes.RawRowView(i), when), 2)
	}
	require.LessOrEqual(t, math.Sqrt(later), pestr.ErrorBound(math.Sqrt(ise), m.Eigenvalues()[0], when)*(1+1e-8))
}

func TestProposition1AndParseval(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		checkErrorNorms(t, drawScenarioIn(t, rapid.IntRange(1, 2).Draw(t, "dim")))
	})
	solids := rapid.Custom(func(t *rapid.T) scenario { return drawScenarioIn(t, 3) })
	for seed := range testkit.Seeds(1, 20) { // each has some hundred thousand nodes
		checkErrorNorms(t, solids.Example(int(seed)))
	}
}

// bare hides all but the four methods of a basis.
type bare struct{ pestr.Basis }

func hide(op pestr.Operator) pestr.Operator {
	return pestr.OperatorFunc(func(ctx context.Context, k int) (pestr.Basis, error) {
		b, err := op.Eigenpairs(ctx, k)
		return bare{b}, err
	})
}

func TestFourMethodsAreEnough(t *testing.T) {
	op := laplacian(0.01, cold, ring)
	g := observe(pestr.Grid{Axes: [][]float64{centres(15, 1), centres(12, 1)}, T: span(4, 0, 1)},
		func(x []float64, t float64) float64 { return math.Sin(3*x[0]) * math.Exp(-t) }, 0.1, testkit.Rand(1))
	want := fit(t, pestr.Regressor{Operator: op}, g)
	for _, data := range layouts(g) {
		got := fit(t, pestr.Regressor{Operator: hide(op)}, data)
		near(t, want.Coefficients(), got.Coefficients(), 1e-10)
		near(t, must(want.PredictAll(bg, g)), must(got.PredictAll(bg, data)), 1e-10)
		_, err := got.ISE(bg, func([]float64) float64 { return 0 })
		assert.ErrorIs(t, err, pestr.ErrOperator)
	}
}

func TestRSSSurvivesALargeOffsetAndTinyNoise(t *testing.T) {
	op := laplacian(0.01, unit, unit)
	b := must(op.Eigenpairs(bg, 8))
	for _, c := range []struct{ offset, noise float64 }{{1e9, 0.01}, {0, 1e-10}, {1e5, 1e-5}} {
		g := pestr.Grid{Axes: [][]float64{centres(20, 1), span(15, 0, 1)}, T: span(5, 0, 1)}
		g = observe(g, expansion(b, []float64{c.offset, 1, 2, 3, 4, 3, 2, 1}), c.noise, testkit.Rand(2))
		noise := observe(g, func([]float64, float64) float64 { return 0 }, c.noise, testkit.Rand(2))
		_, want := leastSquares(denseDesign(b, asPoints(noise), false))
		for _, data := range layouts(g) {
			m := fit(t, pestr.Regressor{Operator: op}, data)
			assert.Equal(t, 8, m.K())
			assert.InEpsilon(t, want, m.RSS(), 1e-4)
		}
	}
}

func TestIllConditionedFitsKeepTheirDigits(t *testing.T) {
	rod, refused := paper.Rod{}, 0
	for seed := range uint64(40) {
		data := rod.Sample(testkit.Rand(seed), 200, 0.2)
		r := pestr.Regressor{Operator: rod.Operator(), Select: pestr.Fixed(14)}
		m, err := r.Fit(bg, data)
		if rank := new(pestr.RankError); err != nil {
			require.ErrorAs(t, err, &rank)
			require.Greater(t, rank.Identifiable, 5)
			refused++
			r.Select = pestr.Fixed(rank.Identifiable)
			m = fit(t, r, data)
		}
		coef, rss := leastSquares(denseDesign(must(rod.Operator().Eigenpairs(bg, m.K())), data, false))
		near(t, coef, m.Coefficients(), 1e-4)
		require.InEpsilon(t, rss, m.RSS(), 1e-6)
	}
	assert.Positive(t, refused)
}

// Sensors on part of a rod leave ZᵀZ with too few digits, in every layout.
func TestIllConditionedFramesFallBackOnQR(t *testing.T) {
	op := laplacian(1e-3, unit)
	g := pestr.Grid{Axes: [][]float64{span(40, 0, 0.4)}, T: span(3, 0, 1)}
	g = observe(g, func(x []float64, _ float64) float64 { return x[0] }, 0.1, testkit.Rand(1))
	for _, k := range []int{8, 10} { // it has under ten digits, and then none
		want, _ := leastSquares(denseDesign(must(op.Eigenpairs(bg, k)), asPoints(g), false))
		for _, data := range layouts(g) {
			got := fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(k)}, data)
			near(t, want, got.Coefficients(), map[int]float64{8: 1e-8, 10: 1e-6}[k], "%d modes in %T", k, data)
		}
	}
}

func TestModesPastNyquistAreNotIdentifiable(t *testing.T) {
	// Eight pixels see eight cosines, and the ninth is zero at every centre.
	g := observe(pestr.Grid{Axes: [][]float64{centres(8, 1), centres(2, 0.01)}, T: span(9, 0, 1)},
		func([]float64, float64) float64 { return 0 }, 1, testkit.Rand(1))
	for _, data := range layouts(g) {
		_, err := pestr.Regressor{Operator: laplacian(0.001, unit, operators.Axis{Max: 0.01}),
			Select: pestr.Fixed(10)}.Fit(bg, data)
		var rank *pestr.RankError
		require.ErrorAs(t, err, &rank)
		assert.Equal(t, [2]int{10, 8}, [2]int{rank.Requested, rank.Identifiable})
	}
}

func TestMostlyMissingEarlyFramesKeepFastModesAccurate(t *testing.T) {
	// The holes carry nearly all of the fast modes: subtracting them would cancel.
	op := laplacian(1, unit)
	g := observe(pestr.Grid{Axes: [][]float64{{0.02, 0.2, 0.5 + 1e-7, 0.5 - 2e-7, 0.5}}, T: []float64{0, 1.5, 1.6, 1.7}},
		func([]float64, float64) float64 { return 1 }, 1, testkit.Rand(1))
	g.U[0], g.U[1] = math.NaN(), math.NaN()
	want, _ := leastSquares(denseDesign(must(op.Eigenpairs(bg, 2)), asPoints(g), false))
	near(t, want, fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(2)}, g).Coefficients(), 1e-8)
}

func TestLongRecordsSkipExtinctModes(t *testing.T) {
	op, rng := laplacian(1, unit, unit), testkit.Rand(3)
	p := pestr.Points{X: mat.NewDense(3000, 2, testkit.Fill(6000, rng.Float64)), U: testkit.Fill(3000, rng.NormFloat64),
		T: testkit.Fill(3000, func() float64 { return 20 * math.Pow(rng.Float64(), 8) })}
	want, rss := leastSquares(denseDesign(must(op.Eigenpairs(bg, 70)), p, false))
	m := fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(70)}, p)
	near(t, want, m.Coefficients(), 1e-10)
	assert.InEpsilon(t, rss, floats.Norm(must(m.Residuals(bg, p)), 2)*math.Sqrt(rss), 1e-10)
}

func TestUnreadPlacesMayLieOutside(t *testing.T) {
	g := observe(pestr.Grid{Axes: [][]float64{{0.1, 0.5, 7, 0.8}, {0.3, 0.6}}, T: []float64{0, 1}},
		func([]float64, float64) float64 { return 2 }, 0, testkit.Rand(1))
	for _, i := range []int{4, 5, 12, 13} {
		g.U[i] = math.NaN()
	}
	for _, data := range layouts(g) {
		m := fit(t, pestr.Regressor{Operator: laplacian(1, unit, unit), Select: pestr.Fixed(3)}, data)
		assert.InDeltaSlice(t, g.U, must(m.PredictAll(bg, data)), 1e-12)
	}
}

func TestInputsAreNeitherChangedNorKept(t *testing.T) {
	p := paper.Rod{}.Sample(testkit.Rand(1), 100, 0.1)
	before := slices.Concat(p.X.(*mat.Dense).RawMatrix().Data, p.T, p.U)
	op := laplacian(1, unit)
	m := fit(t, pestr.Regressor{Operator: op}, p)
	assert.Equal(t, before, slices.Concat(p.X.(*mat.Dense).RawMatrix().Data, p.T, p.U))
	want := must(m.Predict([]float64{0.3}, 0.1))
	clear(p.U)
	clear(op.Axes)
	clear(m.Coefficients())
	clear(m.Eigenvalues())
	assert.Equal(t, want, must(m.Predict([]float64{0.3}, 0.1)))
}

// Large frames take shortcuts of their own: no survey, and compression in time.
func TestLargeFramesMatchPoints(t *testing.T) {
	g := pestr.Grid{Axes: [][]float64{centres(70, 1), centres(60, 1)}, T: span(90, 0, 1)}
	g = observe(g, func(x []float64, t float64) float64 { return x[0] * math.Exp(-t) }, 1, testkit.Rand(1))
	drift := operators.AdvectionDiffusion{Axes: []operators.Axis{unit, ring},
		Diffusivity: 0.001, Velocity: []float64{0, 0.3}}
	for _, late := range []float64{1, nan, inf} {
		g.U[200000] = late
		for _, op := range []pestr.Operator{laplacian(0.001, unit, cold), drift}[:testkit.Size(1, 2)] {
			r := pestr.Regressor{Operator: op, Select: pestr.Fixed(50), Static: true}
			want, wantErr := r.Fit(bg, asPoints(g))
			for _, data := range []pestr.Data{g, asSeries(g)} {
				got, err := r.Fit(bg, data)
				if late == inf {
					require.ErrorIs(t, wantErr, pestr.ErrNotFinite)
					require.ErrorContains(t, err, "of U is +Inf")
					continue
				}
				require.NoError(t, err)
				near(t, want.Coefficients(), got.Coefficients(), 1e-7)
				assert.Equal(t, want.N(), got.N())
			}
		}
	}
}

func TestAMaskOnALongThinGrid(t *testing.T) {
	op := laplacian(1e-7, unit, operators.Axis{Max: 1e-4})
	g := observe(pestr.Grid{Axes: [][]float64{centres(1500, 1), centres(2, 1e-4)}, T: []float64{0, 1}},
		func(x []float64, _ float64) float64 { return x[0] }, 1, testkit.Rand(1))
	g.U[7], g.U[3007] = nan, nan
	r := pestr.Regressor{Operator: op, Select: pestr.Fixed(300)}
	near(t, fit(t, r, asPoints(g)).Coefficients(), fit(t, r, g).Coefficients(), 1e-10)
}
