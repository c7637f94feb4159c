package signature

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pestr/pestr/internal/drive"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/kernel"
	"github.com/pestr/pestr/internal/modal"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

func sign(t *testing.T, eq evolve.Equation) Signature {
	e := testkit.Must(evolve.New(t.Context(), eq, 0, 1))
	if eq.Sources != nil {
		e = testkit.Must(e.Discretized(t.Context(), evolve.Discretization{Resolution: 6}))
	}
	span := testkit.Must(modal.NewSpectrum(t.Context(), eq.Operator, 3, false)).Head(3)
	return testkit.Must(Of(e, span, kernel.Wrap(rod.Centres(4), 4, 1)))
}

func TestEachPartOfAnEquationIsSigned(t *testing.T) {
	heated := func(power float64) evolve.Equation {
		term := drive.Term{Shape: func(x []float64) float64 { return power * x[0] }}
		return evolve.Equation{Operator: rod.Operator(1), Sources: []evolve.Source{{Term: term}}}
	}
	equations := []evolve.Equation{
		{Operator: rod.Operator(1)},
		{Operator: rod.Operator(1.0001)},
		{Operator: rod.Operator(1), Rate: math.Exp},
		heated(1),
		heated(1.01),
	}
	span := testkit.Must(modal.NewSpectrum(t.Context(), rod.Operator(1), 3, false)).Head(3)
	for i, a := range equations {
		for j, b := range equations {
			assert.Equal(t, i == j, sign(t, a).Verify(sign(t, b), span) == nil, "equations %d and %d", i, j)
		}
	}
	assert.NoError(t, sign(t, equations[0]).Verify(sign(t, evolve.Equation{Operator: rod.Operator(1 + 1e-12)}), span))
}
