package pestr_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

type namedEquation struct{ pestr.Equation }

func TestAnotherRateIsAnotherOperator(t *testing.T) {
	rod := Laplacian(RodD, Unit)
	seasonal := pestr.Equation{Operator: rod, Rate: func(t float64) float64 { return 1 + 0.9*math.Sin(math.Pi*t) }}
	g := Observe(Logged(10, 5), WarmRod, 0.02, testkit.Rand(1)) // a whole period
	file := ModelBytes(t, Fit(t, pestr.Regressor{Operator: seasonal}, g))
	assert.ErrorIs(t, second(pestr.LoadModel(Ctx, bytes.NewReader(file), rod)), pestr.ErrOperator)

	a, b := Must(pestr.Regressor{Operator: seasonal}.NewAccumulator(Ctx, 4)),
		Must(RodRegressor(nil, nil).NewAccumulator(Ctx, 4))
	require.NoError(t, errors.Join(a.Add(Ctx, g), b.Add(Ctx, g)))
	assert.ErrorIs(t, a.Merge(Ctx, b), pestr.ErrOperator)
}

func TestNilAndZeroValuesAreErrors(t *testing.T) {
	for i, err := range []error{
		second(operators.Product{(*operators.Laplacian)(nil)}.Eigenpairs(Ctx, 3)),
		second(operators.RBF{Region: (*operators.Polygon)(nil), Diffusivity: 1}.Eigenpairs(Ctx, 3)),
		second(pestr.LoadModel(Ctx, nil, nil)),
		second(new(pestr.Model).Predict([]float64{0}, 0)),
		second((*pestr.Model)(nil).PredictAll(Ctx, Line(3))),
		second(RodRegressor(nil, nil).Fit(Ctx, (*pestr.Grid)(nil))),
		new(pestr.Model).Save(io.Discard),
		new(pestr.Accumulator).Add(Ctx, RodData()),
	} {
		assert.Error(t, err, "call %d", i)
	}
	assert.Contains(t, new(pestr.Model).Summary(), "Readings")
}

func TestAModelKeepsNoSliceOfItsOperator(t *testing.T) {
	g := Observe(pestr.Grid{Axes: [][]float64{{0.3, 0.6}}, T: Span(20, 0, 1)}, Tide, 0.01, testkit.Rand(1))
	eq := Soil(slices.Clone(g.T), 0)
	m := Fit(t, pestr.Regressor{Operator: eq}, g)
	before := Must(m.Diagnose(Ctx, g))
	eq.Operator.(operators.Laplacian).Axes[0].Max = 7
	clear(eq.Sources[0].V)
	assert.Equal(t, before, Must(m.Diagnose(Ctx, g)))
}

func TestSizesAreRefusedBeforeTheWork(t *testing.T) {
	r := RodRegressor(nil, nil)
	assert.ErrorIs(t, second(r.NewAccumulator(Ctx, 9000)), pestr.ErrTooLarge)
	huge := pestr.Grid{Axes: [][]float64{Centres(50000, 1)}, T: Span(50000, 0, 1)}
	assert.ErrorIs(t, second(Fit(t, r, RodData()).PredictAll(Ctx, huge)), pestr.ErrTooLarge)
}

type explosive struct{ broken }

func (e explosive) Eigenpairs(context.Context, int) (pestr.Basis, error) { return e, nil }

func (explosive) Eval(_, x []float64) {
	if x[0] == 0.5 {
		panic("boom")
	}
}

// A wrapper may guard a built-in operator with a lock of its own. No two calls overlap, so it never waits for it.
func TestCallsOfAFamilyNeverOverlap(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4))
	var own sync.Mutex
	enter := func() (leave func()) {
		if !assert.True(t, own.TryLock(), "another call is under way") {
			return func() {}
		}
		return own.Unlock
	}
	family := func(theta []float64) pestr.Operator {
		defer enter()()
		inner := River(theta)
		return pestr.OperatorFunc(func(ctx context.Context, k int) (pestr.Basis, error) {
			defer enter()()
			runtime.Gosched()
			return inner.Eigenpairs(ctx, k)
		})
	}
	c, err := pestr.Regressor{}.Calibrate(Ctx, Spill(1.5, 1), family, RiverParameters...)
	require.NoError(t, err)
	assert.InEpsilon(t, 1.5, c.Theta[2], 0.05)
}

// Cancelling ends a calibration whose other fits wait for a slow operator, and none of those calls it again.
func TestCancellingEndsTheWaitForAnOperator(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4))
	const last = 12
	ctx, cancel := context.WithCancel(Ctx)
	defer cancel()
	calls := 0
	family := func(theta []float64) pestr.Operator {
		return pestr.OperatorFunc(func(ctx context.Context, k int) (pestr.Basis, error) {
			if calls++; calls == last {
				cancel()
			}
			return River(theta).Eigenpairs(context.WithoutCancel(ctx), k)
		})
	}
	_, err := pestr.Regressor{}.Calibrate(ctx, Spill(1.5, 1), family, RiverParameters...)
	assert.ErrorIs(t, err, context.Canceled)
	assert.Equal(t, last, calls)
}
