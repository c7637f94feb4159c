package pestr_test

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
	"github.com/pestr/pestr/operators/operatortest"
)

func TestManufacturedSolutionsOnAnInterval(t *testing.T) {
	u := func(x []float64, t float64) float64 { return math.Sin(3*x[0]+2*t) + x[0]*x[0]*math.Exp(-t) }
	slope, one := Partial(u, 0), Constant(1)
	outward := func(n, h float64) Field {
		return func(x []float64, t float64) float64 { return n*slope(x, t) + h*u(x, t) }
	}
	wavy := func(t float64) float64 { return 1 + 0.6*math.Sin(5*t) }
	drifting := operators.AdvectionDiffusion{Axes: []operators.Axis{{Max: 1, Lower: operators.NoFlux(),
		Upper: operators.Dirichlet()}}, Diffusivity: 0.5, Velocity: []float64{1.5}}
	cases := map[string]struct {
		op           pestr.Operator
		d, rate      func(float64) float64
		v            float64
		lower, upper Field
	}{
		"Dirichlet": {Laplacian(0.5, Cold), Constant(0.5), nil, 0, u, u},
		"flux":      {Laplacian(0.5, Unit), Constant(0.5), nil, 0, outward(-1, 0), outward(1, 0)},
		"Robin": {Laplacian(0.5, operators.Axis{Max: 1, Lower: operators.Robin(2), Upper: operators.Robin(0.3)}),
			Constant(0.5), nil, 0, outward(-1, 2), outward(1, 0.3)},
		"drift": {drifting, Constant(0.5), nil, 1.5, outward(-1, 3), u},
		"variable": {operators.SturmLiouville{Axis: operators.Axis{Max: 1, Lower: operators.Dirichlet()},
			Diffusivity: math.Exp}, math.Exp, nil, 0, u, outward(1, 0)},
		"with a clock": {Laplacian(0.5, Cold), Constant(0.5), wavy, 0, u, u},
	}
	for name, c := range testkit.Few(cases, "Robin", "with a clock") {
		t.Run(name, func(t *testing.T) {
			rate := c.rate
			if rate == nil {
				rate = one
			}
			Reproduces(t, pestr.Regressor{Select: pestr.BIC{MaxK: 8},
				Operator: pestr.Equation{Operator: c.op, Rate: c.rate, Sources: []pestr.Source{
					Manufacture(u, c.d, []float64{c.v}, rate), {On: pestr.Lower(0),
						Func: c.lower}, {On: pestr.Upper(0), Func: c.upper}}}}, u, Line(25))
		})
	}
}

