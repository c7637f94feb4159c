package expint

import (
	"context"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/testkit"
)

// superposed solves a′ + λa = v(t) from a(0) = 0 for λ ≠ 0, where v is linear between readings. It writes v as
// v₀ plus a ramp from each reading, whose response after a time s is (λs − 1 + e^(−λs))/λ².
func superposed(rate float64, times, v []float64, t float64) float64 {
	sum, before := -v[0]*math.Expm1(-rate*t)/rate, 0.0
	for i := 0; i+1 < len(times) && times[i] < t; i++ {
		slope, z := (v[i+1]-v[i])/(times[i+1]-times[i]), rate*(t-times[i])
		sum += (slope - before) * (z + math.Expm1(-z)) / (rate * rate)
		before = slope
	}
	return sum
}

func TestARecordIsASumOfRampResponsesInAnyOrderOfReading(t *testing.T) {
	rates, load, start := []float64{-0.3, 2, 60, 1e7}, []float64{1, -2, 30, 1e7}, []float64{0.5, 1, -1, 2}
	rapid.Check(t, func(t *rapid.T) {
		rng := testkit.Rand(rapid.Uint64().Draw(t, "seed"))
		times := []float64{0}
		for i := range rapid.IntRange(1, 50).Draw(t, "steps") { // up to four checkpoints
			times = append(times, times[i]+0.05*float64(1+rng.IntN(2))) // equal steps share their weights
		}
		v, end := testkit.Fill(len(times), rng.NormFloat64), times[len(times)-1]
		record, err := NewRecord(t.Context(), &Drive{Rates: rates, Load: load}, start, times, v)
		require.NoError(t, err)

		scattered := testkit.Fill(20, func() float64 { return end * rng.Float64() })
		crowded := testkit.Fill(70, func() float64 { return times[1] * rng.Float64() })
		slices.Sort(crowded)
		cursor := record.Cursor()
		for _, time := range slices.Concat(scattered, times, crowded, slices.Sorted(slices.Values(scattered))) {
			got, want := []float64{1, 1, 1, 1}, make([]float64, len(rates))
			cursor.AddTo(got, time)
			for m, rate := range rates {
				want[m] = 1 + start[m]*math.Exp(-rate*time) + load[m]*superposed(rate, times, v, time)
			}
			require.InDeltaSlice(t, want, got, 1e-9, "t = %g", time)
		}
	})
}

func TestARepeatedTimeInARecordIsAJump(t *testing.T) {
	record, err := NewRecord(t.Context(), &Drive{Rates: []float64{0}, Load: []float64{1}}, nil, []float64{0, 1, 1, 2}, []float64{1, 1, 5, 5})
	require.NoError(t, err)
	got := []float64{0}
	record.Cursor().AddTo(got, 1.5)
	assert.InDelta(t, 1+5*0.5, got[0], 1e-14)
}

func TestARecordStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := NewRecord(ctx, &Drive{Rates: []float64{1}, Load: []float64{1}}, nil, []float64{0, 1}, []float64{1, 1})
	assert.ErrorIs(t, err, context.Canceled)
}
