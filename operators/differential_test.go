package operators_test

import (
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
	"github.com/pestr/pestr/operators/operatortest"
)

type (
	terms = []func(float64) float64
	rows  = [][]float64
)

var (
	pinned    = rows{{1}}
	insulated = rows{{0, 1}}
	clamped   = rows{{1}, {0, 1}}
	hinged    = rows{{1}, {0, 0, 1}}
	free      = rows{{0, 0, 1}, {0, 0, 0, 1}}
)

func beam(lower, upper rows) Differential {
	return Differential{Max: 1, Terms: terms{4: constant(1)}, Lower: lower, Upper: upper}
}

func legendre() Differential {
	return Differential{Min: -1, Max: 1,
		Terms: terms{nil, func(x float64) float64 { return 2 * x }, func(x float64) float64 { return x*x - 1 }}}
}

// driftingBeam is not self-adjoint in any weight.
func driftingBeam() Differential {
	b := beam(clamped, free)
	b.Terms[1] = constant(30)
	return b
}

func sequence(n int, f func(k float64) float64) (values []float64) {
	for k := range n {
		values = append(values, f(float64(k)))
	}
	return values
}

// inUnits returns the same operator with x = origin + length·x₀, and its eigenvalues times a rate.
func inUnits(o Differential, origin, length, rate float64) Differential {
	scaled := Differential{Min: origin + length*o.Min, Max: origin + length*o.Max, Terms: make(terms, len(o.Terms))}
	for k, term := range o.Terms {
		if term != nil {
			scaled.Terms[k] = func(x float64) float64 { return rate * math.Pow(length, float64(k)) * term((x-origin)/length) }
		}
	}
	convert := func(conditions rows) (converted rows) {
		for _, row := range conditions {
			converted = append(converted, sequence(len(row), func(k float64) float64 { return row[int(k)] * math.Pow(length, k) }))
		}
		return converted
	}
	scaled.Lower, scaled.Upper = convert(o.Lower), convert(o.Upper)
	return scaled
}

func TestDifferentialMatchesKnownSpectra(t *testing.T) {
	minus, pi := constant(-1), math.Pi
	over := func(c float64) func(float64) float64 { return func(x float64) float64 { return c / x } }
	pinnedOn := func(length float64, a terms) Differential {
		return Differential{Max: length, Terms: a, Lower: pinned, Upper: pinned}
	}
	sixth := rows{{1}, {0, 0, 1}, {0, 0, 0, 0, 1}}
	for name, c := range map[string]struct {
		op   Differential
		want []float64
	}{
		"clamped":    {beam(clamped, clamped), []float64{500.5639017404, 3803.5370804979, 14617.6301311223}},
		"cantilever": {beam(clamped, free), []float64{12.3623633683, 485.5188185134, 3806.5462663915}},
		"free":       {beam(free, free), []float64{0, 0, 500.5639017404, 3803.5370804979}},
		"mixed rows": {beam(rows{{1, 1}, {2, -1}}, clamped), []float64{500.5639017404, 3803.5370804979}},
		"hinged": {beam(hinged, hinged),
			sequence(testkit.Size(40, 256), func(k float64) float64 { return math.Pow((k+1)*pi, 4) })},
		"tapered": {Differential{Max: 1, Terms: terms{3: constant(2), 4: func(x float64) float64 { return 1 + x }},
			Lower: clamped, Upper: clamped}, []float64{729.51326408, 5556.50197077, 21376.5706915}},
		"sixth order": {Differential{Max: 1, Terms: terms{2: constant(-50), 6: minus}, Lower: sixth, Upper: sixth},
			sequence(testkit.Size(30, 120), func(k float64) float64 { return math.Pow((k+1)*pi, 6) + 50*math.Pow((k+1)*pi, 2) })},
		"Legendre": {legendre(), sequence(testkit.Size(40, 256), func(k float64) float64 { return k * (k + 1) })},
		"Chebyshev": {Differential{Min: -1, Max: 1, Terms: terms{nil, func(x float64) float64 { return x }, legendre().Terms[2]}},
			sequence(12, func(k float64) float64 { return k * k })},
		"Wright–Fisher": {pinnedOn(1, terms{2: func(x float64) float64 { return x * (x - 1) }}),
			sequence(12, func(k float64) float64 { return (k + 1) * (k + 2) })},
		"meridian": {Differential{Max: pi, Terms: terms{nil, func(x float64) float64 { return -1 / math.Tan(x) }, minus}},
			sequence(12, func(k float64) float64 { return k * (k + 1) })},
		"sphere": {Differential{Max: 1, Terms: terms{nil, over(-2), minus}, Upper: insulated},
			[]float64{0, 20.190728556, 59.679515944}},
		"cylinder": {Differential{Max: 1, Terms: terms{nil, over(-1), minus}, Lower: insulated, Upper: insulated},
			[]float64{0, 14.681970642, 49.218456322}},
		"Bessel's of order 1": {pinnedOn(1, terms{func(x float64) float64 { return 1 / (x * x) }, over(-1), minus}),
			[]float64{14.681970642124, 49.218456321695}},
		"Paine": {pinnedOn(pi, terms{func(x float64) float64 { return 1 / (x + 0.1) / (x + 0.1) }, nil, minus}),
			[]float64{1.5198658211, 4.9433098221, 10.284662645, 17.559957746}},
		"Mathieu": {pinnedOn(pi, terms{func(x float64) float64 { return 2 * math.Cos(2*x) }, nil, minus}),
			[]float64{-0.110248816992, 3.917024772998, 9.047739259809}},
		"drift": {pinnedOn(1, terms{nil, constant(6), minus}), []float64{pi*pi + 9, 4*pi*pi + 9}},
	} {
		t.Run(name, func(t *testing.T) {
			for _, u := range [][3]float64{{0, 1, 1}, {3e-4, 1e-4, 9e-3}, {-2e5, 7e3, 1e-12}}[:testkit.Size(2, 3)] {
				want := sequence(len(c.want), func(k float64) float64 { return u[2] * c.want[int(k)] })
				b := basis(t, inUnits(c.op, u[0], u[1], u[2]), len(want))
				spectrumIs(t, want, b.Eigenvalues(), 1e-10, 0)
				assert.NotImplements(t, (*pestr.Evolver)(nil), b)
				for j, estimate := range b.(Approximate).EigenvalueErrors() {
					assert.LessOrEqual(t, estimate, 1e-9*math.Abs(want[len(want)-1]), "eigenvalue %d", j)
				}
			}
			assert.NoError(t, operatortest.Check(t.Context(), c.op, 9))
		})
	}
}

