package design

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// gridTransform is the transform for a tensor product of one-dimensional modes on a grid. It takes one small matrix
// product along each axis, which is known as sum factorization. It works on one slab at a time: the part of a frame in
// a range of the first coordinate.
//
// Its sums fill a "box", the array of all products of one function from each axis. The modes are some of those
// products.
type gridTransform struct {
	*Sample
	modes *modal.Modes
	pool  parallel.Pool

	tables []kernel.Mat // each factor's functions along its axis, points×functions
	offset []int        // the flat index of each mode in the box
	box    int          // the number of elements in the box
	stride int          // the number of places that share a first coordinate
	slab   int          // how many first coordinates a slab spans
	slabs  int          // the number of slabs in a frame
}

const (
	maxTableNumbers = 1 << 26 // elements of a table: 512 MiB; a longer axis is better left to denseTransform
	slabNumbers     = 1 << 15 // elements of a slab: 256 KiB, which stays in cache
	leastSlab       = 32      // the fewest first coordinates in a slab, for an efficient matrix product
)

// newGridTransform returns the gridTransform of a sample. It reports false unless the places are a grid of two or more
// axes that lies inside the domain, and the modes are a product with one factor, of a manageable size, for each axis.
func newGridTransform(s *Sample, m *modal.Modes, pool parallel.Pool) (*gridTransform, bool) {
	if len(s.Axes) < 2 || len(m.Factors) != len(s.Axes) || s.Outside != nil || m.Len() == 0 {
		return nil, false
	}
	for a, factor := range m.Factors {
		if factor.Len() > MaxDense || factor.Len() > maxTableNumbers/len(s.Axes[a]) {
			return nil, false
		}
	}
	g := &gridTransform{Sample: s, modes: m, pool: pool, offset: make([]int, m.Len()), box: 1}
	g.stride = s.Places() / len(s.Axes[0])
	g.slab = max(slabNumbers/g.stride, leastSlab) &^ 7 // whole register tiles
	g.slabs = parallel.Blocks(len(s.Axes[0]), g.slab)
	for a, factor := range m.Factors {
		points := kernel.Wrap(s.Axes[a], len(s.Axes[a]), 1)
		g.tables = append(g.tables, factor.Values(points).T().Clone())
		g.box *= factor.Len()
		for j, i := range m.Index[a] {
			g.offset[j] = g.offset[j]*factor.Len() + i
		}
	}
	return g, true
}

// gridScratch is one worker's scratch space, and its partial results.
type gridScratch struct {
	loader
	stages [2]kernel.Buffer // intermediate products; each axis reads one buffer and writes the other
	box    kernel.Buffer    // a box of amplitudes, or the weights of a slab
	result kernel.Buffer    // the memory of modes and sums
	modes  kernel.Mat       // the projection of the task's slabs, values×modes
	sums   kernel.Mat       // their VᵀV, or for contractMask their box
}

// A slab is the part of a frame in a range of the first coordinate.
type slab struct {
	frame  int
	i0, i1 int          // it has the places [i0, i1)
	tables []kernel.Mat // the transform's tables, with the first cut to the slab's range
}

// slabAt returns slab n, counted through all the frames.
func (g *gridTransform) slabAt(n int) slab {
	lo := n % g.slabs * g.slab
	hi := min(lo+g.slab, g.tables[0].Rows)
	tables := slices.Clone(g.tables)
	tables[0] = tables[0].RowRange(lo, hi)
	return slab{frame: n / g.slabs, i0: lo * g.stride, i1: hi * g.stride, tables: tables}
}

// contract returns the box of sums Σ u(x)·f₁(x₁)·f₂(x₂)…, over the places x of a slab, for every choice of one function
// from each table. The last axis goes first, since it is contiguous and shrinks the data most cheaply.
func (w *gridScratch) contract(u []float64, tables []kernel.Mat) []float64 {
	last := tables[len(tables)-1]
	outer, inner := len(u)/last.Rows, last.Cols // the points still to sum, and the products made
	out := w.stages[0].Zeros(outer, inner)
	kernel.Gemm(out, 1, kernel.Wrap(u, outer, last.Rows), last)
	for stage := 1; stage < len(tables); stage++ {
		table := tables[len(tables)-1-stage]
		points, functions := table.Rows, table.Cols
		outer /= points
		in := out
		out = w.stages[stage%2].Zeros(outer*functions, inner)
		for o := range outer {
			kernel.Gemm(out.RowRange(o*functions, (o+1)*functions), 1, table.T(), in.RowRange(o*points, (o+1)*points))
		}
		inner *= functions
		out = kernel.Wrap(out.Data, outer, inner)
	}
	return out.Data
}

