package lsq

import (
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
)

// AddRows updates a dense f with more rows by Householder reflections, which
// keep twice the digits of a Gram matrix. Row j of z or v holds column j of Z
// or V. It overwrites both.
func (f *Factor) AddRows(z, v kernel.Mat) {
	var b reflectorBlock
	for j0 := 0; j0 < f.L.N; j0 += panel {
		f.absorbPanel(&b, j0, z, v)
	}
	f.absorbValues(v)
}

// AddSquare updates f with a row that is zero but for value j, whose square it is given.
func (f *Factor) AddSquare(j int, square float64) {
	row := make([]float64, f.T.Rows)
	row[j] = math.Sqrt(square)
	rotateIn(f.T, row)
}

// Merge updates f with the rows that o stands for.
func (f *Factor) Merge(o *Factor) {
	if o.L.Width > f.L.Width {
		f.L = f.L.Head(f.L.N, o.L.Width)
	}
	// Those rows are the columns of o's own triangle.
	l, c := o.L.Head(o.L.N, f.L.Width), o.C.Clone()
	if f.L.IsDense() {
		var b reflectorBlock
		for j0 := 0; j0 < l.N; j0 += panel {
			rows := min(j0+panel, l.N) // the later ones are zero in this panel
			f.absorbPanel(&b, j0, l.Mat().ColRange(0, rows), c.ColRange(0, rows))
		}
	} else {
		f.absorbBand(l, c)
	}
	f.absorbValues(c)
	for j := range o.T.Cols {
		rotateIn(f.T, o.T.ColRange(j, j+1).Clone().Data)
	}
	f.Floor = max(f.Floor, o.Floor)
	f.Independent = false
}

// absorbBand reflects into f new rows that have its band. Row j of z is their column j.
func (f *Factor) absorbBand(z *Band, v kernel.Mat) {
	for j := range f.L.N {
		start, x := z.Row(j)
		h, ok := newReflector(f.L.Diag(j), x)
		if !ok {
			continue
		}
		for k := j + 1; k < f.L.N && k <= j+f.L.Width; k++ {
			first, row := f.L.Row(k)
			from, y := z.Row(k)
			h.apply(&row[j-first], x[from-start:], y)
		}
		for i := range v.Rows {
			h.apply(&f.C.Row(i)[j], x, v.Row(i)[start:])
		}
	}
}

// absorbValues reflects into T what the columns have left of the values.
func (f *Factor) absorbValues(v kernel.Mat) {
	for j := range v.Rows {
		h, ok := newReflector(&f.T.Row(j)[j], v.Row(j))
		for i := j + 1; ok && i < v.Rows; i++ {
			h.apply(&f.T.Row(i)[j], v.Row(j), v.Row(i))
		}
	}
}

// absorbPanel reflects the panel of columns from j0 into f, one by one, and then
// applies all its reflections to the later columns at once.
func (f *Factor) absorbPanel(b *reflectorBlock, j0 int, z, v kernel.Mat) {
	l, j1 := f.L.Mat(), min(j0+panel, f.L.N)
	b.reflectors = b.reflectors[:0]
	for j := j0; j < j1; j++ {
		h, ok := newReflector(f.L.Diag(j), z.Row(j))
		b.reflectors = append(b.reflectors, h)
		for k := j + 1; ok && k < j1; k++ {
			h.apply(&l.Row(k)[j], z.Row(j), z.Row(k))
		}
		for i := 0; ok && i < v.Rows; i++ {
			h.apply(&f.C.Row(i)[j], z.Row(j), v.Row(i))
		}
	}
	if j1 < f.L.N {
		b.apply(l.Slice(j1, f.L.N, j0, j1), z.RowRange(j0, j1), z.RowRange(j1, f.L.N))
	}
}

// A reflectorBlock applies reflections by matrix products, in the compact WY form.
type reflectorBlock struct {
	reflectors     []reflector // the zero value is none
	gram, w, steps kernel.Buffer
}

// apply does to each row of top and y what the reflectors do in turn, with the
// rows of x, which it overwrites. With vⱼ = xⱼ/headⱼ and τⱼ = headⱼ/normⱼ, reflection j takes
//
//	sⱼ = τⱼ(topⱼ + vⱼ·y − Σᵢ sᵢ vᵢ·vⱼ),  i < j,
//
// times vⱼ from y. Those equations are triangular, and the same for every row.
func (b *reflectorBlock) apply(top, x, y kernel.Mat) {
	n := len(b.reflectors)
	system := AsBand(b.gram.Zeros(n, n))
	for j, h := range b.reflectors {
		floats.Scale(divide(1, h.head), x.Row(j))
	}
	kernel.Gram(system.Mat(), 1, x)
	for j, h := range b.reflectors {
		*system.Diag(j) = divide(h.norm, h.head)
	}
	inverse := kernel.New(n, n) // transposed
	for j := range n {
		inverse.Set(j, j, 1)
		system.Forward(inverse.Row(j))
	}

	w, steps := b.w.Zeros(y.Rows, n), b.steps.Zeros(y.Rows, n)
	w.Add(top)
	kernel.Gemm(w, 1, y, x.T())
	kernel.Gemm(steps, 1, w, inverse)
	kernel.Gemm(y, -1, steps, x)
	for i := range top.Rows {
		row, s := top.Row(i), steps.Row(i)
		for j, h := range b.reflectors {
			if h.head != 0 {
				row[j] = s[j] - row[j]
			}
		}
	}
}

// A reflector maps the column (pivot, x) to (its length, 0).
type reflector struct{ head, norm float64 }

func newReflector(pivot *float64, x []float64) (reflector, bool) {
	sum := kernel.Dot(x, x)
	if sum < 0x1p-1000 { // what is left is nothing, or would underflow
		return reflector{}, false
	}
	norm := math.Sqrt(*pivot**pivot + sum)
	h := reflector{*pivot + norm, norm}
	*pivot = norm
	return h, true
}

func (h reflector) apply(top *float64, x, y []float64) {
	s := (*top + kernel.Dot(x, y)/h.head) / h.norm
	*top = s*h.head - *top
	kernel.Axpy(y[:len(x)], -s, x)
}

// rotateIn updates the triangular t so that t·tᵀ grows by x·xᵀ. It overwrites x.
func rotateIn(t kernel.Mat, x []float64) {
	for j := range x {
		r := math.Sqrt(t.At(j, j)*t.At(j, j) + x[j]*x[j])
		if r == 0 {
			continue
		}
		c, s := t.At(j, j)/r, x[j]/r
		t.Set(j, j, r)
		for i := j + 1; i < len(x); i++ {
			a := t.At(i, j)
			t.Set(i, j, c*a+s*x[i])
			x[i] = c*x[i] - s*a
		}
	}
}
