package pestr_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat/distuv"
	"pgregory.net/rapid"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/model/forced"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

func TestNoiseFreeDataIsRecovered(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := DrawScenario(t)
		s.Grid = Observe(s.Grid, Expansion(s.Basis, s.Alpha), 0, s.Rng)
		s.Puncture(t)
		for _, data := range Layouts(s.Grid) {
			m := Fit(t, s.Regressor(), data)
			Near(t, s.Alpha, m.Coefficients(), 1e-11)
			require.GreaterOrEqual(t, m.RSS(), 0.0)
			require.Less(t, m.RSS(), 1e-22)
		}
	})
}

func TestFitIsLinearInU(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := DrawScenario(t)
		other, sum := s.Grid, s.Grid
		other.U = testkit.Fill(len(s.Grid.U), s.Rng.NormFloat64)
		sum.U = floats.AddScaledTo(slices.Clone(s.Grid.U), s.Grid.U, -3, other.U)
		want := Fit(t, s.Regressor(), s.Grid).Coefficients()
		floats.AddScaled(want, -3, Fit(t, s.Regressor(), other).Coefficients())
		Near(t, want, Fit(t, s.Regressor(), sum).Coefficients(), 1e-10)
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

func TestUnitsAndOriginChangeNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := DrawScenario(t)
		draw := func(name string) float64 { return 1.7 * math.Pow10(rapid.IntRange(-9, 9).Draw(t, name)) }
		length, time, size := draw("length"), draw("time"), draw("size")
		scale := func(c float64, v []float64) []float64 { return floats.ScaleTo(slices.Clone(v), c, v) }
		op := operators.AdvectionDiffusion{Diffusivity: s.Op.Diffusivity * length * length / time,
			Velocity: scale(length/time, s.Op.Velocity)}
		g := pestr.Grid{T: scale(time, s.Grid.T), U: scale(size, s.Grid.U)}
		floats.AddConst(100*time, g.T)
		for a, axis := range s.Op.Axes {
			axis.Min, axis.Max = axis.Min*length, axis.Max*length
			for _, end := range []*operators.Boundary{&axis.Lower, &axis.Upper} {
				if *end == operators.Robin(2.5) {
					*end = operators.Robin(2.5 / length)
				}
			}
			op.Axes, g.Axes = append(op.Axes, axis), append(g.Axes, scale(length, s.Grid.Axes[a]))
		}
		for _, selector := range []pestr.Selector{nil, pestr.Fixed(s.K)} {
			want := Fit(t, pestr.Regressor{Operator: s.Op, Select: selector}, s.Grid)
			got := Fit(t, pestr.Regressor{Operator: op, Select: selector, Origin: 100 * time}, g)
			require.Equal(t, want.K(), got.K())
			Near(t, scale(size, Must(want.PredictAll(Ctx, s.Grid))), Must(got.PredictAll(Ctx, g)), 1e-8)
		}
	})
}

func TestThreadCountChangesNoBit(t *testing.T) {
	const workers = 5 // a pool starts no more than GOMAXPROCS, whatever the machine has
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(workers))
	rng := testkit.Rand(1)
	for _, frames := range []int{2, 70} {
		g := pestr.Grid{Axes: [][]float64{Centres(400/frames+30, 1), Centres(400/frames+20, 1)}, T: Span(frames, 0, 1)}
		g = Observe(g, func(x []float64, _ float64) float64 { return x[0] }, 1, rng)
		g.U[5] = math.NaN()
		for _, data := range Layouts(g) {
			r := pestr.Regressor{Operator: Laplacian(0.01, Unit, Cold), Select: pestr.Fixed(30), Workers: 1}
			want := Fit(t, r, data)
			r.Workers = workers
			got := Fit(t, r, data)
			assert.Equal(t, want.Coefficients(), got.Coefficients())
			assert.Equal(t, want.RSS(), got.RSS())
		}
	}
}

