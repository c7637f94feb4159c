package sources_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/testkit"
)

// The rate a(t) = e^(g·s), where s = (t − origin)/span, has τ = span·(e^(g·s) − 1)/g, in any unit of time.
func TestTheClockIntegratesItsRateAndInvertsTheIntegral(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		span := math.Pow(10, float64(rapid.IntRange(-9, 9).Draw(rt, "decade")))
		origin := span * rapid.Float64Range(-100, 100).Draw(rt, "origin")
		g := rapid.SampledFrom([]float64{-3, -0.5, 1, 4}).Draw(rt, "growth")
		s := rapid.Float64Range(0.01, 1.5).Draw(rt, "share of the record")
		rate := func(t float64) float64 { return math.Exp(g * (t - origin) / span) }
		clock := testkit.Must(sources.NewClock(t.Context(), origin, origin+span, rate, nil))

		tau := span * math.Expm1(g*s) / g
		assert.InEpsilon(rt, span*math.Expm1(g)/g, clock.Horizon, 1e-9)
		assert.InEpsilon(rt, tau, testkit.Must(clock.Elapsed(t.Context(), origin+s*span)), 1e-9)
		time, then, err := clock.Time(tau)
		require.NoError(rt, err)
		assert.InDelta(rt, s, (time-origin)/span, 1e-8)
		assert.InEpsilon(rt, math.Exp(g*s), then, 1e-7)
	})
}

func TestBreaksShowTheClockABurstThatItsSamplesWouldMiss(t *testing.T) {
	const from, to = 2.3001, 2.3002
	rate := func(t float64) float64 { return 1 + 1e4*within(t, from, to) }
	clock := testkit.Must(sources.NewClock(t.Context(), 2, 3, rate, []float64{to, 1, from}))
	assert.InDelta(t, 2, clock.Horizon, 1e-8)
	assert.InDeltaSlice(t, []float64{0.3001, 1.3002}, clock.Stops, 1e-8, "in order, and none before the origin")
}

func TestABadRateIsRefusedOnlyWhereItIsNeeded(t *testing.T) {
	falling := func(t float64) float64 { return 2 - t }
	clock, err := sources.NewClock(t.Context(), 0, 1, falling, []float64{5})
	require.NoError(t, err)
	assert.InDelta(t, 1.5, clock.Horizon, 1e-10)
	_, err = clock.Elapsed(t.Context(), 3)
	assert.ErrorIs(t, err, fault.ErrSetting)

	_, err = sources.NewClock(t.Context(), 0, 3, falling, nil)
	assert.ErrorIs(t, err, fault.ErrSetting)
	_, err = sources.NewClock(t.Context(), 0, 1, nil, []float64{math.NaN()})
	assert.ErrorIs(t, err, fault.ErrNotFinite)
}

// A heater in the shape of mode 1 gives a′ + rate·λa = 1. While the rate is 1, a relaxes toward 1/λ, and during
// the pause it grows by the time that passes. The pause is a sliver of τ, so its edges are placed to only 1e-4.
func TestASourceGoesOnActingWhileTheClockPauses(t *testing.T) {
	const from, to = 0.3, 0.55
	rate, breaks := sources.PositiveRate(func(t float64) float64 { return 1 - within(t, from, to) }, 0, 1, nil)
	clock := testkit.Must(sources.NewClock(t.Context(), 0, 1, rate, breaks))
	field := respond(t, space(insulated(3)), clock, 1, sources.ZeroStart, sources.Term{Shape: cosine(1)})

	relax := func(a, elapsed float64) float64 { return 1/lambda + (a-1/lambda)*math.Exp(-lambda*elapsed) }
	for time, want := range map[float64]float64{
		0.2: relax(0, 0.2),
		0.4: relax(0, from) + 0.4 - from,
		0.9: relax(relax(0, from)+to-from, 0.9-to),
	} {
		assert.InDelta(t, want*math.Sqrt2, field(time, 0), 5e-4, "at time %g", time)
	}
}
