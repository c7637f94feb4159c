package pestr_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
)

type reaction = func(u float64, x []float64, t float64) float64

func fisher(u float64, _ []float64, _ float64) float64    { return 6 * u * (1 - u) }
func allenCahn(u float64, _ []float64, _ float64) float64 { return 5 * (u - u*u*u) }

// react solves u′ = dΔu + N(u) by finite volumes on n cells to a side, and returns
// noisy readings of every third.
func react(
	dim, n int, d float64, reaction reaction, initial func([]float64) float64, times []float64, noise float64, seed uint64,
) pestr.Grid {
	fine := pestr.Grid{T: []float64{0}}
	g := pestr.Grid{T: times}
	for range dim {
		fine.Axes = append(fine.Axes, centres(n, 1))
		g.Axes = append(g.Axes, centres(n/3, 1))
	}
	rng, h := testkit.Rand(seed), 1/float64(n)
	start := observe(fine, func(x []float64, _ float64) float64 { return initial(x) }, 0, rng).U
	for i, u := range testkit.March(start, times, min(0.25*h*h/d, 0.01), func(dst, u []float64, t float64) {
		testkit.Diffuse(dst, u, n, d, h, nil)
		for i, v := range u {
			dst[i] += reaction(v, nil, t)
		}
	}) {
		if i%3 == 1 && (dim == 1 || i/n%3 == 1) {
			g.U = append(g.U, u+noise*rng.NormFloat64())
		}
	}
	return g
}

func colony(x []float64) float64 {
	return 0.5 * math.Exp(-floats.Distance(x, []float64{0.35, 0.55}[:len(x)],
		2)*floats.Distance(x, []float64{0.35, 0.55}[:len(x)], 2)/0.03)
}

func TestReactionsReachTheNoise(t *testing.T) {
	const d, noise = 0.003, 0.02
	cases := map[string]struct {
		reaction reaction
		initial  func([]float64) float64
	}{
		"Fisher–KPP": {fisher, colony},
		"Allen–Cahn": {allenCahn,
			func(x []float64) float64 { return 0.3*math.Cos(2*math.Pi*x[0]) + 0.2*math.Cos(5*math.Pi*x[0]) + 0.05 }},
	}
	for name, c := range testkit.Few(cases, "Fisher–KPP") {
		for seed := range testkit.Seeds(1, 3) {
			g := react(1, 300, d, c.reaction, c.initial, span(12, 0.1, 1.5), noise, seed)
			m := fit(t, pestr.Regressor{Operator: pestr.Equation{Operator: laplacian(d, unit), Reaction: c.reaction}}, g)
			ise := must(m.ISE(bg, c.initial))
			linear := must(fit(t, pestr.Regressor{Operator: laplacian(d, unit)}, g).ISE(bg, c.initial))
			t.Logf("%s: noise %.4f, K %d, ISE %.2g against %.2g, %+v", name, m.Noise(), m.K(), ise, linear, m.Convergence())
			assert.InEpsilon(t, noise, m.Noise(), 0.08)
			assert.Less(t, ise, linear/5)
			assert.InEpsilon(t, math.Sqrt(m.RSS()), floats.Norm(must(m.Residuals(bg, g)), 2), 1e-9)
			assert.LessOrEqual(t, m.Convergence().ReductionError, 1e-3)
			assert.Empty(t, m.Warnings())
		}
	}
}

func TestNoReactionIsTheLinearFit(t *testing.T) {
	g := observe(line(30), blobLine, 0.02, testkit.Rand(1))
	op := laplacian(0.01, unit)
	g.Covariates = []pestr.Covariate{{Values: testkit.Fill(len(g.U), testkit.Rand(2).Float64)}}
	for _, data := range layouts(g) {
		want := fit(t, pestr.Regressor{Operator: op}, data)
		got := fit(t, pestr.Regressor{Operator: pestr.Equation{Operator: op,
			Reaction: func(float64, []float64, float64) float64 { return 0 }}}, data)
		near(t, want.Coefficients(), got.Coefficients(), 1e-8)
		near(t, want.StdErrs(), got.StdErrs(), 1e-8)
		assert.InEpsilon(t, want.RSS(), got.RSS(), 1e-9)
	}
}

func blobLine(x []float64, t float64) float64 {
	return blob(0.01, 0.1, 0.4, 0.5)([]float64{x[0], 0.5}, t)
}

