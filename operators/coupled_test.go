package operators_test

import (
	"bytes"
	"fmt"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/sim"
	. "github.com/pestr/pestr/operators"
)

func pair(v ...float64) *mat.Dense { return mat.NewDense(2, 2, v) }

// dampedString is u″ + γu′ = c²·∂²u/∂x² between fixed ends.
func dampedString(speed, damping float64) Coupled {
	return Coupled{Operator: sim.Laplacian(1, both(1, Dirichlet())),
		Transport: pair(0, 0, speed*speed, 0), Rates: pair(0, 1, 0, -damping)}
}

// plucked is the closed form of that string, let go from rest in three modes. Its second field is the velocity.
func plucked(speed, damping float64) func(x []float64, t float64) float64 {
	return func(x []float64, t float64) (u float64) {
		for j, amplitude := range []float64{1, 0.4, -0.2} {
			k := float64(j+1) * math.Pi
			omega := math.Sqrt(speed*speed*k*k - damping*damping/4)
			sin, cos := math.Sincos(omega * t)
			motion := []float64{cos + damping/2/omega*sin, -speed * speed * k * k / omega * sin}
			u += amplitude * math.Sin(k*x[0]) * math.Exp(-damping*t/2) * motion[int(x[1])]
		}
		return u
	}
}

func inFields(x []float64, times []float64, fields ...float64) pestr.Grid {
	return pestr.Grid{Axes: [][]float64{x, fields}, T: times}
}

func TestCoupledRecoversAnUnreadField(t *testing.T) {
	const speed, damping = 300, 60 // so that the velocity is a thousand times the displacement
	truth, times := plucked(speed, damping), sim.Span(40, 0, 0.02)
	g := sim.Observe(inFields(sim.Centres(8, 1), times, 0), truth, 0.01, testkit.Rand(1))
	unread := sim.Observe(inFields(sim.Centres(5, 1), sim.Span(9, 0.001, 0.02), 1), truth, 0, testkit.Rand(1))
	for _, selector := range []pestr.Selector{pestr.BIC{}, pestr.Shrink{}} {
		for _, data := range sim.Layouts(g) {
			m := sim.Fit(t, pestr.Regressor{Operator: dampedString(speed, damping), Select: selector}, data)
			sim.Near(t, unread.U, sim.Must(m.PredictAll(t.Context(), unread)), 0.015)
			assert.Empty(t, m.Warnings())
			assert.InDelta(t, damping/2, m.Eigenvalues()[3], 1e-9)
		}
	}
}

func TestCoupledFieldsHaveTheirOwnUnits(t *testing.T) {
	rng := testkit.Rand(2)
	g := sim.Observe(inFields(sim.Centres(8, 1), sim.Span(30, 0, 3), 0, 1), plucked(1, 0.5), 0, rng)
	for i := range g.U {
		g.U[i] += []float64{0.01, 0.3}[i%2] * rng.NormFloat64()
	}
	var predictions [][]float64
	for _, unit := range []float64{1, 1e-15} { // of the velocity
		op, scaled := dampedString(1, 0.5), g
		op.Transport, op.Rates, scaled.U = pair(0, 0, 1/unit, 0), pair(0, unit, 0, -0.5), nil
		for i, u := range g.U {
			scaled.U = append(scaled.U, u/[]float64{1, unit}[i%2])
		}
		var file bytes.Buffer
		require.NoError(t, sim.Fit(t, pestr.Regressor{Operator: op, Select: pestr.Shrink{}}, scaled).Save(&file))
		m := sim.Must(pestr.LoadModel(t.Context(), &file, op))
		assert.Empty(t, m.Warnings())
		assert.InEpsilon(t, 0.01, m.Noise(), 0.15)
		assert.InEpsilon(t, 0.3/unit, sim.Must(m.NoiseAt([]float64{0.5, 1})), 0.15)
		lo, hi, err := m.PredictionInterval([]float64{0.5, 1}, 1, 0.95)
		require.NoError(t, err)
		assert.InEpsilon(t, 2*1.96*0.3/unit, hi-lo, 0.15)
		los, his, err := m.PredictionIntervalAll(t.Context(), inFields([]float64{0.5}, []float64{1}, 1), 0.95)
		require.NoError(t, err)
		sim.Near(t, []float64{lo, hi}, []float64{los[0], his[0]}, 1e-9)
		assert.Greater(t, sim.Must(m.Diagnose(t.Context(), scaled)).PValue, 0.01)
		predictions = append(predictions, sim.Must(m.PredictAll(t.Context(), inFields(g.Axes[0], g.T, 0))))
	}
	sim.Near(t, predictions[0], predictions[1], 1e-5)
}