func TestManufacturedSolutionsElsewhere(t *testing.T) {
	t.Run("box", func(t *testing.T) {
		u := func(x []float64, t float64) float64 {
			return math.Exp(x[0]+x[1]/2+1.25*t-2) + math.Exp(-5*t)*math.Sin(2*x[0]+x[1])
		}
		Reproduces(t, pestr.Regressor{Select: pestr.BIC{MaxK: 30}, Operator: pestr.Equation{
			Operator: Laplacian(1, Cold, operators.Axis{Min: -1, Max: 1, Lower: operators.Dirichlet()}),
			Sources: []pestr.Source{{On: pestr.Lower(0), Func: u}, {On: pestr.Upper(0), Func: u},
				{On: pestr.Lower(1), Func: u}, {On: pestr.Upper(1), Func: Partial(u, 1)}},
		}}, u, pestr.Grid{Axes: [][]float64{Span(12, 0, 1), Span(14, -1, 1)}, T: Span(6, 0.15, 0.6)})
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
		Reproduces(t, pestr.Regressor{Select: pestr.Fixed(3),
			Operator: pestr.Equation{Operator: disk, Modes: 20, Sources: []pestr.Source{source}}},
			u, pestr.Grid{Axes: [][]float64{Span(6, -0.7, 0.7), Span(6, -0.7, 0.7)}, T: Span(5, 0, 1)})
	})
	t.Run("periodic drift", func(t *testing.T) {
		u := func(x []float64, t float64) float64 { return math.Exp(math.Sin(2*math.Pi*x[0])/2) * math.Cos(3*t) }
		op := operators.AdvectionDiffusion{Axes: []operators.Axis{Ring}, Diffusivity: 0.1, Velocity: []float64{0.7}}
		source := pestr.Source{Func: func(x []float64, t float64) float64 {
			sin, cos := math.Sincos(2 * math.Pi * x[0])
			return u(x, 0) * (math.Cos(3*t)*math.Pi*(0.7*cos-0.1*math.Pi*(cos*cos-2*sin)) - 3*math.Sin(3*t))
		}}
		Reproduces(t, pestr.Regressor{Select: pestr.Fixed(15), Operator: pestr.Equation{Operator: op, Modes: 21,
			Sources: []pestr.Source{source}}}, u, pestr.Grid{Axes: [][]float64{Centres(25, 1)}, T: Span(8, 0, 1)})
	})
	t.Run("series with gaps", func(t *testing.T) {
		// u = xt + x³/6 + t: the ends and the source are linear in time.
		u := func(x []float64, t float64) float64 { return x[0]*t + math.Pow(x[0], 3)/6 + t }
		times := []float64{-1, 0.35, 0.2, 0.9, 2}
		Reproduces(t, pestr.Regressor{Select: pestr.BIC{MaxK: 6},
			Operator: pestr.Equation{Operator: Laplacian(1, Cold), Sources: []pestr.Source{
				{On: pestr.Lower(0), T: times, V: []float64{-1, 0.35, 0.2, NaN, 2}},
				{On: pestr.Upper(0), T: times, V: []float64{-2 + 1./6, NaN, 0.4 + 1./6, 1.8 + 1./6, 4 + 1./6}},
				{Shape: func([]float64) float64 { return 1 }},
			}}}, u, Line(15))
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
		Reproduces(t, pestr.Regressor{Origin: origin,
			Operator: pestr.Equation{Operator: Laplacian(0.01/math.Pi/math.Pi, Unit), Sources: []pestr.Source{source}}},
			u, pestr.Grid{Axes: [][]float64{Span(9, 0, 1)}, T: Span(9, origin, origin+1000)})
	})
}

func TestOperatorsThatVaryInTime(t *testing.T) {
	clock := func(t float64) float64 { return t + math.Sin(4*t)/5 }
	rate := func(t float64) float64 { return 1 + 0.8*math.Cos(4*t) }
	t.Run("a clock", func(t *testing.T) {
		op := Laplacian(0.02, Unit, Cold)
		plain := Expansion(Must(op.Eigenpairs(Ctx, 4)), []float64{1, -1, 2, 0.5})
		Reproduces(t, pestr.Regressor{Origin: 0.3, Operator: pestr.Equation{Operator: op, Rate: rate}},
			func(x []float64, t float64) float64 { return plain(x, clock(t)-clock(0.3)) }, pestr.Grid{Axes: Square(8,
				2).Axes, T: Span(5, 0.4, 2)})
	})
	t.Run("travelling", func(t *testing.T) {
		op := operators.TimeVarying{Axis: Ring, Diffusivity: func(_, t float64) float64 { return 0.02 * rate(t) },
			Velocity: func(_, t float64) float64 { return t }}
		Reproduces(t, pestr.Regressor{Origin: 0.1, Operator: op, Select: pestr.Fixed(5)},
			func(x []float64, t float64) float64 {
				return 1 + math.Exp(-0.02*16*math.Pi*math.Pi*clock(t))*math.Sin(4*math.Pi*(x[0]-t*t/2))
			}, pestr.Grid{Axes: [][]float64{Centres(20, 1)}, T: Span(6, 0.1, 1)})
	})
	t.Run("everything", func(t *testing.T) {
		testkit.Costly(t)
		// The decay is what makes a positive u a solution.
		u := func(x []float64, t float64) float64 { return math.Exp(math.Sin(2*t) * math.Cos(math.Pi*x[0])) }
		op := operators.TimeVarying{Axis: Unit, Diffusivity: func(x, t float64) float64 { return 0.1 + 0.1*x*x*rate(t) },
			Velocity: func(x, t float64) float64 { return math.Sin(3*t + x) }}
		op.Decay = func(x, t float64) float64 {
			slope := -math.Pi * math.Sin(2*t) * math.Sin(math.Pi*x)
			curve := -math.Pi * math.Pi * math.Sin(2*t) * math.Cos(math.Pi*x)
			return op.Diffusivity(x, t)*(curve+slope*slope) +
				(0.2*x*rate(t)-op.Velocity(x, t))*slope - 2*math.Cos(2*t)*math.Cos(math.Pi*x)
		}
		require.NoError(t, operatortest.Check(Ctx, op, 8))
		Reproduces(t, pestr.Regressor{Operator: op}, u, Line(30))
	})
}

