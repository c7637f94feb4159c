package semilinear_test

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve/semilinear"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const d = 0.02 // the diffusivity

type reaction = func(u float64, x []float64, t float64) float64

func fisher(u float64, _ []float64, _ float64) float64 { return 3 * u * (1 - u) }

// equation returns a reaction in the modes of a carrier, with 2·density nodes to a mode, from time 0 to 1.
func equation(t *testing.T, c modal.Carrier, density int, n reaction) semilinear.Equation {
	factor := testkit.Must(sources.NewFactor(c, c.Basis.Rule(density), sources.FactorOptions{}))
	return semilinear.Equation{
		Space:    testkit.Must(sources.NewSpace(factor)),
		Rule:     factor.StateRule(),
		Clock:    testkit.Must(sources.NewClock(t.Context(), 0, 1, nil, nil)),
		Scale:    1,
		Reaction: n,
		Size:     1,
	}
}

func insulated(modes int) modal.Carrier { return modal.Carrier{Basis: rod.Basis(d, modes)} }

func at(f *sources.Field, x, tau float64) float64 { return testkit.Must(f.At([]float64{x}, tau)) }

// A uniform field does not diffuse, so u′ = ru(1 − u/size) gives size/(1 + (1/u₀ − 1)e^(−rt)) from size·u₀, in any
// unit of u. The reaction runs in plain time, whatever the rate of the clock.
func TestAUniformFieldFollowsTheLogisticCurve(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		size := math.Pow(10, float64(rapid.IntRange(-9, 9).Draw(rt, "decade")))
		r, start := rapid.Float64Range(0, 6).Draw(rt, "r"), rapid.Float64Range(0.05, 2).Draw(rt, "start")
		time := rapid.Float64Range(0, 1.5).Draw(rt, "time")
		growth := func(u float64, _ []float64, _ float64) float64 { return r * u * (1 - u/size) }
		e := equation(t, insulated(2), 1, growth)
		if e.Size = size; rapid.Bool().Draw(rt, "the clock has a rate") {
			e.Clock = testkit.Must(sources.NewClock(t.Context(), 0, 1, math.Exp, nil))
		}
		run := semilinear.NewFlow(e).Run([]float64{size * start}, 0)
		got := at(run, 0.3, testkit.Must(e.Clock.Elapsed(t.Context(), time)))
		assert.InEpsilon(rt, size/(1+(1/start-1)*math.Exp(-r*time)), got, 1e-6)
	})
}

// differences solves u′ = diffusivity·uₓₓ + N from the amplitudes alpha by finite differences, and returns u at the
// centres of 15 cells, one time to a row. It extrapolates from 15·3 and 15·9 cells, as the error goes as h².
func differences(alpha, times []float64, diffusivity float64, n reaction) kernel.Mat {
	const cells = 15
	result := kernel.New(len(times), cells)
	for split, weight := range map[int]float64{3: -1.0 / 8, 9: 9.0 / 8} {
		x, h := rod.Centres(cells*split), 1/float64(cells*split)
		start := make([]float64, len(x))
		for i := range x {
			start[i] = rod.Field(0, alpha...)(x[i], 0)
		}
		states := testkit.March(start, times, h*h/(2*diffusivity), func(dst, u []float64, t float64) {
			testkit.Diffuse(dst, u, len(u), diffusivity, h, nil)
			for i := range dst {
				dst[i] += n(u[i], x[i:i+1], t)
			}
		})
		for i := range result.Data {
			result.Data[i] += weight * states[i*split+split/2]
		}
	}
	return result
}

// The flow solves for u less the response to the sources, and its reaction must see their sum.
func TestAHeatedFrontMatchesFiniteDifferences(t *testing.T) {
	const scale = 1.5
	alpha, times := []float64{0.3, 0.15, 0.05}, []float64{0.2, 1, 1.3}
	growth := func(u float64, x []float64, t float64) float64 { return (2 + t*rod.Cosine(1, x[0])) * u * (1 - u) }
	heater := func(x []float64) float64 { return 0.2 * rod.Cosine(2, x[0]) }
	want := differences(alpha, times, scale*d, func(u float64, x []float64, t float64) float64 {
		return growth(u, x, t) + heater(x)
	})

	e := equation(t, insulated(16), 1, growth)
	term := testkit.Must(sources.Term{Shape: heater}.Clean(e.Clock))
	e.Scale, e.Offset = scale, testkit.Must(e.Space.Respond(t.Context(), e.Clock, scale, []sources.Term{term}, nil))
	run := semilinear.NewFlow(e).Run(alpha, 0)
	for r, time := range times {
		for c, x := range rod.Centres(want.Cols) {
			assert.InDelta(t, want.At(r, c), at(run, x, time)+at(e.Offset, x, time), 1e-6, "at %g, time %g", x, time)
		}
	}
}