// A term that jumps makes the modes trigonometric on each side. The frequency equation is then a closed form.
func TestDifferentialFindsAJump(t *testing.T) {
	const joint, heavier = 0.37, 16.0 // u⁗ = λu on the left, and u⁗ = 16λu on the right
	op := beam(hinged, hinged)
	op.Terms[4] = func(x float64) float64 {
		if x > joint {
			return 1 / heavier
		}
		return 1
	}
	for j, lambda := range basis(t, op, 8).Eigenvalues() {
		// With hinges, u = A·sin βs + B·sinh βs at a distance s from each end, and four derivatives must meet.
		determinant := func(lambda float64) float64 {
			a := mat.NewDense(4, 4, nil)
			for side, beta := range []float64{math.Pow(lambda, 0.25), -math.Pow(heavier*lambda, 0.25)} {
				phase := math.Abs(beta) * []float64{joint, 1 - joint}[side]
				for k := range 4 {
					gain := math.Pow(beta, float64(k))
					a.Set(k, 2*side, gain*math.Sin(phase+float64(k)*math.Pi/2))
					a.Set(k, 2*side+1, gain*[]float64{math.Tanh(phase), 1}[k%2])
				}
			}
			return mat.Det(a)
		}
		assert.Negative(t, determinant(lambda*(1-1e-9))*determinant(lambda*(1+1e-9)), "eigenvalue %d", j)
	}
}

// manufactured returns the equation that has the solution sin(2x + 0.3 + t) + x·t, with data in the first row of each
// end. The other rows must be ones that a polynomial in its place would meet.
func manufactured(op Differential, u func(x, t float64, k int) float64, rate func(x, t float64) float64) pestr.Equation {
	source := func(x []float64, t float64) float64 {
		f := rate(x[0], t)
		for k, term := range op.Terms {
			if term != nil {
				f += term(x[0]) * u(x[0], t, k)
			}
		}
		return f
	}
	eq := pestr.Equation{Operator: op, Sources: []pestr.Source{{Func: source}},
		Initial: func(x []float64) float64 { return u(x[0], 0, 0) }}
	for side, conditions := range []rows{op.Lower, op.Upper} {
		if conditions == nil {
			continue
		}
		data := func(x []float64, t float64) (g float64) {
			for k, factor := range conditions[0] {
				g += factor * u(x[0], t, k)
			}
			return g
		}
		eq.Sources = append(eq.Sources, pestr.Source{On: []pestr.Side{pestr.Lower(0), pestr.Upper(0)}[side], Func: data})
	}
	return eq
}

