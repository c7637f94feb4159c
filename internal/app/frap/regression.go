package frap

import (
	"context"
	"sync"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A regression presents a design matrix to pestr as an operator and its basis. Mode j is row j, a place is the number
// of a column, and every reading is taken at the origin of time, since the columns hold the whole recovery.
type regression struct {
	modes, readings int
	design          func() (kernel.Mat, error)
}

// newRegression puts off the design until it is used, since a calibration makes its operators one at a time, but
// evaluates them in parallel.
func newRegression(modes, readings int, design func() (kernel.Mat, error)) regression {
	return regression{modes: modes, readings: readings, design: sync.OnceValues(design)}
}

// Eigenpairs implements pestr.Operator.
func (r regression) Eigenpairs(_ context.Context, k int) (pestr.Basis, error) {
	r.modes = min(k, r.modes)
	return r, nil
}

func (regression) Dim() int { return 1 }

// Eigenvalues returns 1, 2, 3, …, which only rank the modes for the prior of pestr.Shrink.
func (r regression) Eigenvalues() []float64 {
	return floats.Span(make([]float64, r.modes+1), 1, float64(r.modes+1))[:r.modes]
}

func (r regression) Contains(x []float64) bool { return x[0] >= 0 && x[0] < float64(r.readings) }

func (r regression) Eval(dst, x []float64) {
	if len(dst) > 0 {
		r.EvalBatch(mat.NewDense(len(dst), 1, dst), mat.NewDense(1, 1, x))
	}
}

// EvalBatch gives zeros if the design failed, which it does only once the context is cancelled.
func (r regression) EvalBatch(dst, x *mat.Dense) {
	design, err := r.design()
	if err != nil {
		dst.Zero()
		return
	}
	out, places := kernel.View(dst), mat.Col(nil, 0, x)
	for j := range out.Rows {
		to, from := out.Row(j), design.Row(j)
		for i, place := range places {
			to[i] = from[int(place)]
		}
	}
}

// asPoints returns the readings of a regression.
func asPoints(readings []float64) pestr.Points {
	n := len(readings)
	return pestr.Points{X: mat.NewDense(n, 1, floats.Span(make([]float64, n+1), 0, float64(n))[:n]), T: make([]float64, n), U: readings}
}