func TestPredictionObeysTheEquationAndItsBoundaries(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := DrawScenario(t)
		m := Fit(t, s.Regressor(), s.Grid)
		const h, when = 1e-4, 0.2
		x := make([]float64, len(s.Op.Axes))
		for a, axis := range s.Op.Axes {
			x[a] = axis.Min + 0.1 + 0.8*s.Rng.Float64()
		}
		along := func(a int, v float64) float64 {
			y := slices.Clone(x)
			y[a] = v
			return Must(m.Predict(y, when))
		}
		residual := (Must(m.Predict(x, when+h)) - Must(m.Predict(x, when-h))) / (2 * h)
		for a, axis := range s.Op.Axes {
			left, mid, right := along(a, x[a]-h), along(a, x[a]), along(a, x[a]+h)
			residual += s.Op.Velocity[a]*(right-left)/(2*h) - s.Op.Diffusivity*(left-2*mid+right)/(h*h)
			for i, end := range []operators.Boundary{axis.Lower, axis.Upper} {
				at, n := []float64{axis.Min, axis.Max}[i], float64(2*i-1)
				u := along(a, at)
				normal := (3*u - 4*along(a, at-n*h/10) + along(a, at-2*n*h/10)) / (2 * h / 10)
				require.InDelta(t, 0, map[operators.Boundary]float64{
					operators.Neumann():   normal,
					operators.Dirichlet(): u,
					operators.Robin(2.5):  normal + 2.5*u,
					operators.NoFlux():    normal - n*s.Op.Velocity[a]/s.Op.Diffusivity*u,
					operators.Periodic():  u - along(a, axis.Min),
				}[end], 1e-4)
			}
		}
		require.InDelta(t, 0, residual, 1e-4)
		require.InDelta(t, Must(m.Predict(x, when)), floats.Sum(Must(m.Contributions(x, when))), 1e-12)
	})
}

// checkErrorNorms holds a fit with half of the modes to Parseval's identity, and to
// the bound of Proposition 1.
func checkErrorNorms(t require.TestingT, s Scenario) {
	r := s.Regressor()
	r.Select = pestr.Fixed((s.K + 1) / 2)
	m, truth := Fit(t, r, s.Grid), Expansion(s.Basis, s.Alpha)
	psi := make([]float64, s.K)
	ise := Must(m.ISE(Ctx, func(x []float64) float64 {
		s.Basis.Eval(psi, x)
		return floats.Dot(psi, s.Alpha)
	}))
	miss := slices.Clone(s.Alpha)
	floats.Sub(miss[:m.K()], m.Coefficients())
	require.InEpsilon(t, floats.Dot(miss, miss), ise, 1e-8)

	when, later := 3*s.Rng.Float64(), 0.0
	nodes, weights := s.Basis.(pestr.Integrator).Quadrature(1)
	for i, u := range Must(m.PredictAll(Ctx, pestr.Series{Sites: nodes, T: []float64{when}})) {
		later += weights[i] * math.Pow(u-truth(nodes.RawRowView(i), when), 2)
	}
	require.LessOrEqual(t, math.Sqrt(later), pestr.ErrorBound(math.Sqrt(ise), m.Eigenvalues()[0], when)*(1+1e-8))
}

func TestProposition1AndParseval(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		checkErrorNorms(t, DrawScenarioIn(t, rapid.IntRange(1, 2).Draw(t, "dim")))
	})
	solids := rapid.Custom(func(t *rapid.T) Scenario { return DrawScenarioIn(t, 3) })
	for seed := range testkit.Seeds(1, 20) { // each has some hundred thousand nodes
		checkErrorNorms(t, solids.Example(int(seed)))
	}
}

// bare hides all but the four methods of a basis.
type bare struct{ pestr.Basis }

func TestRSSSurvivesALargeOffsetAndTinyNoise(t *testing.T) {
	op := Laplacian(0.01, Unit, Unit)
	b := Must(op.Eigenpairs(Ctx, 8))
	for _, c := range []struct{ offset, noise float64 }{{1e9, 0.01}, {0, 1e-10}, {1e5, 1e-5}} {
		g := pestr.Grid{Axes: [][]float64{Centres(20, 1), Span(15, 0, 1)}, T: Span(5, 0, 1)}
		g = Observe(g, Expansion(b, []float64{c.offset, 1, 2, 3, 4, 3, 2, 1}), c.noise, testkit.Rand(2))
		noise := Observe(g, func([]float64, float64) float64 { return 0 }, c.noise, testkit.Rand(2))
		_, want := LeastSquares(DenseDesign(b, AsPoints(noise), false))
		for _, data := range Layouts(g) {
			m := Fit(t, pestr.Regressor{Operator: op}, data)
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
		m, err := r.Fit(Ctx, data)
		if rank := new(pestr.RankError); err != nil {
			require.ErrorAs(t, err, &rank)
			require.Greater(t, rank.Identifiable, 5)
			refused++
			r.Select = pestr.Fixed(rank.Identifiable)
			m = Fit(t, r, data)
		}
		coef, rss := LeastSquares(DenseDesign(Must(rod.Operator().Eigenpairs(Ctx, m.K())), data, false))
		Near(t, coef, m.Coefficients(), 1e-4)
		require.InEpsilon(t, rss, m.RSS(), 1e-6)
	}
	assert.Positive(t, refused)
}

// Sensors on part of a rod leave ZᵀZ with too few digits, in every layout.
func TestIllConditionedFramesFallBackOnQR(t *testing.T) {
	op := Laplacian(1e-3, Unit)
	g := pestr.Grid{Axes: [][]float64{Span(40, 0, 0.4)}, T: Span(3, 0, 1)}
	g = Observe(g, func(x []float64, _ float64) float64 { return x[0] }, 0.1, testkit.Rand(1))
	for _, k := range []int{8, 10} { // it has under ten digits, and then none
		want, _ := LeastSquares(DenseDesign(Must(op.Eigenpairs(Ctx, k)), AsPoints(g), false))
		for _, data := range Layouts(g) {
			got := Fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(k)}, data)
			Near(t, want, got.Coefficients(), map[int]float64{8: 1e-8, 10: 1e-6}[k], "%d modes in %T", k, data)
		}
	}
}

