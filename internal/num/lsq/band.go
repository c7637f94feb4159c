package lsq

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Band is the lower triangle of a symmetric matrix, or a lower triangular matrix L. It is either dense, or block
// diagonal with blocks of at most Width+1 rows. Cholesky factors, inverses and sums keep that structure, so a diagonal
// matrix costs O(N) throughout.
type Band struct {
	N     int       // the order of the matrix
	Width int       // diagonals below the main one; N or more means dense
	Data  []float64 // by rows: N numbers to a row if dense, or else Width+1 that end on the diagonal
}

// NewBand returns a zero matrix of order n, with width diagonals below the main one.
func NewBand(n, width int) *Band {
	if width >= n {
		return &Band{n, n, kernel.Reuse(n, n).Data}
	}
	return &Band{n, width, make([]float64, n*(width+1))}
}

// NewDense returns a zero matrix with no structure.
func NewDense(n int) *Band { return NewBand(n, n) }

// AsBand views the lower triangle of a square matrix that is stored by rows.
func AsBand(m kernel.Mat) *Band { return &Band{N: m.Rows, Width: m.Rows, Data: m.Data} }

// IsDense reports whether b stores its whole triangle.
func (b *Band) IsDense() bool { return b.Width >= b.N }

// Mat views a dense b as a square matrix.
func (b *Band) Mat() kernel.Mat { return kernel.Wrap(b.Data, b.N, b.N) }

// Row returns the stored part of row i, which ends on the diagonal, and the
// column at which it starts.
func (b *Band) Row(i int) (first int, row []float64) {
	if b.IsDense() {
		return 0, b.Data[i*b.N:][:i+1]
	}
	first = max(0, i-b.Width)
	end := (i + 1) * (b.Width + 1)
	return first, b.Data[end-(i+1-first) : end]
}

// Diag returns the address of element (i, i).
func (b *Band) Diag(i int) *float64 {
	if b.IsDense() {
		return &b.Data[i*(b.N+1)]
	}
	return &b.Data[(i+1)*(b.Width+1)-1]
}

// At returns element (i, j) of the symmetric matrix.
func (b *Band) At(i, j int) float64 {
	if j > i {
		i, j = j, i
	}
	if first, row := b.Row(i); j >= first {
		return row[j-first]
	}
	return 0
}

// Clone returns a copy of b.
func (b *Band) Clone() *Band { return &Band{b.N, b.Width, slices.Clone(b.Data)} }

// Recycle hands the memory of b to kernel.Recycle. Nothing may refer to it any more. b may be nil.
func (b *Band) Recycle() {
	if b != nil {
		kernel.Recycle(b.Data)
		b.Data = nil
	}
}

// Head returns a copy of the leading n rows and columns, padded with zeros if n > b.N. The Width of the copy is the
// larger of width and b.Width.
func (b *Band) Head(n, width int) *Band {
	h := NewBand(n, max(width, b.Width))
	for i := range min(n, b.N) {
		_, dst := h.Row(i)
		_, src := b.Row(i)
		copy(dst[len(dst)-len(src):], src)
	}
	return h
}

// Add adds alpha·a to b, over the leading rows and columns that both have. The band of a must be no wider than b's.
func (b *Band) Add(alpha float64, a *Band) {
	for i := range min(a.N, b.N) {
		_, dst := b.Row(i)
		_, src := a.Row(i)
		kernel.Axpy(dst[len(dst)-len(src):], alpha, src)
	}
}

// Diagonal returns the diagonal of the symmetric b as a new matrix, or nil if any element off the diagonal is more than
// rounding error.
func (b *Band) Diagonal() *Band {
	const tolerance = 1e-11 // on |bᵢⱼ|/√(bᵢᵢbⱼⱼ): the rounding error of a sum of many terms
	d := NewBand(b.N, 0)
	for i := range b.N {
		d.Data[i] = *b.Diag(i)
		first, row := b.Row(i)
		for j, v := range row[:len(row)-1] {
			if !(math.Abs(v) <= tolerance*math.Sqrt(d.Data[i])*math.Sqrt(d.Data[first+j])) {
				return nil
			}
		}
	}
	return d
}

// MulVec returns L·x for the leading len(x) rows of the triangular matrix.
func (b *Band) MulVec(x []float64) []float64 {
	y := make([]float64, len(x))
	for i := range y {
		first, row := b.Row(i)
		y[i] = kernel.Dot(row, x[first:])
	}
	return y
}

// MulVecT returns Lᵀ·x for the leading len(x) rows of the triangular matrix.
func (b *Band) MulVecT(x []float64) []float64 {
	y := make([]float64, len(x))
	for i, v := range x {
		first, row := b.Row(i)
		kernel.Axpy(y[first:i+1], v, row)
	}
	return y
}

// Forward overwrites x with L⁻¹x, by forward substitution. A zero pivot gives a zero component.
func (b *Band) Forward(x []float64) {
	for i := range x {
		first, row := b.Row(i)
		x[i] = divide(x[i]-kernel.Dot(x[first:i], row), row[i-first])
	}
}

// Solve overwrites x with (LLᵀ)⁻¹x.
func (b *Band) Solve(x []float64) {
	b.Forward(x)
	b.Backward(x)
}

// Backward overwrites x with L⁻ᵀx, by back substitution. A zero pivot gives a zero component.
func (b *Band) Backward(x []float64) {
	for i := len(x) - 1; i >= 0; i-- {
		first, row := b.Row(i)
		x[i] = divide(x[i], row[i-first])
		kernel.Axpy(x[first:i], -x[i], row)
	}
}

// divide returns a/b, or 0 if b is 0.
func divide(a, b float64) float64 {
	if b == 0 {
		return 0
	}
	return a / b
}

