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
	if multiplyThin(dst, alpha, a, b) {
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

// multiplyThin takes the products of a frame with a reading or two, which would fill no
// register tile. It reports whether this was one.
func multiplyThin(dst kernel.Mat, alpha float64, a, b kernel.Mat) bool {
	const thin = 2
	switch {
	case min(a.Rows, b.Cols) <= thin && a.Cols > thin && b.RowStep == 1 && a.ColStep == 1:
		for i := range a.Rows {
			for j := range b.Cols {
				dst.Data[i*dst.RowStep+j] += alpha * kernel.Dot(a.Row(i), b.T().Row(j))
			}
		}
	case min(a.Rows, a.Cols) <= thin && b.ColStep == 1:
		for i := range a.Rows {
			for p := range a.Cols {
				kernel.Axpy(dst.Row(i), alpha*a.At(i, p), b.Row(p))
			}
		}
	default:
		return false
	}
	return true
}

// product returns a·b in a new matrix.
func (s *System) product(a, b kernel.Mat) kernel.Mat {
	dst := kernel.New(a.Rows, b.Cols)
	s.multiply(dst, 1, a, b, full)
	return dst
}

// mirror copies the lower triangle of a to the upper.
func mirror(a kernel.Mat) {
	const tile = 16 // rows at a time, so that each cache line that is written is filled
	for i0 := 0; i0 < a.Rows; i0 += tile {
		i1 := min(i0+tile, a.Rows)
		for j := range i1 {
			row := a.Row(j)
			for i := max(i0, j+1); i < i1; i++ {
				row[i] = a.Data[i*a.RowStep+j]
			}
		}
	}
}

func addDiagonal(a kernel.Mat, diagonal []float64) {
	for i, d := range diagonal {
		a.Data[i*a.RowStep+i] += d
	}
}
