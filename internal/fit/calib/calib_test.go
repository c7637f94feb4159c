package calib

import (
	"errors"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

const truth = 0.05

func task(alpha ...float64) fit.Task {
	return fit.Task{Data: rod.Read(rod.Field(truth, alpha...), 12, 10, 0.01), Selector: choose.Fixed(3)}
}

func rods(theta []float64) (evolve.Equation, error) {
	return evolve.Equation{Operator: rod.Operator(theta[0])}, nil
}

func diffusivity(lowest, highest float64) []Parameter {
	return []Parameter{testkit.Must(NewParameter("D", highest, lowest, highest))}
}

// The least RSS on a fine grid of separate fits is the slow twin of both searches.
func TestBothSearchesFindTheLeastRSS(t *testing.T) {
	best, least := 0.0, math.Inf(1)
	for _, d := range floats.Span(make([]float64, 201), 0.049, 0.051) {
		rss := testkit.Must(task(1, 2, 3).Fit(t.Context(), testkit.Must(rods([]float64{d})))).Estimate.RSS
		if rss < least {
			best, least = d, rss
		}
	}
	for _, result := range []*Result{
		testkit.Must(Parameters(t.Context(), task(1, 2, 3), rods, diffusivity(1e-4, 10))),
		testkit.Must(Scale(t.Context(), task(1, 2, 3), evolve.Equation{Operator: rod.Operator(1)})),
	} {
		p := result.Model.Parameters[0]
		assert.InDelta(t, best, p.Value, p.StdErr/5)
		assert.Equal(t, fitted.Estimated, p.Status)
		assert.Len(t, result.Model.Neighbours, 1)
	}
}

func TestOnlyTheCallersBoundIsReportedAsOne(t *testing.T) {
	result, err := Parameters(t.Context(), task(1, 2, 3), rods, diffusivity(1e-4, truth/2))
	require.ErrorIs(t, err, fault.ErrUnidentified)
	assert.Equal(t, fitted.AtMax, result.Model.Parameters[0].Status)

	frozen := fit.Task{Data: rod.Read(rod.Field(0, 1, 2, 3), 12, 10, 0), Selector: choose.Fixed(3)}
	result, err = Scale(t.Context(), frozen, evolve.Equation{Operator: rod.Operator(1)})
	require.ErrorIs(t, err, fault.ErrUnidentified)
	assert.Equal(t, fitted.Unidentified, result.Model.Parameters[0].Status)
}

func TestValuesThatTheFamilyRefusesAreSkipped(t *testing.T) {
	refusal := errors.New("too fast")
	upTo := func(limit float64) Family {
		return func(theta []float64) (evolve.Equation, error) {
			if theta[0] > limit {
				return evolve.Equation{}, refusal
			}
			return rods(theta)
		}
	}
	result := testkit.Must(Parameters(t.Context(), task(1, 2, 3), upTo(0.1), diffusivity(1e-4, 10)))
	assert.InEpsilon(t, truth, result.Model.Parameters[0].Value, 0.01)

	_, err := Parameters(t.Context(), task(1, 2, 3), upTo(0), diffusivity(1e-4, 10))
	assert.ErrorIs(t, err, refusal)
}
