package pestr_test

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

func TestStripesAboveTheCeilingAreFound(t *testing.T) {
	const d, w = 1e-4, 40 * math.Pi
	stripes := func(x []float64, t float64) float64 { return math.Cos(w*x[0]) * math.Exp(-d*w*w*t) }
	g := Observe(pestr.Grid{Axes: [][]float64{Centres(200, 1)}, T: Span(4, 0, 0.2)}, stripes, 0.01, testkit.Rand(1))
	r := pestr.Regressor{Operator: Laplacian(d, Unit)}
	a := Must(r.NewAccumulator(Ctx, 100))
	require.NoError(t, a.Add(Ctx, g))
	models := []*pestr.Model{Must(a.Fit(Ctx, nil)), Fit(t, r, AsPoints(g)), Must(r.CalibrateScale(Ctx, g)).Model}
	for _, r.Select = range []pestr.Selector{pestr.BIC{}, pestr.Shrink{}} {
		models = append(models, Fit(t, r, g))
	}
	for i, m := range models {
		assert.InDelta(t, 1, Must(m.Initial([]float64{0})), 0.03, "model %d", i)
	}
}

func TestAPulseUpstreamIsKeptUnderStrongDrift(t *testing.T) {
	for _, peclet := range []float64{30, 44} {
		pulse := func(x []float64, t float64) float64 {
			variance := 0.0016 + 2*t/peclet
			return 0.04 / math.Sqrt(variance) * math.Exp(-math.Pow(x[0]-0.25-t, 2)/(2*variance))
		}
		g := Observe(pestr.Grid{Axes: [][]float64{Span(60, 0, 1)}, T: Span(8, 0, 0.05)}, pulse, 0.01, testkit.Rand(1))
		op := operators.AdvectionDiffusion{Axes: []operators.Axis{Cold}, Diffusivity: 1 / peclet, Velocity: []float64{1}}
		for _, selector := range []pestr.Selector{pestr.BIC{}, pestr.Shrink{}} {
			m := Fit(t, pestr.Regressor{Operator: op, Select: selector}, g)
			assert.Less(t, math.Sqrt(SquaredError(m, g, pulse)), 0.005, "%T at %g", selector, peclet)
		}
	}
}

func TestAFieldThatIsNotPinnedDownIsWarnedOf(t *testing.T) {
	half := Observe(pestr.Grid{Axes: [][]float64{Span(20, 0, 0.5)}, T: Span(10, 0, 0.1)}, WarmRod, 0.01, testkit.Rand(1))
	for _, selector := range []pestr.Selector{pestr.Fixed(14), pestr.AIC{}} {
		assert.Contains(t, Kinds(Fit(t, RodRegressor(nil, selector), half).Warnings()), pestr.WarnUncertain)
	}
	for seed := range testkit.Seeds(100, 1000) {
		rng := testkit.Rand(seed)
		p := pestr.Points{X: mat.NewDense(30, 1, testkit.Fill(30, rng.Float64)), T: testkit.Fill(30, rng.Float64)}
		for i, time := range p.T {
			p.U = append(p.U, WarmRod([]float64{p.X.At(i, 0)}, time/RodD)+0.2*rng.NormFloat64())
		}
		if m := Fit(t, pestr.Regressor{Operator: Laplacian(1, Unit)}, p); m.Warnings() == nil {
			assert.Less(t, math.Abs(Must(m.Initial([]float64{0}))), 25.0, "seed %d", seed)
		}
	}
}

func TestStdErrsFollowModesThatChangePlaces(t *testing.T) {
	family := func(d []float64) pestr.Operator {
		return operators.Product{Laplacian(d[0], Unit), Laplacian(d[1], Unit)}
	}
	u := func(x []float64, t float64) float64 {
		return 1 + (2*math.Cos(math.Pi*x[0])-math.Cos(math.Pi*x[1]))*math.Exp(-0.1*math.Pi*math.Pi*t)
	}
	d := pestr.Parameter{Start: 0.2, Min: 0.01, Max: 1}
	for seed := range uint64(3) {
		c := Must(pestr.Regressor{}.Calibrate(Ctx, Observe(Square(12, 8), u, 0.05, testkit.Rand(seed)), family, d, d))
		assert.Less(t, slices.Max(c.Model.StdErrs()), 0.01)
	}
}

