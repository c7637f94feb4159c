package lsq

import "github.com/pestr/pestr/internal/num/kernel"

// A Whitener finds the variances of many combinations of an estimate's coefficients at once.
type Whitener struct {
	*Estimate
	root kernel.Mat // a dense Root, with zeros above its diagonal
}

// Whitener returns that of an estimate.
func (e *Estimate) Whitener() Whitener {
	if !e.Root.IsDense() {
		return Whitener{Estimate: e}
	}
	return Whitener{Estimate: e, root: e.Root.Head(e.Root.N, 0).Mat()}
}

// Matrix returns the rows of Root and then those of Extra, over the first Root.N coefficients. Root is dense.
func (w Whitener) Matrix() kernel.Mat {
	n := w.Root.N
	m := kernel.New(n+w.Extra.Rows, n)
	m.RowRange(0, n).Copy(w.root)
	m.RowRange(n, m.Rows).Copy(w.Extra.ColRange(0, n))
	return m
}

// Variances adds to dst that of each column of g, as Estimate.Variance gives it.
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