// expand adds to dst, on a slab, sign times the field with the amplitudes of that slab's frame. It is the transpose of
// contract.
func (g *gridTransform) expand(w *gridScratch, dst []float64, sign float64, amplitudes kernel.Mat, s slab) {
	data := w.box.Zeros(1, g.box).Data
	for j, at := range g.offset {
		data[at] += sign * amplitudes.At(j, s.frame)
	}
	outer, inner := 1, g.box // the points made, and the products still to sum
	for a, table := range s.tables[:len(s.tables)-1] {
		points, functions := table.Rows, table.Cols
		inner /= functions
		in := kernel.Wrap(data, outer*functions, inner)
		out := w.stages[a%2].Zeros(outer*points, inner)
		for o := range outer {
			kernel.Gemm(out.RowRange(o*points, (o+1)*points), 1, table, in.RowRange(o*functions, (o+1)*functions))
		}
		data = out.Data
		outer *= points
	}
	last := s.tables[len(s.tables)-1]
	kernel.Gemm(kernel.Wrap(dst, outer, last.Rows), 1, kernel.Wrap(data, outer, inner), last.T())
}

// analyse implements transform. It also marks the incomplete frames.
func (g *gridTransform) analyse(ctx context.Context, f0, f1 int, c centre, wantGram gramRequest) (*Projection, error) {
	k, m, frames := g.modes.Len(), len(g.Values), f1-f0
	total := newProjection(m, k, frames)
	total.incomplete = make([]bool, frames)
	if wantGram {
		var err error
		if total.gram, err = g.gram(ctx); err != nil {
			return nil, err
		}
	}
	sums := kernel.New(frames, m*m) // VᵀV for each frame, so that the frames add up in a fixed order
	collect := func(w *gridScratch, frame int) {
		kernel.Axpy(sums.Row(frame), 1, w.sums.Data)
		total.incomplete[frame] = total.incomplete[frame] || w.metGap
		for v, amplitudes := range total.amplitudes {
			for j, sum := range w.modes.Row(v) {
				amplitudes.Data[j*amplitudes.RowStep+frame] += sum
			}
		}
	}

	// The slabs of a frame must be collected in order, which makes workers wait
	// for each other. With enough frames to share out, a task is a whole frame.
	const enoughFrames = 64
	var err error
	if frames >= enoughFrames || g.slabs == 1 {
		err = parallel.Run(ctx, g.pool, frames, func(w *gridScratch, frame int) error {
			g.analyseSlabs(w, f0, frame*g.slabs, (frame+1)*g.slabs, c)
			collect(w, frame)
			return nil
		}, nil)
	} else {
		err = parallel.Run(ctx, g.pool, frames*g.slabs, func(w *gridScratch, n int) error {
			g.analyseSlabs(w, f0, n, n+1, c)
			return nil
		}, func(w *gridScratch, n int) { collect(w, n/g.slabs) })
	}
	for f := range frames {
		kernel.Axpy(total.values.Data, 1, sums.Row(f))
	}
	return total, err
}

// analyseSlabs sets w.modes and w.sums to the projection and the VᵀV of the slabs [n0, n1), counted from frame f0.
func (g *gridTransform) analyseSlabs(w *gridScratch, f0, n0, n1 int, c centre) {
	k, m := g.modes.Len(), len(g.Values)
	both := w.result.Zeros(1, m*(k+m)).Data
	w.metGap = false
	w.modes = kernel.Wrap(both[:m*k], m, k)
	w.sums = kernel.Wrap(both[m*k:], m, m)
	for n := n0; n < n1; n++ {
		s := g.slabAt(n)
		t := tile{f0 + s.frame, f0 + s.frame + 1, s.i0, s.i1}
		subtract := func(u kernel.Mat) { g.expand(w, u.Row(0), -1, c.amplitudes, s) }
		for v, values := range w.load(g.Sample, t, c, subtract, w.sums) {
			box, dst := w.contract(values.Row(0), s.tables), w.modes.Row(v)
			for j, at := range g.offset {
				dst[j] += box[at]
			}
		}
	}
}

// synthesize implements transform.
func (g *gridTransform) synthesize(ctx context.Context, dst, amplitudes kernel.Mat) error {
	return parallel.Run(ctx, g.pool, dst.Rows*g.slabs, func(w *gridScratch, n int) error {
		s := g.slabAt(n)
		g.expand(w, dst.Row(s.frame)[s.i0:s.i1], 1, amplitudes, s)
		return nil
	}, nil)
}
