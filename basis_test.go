package pestr_test

import (
	"context"
	"fmt"
	"math"
	"runtime"
	"runtime/debug"
	"testing"

	"github.com/stretchr/testify/assert"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
)

func TestAPanicInEvalKeepsItsStack(t *testing.T) {
	const n = 50000 // enough for several workers
	p := pestr.Points{X: mat.NewDense(n, 1, nil), T: make([]float64, n), U: make([]float64, n)}
	p.X.(*mat.Dense).Set(n-7, 0, 0.5)
	defer func() { assert.Contains(t, fmt.Sprint(recover())+string(debug.Stack()), "explosive.Eval") }()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4))
	Fit(t, pestr.Regressor{Operator: explosive{broken{eigenvalues: []float64{0}}}}, p)
}

func hide(op pestr.Operator) pestr.Operator {
	return pestr.OperatorFunc(func(ctx context.Context, k int) (pestr.Basis, error) {
		b, err := op.Eigenpairs(ctx, k)
		return bare{b}, err
	})
}

func TestFourMethodsAreEnough(t *testing.T) {
	op := Laplacian(0.01, Cold, Ring)
	g := Observe(pestr.Grid{Axes: [][]float64{Centres(15, 1), Centres(12, 1)}, T: Span(4, 0, 1)},
		func(x []float64, t float64) float64 { return math.Sin(3*x[0]) * math.Exp(-t) }, 0.1, testkit.Rand(1))
	want := Fit(t, pestr.Regressor{Operator: op}, g)
	for _, data := range Layouts(g) {
		got := Fit(t, pestr.Regressor{Operator: hide(op)}, data)
		Near(t, want.Coefficients(), got.Coefficients(), 1e-10)
		Near(t, Must(want.PredictAll(Ctx, g)), Must(got.PredictAll(Ctx, data)), 1e-10)
		_, err := got.ISE(Ctx, func([]float64) float64 { return 0 })
		assert.ErrorIs(t, err, pestr.ErrOperator)
	}
}