func TestACalibrationTellsOfTheOperatorsErrorAndOfLackOfFit(t *testing.T) {
	g := Observe(Logged(20, 10), WarmRod, 0.02, testkit.Rand(1))
	slowOnly := func(theta []float64) pestr.Operator {
		return pestr.OperatorFunc(func(ctx context.Context, k int) (pestr.Basis, error) {
			if theta[0] > RodD/2 {
				return nil, errors.New("too fast for me")
			}
			return Laplacian(theta[0], Unit).Eigenpairs(ctx, k)
		})
	}
	_, err := pestr.Regressor{}.Calibrate(Ctx, g, slowOnly, pestr.Parameter{Start: 1e-3, Min: 1e-4, Max: 1})
	assert.ErrorContains(t, err, "too fast for me")

	fading := func(x []float64, t float64) float64 { return 1 + (WarmRod(x, t)-1)*math.Exp(-t/2) }
	c := Must(RodRegressor(nil, nil).CalibrateScale(Ctx, Observe(Logged(20, 10), fading, 0.02, testkit.Rand(1))))
	assert.Contains(t, Kinds(c.Model.Warnings()), pestr.WarnLackOfFit)
}

// Thirty residuals show no pattern, however large they are.
func TestAFitToAFewReadingsTellsOfAWallThatLeaks(t *testing.T) {
	sealed := func(x []float64, t float64) float64 {
		return 1 + math.Cos(math.Pi*x[0])*math.Exp(-RodD*math.Pi*math.Pi*t)
	}
	leaking := func(x []float64, t float64) float64 { return sealed(x, t) * math.Exp(-(1-x[0])*t/4) }
	warned := func(u func([]float64, float64) float64) (runs int) {
		for seed := range uint64(100) {
			if Fit(t, RodRegressor(nil, nil), Observe(Logged(5, 6), u, 0.01, testkit.Rand(seed))).Warnings() != nil {
				runs++
			}
		}
		return runs
	}
	assert.GreaterOrEqual(t, warned(leaking), 97, "the residuals are 13 times the noise")
	assert.LessOrEqual(t, warned(sealed), 5)
}

// requireSameIntervals checks both kinds, in each layout, against those of one point at a time.
func requireSameIntervals(t *testing.T, m *pestr.Model, at pestr.Grid) {
	t.Helper()
	points := AsPoints(Observe(at, func([]float64, float64) float64 { return 0 }, 0, testkit.Rand(1)))
	var want [4][]float64
	for i, time := range points.T {
		x := mat.Row(nil, i, points.X)
		lo, hi, err := m.Interval(x, time, 0.9)
		require.NoError(t, err)
		low, high, err := m.PredictionInterval(x, time, 0.9)
		require.NoError(t, err)
		for n, v := range []float64{lo, hi - lo, low, high - low} {
			want[n] = append(want[n], v)
		}
	}
	points.U = nil
	sites := points.X.(*mat.Dense).Slice(0, len(points.T)/len(at.T), 0, len(at.Axes))
	for _, data := range []pestr.Data{at, pestr.Series{Sites: sites, T: at.T}, points} {
		lo, hi, err := m.IntervalAll(Ctx, data, 0.9)
		require.NoError(t, err)
		low, high, err := m.PredictionIntervalAll(Ctx, data, 0.9)
		require.NoError(t, err)
		for i := range lo {
			hi[i], high[i] = hi[i]-lo[i], high[i]-low[i]
		}
		for n, got := range [][]float64{lo, hi, low, high} {
			Near(t, want[n], got, 1e-7, "%T, %d", data, n)
		}
	}
}