func TestDifferentialTakesSourcesAndBoundaryData(t *testing.T) {
	// Each odd derivative of cos πx vanishes at the ends of [0, 2], and a parabola has no third.
	wave := func(x, t float64, k int) float64 {
		return math.Cos(t+0.4)*math.Pow(math.Pi, float64(k))*math.Cos(math.Pi*x+float64(k)*math.Pi/2) +
			math.Sin(2*t+1)*[]float64{1 + x*x, 2 * x, 2, 0, 0, 0, 0}[k]
	}
	rate := func(x, t float64) float64 { return -math.Sin(t+0.4)*math.Cos(math.Pi*x) + 2*math.Cos(2*t+1)*(1+x*x) }
	growing := func(c float64) func(float64) float64 { return func(x float64) float64 { return c * (1 + x/3) } }
	shearless, level := []float64{0, 0, 0, 1}, rows{{1}, {0, 0, 0, 1}, {0, 0, 0, 0, 0, 1}}
	for name, op := range testkit.Few(map[string]Differential{
		"order 2":      {Terms: terms{math.Cos, growing(1), growing(-0.5)}, Lower: rows{{3}}, Upper: rows{{1, 2}}},
		"strong drift": {Terms: terms{nil, constant(40), constant(-0.5)}, Lower: rows{{-40, 0.5}}, Upper: rows{{0, -2}}},
		"sphere":       {Terms: terms{nil, func(x float64) float64 { return -2 / x }, constant(-1)}, Upper: rows{{2}}},
		"beam":         {Terms: terms{4: constant(0.1)}, Lower: rows{{0, 0, 1}, shearless}, Upper: rows{{0, 2}, shearless}},
		"drifting beam": {Terms: terms{1: constant(1), 4: growing(0.1)},
			Lower: rows{{1}, {0, 1}}, Upper: rows{{0, 0, 1}, shearless}},
		"order 6": {Terms: terms{6: constant(-0.01)},
			Lower: rows{{1}, {0, 1}, shearless}, Upper: append(rows{{0, 1}}, level[1:]...)},
	}, "order 2", "sphere", "beam", "drifting beam") {
		t.Run(name, func(t *testing.T) {
			op.Max = 2
			truth := sim.Observe(pestr.Grid{Axes: [][]float64{sim.Span(9, 0, 2)}, T: sim.Span(8, 0, 1.5)},
				func(x []float64, t float64) float64 { return wave(x[0], t, 0) }, 0, testkit.Rand(1))
			m := sim.Fit(t, pestr.Regressor{Operator: manufactured(op, wave, rate)}, truth)
			sim.Near(t, truth.U, sim.Must(m.PredictAll(t.Context(), truth)), 1e-6)
			assert.Empty(t, m.Warnings())
		})
	}
}

// On a periodic-like interior far from the ends, u′ + vu′ + Bu⁗ = 0 is solved by Fourier's integral.
func TestDifferentialCarriesWhatIsNotSelfAdjoint(t *testing.T) {
	const speed, mobility, width = 1.0, 1e-6, 0.05
	bump := func(x []float64, t float64) (u float64) {
		for k := 0.25; k < 200; k += 0.5 {
			u += 0.5 * width * math.Sqrt(2/math.Pi) * math.Exp(-k*k*width*width/2-mobility*k*k*k*k*t) * math.Cos(k*(x[0]-0.4-speed*t))
		}
		return u
	}
	op := Differential{Max: 1, Terms: terms{1: constant(speed), 4: constant(mobility)}, Lower: clamped, Upper: free}
	g := sim.Observe(pestr.Grid{Axes: [][]float64{sim.Span(80, 0, 1)}, T: sim.Span(6, 0, 0.2)}, bump, 0, testkit.Rand(1))
	m := sim.Fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(40)}, g)
	sim.Near(t, g.U, sim.Must(m.PredictAll(t.Context(), g)), 1e-5)
}

func TestDifferentialRefusesBadInput(t *testing.T) {
	second := func(a2 func(float64) float64, lower, upper rows) Differential {
		return Differential{Max: 1, Terms: terms{2: a2}, Lower: lower, Upper: upper}
	}
	minus := constant(-1)
	for i, c := range []struct {
		op   Differential
		says string
	}{
		{Differential{Max: 1}, "order 2, 4 or 6"},
		{Differential{Max: 1, Terms: terms{3: minus}}, "of order 3"},
		{Differential{Terms: terms{2: minus}}, "Max must exceed Min"},
		{second(minus, nil, pinned), "Lower has the wrong number of conditions, 0"},
		{second(minus, pinned, clamped), "Upper has the wrong number of conditions, 2"},
		{beam(pinned, clamped), "Lower has the wrong number"},
		{beam(rows{{1, 2}, {0.1, 0.2}}, clamped), "Lower[1] repeats"},
		{beam(clamped, rows{{1}, {0, 0}}), "Upper[1] is [0 0]"},
		{second(minus, rows{{1, math.NaN()}}, pinned), "finite"},
		{second(minus, rows{{0, 0, 1}}, pinned), "derivative of order 2"},
		{second(constant(1), pinned, pinned), "backward diffusion"},
		{second(func(x float64) float64 { return x - 0.5 }, pinned, pinned), "backward diffusion"},
		{Differential{Max: 1, Terms: terms{4: minus}, Lower: clamped, Upper: clamped}, "must be positive"},
		{second(constant(0), pinned, pinned), "may vanish only at an end"},
		{second(constant(math.Inf(-1)), pinned, pinned), "must be finite"},
	} {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			_, err := c.op.Eigenpairs(t.Context(), 5)
			require.ErrorIs(t, err, pestr.ErrOperator)
			assert.ErrorContains(t, err, c.says)
		})
	}
}
