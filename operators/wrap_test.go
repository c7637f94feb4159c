package operators_test

import (
	"context"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
	"github.com/pestr/pestr/operators/operatortest"
)

func hidden(op pestr.Operator) pestr.Operator { return pestr.OperatorFunc(op.Eigenpairs) }

func reused(op pestr.Operator) pestr.Operator {
	return operators.Reuse(sim.Must(op.Eigenpairs(sim.Ctx, 12)))
}

func TestReuseKeepsEveryCapability(t *testing.T) {
	layered := operators.SturmLiouville{Axis: sim.Unit, Diffusivity: func(x float64) float64 { return 1 + x }}
	box := operators.Binding{Operator: sim.Laplacian(1, sim.Unit, sim.Unit), On: 2, Off: 3}
	for _, op := range []pestr.Operator{box, operators.Binding{Operator: layered, On: 2, Off: 3}} {
		whole := sim.Must(op.Eigenpairs(sim.Ctx, 12))
		part := sim.Must(operators.Reuse(whole).Eigenpairs(sim.Ctx, 5))
		assert.Implements(t, (*pestr.Relaxer)(nil), part)
		_, wasApproximate := whole.(operators.Approximate)
		_, isApproximate := part.(operators.Approximate)
		assert.Equal(t, wasApproximate, isApproximate)
		assert.NoError(t, operatortest.Check(sim.Ctx, operators.Reuse(whole), 5))
	}
}

func TestWhatAWrapperHidesIsStillRefused(t *testing.T) {
	rod := sim.Laplacian(1, sim.Unit)
	bound := operators.Binding{Operator: rod, On: 1, Off: 1}
	varying := operators.TimeVarying{Axis: sim.Unit, Diffusivity: func(_, t float64) float64 { return 0.01 * (1 + t) }}
	for name, op := range map[string]pestr.Operator{
		"binding in a product":  operators.Product{reused(bound), rod},
		"two bound pools":       operators.Binding{Operator: hidden(bound), On: 1, Off: 1},
		"varying, in a product": operators.Product{hidden(varying), rod},
	} {
		_, err := op.Eigenpairs(sim.Ctx, 4)
		assert.ErrorIs(t, err, pestr.ErrOperator, name)
	}
	late := pestr.Grid{Axes: [][]float64{{0.2, 0.7}}, T: []float64{5, 6}, U: []float64{1, 2, 1, 2}}
	_, err := pestr.Regressor{Operator: hidden(varying), Origin: 5, Select: pestr.Fixed(2)}.Fit(sim.Ctx, late)
	assert.ErrorContains(t, err, "starts at time 0")
}

// ownColumn has the modes and the carriers of a column, and hides all else.
type ownColumn struct{ column operators.AdvectionDiffusion }

func (o ownColumn) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	b, err := o.column.Eigenpairs(ctx, k)
	return struct{ pestr.Integrator }{b.(pestr.Integrator)}, err
}

func (o ownColumn) Carriers(ctx context.Context, n int) ([]pestr.Carrier, error) {
	return o.column.Carriers(ctx, n)
}

func (o ownColumn) Dispersivity(float64) float64 { return o.column.Diffusivity / o.column.Velocity[0] }

// The lowest mode between absorbing ends is √2·e^(px)·sin πx with p = v/2D, so its flux
// concentration is √2·e^(px)·(½ sin πx − π(D/v) cos πx).
func TestFluxConcentrationOfWrappersAndOfOwnOperators(t *testing.T) {
	const d, v, x, elapsed = 0.1, 0.4, 0.7, 0.5
	column := operators.AdvectionDiffusion{Axes: []operators.Axis{sim.Cold}, Diffusivity: d, Velocity: []float64{v}}
	want := math.Sqrt2 * math.Exp(v/2/d*x-(d*math.Pi*math.Pi+v*v/4/d)*elapsed) *
		(math.Sin(math.Pi*x)/2 - math.Pi*d/v*math.Cos(math.Pi*x))
	for _, op := range []pestr.Operator{column, hidden(column), reused(column), ownColumn{column}} {
		b := sim.Must(operators.FluxConcentration{Operator: op}.Eigenpairs(sim.Ctx, 1))
		assert.InEpsilon(t, want, sim.ModesAt(b, []float64{x}, elapsed)[0], 1e-5, "%T", op)
	}
}

// The Fokker–Planck operator of an Ornstein–Uhlenbeck process has the eigenvalues 0, 1, 2, ….
func TestEigenvaluesUnderAStrongDriftAreRatesOfDecay(t *testing.T) {
	walls := operators.Axis{Min: -12, Max: 12, Lower: operators.NoFlux(), Upper: operators.NoFlux()}
	op := operators.SturmLiouville{
		Axis: walls, Diffusivity: sim.Constant(1), Velocity: func(x float64) float64 { return -x }, Decay: sim.Constant(-1),
	}
	g := pestr.Grid{Axes: [][]float64{sim.Span(9, -4, 4)}, T: []float64{0, 0.1, 400}}
	g.U = testkit.Fill(27, testkit.Rand(1).Float64)
	m := sim.Fit(t, pestr.Regressor{Operator: op, Select: pestr.Fixed(3)}, g)
	assert.InDeltaSlice(t, []float64{0, 1, 2}, m.Eigenvalues(), 1e-6)
}

