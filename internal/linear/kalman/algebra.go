package kalman

import (
	"context"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A shape says which triangles of a product matter.
type shape int

const (
	full      shape = 0
	lowerLeft shape = 1 << iota // the left factor is lower triangular
	upperLeft                   // or upper
	symmetric                   // the result is, so only its lower triangle is wanted
)

// multiply adds alpha·a·b to dst, in strips of rows that skip what the shape rules out.
func (s *System) multiply(dst kernel.Mat, alpha float64, a, b kernel.Mat, form shape) {
	const (
		strip       = 96  // rows: whole register tiles, and enough to pay for packing b
		worthShared = 2e6 // multiplications
	)
	if kernel.GemmThin(dst, alpha, a, b) {
		return
	}
	work := func(task int) error {
		i0, i1 := task*strip, min((task+1)*strip, a.Rows)
		p0, p1, j1 := 0, a.Cols, b.Cols
		if form&lowerLeft != 0 {
			p1 = i1
		}
		if form&upperLeft != 0 {
			p0 = i0
		}
		if form&symmetric != 0 {
			j1 = i1
		}
		kernel.Gemm(dst.Slice(i0, i1, 0, j1), alpha, a.Slice(i0, i1, p0, p1), b.Slice(p0, p1, 0, j1))
		return nil
	}
	tasks := parallel.Blocks(a.Rows, strip)
	if s.Pool.Size() > 1 && float64(a.Rows)*float64(a.Cols)*float64(b.Cols) > worthShared {
		_ = parallel.Each(context.Background(), s.Pool.Quiet(), tasks, work) // which cannot fail
		return
	}
	for task := range tasks {
		_ = work(task)
	}
}

// product returns a·b in a new matrix.
func (s *System) product(a, b kernel.Mat) kernel.Mat {
	dst := kernel.New(a.Rows, b.Cols)
	s.multiply(dst, 1, a, b, full)
	return dst
}
