package pestr_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
)

type namedEquation struct{ pestr.Equation }

func TestAnEmbeddedEquationKeepsItsTerms(t *testing.T) {
	g := rodData()
	want := fit(t, pestr.Regressor{Operator: heatedRod}, g).Coefficients()
	for _, op := range []pestr.Operator{&heatedRod, namedEquation{heatedRod}, &namedEquation{heatedRod}} {
		assert.Equal(t, want, fit(t, pestr.Regressor{Operator: op}, g).Coefficients())
	}
	assert.ErrorContains(t, second(pestr.Regressor{Operator: hide(heatedRod)}.Fit(bg, g)), "hidden inside")
}

func TestAnotherRateIsAnotherOperator(t *testing.T) {
	rod := laplacian(rodD, unit)
	seasonal := pestr.Equation{Operator: rod, Rate: func(t float64) float64 { return 1 + 0.9*math.Sin(math.Pi*t) }}
	g := observe(logged(10, 5), warmRod, 0.02, testkit.Rand(1)) // a whole period
	file := modelBytes(t, fit(t, pestr.Regressor{Operator: seasonal}, g))
	assert.ErrorIs(t, second(pestr.LoadModel(bg, bytes.NewReader(file), rod)), pestr.ErrOperator)

	a, b := must(pestr.Regressor{Operator: seasonal}.NewAccumulator(bg, 4)),
		must(rodRegressor(nil, nil).NewAccumulator(bg, 4))
	require.NoError(t, errors.Join(a.Add(bg, g), b.Add(bg, g)))
	assert.ErrorIs(t, a.Merge(bg, b), pestr.ErrOperator)
}

func TestNilAndZeroValuesAreErrors(t *testing.T) {
	for i, err := range []error{
		second(operators.Product{(*operators.Laplacian)(nil)}.Eigenpairs(bg, 3)),
		second(operators.RBF{Region: (*operators.Polygon)(nil), Diffusivity: 1}.Eigenpairs(bg, 3)),
		second(pestr.LoadModel(bg, nil, nil)),
		second(new(pestr.Model).Predict([]float64{0}, 0)),
		second((*pestr.Model)(nil).PredictAll(bg, line(3))),
		second(rodRegressor(nil, nil).Fit(bg, (*pestr.Grid)(nil))),
		new(pestr.Model).Save(io.Discard),
		new(pestr.Accumulator).Add(bg, rodData()),
	} {
		assert.Error(t, err, "call %d", i)
	}
	assert.Contains(t, new(pestr.Model).Summary(), "Readings")
}

func TestAModelKeepsNoSliceOfItsOperator(t *testing.T) {
	g := observe(pestr.Grid{Axes: [][]float64{{0.3, 0.6}}, T: span(20, 0, 1)}, tide, 0.01, testkit.Rand(1))
	eq := soil(slices.Clone(g.T), 0)
	m := fit(t, pestr.Regressor{Operator: eq}, g)
	before := must(m.Diagnose(bg, g))
	eq.Operator.(operators.Laplacian).Axes[0].Max = 7
	clear(eq.Sources[0].V)
	assert.Equal(t, before, must(m.Diagnose(bg, g)))
}

func TestSizesAreRefusedBeforeTheWork(t *testing.T) {
	r := rodRegressor(nil, nil)
	assert.ErrorIs(t, second(r.NewAccumulator(bg, 9000)), pestr.ErrTooLarge)
	huge := pestr.Grid{Axes: [][]float64{centres(50000, 1)}, T: span(50000, 0, 1)}
	assert.ErrorIs(t, second(fit(t, r, rodData()).PredictAll(bg, huge)), pestr.ErrTooLarge)
}

type explosive struct{ broken }

func (e explosive) Eigenpairs(context.Context, int) (pestr.Basis, error) { return e, nil }
func (explosive) Eval(_, x []float64) {
	if x[0] == 0.5 {
		panic("boom")
	}
}

func TestAPanicInEvalKeepsItsStack(t *testing.T) {
	const n = 50000 // enough for several workers
	p := pestr.Points{X: mat.NewDense(n, 1, nil), T: make([]float64, n), U: make([]float64, n)}
	p.X.(*mat.Dense).Set(n-7, 0, 0.5)
	defer func() { assert.Contains(t, fmt.Sprint(recover())+string(debug.Stack()), "explosive.Eval") }()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4))
	fit(t, pestr.Regressor{Operator: explosive{broken{eigenvalues: []float64{0}}}}, p)
}

func TestConcurrentBatchesReportProgressOneAtATime(t *testing.T) {
	var inside, overlaps atomic.Int32
	r := rodRegressor(nil, nil)
	r.Progress = func(int, int) {
		if inside.Add(1) > 1 {
			overlaps.Add(1)
		}
		time.Sleep(time.Millisecond)
		inside.Add(-1)
	}
	a := must(r.NewAccumulator(bg, 4))
	var batches sync.WaitGroup
	for range 8 {
		batches.Go(func() { assert.NoError(t, a.Add(bg, rodData())) })
	}
	batches.Wait()
	assert.Zero(t, overlaps.Load())
}