// The flat mode has the eigenvalue 0, but the drift washes it out, so a flat background needs a static twin.
func TestStaticHoldsALevelThatAStrongDriftWouldWashOut(t *testing.T) {
	inlet := operators.Axis{Max: 1, Lower: operators.NoFlux()}
	column := operators.AdvectionDiffusion{Axes: []operators.Axis{inlet}, Diffusivity: 0.005, Velocity: []float64{0.5}}
	g := sim.Observe(sim.Logged(10, 5), func([]float64, float64) float64 { return 3 }, 0, testkit.Rand(1))
	r := pestr.Regressor{Operator: column, Static: true, Select: pestr.Fixed(2)}
	m := sim.Fit(t, r, g)
	assert.InDelta(t, 3, sim.Must(m.Static([]float64{0.1})), 1e-6)
	accumulator := sim.Must(r.NewAccumulator(sim.Ctx, 2))
	require.NoError(t, accumulator.Add(sim.Ctx, g))
	assert.InDelta(t, 3, sim.Must(sim.Must(accumulator.Fit(sim.Ctx, r.Select)).Static([]float64{0.1})), 1e-6)
}

// The bound pool outlasts the eigenvalues, which put all but the first few modes at e^−36 by the first reading.
func TestModesThatABoundPoolFeedsHaveNotVanishedByALateReading(t *testing.T) {
	column := operators.AdvectionDiffusion{Axes: []operators.Axis{sim.Unit}, Diffusivity: 0.3, Velocity: []float64{1}}
	op := operators.FluxConcentration{Operator: operators.Binding{Operator: column, On: 1.5, Off: 0.2}}
	modes := sim.Must(op.Eigenpairs(sim.Ctx, 12)).(pestr.Evolver)
	data, psi := pestr.Grid{Axes: [][]float64{make([]float64, 40)}, T: []float64{2, 3, 5}}, make([]float64, 12)
	floats.Span(data.Axes[0], 0.02, 0.98)
	for _, at := range data.T {
		later := sim.Must(modes.Evolve(at))
		for _, x := range data.Axes[0] {
			later.Eval(psi, []float64{x})
			data.U = append(data.U, psi[0]+psi[11])
		}
	}
	for _, selector := range []pestr.Selector{pestr.Fixed(12), pestr.Shrink{}} {
		m, err := pestr.Regressor{Operator: op, Select: selector}.Fit(sim.Ctx, data)
		require.NoError(t, err)
		assert.InDelta(t, data.U[50], sim.Must(m.Predict(data.Axes[0][10:11], data.T[1])), 1e-6)
	}
}

func TestAScaleThatAlsoMultipliesTheBindingIsWarnedOf(t *testing.T) {
	rod := sim.Laplacian(sim.RodD, sim.Unit)
	g := sim.Observe(sim.Logged(10, 10), sim.WarmRod, 0.02, testkit.Rand(1))
	bound := pestr.Regressor{Operator: operators.Binding{Operator: rod, On: 1, Off: 1}, Select: pestr.Fixed(8)}
	c := sim.Must(bound.CalibrateScale(sim.Ctx, g))
	assert.Contains(t, sim.Kinds(c.Model.Warnings()), pestr.WarnParameter)
}

func TestATributaryThatSharesNoNodeWithItsRiverIsRefused(t *testing.T) {
	nodes := mat.NewDense(5, 2, []float64{0, 0, 2, 0, 1, 0, 1, 1, 1, -1})
	for cells, joined := range map[*[][]int]bool{
		{{0, 1}, {2, 3}}:         false,
		{{0, 2}, {2, 1}, {2, 3}}: true,
		{{0, 1}, {4, 3}}:         true, // a bridge
	} {
		_, err := operators.Mesh{Nodes: nodes, Cells: *cells, Diffusivity: 1}.Eigenpairs(sim.Ctx, 2)
		assert.Equal(t, joined, err == nil, "%v: %v", *cells, err)
	}
}

// twoFields is a rod whose second coordinate is 0 or 1. It has no quadrature to show that.
type twoFields struct{ pestr.Basis }

func (b twoFields) Dim() int              { return 2 }
func (b twoFields) Eval(dst, x []float64) { b.Basis.Eval(dst, x[:1]) }

func (b twoFields) Contains(x []float64) bool {
	return b.Basis.Contains(x[:1]) && (x[1] == 0 || x[1] == 1)
}

func TestCheckFindsPointsWithADiscreteCoordinate(t *testing.T) {
	assert.NoError(t, operatortest.Check(sim.Ctx, pestr.OperatorFunc(func(ctx context.Context, k int) (pestr.Basis, error) {
		b, err := sim.Laplacian(1, sim.Unit).Eigenpairs(ctx, k)
		return twoFields{b}, err
	}), 4))
}
