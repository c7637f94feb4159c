package design

import (
	"context"
	"math"
	"sync"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// denseTransform is the transform for any places and any modes. It multiplies by the matrix of the modes' values, which
// it evaluates a block of places at a time.
type denseTransform struct {
	*Sample
	modes *modal.Modes
	pool  parallel.Pool
}

// taskPlaces is the number of places in one parallel task: enough to outweigh the cost of merging its result.
const taskPlaces = 8 * blockRows

// denseScratch is one worker's scratch space, and its partial results.
type denseScratch struct {
	*evaluator // borrowed for the length of a task
	loader
	part *Projection // the task's projection, for analyse
	sums kernel.Mat  // the task's VᵀV, for analyseCombinations
}

// An evaluator is scratch space for the values of the modes at a block of places. Evaluators are pooled, since in a
// small fit, fresh memory for one would cost as much as the fit.
type evaluator struct {
	modal.Filler
	x, psi kernel.Buffer // the places, and the modes' values there
}

// evaluators is the pool of idle evaluators.
var evaluators = sync.Pool{New: func() any { return new(evaluator) }}

// borrow takes an evaluator from the pool, and returns the function that gives it back.
func (w *denseScratch) borrow() func() {
	w.evaluator = evaluators.Get().(*evaluator)
	return func() { evaluators.Put(w.evaluator) }
}

// evaluate returns the modes at the places [i0, i1), modes×places, with zero outside the domain.
func (s denseTransform) evaluate(w *evaluator, i0, i1 int) kernel.Mat {
	x := w.x.Mat(i1-i0, s.Dim())
	psi := w.psi.Padded(s.modes.Len(), i1-i0)
	if s.Outside != nil {
		psi.Zero()
	}
	// Take each run of places that are inside, and skip the place that ends it.
	for lo, hi := i0, i0; lo < i1; lo = hi + 1 {
		for hi = lo; hi < i1 && s.Inside(hi); hi++ {
			s.Place(x.Row(hi-i0), hi)
		}
		w.Fill(psi.ColRange(lo-i0, hi-i0), s.modes, x.RowRange(lo-i0, hi-i0), nil)
	}
	return psi
}

// analyse implements transform. If the Gram matrix turns out to be diagonal, it is returned in that form.
func (s denseTransform) analyse(ctx context.Context, f0, f1 int, c centre, wantGram gramRequest) (*Projection, error) {
	k, places := s.modes.Len(), s.Places()
	if err := checkDense(k); err != nil {
		return nil, err
	}
	work := func(w *denseScratch, task int) error {
		defer w.borrow()()
		if w.part == nil {
			w.part = newProjection(len(s.Values), k, f1-f0)
			if wantGram {
				w.part.gram = lsq.NewDense(k)
			}
		}
		end := min((task+1)*taskPlaces, places)
		for i0 := task * taskPlaces; i0 < end && ctx.Err() == nil; i0 += blockRows {
			s.analyseBlock(w, tile{f0, f1, i0, min(i0+blockRows, end)}, c)
		}
		return ctx.Err()
	}
	var total *Projection
	parts := map[*Projection]bool{} // the workers' projections, to recycle at the end
	merge := func(w *denseScratch, task int) {
		if task == 0 {
			total, w.part = w.part, nil
		} else {
			total.takeFrom(w.part)
			parts[w.part] = true
		}
	}
	if err := parallel.Run(ctx, s.pool, parallel.Blocks(places, taskPlaces), work, merge); err != nil {
		return nil, err
	}
	for part := range parts {
		part.gram.Recycle()
	}
	if wantGram {
		if diagonal := total.gram.Diagonal(); diagonal != nil {
			total.gram = diagonal
		}
	}
	return total, nil
}

// analyseBlock adds one block of places, over all of its frames, to the worker's projection.
func (s denseTransform) analyseBlock(w *denseScratch, block tile, c centre) {
	const step = 96 // frames at a time, so that the sum of squares leaves them in cache
	psi := s.evaluate(w.evaluator, block.i0, block.i1)
	for f := block.f0; f < block.f1; f += step {
		t := tile{f, min(f+step, block.f1), block.i0, block.i1}
		lo, hi := t.f0-block.f0, t.f1-block.f0
		subtract := func(u kernel.Mat) { kernel.Gemm(u, -1, c.amplitudes.ColRange(lo, hi).T(), psi) }
		for v, values := range w.load(s.Sample, t, c, subtract, w.part.values) {
			kernel.Gemm(w.part.amplitudes[v].ColRange(lo, hi), 1, psi, values.T())
		}
	}
	if w.part.gram == nil {
		return
	}
	if s.gaps.place != nil || s.weighted() {
		roots := s.placeWeights(&w.x, block.i0, block.i1)
		for i, weight := range roots {
			roots[i] = math.Sqrt(weight)
		}
		psi.ScaleColumns(roots)
	}
	kernel.Gram(w.part.gram.Mat(), 1, psi)
}

// takeFrom adds other, the projection of other places, to p. It then clears other.
func (p *Projection) takeFrom(other *Projection) {
	move(p.values, other.values)
	for v, amplitudes := range other.amplitudes {
		move(p.amplitudes[v], amplitudes)
	}
	for i := 0; p.gram != nil && i < p.gram.N; i++ {
		_, dst := p.gram.Row(i)
		_, src := other.gram.Row(i)
		kernel.Axpy(dst, 1, src)
		clear(src)
	}
}

// move adds src to dst and clears it.
func move(dst, src kernel.Mat) {
	for i := range dst.Rows {
		kernel.Axpy(dst.Row(i), 1, src.Row(i))
		clear(src.Row(i))
	}
}

// synthesize implements transform.
func (s denseTransform) synthesize(ctx context.Context, dst, amplitudes kernel.Mat) error {
	const step = 240 // places in one task: a whole number of register tiles
	return parallel.Run(ctx, s.pool, parallel.Blocks(dst.Cols, step), func(w *denseScratch, task int) error {
		defer w.borrow()()
		i0, i1 := task*step, min((task+1)*step, dst.Cols)
		kernel.Gemm(dst.ColRange(i0, i1), 1, amplitudes.T(), s.evaluate(w.evaluator, i0, i1))
		return nil
	}, nil)
}
