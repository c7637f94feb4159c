package sparse

import (
	"cmp"
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Solve overwrites the block b with A⁻¹·b. Row i of A, as it was before Plan, belongs to row unknowns[i] of b. The
// other rows of b become zero.
func (f *Factor) Solve(ctx context.Context, unknowns []int, b kernel.Mat) error {
	const step = 48 // columns solved at a time, which avoids a copy of the whole block
	rows := indices.Gather(unknowns, f.order)
	var buffer kernel.Buffer
	for lo := 0; lo < b.Cols; lo += step {
		part := b.ColRange(lo, min(lo+step, b.Cols))
		x := buffer.Mat(len(rows), part.Cols)
		for at, i := range rows {
			copy(x.Row(at), part.Row(i))
		}
		if err := cmp.Or(f.solveLower(ctx, x), f.solveUpper(ctx, x)); err != nil {
			return err
		}
		if len(rows) < b.Rows {
			part.Zero()
		}
		for at, i := range rows {
			copy(part.Row(i), x.Row(at))
		}
	}
	return nil
}

// A solveScratch is one worker's scratch space for a triangular solve.
type solveScratch struct {
	product, spare kernel.Buffer
	update         kernel.Mat // what a subtree adds to the boundary of its root
}

// solveLower overwrites x with L⁻¹·x. The subtrees are solved in parallel, each with its own sum of updates to the
// rows outside it. Those sums are then added in a fixed order, and the fronts above the subtrees follow.
func (f *Factor) solveLower(ctx context.Context, x kernel.Mat) error {
	updates := make([]kernel.Mat, len(f.roots))
	err := parallel.Run(ctx, f.pool, len(f.roots), func(s *solveScratch, task int) error {
		root := &f.fronts[f.roots[task]]
		s.update = kernel.New(len(root.boundary), x.Cols)
		for n := root.first; n <= f.roots[task]; n++ {
			f.stepForward(s, n, root, x)
		}
		updates[task] = s.update
		return nil
	}, nil)
	if err != nil {
		return err
	}
	for task, root := range f.roots {
		for at, i := range f.fronts[root].boundary {
			kernel.Axpy(x.Row(i), 1, updates[task].Row(at))
		}
	}
	var s solveScratch
	for _, n := range f.top {
		f.stepForward(&s, n, &f.fronts[len(f.fronts)-1], x)
	}
	return nil
}

// stepForward applies the forward substitution of front n to x. Updates to rows outside the subtree of root go to
// s.update.
func (f *Factor) stepForward(s *solveScratch, n int, root *front, x kernel.Mat) {
	front := &f.fronts[n]
	if front.size() == 0 {
		return
	}
	product := s.product.Zeros(f.forward[n].Rows, x.Cols)
	kernel.Gemm(product, 1, f.forward[n], x.RowRange(front.lo, front.hi))
	copy(x.Data[front.lo*x.Cols:front.hi*x.Cols], product.Data)
	for at, i := range front.boundary {
		row := x.Row(i)
		if i >= root.hi {
			row = s.update.Row(root.locate(i) - root.size())
		}
		kernel.Axpy(row, 1, product.Row(front.size()+at))
	}
}

// solveUpper overwrites x with U⁻¹·x. The fronts above the subtrees come first, and then the subtrees in parallel.
func (f *Factor) solveUpper(ctx context.Context, x kernel.Mat) error {
	var s solveScratch
	for _, n := range slices.Backward(f.top) {
		f.stepBackward(&s, n, x)
	}
	return parallel.Run(ctx, f.pool, len(f.roots), func(s *solveScratch, task int) error {
		for n := f.roots[task]; n >= f.fronts[f.roots[task]].first; n-- {
			f.stepBackward(s, n, x)
		}
		return nil
	}, nil)
}

// stepBackward applies the back substitution of front n: it solves for the front's own rows of x, given the solution
// on its boundary.
func (f *Factor) stepBackward(s *solveScratch, n int, x kernel.Mat) {
	front := &f.fronts[n]
	if front.size() == 0 {
		return
	}
	known, own := s.spare.Mat(f.backward[n].Cols, x.Cols), x.Data[front.lo*x.Cols:front.hi*x.Cols]
	copy(known.Data, own)
	for at, i := range front.boundary {
		copy(known.Row(front.size()+at), x.Row(i))
	}
	clear(own)
	kernel.Gemm(x.RowRange(front.lo, front.hi), 1, f.backward[n], known)
}
