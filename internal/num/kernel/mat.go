package kernel

import (
	"unsafe"

	"gonum.org/v1/gonum/blas/blas64"
	"gonum.org/v1/gonum/mat"
)

// Mat is a strided view of a matrix: element (i, j) is Data[i*RowStep+j*ColStep].
type Mat struct {
	Data             []float64
	Rows, Cols       int
	RowStep, ColStep int
}

// New returns a zero matrix stored by rows.
func New(rows, cols int) Mat { return Wrap(make([]float64, rows*cols), rows, cols) }

// Identity returns the identity matrix of order n.
func Identity(n int) Mat {
	m := New(n, n)
	for i := range n {
		m.Set(i, i, 1)
	}
	return m
}

// Wrap views data as a matrix stored by rows.
func Wrap(data []float64, rows, cols int) Mat { return Mat{data, rows, cols, cols, 1} }

// View returns a as a matrix with contiguous rows. It shares the memory of a mat.RawMatrixer, and copies any other.
func View(a mat.Matrix) Mat {
	if raw, ok := a.(mat.RawMatrixer); ok {
		g := raw.RawMatrix()
		return Mat{g.Data, g.Rows, g.Cols, g.Stride, 1}
	}
	m := New(a.Dims())
	for i := range m.Rows {
		for j := range m.Cols {
			m.Set(i, j, a.At(i, j))
		}
	}
	return m
}

// Dense views m, whose rows must be contiguous, as a gonum matrix.
func (m Mat) Dense() *mat.Dense {
	var d mat.Dense
	d.SetRawMatrix(blas64.General{Rows: m.Rows, Cols: m.Cols, Stride: m.RowStep, Data: m.Data})
	return &d
}

// At returns element (i, j).
func (m Mat) At(i, j int) float64 { return m.Data[i*m.RowStep+j*m.ColStep] }

// Set sets element (i, j).
func (m Mat) Set(i, j int, v float64) { m.Data[i*m.RowStep+j*m.ColStep] = v }

// Row returns row i, which must be contiguous.
func (m Mat) Row(i int) []float64 {
	if m.Cols == 0 {
		return nil
	}
	return m.Data[i*m.RowStep:][:m.Cols:m.Cols]
}

// T returns the transposed view.
func (m Mat) T() Mat { return Mat{m.Data, m.Cols, m.Rows, m.ColStep, m.RowStep} }

// Slice returns the view of rows [i0, i1) and columns [j0, j1).
func (m Mat) Slice(i0, i1, j0, j1 int) Mat {
	s := Mat{nil, i1 - i0, j1 - j0, m.RowStep, m.ColStep}
	if i1 > i0 && j1 > j0 {
		s.Data = m.Data[i0*m.RowStep+j0*m.ColStep:]
	}
	return s
}

// RowRange returns the view of rows [i0, i1).
func (m Mat) RowRange(i0, i1 int) Mat { return m.Slice(i0, i1, 0, m.Cols) }

// ColRange returns the view of columns [j0, j1).
func (m Mat) ColRange(j0, j1 int) Mat { return m.Slice(0, m.Rows, j0, j1) }

// Zero clears m, whose rows must be contiguous.
func (m Mat) Zero() {
	for i := range m.Rows {
		clear(m.Row(i))
	}
}

// Copy sets m to a. The rows of both must be contiguous.
func (m Mat) Copy(a Mat) {
	for i := range m.Rows {
		copy(m.Row(i), a.Row(i))
	}
}

// Add adds a to m. The rows of both must be contiguous.
func (m Mat) Add(a Mat) {
	for i := range m.Rows {
		Axpy(m.Row(i), 1, a.Row(i))
	}
}

// Scale multiplies m by alpha. The rows must be contiguous.
func (m Mat) Scale(alpha float64) { m.setScaled(alpha, m) }

// setScaled sets m to alpha·a, which has the same shape. The rows of both must be contiguous.
func (m Mat) setScaled(alpha float64, a Mat) {
	if a.Rows == 0 || a.Cols == 0 {
		return
	}
	_, _ = m.Row(a.Rows - 1)[a.Cols-1], a.Row(a.Rows-1) // the assembly checks no bounds
	done := scaleSIMD(m, alpha, a)
	for i := 0; i < a.Rows && done < a.Cols; i++ {
		dst := m.Row(i)[done:]
		for j, v := range a.Row(i)[done:] {
			dst[j] = alpha * v
		}
	}
}

