package semilinear_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
)

func allenCahn(u float64, _ []float64, _ float64) float64 { return 5 * (u - u*u*u) }

func TestReactionsReachTheNoise(t *testing.T) {
	const d, noise = 0.003, 0.02
	cases := map[string]struct {
		reaction Reaction
		initial  func([]float64) float64
	}{
		"Fisher–KPP": {Fisher, Colony},
		"Allen–Cahn": {allenCahn,
			func(x []float64) float64 { return 0.3*math.Cos(2*math.Pi*x[0]) + 0.2*math.Cos(5*math.Pi*x[0]) + 0.05 }},
	}
	for name, c := range testkit.Few(cases, "Fisher–KPP") {
		for seed := range testkit.Seeds(1, 3) {
			g := React(1, 300, d, c.reaction, c.initial, Span(12, 0.1, 1.5), noise, seed)
			m := Fit(t, pestr.Regressor{Operator: pestr.Equation{Operator: Laplacian(d, Unit), Reaction: c.reaction}}, g)
			ise := Must(m.ISE(Ctx, c.initial))
			linear := Must(Fit(t, pestr.Regressor{Operator: Laplacian(d, Unit)}, g).ISE(Ctx, c.initial))
			t.Logf("%s: noise %.4f, K %d, ISE %.2g against %.2g, %+v", name, m.Noise(), m.K(), ise, linear, m.Convergence())
			assert.InEpsilon(t, noise, m.Noise(), 0.08)
			assert.Less(t, ise, linear/5)
			assert.InEpsilon(t, math.Sqrt(m.RSS()), floats.Norm(Must(m.Residuals(Ctx, g)), 2), 1e-9)
			assert.LessOrEqual(t, m.Convergence().ReductionError, 1e-3)
			assert.Empty(t, m.Warnings())
		}
	}
}

func TestNoReactionIsTheLinearFit(t *testing.T) {
	g := Observe(Line(30), BlobLine, 0.02, testkit.Rand(1))
	op := Laplacian(0.01, Unit)
	g.Covariates = []pestr.Covariate{{Values: testkit.Fill(len(g.U), testkit.Rand(2).Float64)}}
	for _, data := range Layouts(g) {
		want := Fit(t, pestr.Regressor{Operator: op}, data)
		got := Fit(t, pestr.Regressor{Operator: pestr.Equation{Operator: op,
			Reaction: func(float64, []float64, float64) float64 { return 0 }}}, data)
		Near(t, want.Coefficients(), got.Coefficients(), 1e-8)
		Near(t, want.StdErrs(), got.StdErrs(), 1e-8)
		assert.InEpsilon(t, want.RSS(), got.RSS(), 1e-9)
	}
}

func TestReactionWithForcingAndAClock(t *testing.T) {
	testkit.Costly(t)
	u := func(x []float64, t float64) float64 { return x[0]*math.Cos(t) + math.Sin(math.Pi*x[0])*math.Exp(-t) }
	rate := func(t float64) float64 { return 1 + t }
	source := Manufacture(u, Constant(0.1), []float64{0}, rate)
	// The reaction vanishes on the true solution, but is far from zero around it.
	Reproduces(t, pestr.Regressor{Select: pestr.Fixed(2),
		Operator: pestr.Equation{Operator: Laplacian(0.1, Cold), Rate: rate,
			Sources:  []pestr.Source{source, {On: pestr.Upper(0), Func: u}},
			Reaction: func(v float64, x []float64, t float64) float64 { return math.Pow(u(x, t), 3) - v*v*v }}}, u, Line(12))
}

// Logistic growth from a level start has a closed form, and so has its derivative.
func TestReactionIntervalsAndCalibration(t *testing.T) {
	logistic := func(start, t float64) float64 { return 1 / (1 + (1/start-1)*math.Exp(-6*t)) }
	g := Observe(Line(5), func(_ []float64, t float64) float64 { return logistic(0.1, t) }, 0.01, testkit.Rand(1))
	family := func(theta []float64) pestr.Operator {
		return pestr.Equation{Operator: Laplacian(0.1, Unit), Modes: 4,
			Reaction: func(u float64, _ []float64, _ float64) float64 { return theta[0] * u * (1 - u) }}
	}
	r := pestr.Regressor{Operator: family([]float64{6}), Select: pestr.Fixed(1)}
	m := Fit(t, r, g)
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
	assert.Empty(t, Must(m.Diagnose(Ctx, g)).Warnings)

	c := Must(r.Calibrate(Ctx, g, family, pestr.Parameter{Start: 1, Min: 0.5, Max: 30}))
	assert.InDelta(t, 6, c.Theta[0], 3*c.StdErr[0])
	assert.Less(t, c.StdErr[0], 0.2)
}

func TestARoughReactionDoesNotConverge(t *testing.T) {
	g := React(1, 60, 0.01, Fisher, Colony, Span(6, 0.1, 1), 0.02, 1)
	_, err := pestr.Regressor{Select: pestr.Fixed(6), Operator: pestr.Equation{Operator: Laplacian(0.01, Unit), Modes: 12,
		Reaction: func(u float64, _ []float64, _ float64) float64 { return 1e3 * math.Sin(1e9*u) }}}.Fit(Ctx, g)
	assert.ErrorIs(t, err, pestr.ErrConvergence)
}

func invasion(full bool) (pestr.Regressor, pestr.Grid) {
	return pestr.Regressor{Select: pestr.Fixed(26), Operator: pestr.Equation{Operator: Laplacian(0.01, Unit, Unit),
			Reaction: Fisher, Modes: 90, FullQuadrature: full}},
		React(2, 72, 0.01, Fisher, Colony, Span(8, 0.05, 0.8), 0.02, 1)
}

// BenchmarkReaction also reports how far DEIM moves the fitted field.
func BenchmarkReaction(b *testing.B) {
	var reference []float64
	for _, name := range []string{"FullQuadrature", "DEIM"} {
		b.Run(name, func(b *testing.B) {
			r, g := invasion(name != "DEIM")
			var m *pestr.Model
			for b.Loop() {
				m = Fit(b, r, g)
			}
			b.ReportMetric(float64(m.Convergence().Points), "points")
			if fitted := Must(m.PredictAll(Ctx, g)); reference == nil {
				reference = fitted
			} else {
				b.ReportMetric(100*floats.Distance(fitted, reference, 2)/floats.Norm(reference, 2), "%moved")
			}
		})
	}
}
