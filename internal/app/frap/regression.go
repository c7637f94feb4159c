package frap

import (
	"context"
	"sync"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A regression presents a plain linear regression to pestr, as an operator and its basis. Mode j is row j of the design
// matrix, and the place of a reading is the index of its column. Every reading is taken at time 0, since the design
// already holds the decay.
type regression struct {
	modes    int                        // the rows of the design, which are the regressors
	readings int                        // the columns of the design
	design   func() (kernel.Mat, error) // returns the design, which it computes only once
}

// newRegression returns a regression whose design is computed on first use. A calibration makes its operators one at a
// time but evaluates them in parallel, so the delay lets the designs be computed in parallel too.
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

// EvalBatch sets column i of dst to the column of the design whose index is x[i]. It gives zeros if the design failed,
// which happens only once the context is cancelled.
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

// asPoints returns the readings as data for a regression: reading i is at the place i and the time 0.
func asPoints(readings []float64) pestr.Points {
	n := len(readings)
	places := floats.Span(make([]float64, n+1), 0, float64(n))[:n]
	return pestr.Points{X: mat.NewDense(n, 1, places), T: make([]float64, n), U: readings}
}