// ScaleColumns multiplies column j of m by factors[j]. The rows must be contiguous.
func (m Mat) ScaleColumns(factors []float64) {
	for i := range m.Rows {
		Mul(m.Row(i), m.Row(i), factors)
	}
}

// AddDiagonal adds a diagonal matrix to m.
func (m Mat) AddDiagonal(diagonal []float64) {
	for i, d := range diagonal {
		m.Data[i*(m.RowStep+m.ColStep)] += d
	}
}

// Mirror copies the lower triangle of m to the upper. The rows must be contiguous.
func (m Mat) Mirror() {
	for i0 := 0; i0 < m.Rows; i0 += transposedRows {
		i1 := min(i0+transposedRows, m.Rows)
		m.Slice(0, i0, i0, i1).CopyTransposed(m.Slice(i0, i1, 0, i0))
		for i := i0; i < i1; i++ {
			for j := i0; j < i; j++ {
				m.Set(j, i, m.At(i, j))
			}
		}
	}
}

// transposedRows is how many rows transposeSIMD takes at once.
const transposedRows = 4

// CopyTransposed sets m to aᵀ. The rows of both must be contiguous, and they must not overlap.
func (m Mat) CopyTransposed(a Mat) {
	if m.Rows != a.Cols || m.Cols != a.Rows {
		panic("kernel: shapes do not match")
	}
	for i0 := 0; i0 < a.Rows && a.Cols > 0; i0 += transposedRows {
		i1, done := min(i0+transposedRows, a.Rows), 0
		if i1-i0 == transposedRows {
			done = transposeSIMD(m.Data[i0:], m.RowStep, 1, a.RowRange(i0, i1))
		}
		for i := i0; i < i1; i++ {
			for j, v := range a.Row(i)[done:] {
				m.Data[(done+j)*m.RowStep+i] = v
			}
		}
	}
}

// Clone returns a copy of m stored by rows.
func (m Mat) Clone() Mat {
	c := New(m.Rows, m.Cols)
	switch {
	case m.ColStep == 1:
		c.Copy(m)
	case m.RowStep == 1:
		c.CopyTransposed(m.T())
	default:
		for i := range m.Rows {
			for j := range m.Cols {
				c.Data[i*m.Cols+j] = m.At(i, j)
			}
		}
	}
	return c
}

// Buffer is scratch space that grows on demand. The zero value is ready.
type Buffer struct {
	block []float64 // the whole allocation
	data  []float64 // the part of block from the first boundary of a cache line on
}

// Mat returns a rows×cols matrix with arbitrary contents. It is valid until the buffer is used again.
func (b *Buffer) Mat(rows, cols int) Mat {
	if len(b.data) < rows*cols {
		b.block = Reuse(1, rows*cols+7).Data
		b.data = aligned(b.block)
	}
	return Wrap(b.data[:rows*cols], rows, cols)
}

// Recycle hands the buffer's memory to the pool that Reuse draws on. Nothing may refer to that memory any more.
func (b *Buffer) Recycle() {
	Recycle(b.block)
	*b = Buffer{}
}

// aligned drops up to seven leading elements of v, so that it starts on a cache line of 64 bytes.
func aligned(v []float64) []float64 { return v[-uintptr(unsafe.Pointer(&v[0]))%64/8:] }

// Padded is like Mat, with rows an odd number of cache lines apart, so that they fall in different cache sets.
func (b *Buffer) Padded(rows, cols int) Mat {
	return b.Mat(rows, (cols+7)&^7|8).ColRange(0, cols)
}

// Zeros is like Mat, with the contents cleared.
func (b *Buffer) Zeros(rows, cols int) Mat {
	m := b.Mat(rows, cols)
	clear(m.Data)
	return m
}

// Gather returns a copy of the listed rows, in that order. The rows of m must be contiguous.
func (m Mat) Gather(rows []int) Mat {
	gathered := New(len(rows), m.Cols)
	for n, i := range rows {
		copy(gathered.Row(n), m.Row(i))
	}
	return gathered
}
