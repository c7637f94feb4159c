package pestr_test

import (
	"bytes"
	"math"
	"math/cmplx"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

// heatedAt returns simulated readings of a slab under the triangular flux, at 60 times.
func heatedAt(noise float64, sites ...float64) pestr.Grid {
	return Observe(pestr.Grid{Axes: [][]float64{sites}, T: Span(60, 0.03, 1.8)}, HeatedSlab(1, Triangle), noise, testkit.Rand(1))
}

func TestTheHistoryOfAFluxIsFoundFromTheFarSide(t *testing.T) {
	require.InEpsilon(t, 0.0993894091, HeatedSlab(1, Triangle)([]float64{1}, 0.84), 1e-7)
	m := Fit(t, pestr.Regressor{Operator: UnknownHeating(1)}, heatedAt(0.002, 1))
	rmse, coverage := ScoreHistory(m, Triangle, Span(81, 0, 1.6))
	assert.Less(t, rmse, 0.025)
	assert.Greater(t, coverage, 0.88)
	assert.InEpsilon(t, 0.002, m.Noise(), 0.25)
	assert.Empty(t, m.Warnings())
	assert.Empty(t, m.Effects())

	last := 0.0
	for _, time := range []float64{1.2, 1.7, 1.8, 2} {
		_, stdErr, err := m.History(0, time)
		require.NoError(t, err)
		assert.Greater(t, stdErr, 1.2*last, "the error at %g", time)
		last = stdErr
	}
	lo, hi, err := m.Interval([]float64{0}, 1, 0.95)
	require.NoError(t, err)
	surface := HeatedSlab(1, Triangle)([]float64{0}, 1)
	assert.True(t, lo < surface && surface < hi && hi-lo < 0.05, "%g is in %g to %g", surface, lo, hi)
}

// Each case simulates a known source, whose response other tests check, and then fits it as unknown.
func TestAHistoryGoesWithTheRest(t *testing.T) {
	course := func(t float64) float64 { return 2 + math.Sin(9*t) }
	hill := func(x []float64) float64 { return math.Exp(-20 * (x[0] - 0.3) * (x[0] - 0.3)) }
	zero := func([]float64) float64 { return 0 }
	rod, line := Laplacian(0.3, Cold), [][]float64{{0.1, 0.3, 0.5, 0.8}}
	stream := operators.AdvectionDiffusion{Diffusivity: 0.02, Velocity: []float64{2},
		Axes: []operators.Axis{{Max: 1, Lower: operators.Dirichlet()}}}
	chain := mat.NewDense(3, 3, []float64{3, 0, 0, -3, 2, 0, 0, -2, 1})
	inlet, inside := pestr.Source{On: pestr.Lower(0)}, pestr.Source{Shape: hill}
	cases := map[string]struct {
		pestr.Regressor
		pestr.Equation
		pestr.Source
		sites [][]float64
	}{
		"a held wall, from an unknown start": {Equation: pestr.Equation{Operator: rod}, Source: inlet, sites: line},
		"Shrink":                             {pestr.Regressor{Select: pestr.Shrink{}}, pestr.Equation{Operator: rod}, inside, line},
		"a cutoff":                           {pestr.Regressor{Select: pestr.Fixed(2)}, pestr.Equation{Operator: rod}, inside, line},
		"Robust":                             {pestr.Regressor{Noise: pestr.Robust{}}, pestr.Equation{Operator: rod}, inlet, line},
		"Offsets":                            {pestr.Regressor{Offsets: true}, pestr.Equation{Operator: rod, Initial: zero}, inside, line},
		"Correlated":                         {pestr.Regressor{Correlated: true}, pestr.Equation{Operator: rod, Initial: zero}, inside, line},
		"a clock": {Equation: pestr.Equation{Operator: rod, Rate: func(t float64) float64 { return 1 + t }},
			Source: inside, sites: line},
		"strong drift": {Equation: pestr.Equation{Operator: stream, Initial: zero}, Source: inlet, sites: line},
		"binding": {Equation: pestr.Equation{Operator: operators.Binding{Operator: rod, On: 1, Off: 2}},
			Source: inlet, sites: line},
		"compartments": {Equation: pestr.Equation{Operator: operators.Matrix{Stiffness: chain}, Initial: zero},
			Source: inside, sites: [][]float64{{0, 2}}},
		"a box": {Equation: pestr.Equation{Operator: Laplacian(0.3, Cold, Unit)}, Source: inlet,
			sites: [][]float64{{0.1, 0.4}, {0.2, 0.9}}},
	}
	for name, c := range testkit.Few(cases, "a held wall, from an unknown start", "compartments") {
		t.Run(name, func(t *testing.T) {
			known, unknown, truth := c.Source, c.Source, c.Equation
			known.T, unknown.History = Span(400, 0, 1), true
			for _, time := range known.T {
				known.V = append(known.V, course(time))
			}
			truth.Sources, c.Equation.Sources = []pestr.Source{known}, []pestr.Source{unknown}
			at := pestr.Grid{Axes: c.sites, T: Span(50, 0.02, 1)}
			forward := Fit(t, pestr.Regressor{Operator: withStart(truth, zero)}, Observe(at, constantField(0), 0, testkit.Rand(1)))
			data := Observe(at, func(x []float64, t float64) float64 { return Must(forward.Predict(x, t)) }, 1e-3, testkit.Rand(2))

			c.Regressor.Operator = c.Equation
			m := Fit(t, c.Regressor, data)
			rmse, coverage := ScoreHistory(m, course, Span(40, 0.2, 0.9))
			assert.Less(t, rmse, 0.08)
			assert.Greater(t, coverage, 0.8)
			assert.InEpsilon(t, 1e-3, m.Noise(), 0.3)

			loaded := Must(pestr.LoadModel(Ctx, bytes.NewReader(ModelBytes(t, m)), c.Equation))
			assert.Equal(t, historyAt(m, 0.5), historyAt(loaded, 0.5))
		})
	}
}

func withStart(e pestr.Equation, start func([]float64) float64) pestr.Equation {
	e.Initial = start
	return e
}

func constantField(u float64) Field { return func([]float64, float64) float64 { return u } }

func historyAt(m *pestr.Model, t float64) [2]float64 {
	value, stdErr, err := m.History(0, t)
	return [2]float64{Must(value, err), stdErr}
}

func TestAHistoryGetsTheTermsThatItNeeds(t *testing.T) {
	testkit.Costly(t)
	daily := func(t float64) float64 { return math.Sin(2 * math.Pi * 20 * t) }
	data := Observe(pestr.Grid{Axes: [][]float64{{0.1}}, T: Span(400, 0.005, 2)}, HeatedSlab(1, daily), 0.002, testkit.Rand(3))
	rmse, _ := ScoreHistory(Fit(t, pestr.Regressor{Operator: UnknownHeating(1)}, data), daily, Span(300, 0.1, 1.9))
	assert.Less(t, rmse, 0.15)
}

func TestAHistoryIsTheSameInAnyUnits(t *testing.T) {
	const length, time, size = 1e-4, 3e5, 1e-9
	data := heatedAt(0.002, 1)
	scaled := pestr.Grid{Axes: [][]float64{{length}}}
	for i := range data.T {
		scaled.T, scaled.U = append(scaled.T, time*(7+data.T[i])), append(scaled.U, size*data.U[i])
	}
	equation := UnknownHeating(1)
	want := historyAt(Fit(t, pestr.Regressor{Operator: equation}, data), 0.7)
	equation.Operator = Laplacian(length*length/time, operators.Axis{Max: length})
	got := historyAt(Fit(t, pestr.Regressor{Operator: equation, Origin: 7 * time}, scaled), 7.7*time)
	assert.InEpsilonSlice(t, []float64{want[0] * size / length, want[1] * size / length}, got[:], 1e-3)
}

func TestExactReadingsGiveTheHistoryClosely(t *testing.T) {
	m := Fit(t, pestr.Regressor{Operator: UnknownHeating(1)}, heatedAt(0, 1))
	rmse, _ := ScoreHistory(m, Triangle, Span(81, 0, 1.6))
	assert.Less(t, rmse, 0.003)
}

func TestCalibrateWithAHistory(t *testing.T) {
	family := func(theta []float64) pestr.Operator { return UnknownHeating(theta[0]) }
	d := pestr.Parameter{Name: "D", Start: 0.2, Min: 0.01, Max: 50}
	c, err := pestr.Regressor{}.Calibrate(Ctx, heatedAt(0.002, 0.3, 1), family, d)
	require.NoError(t, err)
	assert.InDelta(t, 1, c.Theta[0], 3*c.StdErr[0])
	assert.Less(t, c.StdErr[0], 0.02)
	assert.Empty(t, c.Model.Warnings())

	known := Fit(t, pestr.Regressor{Operator: family(c.Theta)}, heatedAt(0.002, 0.3, 1))
	assert.Greater(t, historyAt(c.Model, 0.7)[1], historyAt(known, 0.7)[1], "the error of D counts")
	loaded := Must(pestr.LoadCalibratedModel(Ctx, bytes.NewReader(ModelBytes(t, c.Model)), family))
	assert.Equal(t, historyAt(c.Model, 0.7), historyAt(loaded, 0.7))

	testkit.Costly(t)
	if c, err = (pestr.Regressor{}).Calibrate(Ctx, heatedAt(0.002, 1), family, d); err == nil {
		assert.Contains(t, c.Model.Summary(), "Read at one more place")
	} else {
		assert.ErrorIs(t, err, pestr.ErrUnidentified)
	}
}

func TestAHistoryRefusesWhatItCannotDo(t *testing.T) {
	data, equation := heatedAt(0.002, 1), UnknownHeating(1)
	m := Fit(t, pestr.Regressor{Operator: equation}, data)
	history := func(source int, t float64) error {
		_, _, err := m.History(source, t)
		return err
	}
	fit := func(r pestr.Regressor, source pestr.Source) error {
		e := equation
		e.Sources = []pestr.Source{source}
		r.Operator = e
		return second(r.Fit(Ctx, data))
	}
	flux := equation.Sources[0]
	for message, err := range map[string]error{
		"no Sources[1] with a History": history(1, 1),
		"before Origin":                history(0, -1),
		"the time is NaN":              history(0, NaN),
		"up to time 2.025":             history(0, 2.1),
		"to forecast further":          second(m.Predict([]float64{1}, 2.1)),
		"also a Func or a series":      fit(pestr.Regressor{}, pestr.Source{History: true, T: []float64{0, 2}, V: []float64{1, 1}}),
		"no reading depends on":        fit(pestr.Regressor{}, pestr.Source{History: true, Shape: equation.Initial}),
		"under a Discrepancy":          fit(pestr.Regressor{Discrepancy: true}, flux),
		"no Accumulator":               second(pestr.Regressor{Operator: equation}.NewAccumulator(Ctx, 2)),
		"different operator":           second(pestr.LoadModel(Ctx, bytes.NewReader(ModelBytes(t, m)), UnknownHeating(2))),
	} {
		assert.ErrorContains(t, err, message)
	}
}

// A flux at the face shows every detail of the history there, so a rough prior would take its noise for signal.
func TestAFluxAtTheFaceOfAHistoryKeepsItsNoise(t *testing.T) {
	testkit.Costly(t)
	wave := func(x []float64, t float64) float64 { // the field, or for x[1] = 1 its flux
		k := cmplx.Sqrt(6i)
		return real(cmplx.Exp(complex(0, 6*t)-k*complex(x[0], 0)) * cmplx.Pow(k, complex(x[1], 0)))
	}
	far := pestr.Source{On: pestr.Upper(0), Func: wave}
	m := Fit(t, pestr.Regressor{Operator: pestr.Equation{
		Operator: operators.WithFlux{Operator: Laplacian(1, Cold)},
		Sources:  []pestr.Source{{On: pestr.Lower(0), History: true}, far},
		Initial:  func(x []float64) float64 { return wave(x, 0) },
	}}, Observe(pestr.Grid{Axes: [][]float64{{0, 0.4}, {0, 1}}, T: Span(60, 0.05, 4)}, wave, 0.01, testkit.Rand(1)))
	assert.InEpsilon(t, 0.01, Must(m.NoiseAt([]float64{0, 1})), 0.3)
	assert.NotContains(t, Kinds(m.Warnings()), pestr.WarnCorrelated)
}
