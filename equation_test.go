package pestr_test

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
	"github.com/pestr/pestr/operators/operatortest"
)

type field = func(x []float64, t float64) float64

// partial differentiates along an axis, or in time for −1, to sixth order.
func partial(u field, axis int) field {
	const h = 4e-3
	return func(x []float64, t float64) (sum float64) {
		y := slices.Clone(x)
		at := func(step float64) float64 {
			if axis < 0 {
				return u(y, t+step)
			}
			y[axis] = x[axis] + step
			return u(y, t)
		}
		for i, w := range []float64{45, -9, 1} {
			sum += w * (at(float64(i+1)*h) - at(-float64(i+1)*h))
		}
		return sum / (60 * h)
	}
}

// manufacture returns the f for which u solves u′ + a(t)(−∇·D∇u + v·∇u) = f.
func manufacture(u field, d func(x float64) float64, v []float64, rate func(float64) float64) pestr.Source {
	return pestr.Source{Func: func(x []float64, t float64) float64 {
		sum := 0.0
		for a := range x {
			slope := partial(u, a)
			sum += v[a]*slope(x, t) - partial(func(x []float64, t float64) float64 { return d(x[0]) * slope(x, t) }, a)(x, t)
		}
		return partial(u, -1)(x, t) + rate(t)*sum
	}}
}

func constant(c float64) func(float64) float64 { return func(float64) float64 { return c } }

// reproduces fits exact readings of u, and holds the fit to u elsewhere and later.
func reproduces(t *testing.T, r pestr.Regressor, u field, at pestr.Grid) {
	g := observe(at, u, 0, testkit.Rand(1))
	for _, data := range []pestr.Data{g, asPoints(g)} {
		m := fit(t, r, data)
		assert.Less(t, math.Sqrt(m.RSS()/m.N()), 1e-6)
		later := pestr.Grid{T: []float64{(g.T[0] + g.T[1]) / 2, g.T[len(g.T)-1] + 0.1}}
		for _, axis := range g.Axes {
			later.Axes = append(later.Axes, []float64{axis[0], (axis[1] + axis[2]) / 2, axis[len(axis)-1]})
		}
		later = observe(later, u, 0, testkit.Rand(1))
		require.InDeltaSlice(t, later.U, must(m.PredictAll(bg, later)), 1e-6)
		x := asPoints(later).X.(interface{ RawRowView(int) []float64 }).RawRowView(1)
		assert.InDelta(t, u(x, later.T[0]), must(m.Predict(x, later.T[0])), 1e-6)
	}
}

func line(n int) pestr.Grid {
	return pestr.Grid{Axes: [][]float64{span(n, 0, 1)}, T: span(12, 0.1, 1.2)}
}

func TestManufacturedSolutionsOnAnInterval(t *testing.T) {
	u := func(x []float64, t float64) float64 { return math.Sin(3*x[0]+2*t) + x[0]*x[0]*math.Exp(-t) }
	slope, one := partial(u, 0), constant(1)
	outward := func(n, h float64) field {
		return func(x []float64, t float64) float64 { return n*slope(x, t) + h*u(x, t) }
	}
	wavy := func(t float64) float64 { return 1 + 0.6*math.Sin(5*t) }
	drifting := operators.AdvectionDiffusion{Axes: []operators.Axis{{Max: 1, Lower: operators.NoFlux(),
		Upper: operators.Dirichlet()}}, Diffusivity: 0.5, Velocity: []float64{1.5}}
	cases := map[string]struct {
		op           pestr.Operator
		d, rate      func(float64) float64
		v            float64
		lower, upper field
	}{
		"Dirichlet": {laplacian(0.5, cold), constant(0.5), nil, 0, u, u},
		"flux":      {laplacian(0.5, unit), constant(0.5), nil, 0, outward(-1, 0), outward(1, 0)},
		"Robin": {laplacian(0.5, operators.Axis{Max: 1, Lower: operators.Robin(2), Upper: operators.Robin(0.3)}),
			constant(0.5), nil, 0, outward(-1, 2), outward(1, 0.3)},
		"drift": {drifting, constant(0.5), nil, 1.5, outward(-1, 3), u},
		"variable": {operators.SturmLiouville{Axis: operators.Axis{Max: 1, Lower: operators.Dirichlet()},
			Diffusivity: math.Exp}, math.Exp, nil, 0, u, outward(1, 0)},
		"with a clock": {laplacian(0.5, cold), constant(0.5), wavy, 0, u, u},
	}
	for name, c := range testkit.Few(cases, "Robin", "with a clock") {
		t.Run(name, func(t *testing.T) {
			rate := c.rate
			if rate == nil {
				rate = one
			}
			reproduces(t, pestr.Regressor{Select: pestr.BIC{MaxK: 8},
				Operator: pestr.Equation{Operator: c.op, Rate: c.rate, Sources: []pestr.Source{
					manufacture(u, c.d, []float64{c.v}, rate), {On: pestr.Lower(0),
						Func: c.lower}, {On: pestr.Upper(0), Func: c.upper}}}}, u, line(25))
		})
	}
}