// A skew coupling Ω turns two modes of equal rate λ, and N = ru multiplies them, so (1, 0) becomes
// e^((r − scale·λ)t)·(cos θ, sin θ), with θ = scale·ωt.
func TestCoupledModesTurnAsTheyReact(t *testing.T) {
	const r, omega, lambda, scale, time = 0.8, 5, 0.3, 2, 0.9
	c := insulated(2)
	c.Basis.Rates, c.Coupling = []float64{lambda, lambda}, kernel.Wrap([]float64{0, omega, -omega, 0}, 2, 2)
	e := equation(t, c, 1, func(u float64, _ []float64, _ float64) float64 { return r * u })
	e.Scale = scale
	got := testkit.Must(semilinear.NewFlow(e).Run([]float64{1}, 0).Amplitudes(t.Context(), []float64{time}))
	sin, cos := math.Sincos(scale * omega * time)
	size := math.Exp((r - scale*lambda) * time)
	assert.InDeltaSlice(t, []float64{size * cos, size * sin}, got.Data, 1e-6)
}

func TestTheTangentIsTheDerivativeOfTheSolution(t *testing.T) {
	const h, x, time = 1e-3, 0.2, 0.8
	e, alpha := equation(t, insulated(8), 1, fisher), []float64{0.3, 0.15, 0.05}
	e.Scale = 2
	flow := semilinear.NewFlow(e)
	got := testkit.Must(flow.Tangent(t.Context(), alpha, 3).Evolve(e.Scale*time)).At([]float64{x}, 3)
	for j := range alpha {
		above, below := slices.Clone(alpha), slices.Clone(alpha)
		above[j] += h
		below[j] -= h
		assert.InDelta(t, (at(flow.Run(above, 0), x, time)-at(flow.Run(below, 0), x, time))/(2*h), got[j], 1e-4)
	}
}

// From u = 2, u′ = u² gives 2/(1 − 2t), which ends at t = 1/2.
func TestASolutionIsFollowedUntilItBlowsUp(t *testing.T) {
	square := func(u float64, _ []float64, _ float64) float64 { return u * u }
	run := semilinear.NewFlow(equation(t, insulated(1), 1, square)).Run([]float64{2}, 0)
	assert.InEpsilon(t, 20, at(run, 0.3, 0.45), 1e-5)
	_, err := run.At([]float64{0.3}, 0.6)
	assert.ErrorIs(t, err, fault.ErrConvergence)

	root := func(u float64, _ []float64, _ float64) float64 { return math.Sqrt(u) }
	_, err = semilinear.NewFlow(equation(t, insulated(1), 1, root)).Run([]float64{-1}, 0).At([]float64{0.3}, 0.1)
	assert.ErrorIs(t, err, fault.ErrNotFinite)
}

// The readings come from finite differences, plus twice a covariate. The search starts far from them, so a
// reduction that suits its first iterate must be rebuilt on the way.
func TestTheDescentFindsTheStartOfAFrontWithOrWithoutAReduction(t *testing.T) {
	alpha := []float64{0.3, 0.15, 0.05}
	data := rod.Read(rod.Field(0), 15, 6, 0)
	u := differences(alpha, data.T, d, fisher)
	covariate := kernel.Wrap(testkit.Fill(len(u.Data), testkit.Rand(1).NormFloat64), u.Rows, u.Cols)
	floats.AddScaled(u.Data, 2, covariate.Data)
	data = data.WithU(u).WithCovariate("a covariate", covariate)
	require.NoError(t, data.Survey(t.Context(), parallel.Serial))

	for _, reduce := range []bool{false, true} {
		e := equation(t, insulated(12), 3, fisher)
		s := &semilinear.Search{Flow: semilinear.NewFlow(e), Sample: data, Reduce: reduce, Directions: 3}
		it := testkit.Must(s.Start(t.Context(), []float64{0.8, 0, 0}, []float64{0}))
		it = testkit.Must(s.Descend(t.Context(), it, 1e-3))
		assert.InDeltaSlice(t, alpha, it.Alpha, 1e-5, "reduced: %t", reduce)
		assert.InDeltaSlice(t, []float64{2}, it.Beta, 1e-5, "reduced: %t", reduce)
		assert.Equal(t, reduce, s.Points() <= e.Rule.Nodes.Rows/2, "a reduction saves half of the nodes")
		assert.LessOrEqual(t, testkit.Must(s.ReductionError(t.Context(), it.Field, 1)), semilinear.MaxReductionError)
	}
}

// Without diffusion or a reaction the amplitudes stay (3, 0, 0, 4), whose last quarter has 4/5 of their norm.
func TestTheTailIsTheShareOfTheLastQuarterOfTheModes(t *testing.T) {
	none := func(float64, []float64, float64) float64 { return 0 }
	flow := semilinear.NewFlow(equation(t, modal.Carrier{Basis: rod.Basis(0, 4)}, 1, none))
	assert.InDelta(t, 0.8, testkit.Must(flow.Tail(t.Context(), flow.Run([]float64{3, 0, 0, 4}, 0))), 1e-12)
}
