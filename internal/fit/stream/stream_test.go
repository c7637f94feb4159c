package stream

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

func accumulate(t *testing.T, d float64, batches ...*design.Sample) *Accumulator {
	a := testkit.Must(New(t.Context(), fit.Settings{}, evolve.Equation{Operator: rod.Operator(d)}, 8))
	for _, batch := range batches {
		require.NoError(t, a.Add(t.Context(), batch))
	}
	return a
}

func TestATallyIsAsGoodASourceAsItsReadings(t *testing.T) {
	data := rod.Read(rod.Field(0.05, 1, 2, 3), 15, 9, 0.1)
	early := data.Where(func(t float64) bool { return t < 0.4 })
	late := data.Where(func(t float64) bool { return t >= 0.4 })
	a := accumulate(t, 0.05, late)
	require.NoError(t, a.Merge(t.Context(), accumulate(t, 0.05, early)))
	for _, selector := range []choose.Selector{choose.Fixed(5), choose.Minimize{Criterion: choose.GCV, MaxK: 8}} {
		want := testkit.Must(fit.Task{Data: data, Selector: selector}.Fit(t.Context(),
			evolve.Equation{Operator: rod.Operator(0.05)}))
		got := testkit.Must(a.Fit(t.Context(), selector))
		assert.InDeltaSlice(t, want.Coefficients(), got.Coefficients(), 1e-12)
		assert.InEpsilon(t, want.Noise(), got.Noise(), 1e-10)
	}
	assert.Equal(t, data.Census, a.Tally().Census)
	assert.ErrorIs(t, a.Merge(t.Context(), accumulate(t, 0.06, early)), evolve.ErrOtherEquation)
}