// panel is the block size of the dense factorizations: how many columns they handle between matrix products. It is the
// width of the widest register tile of package kernel.
const panel = 24

// strip is how many columns a product with a triangle takes at once. Narrow strips
// skip most of the zeros above the diagonal.
const strip = 4 * panel

// Cholesky overwrites the symmetric b with L, where b = L·Lᵀ. It reports false
// if b is not positive definite.
func (b *Band) Cholesky(ctx context.Context) (bool, error) {
	if !b.IsDense() {
		return b.choleskyByRows(), nil
	}
	a, scratch := b.Mat(), kernel.Reuse(min(panel, b.N), b.N).Data
	defer kernel.Recycle(scratch)
	for j0 := 0; j0 < b.N; j0 += panel {
		if err := ctx.Err(); err != nil {
			return false, err
		}

		// The blocked left-looking method. First A[j0:, j0:j1] −= L[j0:, :j0]·L[j0:j1, :j0]ᵀ, for the columns already done.
		j1, n := min(j0+panel, b.N), b.N-j0
		kernel.Gemm(a.Slice(j0, b.N, j0, j1), -1, a.Slice(j0, b.N, 0, j0), a.Slice(j0, j1, 0, j0).T())

		// Factor the panel column by column, in scratch space where its columns are contiguous.
		for i := range n {
			for j, v := range b.Data[(j0+i)*b.N:][j0:j1] {
				scratch[j*n+i] = v
			}
		}
		for j := range j1 - j0 {
			column := scratch[j*n+j : (j+1)*n]
			for p := range j {
				kernel.Axpy(column, -scratch[p*n+j], scratch[p*n+j:])
			}
			if !(column[0] > 0) {
				return false, nil
			}
			floats.Scale(1/math.Sqrt(column[0]), column)
		}

		// Copy the panel back, and clear its rows above the diagonal.
		for i := range n {
			row := a.Row(j0 + i)[j0:j1]
			for j := range row {
				row[j] = scratch[j*n+i]
			}
		}
		for j := j0; j < j1; j++ {
			clear(a.Row(j)[j+1:])
		}
	}
	return true, nil
}

// choleskyByRows is Cholesky for a matrix that is not dense. It takes one row at a time:
//
//	Lᵢⱼ = (bᵢⱼ − Σₚ LᵢₚLⱼₚ)/Lⱼⱼ,   Lᵢᵢ = √(bᵢᵢ − Σₚ Lᵢₚ²),   for p < j and p < i.
func (b *Band) choleskyByRows() bool {
	for i := range b.N {
		first, row := b.Row(i)
		for j := range row {
			_, pivotRow := b.Row(first + j)
			pivotRow = pivotRow[len(pivotRow)-1-j:]
			for p, l := range pivotRow[:j] {
				row[j] -= l * row[p]
			}
			switch {
			case first+j < i:
				row[j] /= pivotRow[j]
			case row[j] > 0:
				row[j] = math.Sqrt(row[j])
			default:
				return false
			}
		}
	}
	return true
}

// Inverse returns W = L⁻¹ for the triangular b, row by row. If accept is not nil, it is given each row of W in the form
// that Row returns. Inverse stops at the first row that has a zero pivot or that accept rejects, and then returns only
// the leading block before that row.
func (b *Band) Inverse(ctx context.Context, accept func(first int, row []float64) bool) (*Band, error) {
	w := NewBand(b.N, b.Width)
	for i0 := 0; i0 < b.N; i0 += panel {
		// Row i of W is (eᵢ − Σⱼ Lᵢⱼ·Wⱼ)/Lᵢᵢ. One matrix product sums over the
		// rows before this panel.
		i1, done := min(i0+panel, b.N), 0
		if b.IsDense() {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			for j := 0; j < i0; j += strip {
				end := min(j+strip, i0)
				kernel.Gemm(w.Mat().Slice(i0, i1, j, end), 1,
					b.Mat().Slice(i0, i1, j, i0), w.Mat().Slice(j, i0, j, end))
			}
			done = i0
		}
		for i := i0; i < i1; i++ {
			first, l := b.Row(i)
			_, row := w.Row(i)
			for j := max(first, done); j < i; j++ {
				start, above := w.Row(j)
				kernel.Axpy(row[:j+1-first], l[j-first], above[first-start:])
			}
			row[i-first] = -1
			floats.Scale(-1/l[i-first], row)
			if l[i-first] == 0 || accept != nil && !accept(first, row) {
				return w.Head(i, 0), nil
			}
		}
	}
	return w, nil
}

// An Order says in which order Square multiplies a triangular matrix and its transpose.
type Order bool

// The two orders.
const (
	LLT Order = false // L·Lᵀ
	LTL Order = true  // Lᵀ·L
)

// Square returns the symmetric matrix L·Lᵀ or Lᵀ·L, for the triangular b.
func (b *Band) Square(order Order) *Band {
	g := NewBand(b.N, b.Width)
	if b.IsDense() {
		l := b.Mat()
		for j := 0; j < b.N; j += strip {
			end := min(j+strip, b.N)
			if order == LTL {
				kernel.Gram(g.Mat().Slice(0, end, 0, end), 1, l.Slice(j, end, 0, end).T())
			} else {
				kernel.Gram(g.Mat().Slice(j, b.N, j, b.N), 1, l.Slice(j, b.N, j, end))
			}
		}
		return g
	}
	for i := range b.N {
		first, row := b.Row(i)
		for j := first; j <= i; j++ {
			if order == LTL {
				start, dst := g.Row(j)
				kernel.Axpy(dst[first-start:], row[j-first], row)
			} else {
				start, other := b.Row(j)
				_, dst := g.Row(i)
				dst[j-first] = kernel.Dot(other[first-start:], row)
			}
		}
	}
	return g
}
