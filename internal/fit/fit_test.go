package fit

import (
	"context"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

// counted returns the rod with a diffusivity of 1, and counts its eigenproblems.
func counted(calls *int) evolve.Equation {
	op := rod.Operator(1)
	op.Eigenpairs = func(_ context.Context, k int) (*modal.Basis, error) {
		*calls++
		return rod.Basis(1, k), nil
	}
	return evolve.Equation{Operator: op}
}

func bind(t *testing.T, s Settings, eq evolve.Equation, data *design.Sample) *Problem {
	require.NoError(t, s.Survey(t.Context(), data))
	return testkit.Must(s.Bind(t.Context(), eq, data))
}

func TestScaledProblemsShareTheirModesAndOnePassOverTheData(t *testing.T) {
	var eigenproblems, passes int
	progress := func(done, total int) { passes += done / total }
	data := rod.Read(rod.Field(0.05, 1, 2, 3), 20, 6, 0.01)
	base := bind(t, Settings{Pool: parallel.Pool{Progress: progress}}, counted(&eigenproblems), data)
	testkit.Must(base.Project(t.Context(), 8))
	for _, d := range []float64{0.01, 0.05, 0.2} {
		got := testkit.Must(testkit.Must(base.Scaled(t.Context(), d)).Fit(t.Context(), choose.Fixed(3)))
		want := testkit.Must(Task{Data: data, Selector: choose.Fixed(3)}.Fit(t.Context(),
			evolve.Equation{Operator: rod.Operator(d)}))
		assert.InDeltaSlice(t, want.Coefficients(), got.Coefficients(), 1e-12)
	}
	assert.Equal(t, 1, eigenproblems)
	assert.Equal(t, 1, passes)
}

func TestQRKeepsToItsBudget(t *testing.T) {
	p := bind(t, Settings{}, evolve.Equation{Operator: rod.Operator(0.05)}, rod.Read(rod.Field(0.05, 1), 20, 5, 0.01))
	readings := testkit.Must(p.With(Effort{Accuracy: 1e3, Rank: 1e6}).Linear(t.Context()))
	span := testkit.Must(readings.Modes(t.Context(), 3)).Head(3)
	assert.Nil(t, testkit.Must(readings.Refine(t.Context(), span, choose.Accuracy)))

	refined := testkit.Must(readings.Refine(t.Context(), span, choose.Rank))
	plain := testkit.Must(readings.Factor(t.Context(), span))
	assert.Less(t, refined.Floor, plain.Floor)
	assert.InDeltaSlice(t, plain.Coefficients(3), refined.Coefficients(3), 1e-12)
}

func TestBindingAReactionFitsNothing(t *testing.T) {
	var eigenproblems int
	eq := counted(&eigenproblems)
	eq.Modes, eq.Reaction = 4, func(u float64, _ []float64, _ float64) float64 { return -u }
	p := bind(t, Settings{}, eq, rod.Read(func(_, t float64) float64 { return 2 * math.Exp(-t) }, 5, 6, 0))
	assert.Zero(t, eigenproblems)
	assert.InDeltaSlice(t, []float64{2}, testkit.Must(p.Fit(t.Context(), choose.Fixed(1))).Coefficients(), 1e-6)
}
