package kalman

import (
	"context"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A shape is a set of flags that tell multiply which triangles of a product it may skip.
type shape int

const (
	full       shape = 0         // no triangle can be skipped
	lowerLeft  shape = 1 << iota // the left factor is lower triangular
	upperLeft                    // the left factor is upper triangular
	lowerRight                   // the right factor is lower triangular
	upperRight                   // the right factor is upper triangular
	symmetric                    // the result is symmetric, so only its lower triangle is computed
)

// strip is the number of rows or columns in one piece of a product: a whole number of kernel.Gemm's register tiles, and
// enough to pay for packing the factors.
const strip = 48

// worthSharing is the number of multiplications that pay for waking another core.
const worthSharing = 2e6

// multiply adds alpha·a·b to dst. It works in strips, and skips the triangles that form rules out.
func (s *System) multiply(dst kernel.Mat, alpha float64, a, b kernel.Mat, form shape) {
	if kernel.GemmThin(dst, alpha, a, b) {
		return
	}
	work := float64(a.Rows) * float64(a.Cols) * float64(b.Cols)
	// If b is triangular, take strips of columns. Each needs only the rows [p0, p1) of b.
	if form&(lowerRight|upperRight) != 0 {
		s.eachStrip(b.Cols, strip, work, func(j0, j1 int) {
			p0, p1 := j0, a.Cols
			if form&upperRight != 0 {
				p0, p1 = 0, min(j1, a.Cols)
			}
			kernel.Gemm(dst.ColRange(j0, j1), alpha, a.ColRange(p0, p1), b.Slice(p0, p1, j0, j1))
		})
		return
	}
	// Otherwise take strips of rows. Unless a is triangular, cut it only to share out the work.
	rows := strip
	if form&(lowerLeft|upperLeft) == 0 {
		if rows = a.Rows; work > worthSharing {
			rows = strip * min(max(a.Rows/(4*strip), 1), 2)
		}
	}
	s.eachStrip(a.Rows, rows, work, func(i0, i1 int) {
		p0, p1 := 0, a.Cols
		if form&lowerLeft != 0 {
			p1 = min(i1, a.Cols)
		}
		if form&upperLeft != 0 {
			p0 = i0
		}
		left, right, rows := a.Slice(i0, i1, p0, p1), b.RowRange(p0, p1), dst.RowRange(i0, i1)
		if form&symmetric == 0 {
			kernel.Gemm(rows, alpha, left, right)
			return
		}
		kernel.Gemm(rows.ColRange(0, i0), alpha, left, right.ColRange(0, i0))
		kernel.Lower(rows.ColRange(i0, i1), alpha, left, right.ColRange(i0, i1))
	})
}

// eachStrip calls do on each strip of the range [0, n), in parallel if work, the total of multiplications, is worth
// sharing. It takes the last strip first, since in a lower triangle that is the longest.
func (s *System) eachStrip(n, size int, work float64, do func(lo, hi int)) {
	tasks := parallel.Blocks(n, max(size, 1))
	task := func(i int) error {
		lo := (tasks - 1 - i) * size
		do(lo, min(lo+size, n))
		return nil
	}
	if work > worthSharing && s.Pool.Size() > 1 {
		_ = parallel.Each(context.Background(), s.Pool.Quiet(), tasks, task) // no task can fail
		return
	}
	for i := range tasks {
		_ = task(i)
	}
}

// product returns a·b in a new matrix.
func (s *System) product(a, b kernel.Mat) kernel.Mat {
	dst := kernel.New(a.Rows, b.Cols)
	s.multiply(dst, 1, a, b, full)
	return dst
}

// addQuadraticForms adds alpha·yCyᵀ to dst[n], for each row n of y. It reads only about half of the symmetric C: the
// lower triangle for a few rows, and otherwise the blocks on and above the diagonal.
func addQuadraticForms(dst []float64, alpha float64, y, c kernel.Mat, scratch *kernel.Buffer) {
	const few = 4 // fewer rows than this do not pay for a matrix product
	if y.Rows < few {
		for n := range y.Rows {
			row := y.Row(n)
			for i, weight := range row {
				dst[n] += alpha * weight * (2*kernel.Dot(row[:i], c.Row(i)) + weight*c.At(i, i))
			}
		}
		return
	}
	for lo := 0; lo < c.Rows; lo += strip {
		hi := min(lo+strip, c.Rows)
		product := scratch.Zeros(y.Rows, hi-lo)
		kernel.Gemm(product, 2, y.ColRange(0, lo), c.Slice(0, lo, lo, hi))
		kernel.Gemm(product, 1, y.ColRange(lo, hi), c.Slice(lo, hi, lo, hi))
		for n := range y.Rows {
			dst[n] += alpha * kernel.Dot(product.Row(n), y.Row(n)[lo:])
		}
	}
}

// copyTo returns a copy of a, which is valid until the buffer is used again.
func copyTo(buf *kernel.Buffer, a kernel.Mat) kernel.Mat {
	c := buf.Mat(a.Rows, a.Cols)
	c.Copy(a)
	return c
}