func TestUnknownStrengthsAndCalibration(t *testing.T) {
	testkit.Costly(t)
	// A heater of strength 3, and a surface wave that travels in.
	const d = 0.05
	k := math.Sqrt(2 / (2 * d))
	wave := func(x []float64, t float64) float64 { return math.Exp(-k*x[0]) * math.Cos(2*t-k*x[0]) }
	heater := func(x []float64) float64 { return math.Sin(math.Pi * x[0]) }
	g := Observe(pestr.Grid{Axes: [][]float64{Centres(10, 1)}, T: Span(60, 0, 6)}, func(x []float64, t float64) float64 {
		return wave(x, t) - 3*heater(x)*math.Expm1(-d*math.Pi*math.Pi*t)/(d*math.Pi*math.Pi)
	}, 0.02, testkit.Rand(1))
	family := func(theta []float64) pestr.Operator {
		return pestr.Equation{Operator: Laplacian(theta[0], Cold), Sources: []pestr.Source{
			{Name: "heater", Shape: heater, Unknown: true}, {On: pestr.Lower(0),
				Func: wave}, {On: pestr.Upper(0), Func: wave}}}
	}
	r := pestr.Regressor{Operator: family([]float64{d})}
	m := Fit(t, r, g)
	effect := m.Effects()[0]
	assert.Equal(t, "heater", effect.Name)
	assert.InDelta(t, 3, effect.Value, 3*effect.StdErr)
	assert.InEpsilon(t, 0.02, m.Noise(), 0.1)
	assert.Empty(t, Must(m.Diagnose(Ctx, g)).Warnings)
	assert.NotEmpty(t, Must(Fit(t, pestr.Regressor{Operator: family([]float64{1.3 * d})}, g).Diagnose(Ctx, g)).Warnings)

	a := Must(r.NewAccumulator(Ctx, 16))
	require.NoError(t, a.Add(Ctx, Frames(g, 25, 60)))
	require.NoError(t, a.Add(Ctx, Frames(g, 0, 25)))
	assert.InDelta(t, Must(m.Predict([]float64{0.3}, 5)),
		Must(Must(a.Fit(Ctx, pestr.Fixed(m.K()))).Predict([]float64{0.3}, 5)), 1e-6)

	c := Must(r.Calibrate(Ctx, g, family, pestr.Parameter{Start: 1, Min: 1e-3, Max: 10}))
	assert.InDelta(t, d, c.Theta[0], 3*c.StdErr[0])
	assert.Greater(t, c.Model.Effects()[0].StdErr, 2*effect.StdErr)
	r.Operator = family([]float64{1})
	assert.InDelta(t, c.Theta[0], Must(r.CalibrateScale(Ctx, g)).Theta[0], c.StdErr[0]/2)
}

func TestTooFewModesForASourceOrAReactionAreWarnedOf(t *testing.T) {
	op := Laplacian(0.003, Unit)
	g := React(1, 60, 0.003, Fisher, Colony, Span(6, 0.1, 1), 0.02, 1)
	for modes, want := range map[int]bool{6: true, 40: false} {
		for _, e := range []pestr.Equation{
			{Operator: op, Modes: modes, Sources: []pestr.Source{{Shape: Colony}}},
			{Operator: op, Modes: modes, Reaction: Fisher},
		} {
			m := Fit(t, pestr.Regressor{Operator: e, Select: pestr.Fixed(6)}, g)
			assert.Equal(t, want, slices.Contains(Kinds(m.Warnings()), pestr.WarnUnresolved), "%d modes", modes)
		}
	}
}