func TestCoupledWarnsOfAFieldThatNoReadingShows(t *testing.T) {
	chain := Coupled{Operator: sim.Laplacian(0.05, Axis{Max: 1}), Rates: pair(-1, 0, 1, -1)}
	parent := func(x []float64, t float64) float64 {
		return math.Exp(-t) * (2 + math.Cos(math.Pi*x[0])*math.Exp(-0.05*math.Pi*math.Pi*t))
	}
	g := sim.Observe(inFields(sim.Centres(10, 1), sim.Span(10, 0, 1), 0), parent, 0.01, testkit.Rand(1))
	for _, selector := range []pestr.Selector{pestr.BIC{}, pestr.Shrink{}} {
		m := sim.Fit(t, pestr.Regressor{Operator: chain, Select: selector}, g)
		assert.InDelta(t, parent([]float64{0.2}, 0.5), sim.Must(m.Predict([]float64{0.2, 0}, 0.5)), 0.01)
		assert.Equal(t, []pestr.WarningKind{pestr.WarnUncertain}, sim.Kinds(m.Warnings()))
	}
}

// Each field is a product of sines in time and place, and the sources are what makes that a solution.
func TestCoupledTakesSourcesAndBoundaryData(t *testing.T) {
	u := func(x []float64, t float64, dx, dt float64) float64 {
		k, omega := 2+x[len(x)-1], 3-2*x[len(x)-1]
		return math.Pow(k, dx) * math.Sin(k*x[0]+0.3+dx*math.Pi/2) * math.Pow(omega, dt) * math.Cos(omega*t+dt*math.Pi/2)
	}
	for name, c := range testkit.Few(map[string]struct {
		speed            float64 // of a drift
		plane            bool
		transport, rates *mat.Dense
	}{
		"defective chain":  {0, false, pair(1, 0, 0, 1), pair(-2, 0, 2, -2)},
		"cross-diffusion":  {0, false, pair(1, 0.5, -0.7, 0.2), pair(-2, 1, 2, -1)},
		"wave":             {0, false, pair(0, 0, 4, 0), pair(0, 1, 0, -0.3)},
		"drifting chain":   {3, false, pair(1, 0, 0, 0.3), pair(-2, 0, 2, -1)},
		"strong drift":     {60, false, pair(1, 0, 0, 0.3), pair(-2, 0, 2, -1)},
		"two temperatures": {0, true, pair(1, 0, 0, 0.1), pair(-2, 2, 1, -1)},
	}, "defective chain", "cross-diffusion", "wave") {
		t.Run(name, func(t *testing.T) {
			inner := AdvectionDiffusion{Axes: []Axis{both(1, Dirichlet())}, Diffusivity: 1, Velocity: []float64{c.speed}}
			g := inFields(sim.Span(7, 0.05, 0.95), sim.Span(6, 0.1, 1), 0, 1)
			if c.plane {
				inner.Axes, inner.Velocity, g.Axes = append(inner.Axes, Axis{Max: 1}), nil, [][]float64{g.Axes[0], {0.3}, {0, 1}}
			}
			source := func(x []float64, t float64) float64 {
				f, field := u(x, t, 0, 1), int(x[len(x)-1])
				for other := range 2 {
					y := []float64{x[0], float64(other)}
					f += c.transport.At(field, other)*(c.speed*u(y, t, 1, 0)-u(y, t, 2, 0)) - c.rates.At(field, other)*u(y, t, 0, 0)
				}
				return f
			}
			value := func(x []float64, t float64) float64 { return u(x, t, 0, 0) }
			eq := pestr.Equation{Operator: Coupled{Operator: inner, Transport: c.transport, Rates: c.rates},
				Sources: []pestr.Source{{Func: source}, {On: pestr.Lower(0), Func: value}, {On: pestr.Upper(0), Func: value}},
				Initial: func(x []float64) float64 { return value(x, 0) }}
			sim.Near(t, sim.Observe(g, value, 0, testkit.Rand(1)).U, solved(t, eq, g), 2e-6)
		})
	}
}

