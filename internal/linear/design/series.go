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

// series is the transform for any places and any modes: a matrix product with
// the modes' values, a block of places at a time.
type series struct {
	*Sample
	modes *modal.Modes
	pool  parallel.Pool
}

const taskPlaces = 8 * blockRows

type seriesScratch struct {
	*evaluator // for the length of a task
	loader
	part *Projection
	sums kernel.Mat
}

// An evaluator is the space for the modes at a block of places. In a small fit, fresh memory for
// that would cost as much as the fit.
type evaluator struct {
	modal.Filler
	x, psi kernel.Buffer
}

var evaluators = sync.Pool{New: func() any { return new(evaluator) }}

// borrow takes an evaluator, and returns the function that gives it back.
func (w *seriesScratch) borrow() func() {
	w.evaluator = evaluators.Get().(*evaluator)
	return func() { evaluators.Put(w.evaluator) }
}

// evaluate returns the modes at places [i0, i1), with zero outside the domain.
func (s series) evaluate(w *evaluator, i0, i1 int) kernel.Mat {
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

func (s series) analyse(ctx context.Context, f0, f1 int, c centre, wantGram bool) (*Projection, error) {
	k, places := s.modes.Len(), s.Places()
	if err := checkDense(k); err != nil {
		return nil, err
	}
	work := func(w *seriesScratch, task int) error {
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
	parts := map[*Projection]bool{} // of the workers
	merge := func(w *seriesScratch, task int) {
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

// analyseBlock adds a block of places to the worker's projection.
func (s series) analyseBlock(w *seriesScratch, block tile, c centre) {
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

// takeFrom adds the projection of other places to p, and clears it.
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

func (s series) synthesize(ctx context.Context, dst, amplitudes kernel.Mat) error {
	const step = 240 // places to a task: whole register tiles
	return parallel.Run(ctx, s.pool, parallel.Blocks(dst.Cols, step), func(w *seriesScratch, task int) error {
		defer w.borrow()()
		i0, i1 := task*step, min((task+1)*step, dst.Cols)
		kernel.Gemm(dst.ColRange(i0, i1), 1, amplitudes.T(), s.evaluate(w.evaluator, i0, i1))
		return nil
	}, nil)
}