func TestManufacturedSolutionsElsewhere(t *testing.T) {
	t.Run("box", func(t *testing.T) {
		u := func(x []float64, t float64) float64 {
			return math.Exp(x[0]+x[1]/2+1.25*t-2) + math.Exp(-5*t)*math.Sin(2*x[0]+x[1])
		}
		reproduces(t, pestr.Regressor{Select: pestr.BIC{MaxK: 30}, Operator: pestr.Equation{
			Operator: laplacian(1, cold, operators.Axis{Min: -1, Max: 1, Lower: operators.Dirichlet()}),
			Sources: []pestr.Source{{On: pestr.Lower(0), Func: u}, {On: pestr.Upper(0), Func: u},
				{On: pestr.Lower(1), Func: u}, {On: pestr.Upper(1), Func: partial(u, 1)}},
		}}, u, pestr.Grid{Axes: [][]float64{span(12, 0, 1), span(14, -1, 1)}, T: span(6, 0.15, 0.6)})
	})
	t.Run("disk", func(t *testing.T) {
		disk := operators.Disk{Radius: 1, Diffusivity: 0.2, Boundary: operators.Dirichlet()}
		const zero = 3.8317059702075125 // of J₁
		u := func(x []float64, t float64) float64 {
			return math.Cos(4*t) * math.J1(zero*math.Hypot(x[0], x[1])) * math.Cos(math.Atan2(x[1], x[0]))
		}
		source := pestr.Source{Func: func(x []float64,
			t float64) float64 {
			return u(x, 0) * (0.2*zero*zero*math.Cos(4*t) - 4*math.Sin(4*t))
		}}
		reproduces(t, pestr.Regressor{Select: pestr.Fixed(3),
			Operator: pestr.Equation{Operator: disk, Modes: 20, Sources: []pestr.Source{source}}},
			u, pestr.Grid{Axes: [][]float64{span(6, -0.7, 0.7), span(6, -0.7, 0.7)}, T: span(5, 0, 1)})
	})
	t.Run("periodic drift", func(t *testing.T) {
		u := func(x []float64, t float64) float64 { return math.Exp(math.Sin(2*math.Pi*x[0])/2) * math.Cos(3*t) }
		op := operators.AdvectionDiffusion{Axes: []operators.Axis{ring}, Diffusivity: 0.1, Velocity: []float64{0.7}}
		source := pestr.Source{Func: func(x []float64, t float64) float64 {
			sin, cos := math.Sincos(2 * math.Pi * x[0])
			return u(x, 0) * (math.Cos(3*t)*math.Pi*(0.7*cos-0.1*math.Pi*(cos*cos-2*sin)) - 3*math.Sin(3*t))
		}}
		reproduces(t, pestr.Regressor{Select: pestr.Fixed(15), Operator: pestr.Equation{Operator: op, Modes: 21,
			Sources: []pestr.Source{source}}}, u, pestr.Grid{Axes: [][]float64{centres(25, 1)}, T: span(8, 0, 1)})
	})
	t.Run("series with gaps", func(t *testing.T) {
		// u = xt + x³/6 + t: the ends and the source are linear in time.
		u := func(x []float64, t float64) float64 { return x[0]*t + math.Pow(x[0], 3)/6 + t }
		times := []float64{-1, 0.35, 0.2, 0.9, 2}
		reproduces(t, pestr.Regressor{Select: pestr.BIC{MaxK: 6},
			Operator: pestr.Equation{Operator: laplacian(1, cold), Sources: []pestr.Source{
				{On: pestr.Lower(0), T: times, V: []float64{-1, 0.35, 0.2, nan, 2}},
				{On: pestr.Upper(0), T: times, V: []float64{-2 + 1./6, nan, 0.4 + 1./6, 1.8 + 1./6, 4 + 1./6}},
				{Shape: func([]float64) float64 { return 1 }},
			}}}, u, line(15))
	})
	t.Run("a switch, at Unix times", func(t *testing.T) {
		const origin = 1.7e9
		u := func(x []float64, t float64) float64 {
			return math.Cos(math.Pi*x[0]) * -math.Expm1(-max(t-origin-400.3, 0)/100)
		}
		source := pestr.Source{Func: func(x []float64, t float64) float64 {
			if t < origin+400.3 {
				return 0
			}
			return math.Cos(math.Pi*x[0]) / 100
		}}
		reproduces(t, pestr.Regressor{Origin: origin,
			Operator: pestr.Equation{Operator: laplacian(0.01/math.Pi/math.Pi, unit), Sources: []pestr.Source{source}}},
			u, pestr.Grid{Axes: [][]float64{span(9, 0, 1)}, T: span(9, origin, origin+1000)})
	})
}