func TestIntervalAllIsIntervalAtEachPoint(t *testing.T) {
	field := func(x []float64, t float64) float64 { return 30 + 9*math.Cos(math.Pi*x[0])*math.Exp(-t) + x[len(x)-1] }
	plate, rod := Laplacian(0.1, Unit, Unit), Laplacian(0.1, Unit)
	oblong := Laplacian(0.1, Unit, operators.Axis{Max: 1.3})
	heater := pestr.Source{Shape: func(x []float64) float64 { return x[0] * x[0] }, Unknown: true}
	drifting := func(axis operators.Axis, v float64) pestr.Operator {
		return operators.AdvectionDiffusion{Axes: []operators.Axis{axis}, Diffusivity: 0.05, Velocity: []float64{v}}
	}
	for name, c := range map[string]struct {
		pestr.Regressor
		dim int
	}{
		"orthogonal":  {pestr.Regressor{Operator: plate, Select: pestr.Fixed(20)}, 2},
		"dense":       {pestr.Regressor{Operator: oblong, Select: pestr.Shrink{MaxK: 60}}, 2},
		"a box":       {pestr.Regressor{Operator: Laplacian(0.1, Unit, Cold, Ring), Select: pestr.Shrink{MaxK: 40}}, 3},
		"static":      {pestr.Regressor{Operator: plate, Select: pestr.Fixed(12), Static: true}, 2},
		"travelling":  {pestr.Regressor{Operator: drifting(Ring, 0.3), Select: pestr.Fixed(5)}, 1},
		"carried":     {pestr.Regressor{Operator: drifting(Unit, 3), Select: pestr.Fixed(4), Origin: 0.1}, 1},
		"binding":     {pestr.Regressor{Operator: operators.Binding{Operator: rod, On: 1, Off: 2}}, 1},
		"a source":    {pestr.Regressor{Operator: pestr.Equation{Operator: rod, Sources: []pestr.Source{heater}}}, 1},
		"a clock":     {pestr.Regressor{Operator: pestr.Equation{Operator: rod, Rate: math.Exp}}, 1},
		"offsets":     {pestr.Regressor{Operator: rod, Offsets: true}, 1},
		"counts":      {pestr.Regressor{Operator: rod, Noise: pestr.Poisson{}}, 1},
		"discrepancy": {pestr.Regressor{Operator: rod, Discrepancy: true, Select: pestr.Fixed(5)}, 1},
		"a reaction": {pestr.Regressor{Select: pestr.Fixed(3), Operator: pestr.Equation{Operator: rod, Modes: 12,
			Reaction: func(u float64, _ []float64, _ float64) float64 { return -u * u / 300 }}}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			g, at := pestr.Grid{T: Span(8, 0.1, 1)}, pestr.Grid{T: []float64{0.1, 0.47, 1.2}}
			for a := range c.dim {
				g.Axes, at.Axes = append(g.Axes, Centres(9, 1)), append(at.Axes, Span(4+a, 0.03, 0.9))
			}
			g = Observe(g, field, 1, testkit.Rand(1))
			for i, u := range g.U {
				g.U[i] = math.Round(u)
			}
			requireSameIntervals(t, Fit(t, c.Regressor, g), at)
		})
	}
	t.Run("calibrated", func(t *testing.T) {
		g := Observe(Line(9), field, 0.1, testkit.Rand(1))
		m := Must(pestr.Regressor{Operator: rod}.CalibrateScale(Ctx, g)).Model
		requireSameIntervals(t, m, pestr.Grid{Axes: [][]float64{Span(5, 0, 1)}, T: []float64{0, 0.7}})
	})
}