func TestBadEquations(t *testing.T) {
	op := Laplacian(1, Cold)
	g := Observe(Line(9), func(x []float64, _ float64) float64 { return 30 * math.Sin(math.Pi*x[0]) },
		0.01, testkit.Rand(1))
	driven := func(s pestr.Source) pestr.Equation { return pestr.Equation{Operator: op, Sources: []pestr.Source{s}} }
	one := func([]float64, float64) float64 { return 1 }
	for says, e := range map[string]pestr.Operator{
		"does not span":        driven(pestr.Source{On: pestr.Lower(0), T: []float64{0, 1, 2}, V: []float64{1, 1, NaN}}),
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
			Reaction: func(float64, []float64, float64) float64 { return NaN }},
		"at time": operators.TimeVarying{Axis: Cold,
			Diffusivity: func(_, t float64) float64 { return 0.05 - t/10 }},
		"inside an Equation": operators.Product{driven(pestr.Source{Func: one})},
	} {
		_, err := pestr.Regressor{Operator: e, Select: pestr.Fixed(2)}.Fit(Ctx, g)
		assert.ErrorContains(t, err, says)
	}
	m := Fit(t, pestr.Regressor{Operator: driven(pestr.Source{On: pestr.Lower(0),
		T: []float64{0, 2}, V: []float64{1, 1}})}, g)
	_, err := m.Predict([]float64{0.5}, 3)
	assert.ErrorIs(t, err, pestr.ErrNoData)
}

func TestAnEmbeddedEquationKeepsItsTerms(t *testing.T) {
	g := RodData()
	want := Fit(t, pestr.Regressor{Operator: HeatedRod}, g).Coefficients()
	for _, op := range []pestr.Operator{&HeatedRod, namedEquation{HeatedRod}, &namedEquation{HeatedRod}} {
		assert.Equal(t, want, Fit(t, pestr.Regressor{Operator: op}, g).Coefficients())
	}
	assert.ErrorContains(t, second(pestr.Regressor{Operator: hide(HeatedRod)}.Fit(Ctx, g)), "hidden inside")
}

// couple is what a step from 17 to 0 at x = 0.4 becomes, far from any wall.
func couple(x []float64, t float64) float64 { return 8.5 * math.Erfc((x[0]-0.4)/(2*math.Sqrt(1e-3*t))) }

func TestAKnownStepSpreadsAsAnErrorFunction(t *testing.T) {
	g := Observe(pestr.Grid{Axes: [][]float64{Span(41, 0, 1)}, T: []float64{0.5, 2}}, couple, 0, testkit.Rand(1))
	eq := pestr.Equation{Operator: Laplacian(1e-3, Unit), Initial: Step(0.4, 17, 0)}
	for _, data := range Layouts(g) {
		m := Fit(t, pestr.Regressor{Operator: eq}, data)
		assert.Zero(t, m.K())
		assert.Empty(t, m.Warnings())
		Near(t, g.U, Must(m.PredictAll(Ctx, data)), 1e-5)
		assert.Equal(t, 17.0, Must(m.Initial([]float64{0.39})))
	}
}

func TestOneProfileOrOneSensorGivesD(t *testing.T) {
	for _, at := range []pestr.Grid{
		{Axes: [][]float64{Span(60, 0.2, 0.6)}, T: []float64{2}},
		{Axes: [][]float64{{0.45}}, T: Span(60, 0.1, 2)},
	}[:testkit.Size(1, 2)] {
		eq := pestr.Equation{Operator: Laplacian(0.1, Unit), Initial: Step(0.4, 17, 0)}
		c := Must(pestr.Regressor{Operator: eq}.CalibrateScale(Ctx, Observe(at, couple, 0.05, testkit.Rand(1))))
		assert.InDelta(t, 0.01, c.Theta[0], 3*c.StdErr[0])
		assert.Less(t, c.StdErr[0], 1e-4)
		assert.Empty(t, c.Model.Warnings())
	}
}

func TestAKnownStartThatBreaksTheBoundaryData(t *testing.T) {
	slab := operators.Axis{Max: 0.3, Lower: operators.Dirichlet()}
	eq := pestr.Equation{
		Operator: Laplacian(0.01, slab),
		Initial:  Step(0, 0, 0),
		Sources:  []pestr.Source{{On: pestr.Lower(0), Func: func([]float64, float64) float64 { return 1 }}},
	}
	g := Observe(pestr.Grid{Axes: [][]float64{Span(6, 0.02, 0.3)}, T: Span(10, 0.1, 3)}, Bath, 0, testkit.Rand(1))
	Near(t, g.U, Must(Fit(t, pestr.Regressor{Operator: eq}, g).PredictAll(Ctx, g)), 1e-6)
}