func TestReactionWithForcingAndAClock(t *testing.T) {
	testkit.Costly(t)
	u := func(x []float64, t float64) float64 { return x[0]*math.Cos(t) + math.Sin(math.Pi*x[0])*math.Exp(-t) }
	rate := func(t float64) float64 { return 1 + t }
	source := manufacture(u, constant(0.1), []float64{0}, rate)
	// The reaction vanishes on the true solution, but is far from zero around it.
	reproduces(t, pestr.Regressor{Select: pestr.Fixed(2),
		Operator: pestr.Equation{Operator: laplacian(0.1, cold), Rate: rate,
			Sources:  []pestr.Source{source, {On: pestr.Upper(0), Func: u}},
			Reaction: func(v float64, x []float64, t float64) float64 { return math.Pow(u(x, t), 3) - v*v*v }}}, u, line(12))
}

// Logistic growth from a level start has a closed form, and so has its derivative.
func TestReactionIntervalsAndCalibration(t *testing.T) {
	logistic := func(start, t float64) float64 { return 1 / (1 + (1/start-1)*math.Exp(-6*t)) }
	g := observe(line(5), func(_ []float64, t float64) float64 { return logistic(0.1, t) }, 0.01, testkit.Rand(1))
	family := func(theta []float64) pestr.Operator {
		return pestr.Equation{Operator: laplacian(0.1, unit), Modes: 4,
			Reaction: func(u float64, _ []float64, _ float64) float64 { return theta[0] * u * (1 - u) }}
	}
	r := pestr.Regressor{Operator: family([]float64{6}), Select: pestr.Fixed(1)}
	m := fit(t, r, g)
	start, information := m.Coefficients()[0], 0.0
	slope := func(t float64) float64 { return (logistic(start+1e-6, t) - logistic(start-1e-6, t)) / 2e-6 }
	for _, when := range g.T {
		information += 5 * slope(when) * slope(when)
	}
	assert.InEpsilon(t, m.Noise()/math.Sqrt(information), m.StdErrs()[0], 1e-5)
	lo, hi, err := m.Interval([]float64{0.5}, 1.5, 0.95)
	require.NoError(t, err)
	assert.InDelta(t, logistic(start, 1.5), (lo+hi)/2, 1e-6)
	assert.InEpsilon(t, 2.001*slope(1.5)*m.StdErrs()[0], (hi-lo)/2, 1e-3)
	assert.Empty(t, must(m.Diagnose(bg, g)).Warnings)

	c := must(r.Calibrate(bg, g, family, pestr.Parameter{Start: 1, Min: 0.5, Max: 30}))
	assert.InDelta(t, 6, c.Theta[0], 3*c.StdErr[0])
	assert.Less(t, c.StdErr[0], 0.2)
}

func TestARoughReactionDoesNotConverge(t *testing.T) {
	g := react(1, 60, 0.01, fisher, colony, span(6, 0.1, 1), 0.02, 1)
	_, err := pestr.Regressor{Select: pestr.Fixed(6), Operator: pestr.Equation{Operator: laplacian(0.01, unit), Modes: 12,
		Reaction: func(u float64, _ []float64, _ float64) float64 { return 1e3 * math.Sin(1e9*u) }}}.Fit(bg, g)
	assert.ErrorIs(t, err, pestr.ErrConvergence)
}

func invasion(full bool) (pestr.Regressor, pestr.Grid) {
	return pestr.Regressor{Select: pestr.Fixed(26), Operator: pestr.Equation{Operator: laplacian(0.01, unit, unit),
			Reaction: fisher, Modes: 90, FullQuadrature: full}},
		react(2, 72, 0.01, fisher, colony, span(8, 0.05, 0.8), 0.02, 1)
}

// BenchmarkReaction also reports how far DEIM moves the fitted field.
func BenchmarkReaction(b *testing.B) {
	var reference []float64
	for _, name := range []string{"FullQuadrature", "DEIM"} {
		b.Run(name, func(b *testing.B) {
			r, g := invasion(name != "DEIM")
			var m *pestr.Model
			for b.Loop() {
				m = fit(b, r, g)
			}
			b.ReportMetric(float64(m.Convergence().Points), "points")
			if fitted := must(m.PredictAll(bg, g)); reference == nil {
				reference = fitted
			} else {
				b.ReportMetric(100*floats.Distance(fitted, reference, 2)/floats.Norm(reference, 2), "%moved")
			}
		})
	}
}
