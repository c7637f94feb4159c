package evolve_test

import (
	"context"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

func clean([]float64) float64 { return 0 }

// respond returns the model of an equation with a known start, which fits nothing.
func respond(t *testing.T, eq pestr.Equation, x ...float64) *pestr.Model {
	g := pestr.Grid{T: []float64{0.5, 1}, U: []float64{0, 0}}
	for _, coordinate := range x {
		g.Axes = append(g.Axes, []float64{coordinate})
	}
	return Fit(t, pestr.Regressor{Operator: eq}, g)
}

// An insulated domain that mixes quickly ends level, at the heat that it was given.
func TestNarrowAndBriefSourcesGiveAllTheirHeat(t *testing.T) {
	rod := Laplacian(4, Unit)
	mesh := operators.Mesh{Nodes: mat.NewDense(2, 1, []float64{0, 1}), Cells: [][]int{{0, 1}}, Diffusivity: 4}
	bell := func(v, at, width float64) float64 {
		if z := (v - at) / width; math.Abs(z) < 7 {
			return math.Exp(-z*z/2) / width / math.Sqrt(2*math.Pi)
		}
		return 0
	}
	brief := pestr.Source{Func: func(x []float64, t float64) float64 { return 2 * x[0] * bell(t, 0.3137, 1e-4) }}
	both := pestr.Source{Func: func(x []float64, t float64) float64 { return bell(x[0], 0.37, 0.004) * bell(t, 0.3, 0.004) }}
	flash := pestr.Source{On: pestr.Lower(0), Func: func(_ []float64, t float64) float64 { return bell(t, 0.2171, 5e-5) / 4 }}
	for name, c := range map[string]struct {
		op     pestr.Operator
		source pestr.Source
	}{
		"brief":                  {rod, brief},
		"brief, at the end":      {rod, flash},
		"brief, on a mesh":       {mesh, brief},
		"narrow and brief":       {rod, both},
		"the same, with binding": {operators.Binding{Operator: rod, On: 40, Off: 40}, both},
	} {
		m := respond(t, pestr.Equation{Operator: c.op, Initial: clean, Sources: []pestr.Source{c.source}, Modes: 12}, 0.5)
		assert.InDelta(t, 1, Must(m.Predict([]float64{0.8}, 1)), 1e-3, name)
	}
}

// With next to no binding, a small square spreads as a product of error functions.
func TestBindingOnABoxFindsASmallSpot(t *testing.T) {
	const d, half = 0.02, 0.02
	line := func(x, at, t float64) float64 {
		width := 2*math.Sqrt(d*t) + 1e-300
		return (math.Erf((x-at+half)/width) - math.Erf((x-at-half)/width)) / 2
	}
	spot := func(x []float64, t float64) float64 { return line(x[0], 0.47, t) * line(x[1], 0.53, t) }
	plate := operators.Binding{Operator: Laplacian(d, Unit, Unit), On: 1e-9, Off: 1}
	m := respond(t, pestr.Equation{Operator: plate, Initial: func(x []float64) float64 { return spot(x, 0) }}, 0.3, 0.3)
	assert.InEpsilon(t, spot([]float64{0.5, 0.5}, 0.5), Must(m.Predict([]float64{0.5, 0.5}, 0.5)), 0.01)
}

func TestAKnownStartFinerThanTheReusedModesIsWarnedOf(t *testing.T) {
	for _, c := range []struct {
		modes int
		warns bool
	}{{5, true}, {12, true}, {150, false}} {
		reused := operators.Reuse(Must(Laplacian(1e-3, Unit).Eigenpairs(Ctx, c.modes)))
		start := func(x []float64) float64 { return math.Exp(-math.Pow((x[0]-0.4)/0.03, 2)) }
		for _, op := range []pestr.Operator{reused, operators.Binding{Operator: reused, On: 1, Off: 1}} {
			warnings := Kinds(respond(t, pestr.Equation{Operator: op, Initial: start}, 0.9).Warnings())
			assert.Equal(t, c.warns, len(warnings) > 0, "%d modes, %T: %v", c.modes, op, warnings)
		}
	}
}

// pair is the two modes of two nodes, at 0 and 1, that exchange at a unit rate.
type pair int

func (p pair) Dim() int                  { return 1 }
func (p pair) Eigenvalues() []float64    { return []float64{0, 2}[:p] }
func (p pair) Contains(x []float64) bool { return x[0] == 0 || x[0] == 1 }
func (p pair) Eval(dst, x []float64)     { copy(dst, []float64{1 / math.Sqrt2, (1 - 2*x[0]) / math.Sqrt2}) }

func (p pair) Quadrature(int) (*mat.Dense, []float64) {
	return mat.NewDense(2, 1, []float64{0, 1}), []float64{1, 1}
}

func TestFunctionsAreSampledOnlyInTheDomain(t *testing.T) {
	op := pestr.OperatorFunc(func(_ context.Context, k int) (pestr.Basis, error) { return pair(min(k, 2)), nil })
	m := respond(t, pestr.Equation{Operator: op, Initial: func(x []float64) float64 {
		require.True(t, pair(2).Contains(x), x)
		return x[0]
	}}, 0)
	assert.InDelta(t, (1+math.Exp(-2*0.3))/2, Must(m.Predict([]float64{1}, 0.3)), 1e-12)
	assert.Empty(t, m.Warnings(), "both modes are all that there are")
}

// leaky adds a decay to the modes of a rod, but hands on the rod's carriers.
type leaky struct{ operators.Laplacian }

func (l leaky) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	return operators.AdvectionDiffusion{Axes: l.Axes, Diffusivity: l.Diffusivity, Decay: 1}.Eigenpairs(ctx, k)
}

func TestCarriersOfAnotherOperatorThanTheModesAreWarnedOf(t *testing.T) {
	start := func(x []float64) float64 { return 1 + math.Cos(math.Pi*x[0]) }
	assert.Empty(t, respond(t, pestr.Equation{Operator: Laplacian(0.1, Unit), Initial: start}, 0.5).Warnings())
	m := respond(t, pestr.Equation{Operator: leaky{Laplacian(0.1, Unit)}, Initial: start}, 0.5)
	assert.Equal(t, []pestr.WarningKind{pestr.WarnUnresolved}, Kinds(m.Warnings()))
}