func TestOperatorsThatVaryInTime(t *testing.T) {
	clock := func(t float64) float64 { return t + math.Sin(4*t)/5 }
	rate := func(t float64) float64 { return 1 + 0.8*math.Cos(4*t) }
	t.Run("a clock", func(t *testing.T) {
		op := laplacian(0.02, unit, cold)
		plain := expansion(must(op.Eigenpairs(bg, 4)), []float64{1, -1, 2, 0.5})
		reproduces(t, pestr.Regressor{Origin: 0.3, Operator: pestr.Equation{Operator: op, Rate: rate}},
			func(x []float64, t float64) float64 { return plain(x, clock(t)-clock(0.3)) }, pestr.Grid{Axes: square(8,
				2).Axes, T: span(5, 0.4, 2)})
	})
	t.Run("travelling", func(t *testing.T) {
		op := operators.TimeVarying{Axis: ring, Diffusivity: func(_, t float64) float64 { return 0.02 * rate(t) },
			Velocity: func(_, t float64) float64 { return t }}
		reproduces(t, pestr.Regressor{Origin: 0.1, Operator: op, Select: pestr.Fixed(5)},
			func(x []float64, t float64) float64 {
				return 1 + math.Exp(-0.02*16*math.Pi*math.Pi*clock(t))*math.Sin(4*math.Pi*(x[0]-t*t/2))
			}, pestr.Grid{Axes: [][]float64{centres(20, 1)}, T: span(6, 0.1, 1)})
	})
	t.Run("everything", func(t *testing.T) {
		testkit.Costly(t)
		// The decay is what makes a positive u a solution.
		u := func(x []float64, t float64) float64 { return math.Exp(math.Sin(2*t) * math.Cos(math.Pi*x[0])) }
		op := operators.TimeVarying{Axis: unit, Diffusivity: func(x, t float64) float64 { return 0.1 + 0.1*x*x*rate(t) },
			Velocity: func(x, t float64) float64 { return math.Sin(3*t + x) }}
		op.Decay = func(x, t float64) float64 {
			slope := -math.Pi * math.Sin(2*t) * math.Sin(math.Pi*x)
			curve := -math.Pi * math.Pi * math.Sin(2*t) * math.Cos(math.Pi*x)
			return op.Diffusivity(x, t)*(curve+slope*slope) +
				(0.2*x*rate(t)-op.Velocity(x, t))*slope - 2*math.Cos(2*t)*math.Cos(math.Pi*x)
		}
		require.NoError(t, operatortest.Check(bg, op, 8))
		reproduces(t, pestr.Regressor{Operator: op}, u, line(30))
	})
}

