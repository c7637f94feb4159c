package store

import (
	"bytes"
	"context"
	"errors"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/memo"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/fit/discrepancy"
	"github.com/pestr/pestr/internal/fit/stream"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

func reload(t *testing.T, m *fitted.Model, equations Equations) *fitted.Model {
	var file bytes.Buffer
	require.NoError(t, SaveModel(&file, m))
	loaded, err := LoadModel(t.Context(), &file, equations)
	require.NoError(t, err)
	return loaded
}

// A loaded model filters its frames again. Unless the filter takes out the same level as in the fit, the sums of
// squares hold level², which leaves no digits for the noise.
func TestALoadedDiscrepancyOnAHighLevelUpdatesAsTheOriginalDoes(t *testing.T) {
	const level = 1e7
	field := func(x, t float64) float64 { return level + math.Sin(9*t) + math.Cos(7*t)*rod.Cosine(1, x) }
	task := fit.Task{Data: rod.Read(field, 8, 12, 0.05), Selector: choose.Fixed(3), Discrepancy: true}
	model := testkit.Must(discrepancy.Fit(t.Context(), task, testkit.Must(rods(Request{}))))
	loaded := reload(t, model, rods)

	later := rod.Read(func(x, t float64) float64 { return field(x, t+1.1) }, 8, 3, 0.05)
	floats.AddConst(1.1, later.T)
	require.NoError(t, later.Survey(t.Context(), parallel.Serial))
	want := testkit.Must(discrepancy.Update(t.Context(), model, later))
	got := testkit.Must(discrepancy.Update(t.Context(), loaded, later))

	assert.InEpsilon(t, want.Forced.Estimate.RSS, got.Forced.Estimate.RSS, 1e-9)
	for _, time := range []float64{0, 0.45, 1.6, 3} {
		x := []float64{0.3}
		assert.InDelta(t, testkit.Must(want.At(x, time)), testkit.Must(got.At(x, time)), 1e-7, "at time %g", time)
		assert.InEpsilon(t, testkit.Must(want.Variance(x, time)), testkit.Must(got.Variance(x, time)), 1e-9)
	}
}

// costlyRods stands for a numerical operator. Like operators.RBF, it refuses a slow solve unless a saved model needs
// it. Like operators.Mesh, it shares its modes through the context. It counts its solves.
func costlyRods(solves *int) Equations {
	operator := rod.Operator(0.05)
	operator.Eigenpairs = func(ctx context.Context, k int) (*modal.Basis, error) {
		if !memo.Restoring(ctx) {
			return nil, errors.New("the modes would take too long")
		}
		basis, found := memo.Find(ctx, func(b *modal.Basis) bool { return b.Len() == k })
		if !found {
			*solves++
			basis = rod.Basis(0.05, k)
			memo.Keep(ctx, basis)
		}
		return basis, nil
	}
	return func(Request) (evolve.Equation, error) { return evolve.Equation{Operator: operator}, nil }
}

func TestAModelAndItsNeighboursLoadFromOneSolveOfACostlyOperator(t *testing.T) {
	task := fit.Task{Data: rod.Read(rod.Field(0.05, 1, 2, 3), 15, 9, 0.1), Selector: choose.Fixed(3)}
	model := testkit.Must(task.Fit(t.Context(), testkit.Must(rods(Request{}))))
	model.SetNeighbours([]*fitted.Model{model.WithCoefficients([]float64{1.1, 2, 3}), model.WithCoefficients([]float64{1, 2.1, 3})})

	solves := 0
	loaded := reload(t, model, costlyRods(&solves))
	assert.Equal(t, model.Coefficients(), loaded.Coefficients())
	assert.Len(t, loaded.Neighbours, 2)
	assert.Equal(t, 1, solves)
}

func TestAnAccumulatorOfACostlyOperatorLoads(t *testing.T) {
	a := testkit.Must(stream.New(t.Context(), fit.Settings{}, testkit.Must(rods(Request{})), 3))
	require.NoError(t, a.Add(t.Context(), rod.Read(rod.Field(0.05, 1, 2, 3), 15, 9, 0)))
	var file bytes.Buffer
	require.NoError(t, SaveAccumulator(&file, a))

	loaded, err := LoadAccumulator(t.Context(), &file, costlyRods(new(int)))
	require.NoError(t, err)
	model := testkit.Must(loaded.Fit(t.Context(), choose.Fixed(3)))
	assert.InDeltaSlice(t, []float64{1, 2, 3}, model.Coefficients(), 1e-9)
}
