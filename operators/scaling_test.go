package operators_test

import (
	"context"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/sim"
	. "github.com/pestr/pestr/operators"
)

func TestScalingSolvesAnOperatorOnceForEachSize(t *testing.T) {
	calls := map[int]int{}
	scaled := Scaling(pestr.OperatorFunc(func(ctx context.Context, k int) (pestr.Basis, error) {
		calls[k]++
		return sim.Laplacian(1, Axis{Max: 1}).Eigenpairs(ctx, k)
	}))
	fading := func(x []float64, t float64) float64 { return math.Exp(-0.4*t) * coolingRod([]float64{x[0], 0}, t) }
	c, err := pestr.Regressor{}.Calibrate(t.Context(), sim.Observe(sim.Line(20), fading, 0.01, testkit.Rand(1)),
		func(theta []float64) pestr.Operator { return scaled(theta[0], theta[1]) },
		pestr.Parameter{Start: 1, Min: 0.01, Max: 10}, pestr.Parameter{Start: 1, Min: 0.01, Max: 10})
	require.NoError(t, err)
	assert.InEpsilonSlice(t, []float64{0.1, 0.4}, c.Theta, 0.03)
	for k, count := range calls {
		assert.Equal(t, 1, count, "for %d modes", k)
	}
	assert.ErrorContains(t, second(scaled(-1, 0).Eigenpairs(t.Context(), 1)), "give a positive factor")
}

func TestScalingKeepsSourcesAndBoundaryData(t *testing.T) {
	axes := []Axis{{Max: 1, Lower: Dirichlet()}}
	unit := AdvectionDiffusion{Axes: axes, Diffusivity: 1, Velocity: []float64{80}}
	stated := AdvectionDiffusion{Axes: axes, Diffusivity: 0.02, Velocity: []float64{1.6}, Decay: 0.7}
	var fields [][]float64
	for _, op := range []pestr.Operator{stated, Scaling(unit)(0.02, 0.7)} {
		sources := []pestr.Source{held(pestr.Lower(0), 2), {Shape: func(x []float64) float64 { return x[0] }}}
		fields = append(fields, solved(t, pestr.Equation{Operator: op, Sources: sources, Initial: clean},
			pestr.Grid{Axes: [][]float64{sim.Span(6, 0, 1)}, T: []float64{0.2, 1}}))
	}
	sim.Near(t, fields[0], fields[1], 1e-7)
}

// Under a strong drift the modes do not relax in place, so nothing else shows the bound pool.
func TestScalingDoesNotHideABoundPool(t *testing.T) {
	column := AdvectionDiffusion{Axes: []Axis{{Max: 1, Lower: Dirichlet()}}, Diffusivity: 1, Velocity: []float64{100}}
	scaled := Scaling(Binding{Operator: column, On: 30, Off: 10})(1, 0)
	for name, op := range map[string]pestr.Operator{
		"WithFlux": WithFlux{Operator: scaled},
		"Product":  Product{scaled, column},
		"Binding":  Binding{Operator: scaled, On: 1, Off: 1},
	} {
		_, err := op.Eigenpairs(t.Context(), 4)
		assert.Error(t, err, name)
	}
}
