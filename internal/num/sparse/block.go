package sparse

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/eigen"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A block is a matrix whose columns are vectors. It is tall, so the workers divide it by rows.

// taskRows is the number of rows in one task. It keeps a task's share of a few hundred vectors in cache.
const taskRows = 1024

// byRows calls work in parallel on ranges [lo, hi) that cover n rows.
func byRows(ctx context.Context, pool parallel.Pool, n int, work func(lo, hi int)) error {
	return parallel.Each(ctx, pool, parallel.Blocks(n, taskRows), func(task int) error {
		work(task*taskRows, min((task+1)*taskRows, n))
		return nil
	})
}

// Inner returns aᵀ·b.
func Inner(ctx context.Context, pool parallel.Pool, a, b kernel.Mat) (kernel.Mat, error) {
	return sumByRows(ctx, pool, a, b.Cols, func(_ *kernel.Buffer, lo, hi int) kernel.Mat { return b.RowRange(lo, hi) })
}

// sumByRows returns aᵀ·b for a block b with the given number of columns, which is never stored whole: rows returns
// its rows [lo, hi), and may use the buffer for them.
func sumByRows(
	ctx context.Context, pool parallel.Pool, a kernel.Mat, columns int, rows func(b *kernel.Buffer, lo, hi int) kernel.Mat,
) (kernel.Mat, error) {
	type scratch struct {
		rows, product kernel.Buffer
		part          kernel.Mat
	}
	total := kernel.New(a.Cols, columns)
	work := func(s *scratch, task int) error {
		lo, hi := task*taskRows, min((task+1)*taskRows, a.Rows)
		s.part = s.product.Zeros(a.Cols, columns)
		kernel.Gemm(s.part, 1, a.RowRange(lo, hi).T(), rows(&s.rows, lo, hi))
		return nil
	}
	err := parallel.Run(ctx, pool, parallel.Blocks(a.Rows, taskRows), work, func(s *scratch, _ int) { total.Add(s.part) })
	return total, err
}

// MulInPlace overwrites the leading columns of a with a·weights, and returns a view of those columns.
func MulInPlace(ctx context.Context, pool parallel.Pool, a, weights kernel.Mat) (kernel.Mat, error) {
	turned := a.ColRange(0, weights.Cols)
	return turned, parallel.Run(ctx, pool, parallel.Blocks(a.Rows, taskRows), func(b *kernel.Buffer, task int) error {
		lo, hi := task*taskRows, min((task+1)*taskRows, a.Rows)
		product := b.Zeros(hi-lo, weights.Cols)
		kernel.Gemm(product, 1, a.RowRange(lo, hi), weights)
		turned.RowRange(lo, hi).Copy(product)
		return nil
	}, nil)
}

// Combine adds scale·a·weights to dst.
func Combine(ctx context.Context, pool parallel.Pool, dst kernel.Mat, scale float64, a, weights kernel.Mat) error {
	return byRows(ctx, pool, a.Rows, func(lo, hi int) {
		kernel.Gemm(dst.RowRange(lo, hi), scale, a.RowRange(lo, hi), weights)
	})
}

// ScatterRows returns a block of n rows, in which row rows[i] is row i of x, and the other rows are zero.
func ScatterRows(x kernel.Mat, rows []int, n int) kernel.Mat {
	spread := kernel.New(n, x.Cols)
	for at, i := range rows {
		copy(spread.Row(i), x.Row(at))
	}
	return spread
}

// Orthonormalizer returns a matrix W for which X·W has orthonormal columns, given gram = XᵀX, which it overwrites.
// The columns of W are the eigenvectors of gram, each over the root of its eigenvalue. It leaves out those whose
// eigenvalue is at most least.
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