// A free and a bound pool are two fields, and Binding solves them in another way.
func TestCoupledAgreesWithBinding(t *testing.T) {
	const on, off = 2, 1
	for name, inner := range testkit.Few(map[string]pestr.Operator{
		"column": column(10), "strong drift": column(100), "mask": islands(), "graph": Matrix{Stiffness: walk(9, 2, 0.5)},
	}, "column", "graph") {
		t.Run(name, func(t *testing.T) {
			bound := basis(t, Binding{Operator: inner, On: on, Off: off}, 5)
			pools := basis(t, Coupled{Operator: inner, Transport: pair(1, 0, 0, 0), Rates: pair(-on, off, on, -off)}, 10)
			nodes, _ := bound.(pestr.Integrator).Quadrature(1)
			x := mat.Row(nil, nodes.RawMatrix().Rows/2, nodes)
			total := make([]float64, 5)
			for _, field := range []float64{0, 1} {
				for i, u := range sim.ModesAt(pools, append(x, field), 0.2) {
					total[i/2] += u * []float64{off, on}[i%2] / (on + off)
				}
			}
			sim.Near(t, sim.ModesAt(bound, x, 0.2), total, 1e-6)
		})
	}
}

func TestCoupledTellsAStaticFieldFromAnEquilibrium(t *testing.T) {
	exchange := Coupled{Operator: sim.Laplacian(0.1, Axis{Max: 1}), Rates: pair(-1, 1, 1, -1)}
	truth := func(x []float64, t float64) float64 {
		return 290 + (1-2*x[1])*math.Exp(-2*t) + x[1]*math.Cos(math.Pi*x[0])
	}
	g := sim.Observe(inFields(sim.Centres(10, 1), sim.Span(12, 0, 2), 0, 1), truth, 0, testkit.Rand(1))
	m := sim.Fit(t, pestr.Regressor{Operator: exchange, Select: pestr.Fixed(4), Static: true}, g)
	sim.Near(t, g.U, sim.Must(m.PredictAll(t.Context(), g)), 1e-10)
}

