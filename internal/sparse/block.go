package sparse

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/eigen"
	"github.com/pestr/pestr/internal/kernel"
	"github.com/pestr/pestr/internal/parallel"
)

// A block is some vectors, one to a column. It is tall, so work on it goes by rows.

// taskRows keeps a task's share of a few hundred vectors in cache.
const taskRows = 1024

// byRows shares out the rows below n.
func byRows(ctx context.Context, pool parallel.Pool, n int, work func(lo, hi int)) error {
	return parallel.Each(ctx, pool, parallel.Blocks(n, taskRows), func(task int) error {
		work(task*taskRows, min((task+1)*taskRows, n))
		return nil
	})
}

// Inner returns aᵀ·b.
func Inner(ctx context.Context, pool parallel.Pool, a, b kernel.Mat) (kernel.Mat, error) {
	type scratch struct {
		kernel.Buffer
		part kernel.Mat
	}
	total := kernel.New(a.Cols, b.Cols)
	work := func(s *scratch, task int) error {
		lo, hi := task*taskRows, min((task+1)*taskRows, a.Rows)
		s.part = s.Zeros(a.Cols, b.Cols)
		kernel.Gemm(s.part, 1, a.RowRange(lo, hi).T(), b.RowRange(lo, hi))
		return nil
	}
	err := parallel.Run(ctx, pool, parallel.Blocks(a.Rows, taskRows), work, func(s *scratch, _ int) { total.Add(s.part) })
	return total, err
}

// Combine adds scale·a·weights to dst.
func Combine(ctx context.Context, pool parallel.Pool, dst kernel.Mat, scale float64, a, weights kernel.Mat) error {
	return byRows(ctx, pool, a.Rows, func(lo, hi int) {
		kernel.Gemm(dst.RowRange(lo, hi), scale, a.RowRange(lo, hi), weights)
	})
}

// Combinations returns a·weights.
func Combinations(ctx context.Context, pool parallel.Pool, a, weights kernel.Mat) (kernel.Mat, error) {
	dst := kernel.New(a.Rows, weights.Cols)
	return dst, Combine(ctx, pool, dst, 1, a, weights)
}

// Spread returns a block of n rows, of which those listed are the rows of x, and the rest zero.
func Spread(x kernel.Mat, rows []int, n int) kernel.Mat {
	spread := kernel.New(n, x.Cols)
	for at, i := range rows {
		copy(spread.Row(i), x.Row(at))
	}
	return spread
}

// Orthonormalizer returns the weights that combine some vectors into orthonormal ones,
// from their Gram matrix. It leaves out directions whose squared length is below least.
func Orthonormalizer(ctx context.Context, gram kernel.Mat, least float64) (kernel.Mat, error) {
	if gram.Rows == 0 {
		return gram, nil
	}
	squares, directions, err := eigen.Largest(ctx, gram, gram.Rows)
	if err != nil {
		return gram, err
	}
	kept := 0
	for kept < len(squares) && squares[kept] > least {
		floats.Scale(1/math.Sqrt(squares[kept]), directions.Row(kept))
		kept++
	}
	return directions.RowRange(0, kept).T().Clone(), nil
}