func TestASelectorCorrectsAKnownStart(t *testing.T) {
	truth := func(x []float64, t float64) float64 { return couple(x, t) + 2 }
	g := Observe(pestr.Grid{Axes: [][]float64{Span(41, 0, 1)}, T: []float64{0.5, 2}}, truth, 0.01, testkit.Rand(1))
	eq := pestr.Equation{Operator: Laplacian(1e-3, Unit), Initial: Step(0.4, 17, 0)}
	assert.InDeltaSlice(t, []float64{2}, Fit(t, pestr.Regressor{Operator: eq, Select: pestr.BIC{}}, g).Coefficients(),
		0.01)
}

func TestAKnownStartUnderAReaction(t *testing.T) {
	logistic := func(_ []float64, t float64) float64 { return 1 / (1 + 9*math.Exp(-6*t)) }
	g := Observe(Line(5), logistic, 0.01, testkit.Rand(1))
	eq := pestr.Equation{Operator: Laplacian(0.1, Unit), Modes: 8, Reaction: Fisher, Initial: Step(0, 0.1, 0.1)}
	m := Fit(t, pestr.Regressor{Operator: eq}, g)
	assert.Zero(t, m.K())
	assert.Less(t, SquaredError(m, g, logistic), 1e-10)
}

func TestAKnownStartOnAGridOfAnyDimension(t *testing.T) {
	u := func(x []float64, t float64) float64 { return math.Cos(math.Pi*x[0]) * math.Exp(-0.1*math.Pi*math.Pi*t) }
	for dim := 1; dim <= 3; dim++ {
		g := Observe(pestr.Grid{Axes: slices.Repeat([][]float64{Centres(5, 1)}, dim), T: []float64{0.5, 1}}, u, 0,
			testkit.Rand(1))
		eq := pestr.Equation{
			Operator: Laplacian(0.1, slices.Repeat([]operators.Axis{Unit}, dim)...),
			Initial:  func(x []float64) float64 { return u(x, 0) },
			Modes:    20,
		}
		m := Fit(t, pestr.Regressor{Operator: eq}, g)
		Near(t, g.U, Must(m.PredictAll(Ctx, g)), 1e-6)
		lo, hi, err := m.IntervalAll(Ctx, g, 0.95)
		require.NoError(t, err)
		Near(t, lo, hi, 1e-6)
	}
}

func TestNarrowSourcesAreNotMissed(t *testing.T) {
	// Each has unit power, and the walls are insulated, so the mean of the field is t.
	const half = 0.005
	var centre float64
	inside := func(x []float64) float64 {
		for _, coordinate := range x {
			if math.Abs(coordinate-centre) > half {
				return 0
			}
		}
		return math.Pow(2*half, -float64(len(x)))
	}
	for dim := 1; dim <= testkit.Size(1, 2); dim++ {
		at := pestr.Grid{Axes: slices.Repeat([][]float64{Centres(20, 1)}, dim), T: []float64{1}}
		eq := pestr.Equation{
			Operator: Laplacian(0.5, slices.Repeat([]operators.Axis{Unit}, dim)...),
			Sources:  []pestr.Source{{Shape: inside}},
			Initial:  Step(0, 0, 0),
			Modes:    testkit.Size(32, 0),
		}
		for _, centre = range []float64{0.5013, 0.37, 0.8}[:testkit.Size(1, 3)] {
			m := Fit(t, pestr.Regressor{Operator: eq}, Observe(at, WarmRod, 0, testkit.Rand(1)))
			assert.InDelta(t, 1, stat.Mean(Must(m.PredictAll(Ctx, at)), nil), 0.02, "%d dimensions, at %g", dim, centre)
		}
	}
}

func TestSourcesActWhileTheRateIsZero(t *testing.T) {
	rate := func(t float64) float64 { return max(t-0.5, 0) }
	u := func(x []float64, t float64) float64 { return t * math.Cos(math.Pi*x[0]) }
	source := func(x []float64, t float64) float64 {
		return math.Cos(math.Pi*x[0]) * (1 + rate(t)*0.1*math.Pi*math.Pi*t)
	}
	g := Observe(Line(8), u, 0, testkit.Rand(1))
	eq := pestr.Equation{Operator: Laplacian(0.1, Unit), Rate: rate, Sources: []pestr.Source{{Func: source}}}
	Near(t, g.U, Must(Fit(t, pestr.Regressor{Operator: eq, Select: pestr.Fixed(1)}, g).PredictAll(Ctx, g)), 1e-4)
}
