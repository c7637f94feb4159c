package operators

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A fieldBasis is a basis of several fields, whose points end with the number of a field. Function j starts as
// function shape[j] of shapes in the field field[j], and as zero in the other fields.
type fieldBasis struct {
	shapes pestr.Basis // functions of space alone
	fields int         // the number of fields

	shape, field []int     // for each function, its index in shapes and the field in which it starts
	rates        []float64 // the eigenvalue of each function

	// mixing is empty at time 0. Later, element (f, g·n + s) is the amplitude in field g of shape s, if that shape
	// started in field f. This is the layout of a batch of [expint.Exponential] with n systems: one for each shape, or if
	// n is 1, one that all shapes share.
	mixing kernel.Mat
}

// add appends the function that starts as the given shape in the given field.
func (b *fieldBasis) add(shape, field int, rate float64) {
	b.shape, b.field, b.rates = append(b.shape, shape), append(b.field, field), append(b.rates, rate)
}

func (b fieldBasis) Dim() int                          { return b.shapes.Dim() + 1 }
func (b fieldBasis) Eigenvalues() []float64            { return slices.Clone(b.rates) }
func (b fieldBasis) Fields() (count int, ofMode []int) { return b.fields, slices.Clone(b.field) }
func (b fieldBasis) Contains(x []float64) bool         { return containsField(b.shapes, b.fields, x) }
func (b fieldBasis) Capacity(x []float64) float64      { return capacityOf(b.shapes, x[:len(x)-1]) }
func (b fieldBasis) Eval(dst, x []float64)             { evalOne(b, dst, x) }

// containsField reports whether x is a point of b's domain followed by the number of a field, from 0 to fields − 1.
func containsField(b pestr.Basis, fields int, x []float64) bool {
	if len(x) != b.Dim()+1 {
		return false
	}
	field := x[b.Dim()]
	return field == math.Trunc(field) && field >= 0 && field < float64(fields) && b.Contains(x[:b.Dim()])
}

func (b fieldBasis) EvalBatch(dst, x *mat.Dense) {
	out, points := kernel.View(dst), kernel.View(x)
	dim, systems := points.Cols-1, b.mixing.Cols/b.fields
	psi := kernel.New(slices.Max(b.shape[:out.Rows])+1, points.Rows)
	evalBatch(b.shapes, psi.Dense(), points.ColRange(0, dim).Dense())
	gains := make([]float64, b.fields) // the amplitude of function j in each field
	for j := range out.Rows {
		clear(gains)
		gains[b.field[j]] = 1
		for to := 0; systems > 0 && to < b.fields; to++ {
			gains[to] = b.mixing.At(b.field[j], to*systems+b.shape[j]%systems)
		}
		row, shape := out.Row(j), psi.Row(b.shape[j])
		for i := range row {
			row[i] = shape[i] * gains[int(points.At(i, dim))]
		}
	}
}

// Quadrature repeats the rule of the shapes in each field.
func (b fieldBasis) Quadrature(density int) (*mat.Dense, []float64) {
	nodes, weights := quadratureOf(b.shapes, density)
	return inEachField(nodes, b.fields), slices.Repeat(weights, b.fields)
}

func (b fieldBasis) Nodes() *mat.Dense { return inEachField(nodesOf(b.shapes), b.fields) }

// inEachField returns a copy of the points for each field in turn, with the field's number as a last coordinate. It
// returns nil for nil points.
func inEachField(points *mat.Dense, fields int) *mat.Dense {
	if points == nil {
		return nil
	}
	n, dim := points.Dims()
	all := mat.NewDense(n*fields, dim+1, nil)
	for i := range n * fields {
		copy(all.RawRowView(i), points.RawRowView(i%n))
		all.Set(i, dim, float64(i/n))
	}
	return all
}