func TestModesPastNyquistAreNotIdentifiable(t *testing.T) {
	// Eight pixels see eight cosines, and the ninth is zero at every centre.
	g := Observe(pestr.Grid{Axes: [][]float64{Centres(8, 1), Centres(2, 0.01)}, T: Span(9, 0, 1)},
		func([]float64, float64) float64 { return 0 }, 1, testkit.Rand(1))
	for _, data := range Layouts(g) {
		_, err := pestr.Regressor{Operator: Laplacian(0.001, Unit, operators.Axis{Max: 0.01}),
			Select: pestr.Fixed(10)}.Fit(Ctx, data)
		var rank *pestr.RankError
		require.ErrorAs(t, err, &rank)
		assert.Equal(t, [2]int{10, 8}, [2]int{rank.Requested, rank.Identifiable})
	}
}

func TestLongRecordsSkipExtinctModes(t *testing.T) {
	op, rng := Laplacian(1, Unit, Unit), testkit.Rand(3)
	p := pestr.Points{X: mat.NewDense(3000, 2, testkit.Fill(6000, rng.Float64)), U: testkit.Fill(3000, rng.NormFloat64),
		T: testkit.Fill(3000, func() float64 { return 20 * math.Pow(rng.Float64(), 8) })}
	want, rss := LeastSquares(DenseDesign(Must(op.Eigenpairs(Ctx, 70)), p, false))
	m := Fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(70)}, p)
	Near(t, want, m.Coefficients(), 1e-10)
	assert.InEpsilon(t, rss, floats.Norm(Must(m.Residuals(Ctx, p)), 2)*math.Sqrt(rss), 1e-10)
}

// scatteredForcing reads such a field on the unit interval, at random places and times.
func scatteredForcing(b pestr.Basis, n int, noise float64, rng *rand.Rand) pestr.Points {
	data := pestr.Points{X: mat.NewDense(n, 1, testkit.Fill(n, rng.Float64)), T: testkit.Fill(n, rng.Float64)}
	slices.Sort(data.T)
	field := RandomlyForced(b, 1, data.T, rng)
	for i, t := range data.T {
		data.U = append(data.U, field(mat.Row(nil, i, data.X), t)+noise*rng.NormFloat64())
	}
	return data
}

// A process is the dense twin of a model with a discrepancy: a Gaussian process with the
// forcing and the prior that it learned.
type process struct {
	*forced.Field
	basis, tail pestr.Basis
	tails       map[[2]float64][]float64
}

// covariance returns the covariance of the random part of the field at two places and times, or if read, of
// two readings there.
func (p process) covariance(x []float64, s float64, y []float64, t float64, read bool) (sum float64) {
	if s > t {
		return p.covariance(y, t, x, s, read)
	}
	early, late := ModesAt(p.basis, x, 0), ModesAt(p.basis, y, t-s)
	for k, q := range p.System.Forcing {
		lambda := p.basis.Eigenvalues()[k]
		sum += q * testkit.ForcedCovariance(lambda, p.Memory, s, t) * math.Exp(lambda*(t-s)) * early[k] * late[k]
	}
	n := p.Network
	if n == nil {
		return sum
	}
	early, late = p.tailAt(x), p.tailAt(y)
	for i, part := range []forced.TermPrior{n.Drift, n.Constant} {
		covariance := 0.0
		for k, variance := range part.Tail {
			covariance += variance * early[k] * late[k]
		}
		if slices.Equal(x, y) && (read || !n.SensorErrors) {
			covariance += part.Own
		}
		sum += covariance * []float64{math.Exp((s - t) / n.Memory), 1}[i]
	}
	return sum
}

