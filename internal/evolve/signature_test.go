package evolve

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

func sign(t *testing.T, eq Equation) Signature {
	e := testkit.Must(New(t.Context(), eq, 0, 1))
	if eq.Sources != nil {
		e = testkit.Must(e.Discretized(t.Context(), 1, Discretization{Resolution: 6}))
	}
	span := testkit.Must(modal.NewSpectrum(t.Context(), eq.Operator, 3, false)).Head(3)
	return testkit.Must(e.Signature(span, kernel.Wrap(rod.Centres(4), 4, 1)))
}

func TestEachPartOfAnEquationIsSigned(t *testing.T) {
	heated := func(power float64) Equation {
		term := sources.Term{Shape: func(x []float64) float64 { return power * x[0] }}
		return Equation{Operator: rod.Operator(1), Sources: []Source{{Term: term}}}
	}
	equations := []Equation{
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
	assert.NoError(t, sign(t, equations[0]).Verify(sign(t, Equation{Operator: rod.Operator(1 + 1e-12)}), span))
}