func TestUnknownStrengthsAndCalibration(t *testing.T) {
	// A heater of strength 3, and a surface wave that travels in.
	const d = 0.05
	k := math.Sqrt(2 / (2 * d))
	wave := func(x []float64, t float64) float64 { return math.Exp(-k*x[0]) * math.Cos(2*t-k*x[0]) }
	heater := func(x []float64) float64 { return math.Sin(math.Pi * x[0]) }
	g := observe(pestr.Grid{Axes: [][]float64{centres(10, 1)}, T: span(60, 0, 6)}, func(x []float64, t float64) float64 {
		return wave(x, t) - 3*heater(x)*math.Expm1(-d*math.Pi*math.Pi*t)/(d*math.Pi*math.Pi)
	}, 0.02, testkit.Rand(1))
	family := func(theta []float64) pestr.Operator {
		return pestr.Equation{Operator: laplacian(theta[0], cold), Sources: []pestr.Source{
			{Name: "heater", Shape: heater, Unknown: true}, {On: pestr.Lower(0),
				Func: wave}, {On: pestr.Upper(0), Func: wave}}}
	}
	r := pestr.Regressor{Operator: family([]float64{d})}
	m := fit(t, r, g)
	effect := m.Effects()[0]
	assert.Equal(t, "heater", effect.Name)
	assert.InDelta(t, 3, effect.Value, 3*effect.StdErr)
	assert.InEpsilon(t, 0.02, m.Noise(), 0.1)
	assert.Empty(t, must(m.Diagnose(bg, g)).Warnings)
	assert.NotEmpty(t, must(fit(t, pestr.Regressor{Operator: family([]float64{1.3 * d})}, g).Diagnose(bg, g)).Warnings)

	a := must(r.NewAccumulator(bg, 16))
	require.NoError(t, a.Add(bg, frames(g, 25, 60)))
	require.NoError(t, a.Add(bg, frames(g, 0, 25)))
	assert.InDelta(t, must(m.Predict([]float64{0.3}, 5)),
		must(must(a.Fit(bg, pestr.Fixed(m.K()))).Predict([]float64{0.3}, 5)), 1e-6)

	c := must(r.Calibrate(bg, g, family, pestr.Parameter{Start: 1, Min: 1e-3, Max: 10}))
	assert.InDelta(t, d, c.Theta[0], 3*c.StdErr[0])
	assert.Greater(t, c.Model.Effects()[0].StdErr, 2*effect.StdErr)
	r.Operator = family([]float64{1})
	assert.InDelta(t, c.Theta[0], must(r.CalibrateScale(bg, g)).Theta[0], c.StdErr[0]/2)
}

func TestTooFewModesForASourceOrAReactionAreWarnedOf(t *testing.T) {
	op := laplacian(0.003, unit)
	g := react(1, 60, 0.003, fisher, colony, span(6, 0.1, 1), 0.02, 1)
	for modes, want := range map[int]bool{6: true, 40: false} {
		for _, e := range []pestr.Equation{
			{Operator: op, Modes: modes, Sources: []pestr.Source{{Shape: colony}}},
			{Operator: op, Modes: modes, Reaction: fisher},
		} {
			m := fit(t, pestr.Regressor{Operator: e, Select: pestr.Fixed(6)}, g)
			assert.Equal(t, want, slices.Contains(kinds(m.Warnings()), pestr.WarnUnresolved), "%d modes", modes)
		}
	}
}

func TestBadEquations(t *testing.T) {
	op := laplacian(1, cold)
	g := observe(line(9), func(x []float64, _ float64) float64 { return 30 * math.Sin(math.Pi*x[0]) },
		0.01, testkit.Rand(1))
	driven := func(s pestr.Source) pestr.Equation { return pestr.Equation{Operator: op, Sources: []pestr.Source{s}} }
	one := func([]float64, float64) float64 { return 1 }
	for says, e := range map[string]pestr.Operator{
		"does not span":        driven(pestr.Source{On: pestr.Lower(0), T: []float64{0, 1, 2}, V: []float64{1, 1, nan}}),
		"2 times and 1 values": driven(pestr.Source{T: []float64{0, 2}, V: []float64{1}}),
		"needs either":         driven(pestr.Source{}),
		"axis 1 takes no":      driven(pestr.Source{On: pestr.Upper(1), Func: one}),
		"source 0 is NaN": driven(pestr.Source{Func: func(_ []float64,
			t float64) float64 {
			return math.Sqrt(0.5 - t)
		}}),
		"needs a quadrature": pestr.Equation{Operator: hide(op), Sources: []pestr.Source{{Func: one}}},
		"run backward":       pestr.Equation{Operator: op, Rate: func(t float64) float64 { return 1 - t }},
		"is nil":             pestr.Equation{},
		"another Equation":   pestr.Equation{Operator: pestr.Equation{Operator: op}},
		"blows up": pestr.Equation{Operator: op,
			Reaction: func(u float64, _ []float64, _ float64) float64 { return 1e4 + u*u }},
		"Reaction is not finite": pestr.Equation{Operator: op,
			Reaction: func(float64, []float64, float64) float64 { return nan }},
		"at time": operators.TimeVarying{Axis: cold,
			Diffusivity: func(_, t float64) float64 { return 0.05 - t/10 }},
		"inside an Equation": operators.Product{driven(pestr.Source{Func: one})},
	} {
		_, err := pestr.Regressor{Operator: e, Select: pestr.Fixed(2)}.Fit(bg, g)
		assert.ErrorContains(t, err, says)
	}
	m := fit(t, pestr.Regressor{Operator: driven(pestr.Source{On: pestr.Lower(0),
		T: []float64{0, 2}, V: []float64{1, 1}})}, g)
	_, err := m.Predict([]float64{0.5}, 3)
	assert.ErrorIs(t, err, pestr.ErrNoData)
}