// tailAt returns the modes past the forced ones.
func (p process) tailAt(x []float64) []float64 {
	key := [2]float64{x[0], x[len(x)-1]}
	if p.tails[key] == nil && p.tail != nil {
		p.tails[key] = ModesAt(p.tail, x, 0)[p.Span.Len():]
	}
	return p.tails[key]
}

func newProcess(m *pestr.Model, op pestr.Operator) process {
	p := process{Field: m.Forced(), tails: map[[2]float64][]float64{}}
	p.basis = Must(op.Eigenpairs(Ctx, p.Span.Len()))
	if p.Network != nil && p.Network.Tail != nil {
		p.tail = Must(op.Eigenpairs(Ctx, p.Network.Tail.Reach()))
	}
	return p
}

// row returns the derivative of the field by each coefficient.
func (p process) row(x []float64, t float64) []float64 {
	row := make([]float64, p.Size())
	for j, mode := range p.Columns.Mode {
		if row[j] = ModesAt(p.basis, x, t)[mode]; p.Columns.Static[j] {
			row[j] = ModesAt(p.basis, x, 0)[mode]
		}
	}
	return row
}

// check compares a model with the process, given the readings.
func (p process) check(t *testing.T, m *pestr.Model, data pestr.Points) {
	kept := indices.Where(len(data.U), func(i int) bool { return !math.IsNaN(data.U[i]) })
	n, place := len(kept), func(i int) []float64 { return mat.Row(nil, kept[i], data.X) }
	times, u := indices.Gather(data.T, kept), mat.NewVecDense(n, indices.Gather(data.U, kept))
	sigma, z := mat.NewSymDense(n, nil), mat.NewDense(n, p.Size(), nil)
	for i := range n {
		for j := range i + 1 {
			sigma.SetSym(i, j, p.covariance(place(i), times[i], place(j), times[j], true))
		}
		sigma.SetSym(i, i, sigma.At(i, i)+1)
		z.SetRow(i, p.row(place(i), times[i]))
		for j, covariate := range data.Covariates {
			z.Set(i, p.Columns.Width()+j, covariate.Values[kept[i]])
		}
	}
	var factor mat.Cholesky
	require.True(t, factor.Factorize(sigma))
	var solved, normal, covariance mat.Dense
	require.NoError(t, factor.SolveTo(&solved, z))
	normal.Mul(z.T(), &solved)
	normal.Add(&normal, mat.NewDiagDense(p.Size(), p.Precisions))
	require.NoError(t, covariance.Inverse(&normal))
	var cross, coef, residuals, weights mat.VecDense
	cross.MulVec(solved.T(), u)
	coef.MulVec(&covariance, &cross)
	residuals.MulVec(z, &coef)
	residuals.SubVec(u, &residuals)
	require.NoError(t, factor.SolveVecTo(&weights, &residuals))

	// The likelihood of any coefficients follows from these two.
	stats, logDet := p.Whitened()
	whitened := Must(stats.Factor(Ctx))
	whitened.Uncentre(p.Centre)
	assert.InEpsilon(t, factor.LogDet(), logDet, 1e-8)
	assert.InEpsilon(t, mat.Dot(&residuals, &weights), whitened.RSS(coef.RawVector().Data), 1e-8)

	last := slices.Max(times)
	for i, at := range []float64{0, times[0] / 2, times[0], times[n/2], 0.77 * last, last, 1.3 * last} {
		x := place(i * 5 % n)
		if i%2 == 1 { // between the sites
			floats.Scale(0.93, x)
		}
		k, g := mat.NewVecDense(n, nil), mat.NewVecDense(p.Size(), p.row(x, at))
		for j := range n {
			k.SetVec(j, p.covariance(x, at, place(j), times[j], false))
		}
		mean := mat.Dot(g, &coef) + mat.Dot(k, &weights)
		var gain, explained mat.VecDense
		require.NoError(t, factor.SolveVecTo(&gain, k))
		explained.MulVec(solved.T(), k)
		g.SubVec(g, &explained)
		variance := p.covariance(x, at, x, at, false) - mat.Dot(k, &gain) + mat.Inner(g, &covariance, g)

		lo, hi, err := m.Interval(x, at, 0.9)
		require.NoError(t, err)
		sd := (hi - lo) / 2 / distuv.StudentsT{Sigma: 1, Nu: p.DOF}.Quantile(0.95) / m.Noise()
		assert.InDelta(t, mean, Must(m.Predict(x, at)), 1e-8, "the mean at time %g", at)
		assert.InEpsilon(t, variance, sd*sd, 1e-8, "the variance at time %g", at)
	}
}

