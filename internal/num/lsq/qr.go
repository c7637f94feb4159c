package lsq

import (
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
)

// AddRows updates a dense f with more rows of the problem, by Householder reflections. Those keep twice the digits of a
// Gram matrix. The new rows come transposed: z is k×rows, and v is m×rows. AddRows overwrites both.
func (f *Factor) AddRows(z, v kernel.Mat) {
	var b reflectorBlock
	for j0 := 0; j0 < f.L.N; j0 += panel {
		f.eliminatePanel(&b, j0, z, v)
	}
	f.eliminateValues(v)
}

// AddSquare adds square to the sum of squares of value j. That is, it updates f with a row that holds √square in value
// j, and zero elsewhere.
func (f *Factor) AddSquare(j int, square float64) {
	row := make([]float64, f.T.Rows)
	row[j] = math.Sqrt(square)
	givensUpdate(f.T, row)
}

// Merge updates f with the rows of the problem that o is the factor of. Both have the same columns and values.
func (f *Factor) Merge(o *Factor) {
	if o.L.Width > f.L.Width {
		f.L = f.L.Head(f.L.N, o.L.Width)
	}

	// The rows of o's Mᵀ have the same cross products as the rows that o came from, and so take their place.
	l, c := o.L.Head(o.L.N, f.L.Width), o.C.Clone()
	if f.L.IsDense() {
		var b reflectorBlock
		for j0 := 0; j0 < l.N; j0 += panel {
			rows := min(j0+panel, l.N) // the later rows of Mᵀ are zero in this panel's columns
			f.eliminatePanel(&b, j0, l.Mat().ColRange(0, rows), c.ColRange(0, rows))
		}
	} else {
		f.eliminateBand(l, c)
	}
	f.eliminateValues(c)
	for j := range o.T.Cols {
		givensUpdate(f.T, o.T.ColRange(j, j+1).Clone().Data)
	}
	f.Floor = max(f.Floor, o.Floor)
	f.Independent = false
}

// eliminateBand updates L and C with new rows that have the same band as Lᵀ, by Householder reflections. The rows come
// transposed, as in AddRows. It leaves in v the part of the values that eliminateValues must take.
func (f *Factor) eliminateBand(z *Band, v kernel.Mat) {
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

// eliminateValues updates T with v, the values of the new rows after all their columns of Z have been eliminated.
func (f *Factor) eliminateValues(v kernel.Mat) {
	for j := range v.Rows {
		h, ok := newReflector(&f.T.Row(j)[j], v.Row(j))
		for i := j + 1; ok && i < v.Rows; i++ {
			h.apply(&f.T.Row(i)[j], v.Row(j), v.Row(i))
		}
	}
}

// eliminatePanel zeroes the panel of columns from j0 on in the new rows z, with one Householder reflection each, and
// updates L, C and v. It then applies all of those reflections to the later columns at once.
func (f *Factor) eliminatePanel(b *reflectorBlock, j0 int, z, v kernel.Mat) {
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
	reflectors     []reflector   // one for each column of a panel; a zero reflector is the identity
	gram, w, steps kernel.Buffer // scratch space for apply
}

// apply applies the reflectors in turn to each later column, which is a row of top (its part in L) followed by the same
// row of y (its part in the new rows). Row j of x is the xⱼ of reflector j, and is overwritten. With vⱼ = xⱼ/leadⱼ and
// τⱼ = leadⱼ/normⱼ, reflection j subtracts sⱼ·vⱼ from y, where
//
//	sⱼ = τⱼ(topⱼ + vⱼ·y − Σᵢ sᵢ vᵢ·vⱼ),  i < j.
//
// Those equations for s are triangular, and their matrix is the same for every column.
func (b *reflectorBlock) apply(top, x, y kernel.Mat) {
	// Form the matrix of the equations, with vᵢ·vⱼ below the diagonal and 1/τⱼ on it, and invert it.
	n := len(b.reflectors)
	system := AsBand(b.gram.Zeros(n, n))
	for j, h := range b.reflectors {
		floats.Scale(divide(1, h.lead), x.Row(j))
	}
	kernel.Gram(system.Mat(), 1, x)
	for j, h := range b.reflectors {
		*system.Diag(j) = divide(h.norm, h.lead)
	}
	inverse := kernel.New(n, n) // transposed
	for j := range n {
		inverse.Set(j, j, 1)
		system.Forward(inverse.Row(j))
	}

	// Solve for s with the right-hand sides w = top + y·vᵀ. Then y ← y − s·v, and top ← s − top.
	w, steps := b.w.Zeros(y.Rows, n), b.steps.Zeros(y.Rows, n)
	w.Add(top)
	kernel.Gemm(w, 1, y, x.T())
	kernel.Gemm(steps, 1, w, inverse)
	kernel.Gemm(y, -1, steps, x)
	for i := range top.Rows {
		row, s := top.Row(i), steps.Row(i)
		for j, h := range b.reflectors {
			if h.lead != 0 {
				row[j] = s[j] - row[j]
			}
		}
	}
}

// A reflector is the Householder reflection that maps a vector (pivot, x) to (norm, 0), where norm is its length. The
// Householder vector is (lead, x), with lead = pivot + norm. The sign is chosen so that the new pivot is positive.
type reflector struct{ lead, norm float64 }

// newReflector returns the reflector for (*pivot, x), and sets *pivot to the length of that vector. It reports false,
// and changes nothing, if x is zero already.
func newReflector(pivot *float64, x []float64) (reflector, bool) {
	sum := kernel.Dot(x, x)
	if sum < 0x1p-1000 { // x is zero, or so small that its products would underflow
		return reflector{}, false
	}
	norm := math.Sqrt(*pivot**pivot + sum)
	h := reflector{*pivot + norm, norm}
	*pivot = norm
	return h, true
}

// apply reflects the vector (*top, y) in place. x is the vector that h was made from.
func (h reflector) apply(top *float64, x, y []float64) {
	s := (*top + kernel.Dot(x, y)/h.lead) / h.norm
	*top = s*h.lead - *top
	kernel.Axpy(y[:len(x)], -s, x)
}

// givensUpdate updates the lower triangular t by Givens rotations, so that t·tᵀ grows by x·xᵀ. It overwrites x.
func givensUpdate(t kernel.Mat, x []float64) {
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