func TestCoupledRefusesBadInput(t *testing.T) {
	rod, rates := sim.Laplacian(1, Axis{Max: 1}), pair(-1, 0, 1, 0)
	chain := Coupled{Operator: rod, Rates: rates}
	for i, c := range []struct {
		op   pestr.Operator
		says string
	}{
		{Coupled{Rates: rates}, "is nil"},
		{Coupled{Operator: rod, Rates: mat.NewDense(2, 3, nil)}, "Rates is 2×3"},
		{Coupled{Operator: rod, Transport: mat.NewDiagDense(3, nil), Rates: rates}, "Rates is 2×2"},
		{Coupled{Operator: rod, Rates: pair(1, math.NaN(), 0, 0)}, "finite"},
		{Coupled{Operator: rod, Transport: pair(1, 0, 0, -1e-3)}, "ill-posed"},
		{Coupled{Operator: rod, Transport: pair(1, 2, 2, 1)}, "ill-posed"},
		{Coupled{Operator: rod, Transport: pair(0, 0, -4, 0), Rates: pair(0, 1, 0, -1)}, "ill-posed"},
		{Coupled{Operator: chain}, "one Coupled"},
		{Coupled{Operator: Binding{Operator: rod, On: 1, Off: 1}}, "one Coupled"},
		{Binding{Operator: chain, On: 1, Off: 1}, "several fields"},
		{Product{chain, rod}, "several fields"},
	} {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			_, err := c.op.Eigenpairs(t.Context(), 6)
			require.ErrorIs(t, err, pestr.ErrOperator)
			assert.ErrorContains(t, err, c.says)
		})
	}
	g := sim.Observe(inFields(sim.Centres(8, 1), sim.Span(9, 0, 1), 0), plucked(1, 1), 0.1, testkit.Rand(1))
	_, err := pestr.Regressor{Operator: chain, Discrepancy: true}.Fit(t.Context(), g)
	assert.ErrorContains(t, err, "not supported for several fields")
}

// In each case every field is u = 2 + cos πx·e^(−t), or near it, since the fields feed each other equally.
func TestSeveralFieldsAndNodesTakeTheNoiseModels(t *testing.T) {
	testkit.Costly(t)
	truth := func(x []float64, t float64) float64 { return 200 + 100*math.Cos(math.Pi*x[0])*math.Exp(-t) }
	rod := sim.Laplacian(1/(math.Pi*math.Pi), Axis{Max: 1})
	elements := Scaling(linearElements(100))(1/(math.Pi*math.Pi), 0)
	places, times := sim.Span(11, 0, 1), sim.Span(20, 0, 2)
	for _, c := range []struct {
		op pestr.Operator
		at pestr.Grid
	}{
		{Coupled{Operator: rod, Rates: pair(-1, 1, 1, -1)}, inFields(places, times, 0, 1)},
		{elements, pestr.Grid{Axes: [][]float64{places}, T: times}},
		{Differential{Max: 1, Terms: []func(float64) float64{4: constant(math.Pow(math.Pi, -4))},
			Lower: rows{{0, 1}, {0, 0, 0, 1}}, Upper: rows{{0, 1}, {0, 0, 0, 1}}}, pestr.Grid{Axes: [][]float64{places}, T: times}},
	} {
		exact, noisy := sim.Observe(c.at, truth, 0, testkit.Rand(1)), sim.Observe(c.at, truth, 2, testkit.Rand(1))
		spoiled, _ := sim.Spoil(noisy, 0.03, 500, testkit.Rand(2))
		type trial struct {
			pestr.Regressor
			data pestr.Grid
		}
		trials := map[string]trial{
			"Robust":     {pestr.Regressor{Noise: pestr.Robust{}}, spoiled},
			"Poisson":    {pestr.Regressor{Noise: pestr.Poisson{}}, sim.Count(c.at, truth, 1, testkit.Rand(3))},
			"Offsets":    {pestr.Regressor{Offsets: true}, noisy},
			"Correlated": {pestr.Regressor{Correlated: true}, noisy},
		}
		if len(c.at.Axes) == 1 {
			trials["Discrepancy"] = trial{pestr.Regressor{Discrepancy: true}, noisy}
		}
		for name, trial := range trials {
			trial.Operator = c.op
			m := sim.Fit(t, trial.Regressor, trial.data)
			sim.Near(t, exact.U, sim.Must(m.PredictAll(t.Context(), c.at)), 0.04, "%s on %T", name, c.op)
		}
		stream := sim.Must(pestr.Regressor{Operator: c.op}.NewAccumulator(t.Context(), 6))
		require.NoError(t, stream.Add(t.Context(), noisy))
		sim.Near(t, exact.U, sim.Must(sim.Must(stream.Fit(t.Context(), nil)).PredictAll(t.Context(), c.at)), 0.01)
	}
}
