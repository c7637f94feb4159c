package evolve

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

const d = 0.1

// solve returns the solution of an equation on the rod, up to time 1.
func solve(t *testing.T, eq Equation, coef ...float64) (*Evolution, *Solution) {
	eq.Operator = rod.Operator(d)
	e := testkit.Must(New(t.Context(), eq, 0, 1))
	at := rod.Read(rod.Field(d), 4, 3, 0)
	require.NoError(t, at.Survey(t.Context(), parallel.Serial))
	e = testkit.Must(e.Resolve(t.Context(), testkit.Must(e.Retime(t.Context(), at)), Refinement{}))
	spectrum := testkit.Must(modal.NewSpectrum(t.Context(), eq.Operator, 2, false))
	if eq.Reaction != nil {
		var err error
		e, _, err = e.React(t.Context(), 4, 1)
		require.NoError(t, err)
	}
	return e, e.Solve(spectrum.Head(2), coef)
}

func TestARateOnlyChangesTheClock(t *testing.T) {
	e, solution := solve(t, Equation{Rate: math.Exp}, 1, 2)
	tau := testkit.Must(e.Elapsed(t.Context(), 0.7))
	assert.InEpsilon(t, math.Expm1(0.7), tau, 1e-10)
	assert.InDelta(t, rod.Field(d, 1, 2)(0.2, math.Expm1(0.7)), testkit.Must(solution.At([]float64{0.2}, tau)), 1e-10)
}

func TestResponsesAddToTheModesInProportionToTheirStrength(t *testing.T) {
	const x, when, lambda = 0.2, 0.7, d * math.Pi * math.Pi
	heater := sources.Term{Name: "heater", Shape: func(x []float64) float64 { return rod.Cosine(1, x[0]) }}
	ramp := sources.Term{Name: "ramp", T: []float64{0, 1}, V: []float64{0, 2}}
	e, solution := solve(t, Equation{Modes: 6, Sources: []Source{{Term: heater, Unknown: true}, {Term: ramp}}}, 1, 2, 3)
	heated := -rod.Cosine(1, x) * math.Expm1(-lambda*when) / lambda
	assert.InDelta(t, rod.Field(d, 1, 2)(x, when)+3*heated+when*when, testkit.Must(solution.At([]float64{x}, when)), 1e-9)
	assert.InDeltaSlice(t, []float64{1, rod.Decayed(1, d, x, when), heated},
		testkit.Must(solution.Gradient([]float64{x}, when)), 1e-9)

	// What is left for the modes has the known response taken out.
	rest := testkit.Must(e.Subtract(t.Context(), parallel.Serial,
		rod.Read(func(_, t float64) float64 { return t * t }, 4, 3, 0), nil))
	assert.InDeltaSlice(t, make([]float64, 12), rest.U().Data, 1e-12)
	assert.Equal(t, []string{"heater"}, rest.Names)

	_, err := e.Elapsed(t.Context(), 1.5)
	assert.ErrorIs(t, err, fault.ErrNoData, "the series has ended")
}

func TestAReactionFollowsTheLogisticCurve(t *testing.T) {
	logistic := func(start float64) float64 { return 1 / (1 + (1/start-1)*math.Exp(-3*0.7)) }
	growth := func(u float64, _ []float64, _ float64) float64 { return 3 * u * (1 - u) }
	_, solution := solve(t, Equation{Reaction: growth}, 0.1, 0)
	assert.InDelta(t, logistic(0.1), testkit.Must(solution.At([]float64{0.2}, 0.7)), 1e-7)
	slope := (logistic(0.1+1e-6) - logistic(0.1-1e-6)) / 2e-6
	assert.InEpsilon(t, slope, testkit.Must(solution.Gradient([]float64{0.2}, 0.7))[0], 1e-4)
}
