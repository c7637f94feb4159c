package lsq

import "github.com/pestr/pestr/internal/num/kernel"

// A Whitener finds the variances of many linear combinations of an estimate's coefficients at once, by matrix products.
type Whitener struct {
	*Estimate
	root kernel.Mat // a copy of Root with zeros above the diagonal, if Root is dense
}

// Whitener returns the Whitener of e.
func (e *Estimate) Whitener() Whitener {
	if !e.Root.IsDense() {
		return Whitener{Estimate: e}
	}
	return Whitener{Estimate: e, root: e.Root.Head(e.Root.N, 0).Mat()}
}

// Matrix returns Root stacked on the first Root.N columns of Extra: the matrix R for which RᵀR is the covariance of α.
// Root must be dense.
func (w Whitener) Matrix() kernel.Mat {
	n := w.Root.N
	m := kernel.New(n+w.Extra.Rows, n)
	m.RowRange(0, n).Copy(w.root)
	m.RowRange(n, m.Rows).Copy(w.Extra.ColRange(0, n))
	return m
}

// Variances adds to dst[j] the variance of gⱼᵀ·Coef for each column gⱼ of g, in units of the noise variance. That is
// ‖Root·gⱼ‖² + ‖Extra·gⱼ‖².
func (w Whitener) Variances(dst []float64, g kernel.Mat, scratch *kernel.Buffer) {
	for lo := 0; lo < w.Root.N; lo += strip {
		hi := min(lo+strip, w.Root.N)
		white := scratch.Zeros(hi-lo, g.Cols)
		for i := lo; i < hi && !w.Root.IsDense(); i++ {
			first, row := w.Root.Row(i)
			for j, v := range row {
				kernel.Axpy(white.Row(i-lo), v, g.Row(first+j))
			}
		}
		if w.Root.IsDense() {
			kernel.Gemm(white, 1, w.root.Slice(lo, hi, 0, hi), g.RowRange(0, hi))
		}
		kernel.AddSquares(dst, white)
	}
	if w.Extra.Rows > 0 {
		white := scratch.Zeros(w.Extra.Rows, g.Cols)
		kernel.Gemm(white, 1, w.Extra, g)
		kernel.AddSquares(dst, white)
	}
}
