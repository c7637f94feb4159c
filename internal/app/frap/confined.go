package frap

import (
	"context"
	"math"
	"slices"
	"sync"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/operators"
)

// At first a bleach lies within its spot. A fit in all the modes of a cell does not know that, and
// spends most of them on whatever else moves, which on a real cell is more than the bleach. So the
// functions that are fitted here are confined to the spot, and spread as their modes do.

// confined is an operator and its basis. A place is the number of a row of view, which reads a
// combination of the modes.
type confined struct {
	rates []float64  // of the modes, for a unit of D
	start kernel.Mat // each function's amplitudes of those
	view  kernel.Mat // places×modes

	// relax sets the factor of each mode after some time.
	relax func(factors []float64, elapsed float64)

	factors []float64 // those that have been applied, or nil
}

// decay is the relax of plain diffusion.
func (c confined) decay(factors []float64, elapsed float64) {
	for j := range factors {
		factors[j] = 1
	}
	kernel.Decay(factors, factors, elapsed, c.rates)
}

// Eigenpairs implements pestr.Operator.
func (c confined) Eigenpairs(_ context.Context, k int) (pestr.Basis, error) {
	c.start = c.start.RowRange(0, min(k, c.start.Rows))
	return c, nil
}

func (confined) Dim() int { return 1 }

// Eigenvalues returns rates that span those of the modes. A fit takes only its ranges from them.
func (c confined) Eigenvalues() []float64 {
	slowest, fastest := c.rates[1], c.rates[len(c.rates)-1]
	return floats.Span(make([]float64, c.start.Rows+1), slowest, 2*fastest)[:c.start.Rows]
}

func (c confined) Contains(x []float64) bool { return x[0] >= 0 && x[0] < float64(c.view.Rows) }

func (c confined) Eval(dst, x []float64) {
	if len(dst) > 0 {
		c.EvalBatch(mat.NewDense(len(dst), 1, dst), mat.NewDense(1, 1, x))
	}
}

func (c confined) EvalBatch(dst, x *mat.Dense) {
	out, alive := kernel.View(dst), len(c.rates)
	amplitudes := c.start.RowRange(0, out.Rows)
	if c.factors != nil {
		const gone = 1e-7
		for alive > 0 && math.Abs(c.factors[alive-1]) < gone {
			alive--
		}
		buffer := buffers.Get().(*kernel.Buffer)
		defer buffers.Put(buffer)
		amplitudes = buffer.Mat(out.Rows, alive)
		for j := range amplitudes.Rows {
			kernel.Mul(amplitudes.Row(j), c.start.Row(j), c.factors)
		}
	}
	out.Zero()
	for lo, hi := 0, 0; lo < out.Cols; lo = hi { // each run of consecutive places
		first := int(x.At(lo, 0))
		for hi < out.Cols && int(x.At(hi, 0)) == first+hi-lo {
			hi++
		}
		kernel.Gemm(out.ColRange(lo, hi), 1, amplitudes, c.view.Slice(first, first+hi-lo, 0, alive).T())
	}
}

var buffers = sync.Pool{New: func() any { return new(kernel.Buffer) }}

// Evolve makes the basis a pestr.Evolver.
func (c confined) Evolve(elapsed float64) (pestr.Basis, error) {
	c.factors = make([]float64, len(c.rates))
	c.relax(c.factors, elapsed)
	return c, nil
}

// bound returns the operator of a dye that also binds, and of which a share never moves.
func (c confined) bound(d, on, off, immobile float64) pestr.Operator {
	return pestr.OperatorFunc(func(ctx context.Context, k int) (pestr.Basis, error) {
		free := spectrum(floats.ScaleTo(make([]float64, len(c.rates)), d, c.rates))
		pools, err := operators.Binding{Operator: operators.Reuse(free), On: on, Off: off}.Eigenpairs(ctx, len(free))
		if err != nil {
			return nil, err
		}
		bound := c
		bound.relax = func(factors []float64, elapsed float64) {
			pools.(pestr.Relaxer).Relax(factors, elapsed)
			floats.Scale(1-immobile, factors)
			floats.AddConst(immobile, factors)
		}
		return bound.Eigenpairs(ctx, k)
	})
}

// A spectrum is a basis of which only the eigenvalues matter.
type spectrum []float64

func (spectrum) Dim() int                 { return 1 }
func (s spectrum) Eigenvalues() []float64 { return slices.Clone(s) }
func (spectrum) Contains([]float64) bool  { return true }
func (spectrum) Eval(dst, _ []float64)    { clear(dst) }