func TestDiscrepancyMatchesADenseGaussianProcess(t *testing.T) {
	drift := operators.AdvectionDiffusion{Axes: []operators.Axis{Ring, Ring}, Diffusivity: 0.02,
		Velocity: []float64{0.7, -0.4}}
	plate := Laplacian(0.03, Unit, Cold)
	uneven := []float64{0.05, 0.1, 0.3, 0.35, 0.6, 0.7, 0.9, 1}
	cases := map[string]struct {
		pestr.Regressor
		gaps, covariate, diagonal bool
	}{
		"complete":          {Regressor: pestr.Regressor{Operator: plate}, diagonal: true},
		"static":            {Regressor: pestr.Regressor{Operator: plate, Static: true}, covariate: true, diagonal: true},
		"sensor errors":     {Regressor: pestr.Regressor{Operator: plate, Static: true, Offsets: true, Correlated: true}},
		"static with gaps":  {Regressor: pestr.Regressor{Operator: plate, Static: true}, covariate: true, gaps: true},
		"offsets":           {Regressor: pestr.Regressor{Operator: Laplacian(0.03, Unit, Unit), Offsets: true}, gaps: true},
		"travelling":        {Regressor: pestr.Regressor{Operator: drift}, covariate: true, diagonal: true},
		"travelling, gaps":  {Regressor: pestr.Regressor{Operator: drift}, gaps: true},
		"travelling, still": {Regressor: pestr.Regressor{Operator: drift, Static: true}},
	}
	for name, c := range testkit.Few(cases, "static with gaps", "offsets", "travelling, gaps") {
		c.Select, c.Discrepancy = pestr.Fixed(9), true
		rng, g := testkit.Rand(3), pestr.Grid{Axes: [][]float64{Centres(5, 1), Centres(6, 1)}, T: uneven}
		if c.diagonal { // so many pixels get no terms of their own
			g = pestr.Grid{Axes: [][]float64{Centres(10, 1), Centres(13, 1)}, T: uneven[:5]}
		}
		g = Observe(g, RandomlyForced(Must(c.Operator.Eigenpairs(Ctx, 21)), 1, uneven, rng), 0.1, rng)
		sites, frames := len(g.U)/len(g.T), len(g.T)
		for i := 0; c.gaps && i < len(g.U); i++ {
			newSite := i%sites < 3 && i/sites < frames-2
			if rng.Float64() < []float64{0.2, 0.5, 1, 0, 0.97, 0.3, 0.9, 0.1}[i/sites] || newSite {
				g.U[i] = math.NaN()
			}
		}
		early, late := Frames(g, 0, frames-2), Frames(g, frames-2, frames)
		if c.covariate {
			values := testkit.Fill(len(g.U), rng.NormFloat64)
			g.Covariates = []pestr.Covariate{{Values: values}}
			early.Covariates = []pestr.Covariate{{Values: values[:len(early.U)]}}
			late.Covariates = []pestr.Covariate{{Values: values[len(early.U):]}}
		}
		for i, data := range Layouts(early) {
			t.Run(fmt.Sprintf("%s/%T", name, data), func(t *testing.T) {
				// A fit averages over its prior, and an update keeps the most probable one.
				m := Must(Fit(t, c.Regressor, data).Update(Ctx, Layouts(late)[i]))
				p := newProcess(m, c.Operator)
				require.Positive(t, p.System.Forcing[1])
				assert.Equal(t, c.diagonal, p.Diagonal())
				assert.Equal(t, c.diagonal, p.Network == nil)
				p.check(t, m, AsPoints(g))
			})
		}
	}
}

// Each reading has a time of its own.
func TestDiscrepancyOfScatteredPointsMatchesToo(t *testing.T) {
	op, rng := Laplacian(0.05, Unit), testkit.Rand(4)
	basis := Must(op.Eigenpairs(Ctx, 12))
	data := scatteredForcing(basis, 300, 0.1, rng)
	part := func(lo, hi int) pestr.Points {
		return pestr.Points{X: data.X.(*mat.Dense).Slice(lo, hi, 0, 1), T: data.T[lo:hi], U: data.U[lo:hi]}
	}
	m := Must(Fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(12), Discrepancy: true}, part(0, 250)).Update(Ctx,
		part(250, 300)))
	newProcess(m, op).check(t, m, data)
}

func TestMain(m *testing.M) { testkit.Main(m) }