func TestIntervalAllOfMeansAndWithCovariates(t *testing.T) {
	g := Observe(Line(9), WarmRod, 0.1, testkit.Rand(1))
	g.Covariates = []pestr.Covariate{{Name: "humidity", Values: testkit.Fill(len(g.U), testkit.Rand(2).NormFloat64)}}
	m := Fit(t, pestr.Regressor{Operator: Laplacian(0.1, Unit), Select: pestr.Fixed(3)}, g)
	const level, student = 0.95, 2.0 // about, for so many readings
	covariance := Must(m.Covariance())

	// The mean of two points at the start is linear in the coefficients.
	b := Must(Laplacian(0.1, Unit).Eigenpairs(Ctx, 3))
	gradient := mat.NewVecDense(3, ModesAt(b, []float64{0.1}, 0))
	gradient.AddVec(gradient, mat.NewVecDense(3, ModesAt(b, []float64{0.4}, 0)))
	gradient.ScaleVec(0.5, gradient)
	mean := pestr.Averages{X: mat.NewDense(2, 1, []float64{0.1, 0.4}), T: []float64{0, 0}, Weights: []float64{0.5, 0.5},
		Reading: []int{0, 0}}
	lo, hi, err := m.IntervalAll(Ctx, mean, level)
	require.NoError(t, err)
	assert.InEpsilon(t, student*math.Sqrt(mat.Inner(gradient, covariance.SliceSym(0, 3), gradient)), (hi[0]-lo[0])/2, 0.02)

	// Far out, the error of the covariate's effect is all that counts.
	const far = 1e4
	humid := pestr.Points{X: mat.NewDense(1, 1, []float64{0.5}), T: []float64{1},
		Covariates: []pestr.Covariate{{Name: "humidity", Values: []float64{far}}}}
	lo, hi, err = m.IntervalAll(Ctx, humid, level)
	require.NoError(t, err)
	assert.InEpsilon(t, student*far*m.Effects()[0].StdErr, (hi[0]-lo[0])/2, 0.02)

	_, _, err = m.IntervalAll(Ctx, humid, 95)
	assert.ErrorIs(t, err, pestr.ErrSetting)
}

func TestIntervalAllOutsideTheDomain(t *testing.T) {
	disk := operators.Disk{Radius: 1, Diffusivity: 0.1}
	g := Observe(pestr.Grid{Axes: [][]float64{Span(7, -0.7, 0.7), Span(7, -0.7, 0.7)}, T: Span(3, 0, 1)},
		func(x []float64, _ float64) float64 { return x[0] }, 0.1, testkit.Rand(1))
	m := Fit(t, pestr.Regressor{Operator: disk, Select: pestr.Fixed(3)}, g)
	at := pestr.Grid{Axes: [][]float64{{0, 0.9}, {0.9}}, T: []float64{0}}
	_, _, err := m.IntervalAll(Ctx, at, 0.95)
	require.ErrorIs(t, err, pestr.ErrOutside)
	at.U = []float64{0, math.NaN()}
	lo, hi, err := m.IntervalAll(Ctx, at, 0.95)
	require.NoError(t, err)
	assert.Less(t, lo[0], hi[0])
	assert.True(t, math.IsNaN(lo[1]) && math.IsNaN(hi[1]))
}

// A model computes its trajectories as they are read, from any goroutine.
func TestConcurrentPredictionsAgree(t *testing.T) {
	times := Span(8, 0.1, 2)
	for _, op := range []pestr.Operator{HeatedRod, GrowingRod} {
		r := pestr.Regressor{Operator: op, Select: pestr.Fixed(4)}
		alone, shared := Fit(t, r, RodData()), Fit(t, r, RodData())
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

func TestAnUnreadPixelApartFromTheRestIsWarnedOf(t *testing.T) {
	const n, unread = 12, 11
	g := pestr.Grid{Axes: [][]float64{Centres(n, 1), Centres(n, 1)}, T: Span(4, 0, 1)}
	g = Observe(g, func(x []float64, _ float64) float64 { return 2 }, 0.02, testkit.Rand(1))
	inside := make([]bool, n*n)
	for p := range inside {
		inside[p] = p%n < 8 || p%n%2 == 1 && p/n%2 == 0 // a block, and stray pixels beside it
		for i := p; i < len(g.U) && (!inside[p] || p == unread); i += n * n {
			g.U[i] = NaN
		}
	}
	m := Fit(t, pestr.Regressor{Operator: operators.Mask{Axes: g.Axes, Inside: inside, Diffusivity: 0.05}}, g)
	assert.Contains(t, Kinds(m.Warnings()), pestr.WarnUncertain)
}
