// Package spline is the paper's comparator: tensor-product cubic B-splines in space
// and time, fitted with penalties on the residual of the equation and of the
// boundary conditions.
package spline

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
)

// Wall is the condition at both ends of an axis.
type Wall int

// The conditions.
const (
	Neumann Wall = iota
	Dirichlet
	Periodic
)

// Axis is an interval with equally spaced knots.
type Axis struct {
	Min, Max float64
	Size     int // the number of splines, at least 4
	Wall     Wall
	Velocity float64
}

// local returns the first of the four splines that are not zero at x, and their
// derivatives of the given order.
func (a Axis) local(x float64, order int) (first int, values [4]float64) {
	h := (a.Max - a.Min) / float64(a.Size-3)
	first = min(max(int((x-a.Min)/h), 0), a.Size-4)
	s := (x-a.Min)/h - float64(first)
	for i, c := range [4][4]float64{{1, -3, 3, -1}, {4, 0, -6, 3}, {1, 3, 3, -3}, {0, 0, 0, 1}} {
		values[i] = [3]float64{c[0] + s*(c[1]+s*(c[2]+s*c[3])), (c[1] + s*(2*c[2]+3*s*c[3])) / h,
			(2*c[2] + 6*s*c[3]) / (h * h)}[order] / 6
	}
	return first, values
}

// table returns a derivative of all the splines at the points, one point to a row.
func (a Axis) table(points []float64, order int) kernel.Mat {
	t := kernel.New(len(points), a.Size)
	for i, x := range points {
		first, values := a.local(x, order)
		copy(t.Row(i)[first:], values[:])
	}
	return t
}

// rooted returns a derivative of the splines at Gauss points, times the roots of
// the weights. The product of two such tables is their exact integral.
func (a Axis) rooted(order int) kernel.Mat {
	var rule quadrature.Rule
	rule.Append(a.Min, a.Max, a.Size-3, 4)
	t := a.table(rule.X, order)
	for i, w := range rule.W {
		for j := range t.Cols {
			t.Row(i)[j] *= math.Sqrt(w)
		}
	}
	return t
}

// residual returns what must vanish at the walls, one condition to a row.
func (a Axis) residual() kernel.Mat {
	ends := []float64{a.Min, a.Max}
	values, slopes := a.table(ends, 0), a.table(ends, 1)
	switch a.Wall {
	case Dirichlet:
		return values
	case Periodic:
		jumps := kernel.New(2, a.Size)
		for end, sign := range []float64{1, -1} {
			kernel.Axpy(jumps.Row(0), sign, values.Row(end))
			kernel.Axpy(jumps.Row(1), sign*(a.Max-a.Min)/float64(a.Size), slopes.Row(end))
		}
		return jumps
	}
	return slopes
}

// Space is the splines for u′ − DΔu + v·∇u = 0.
type Space struct {
	axes               []Axis // time, then space
	size               int
	equation, boundary kernel.Mat // the penalties
}

// NewSpace integrates the penalties.
func NewSpace(diffusivity float64, time Axis, space ...Axis) *Space {
	s := &Space{axes: append([]Axis{time}, space...), size: 1}
	var plain []kernel.Mat
	for _, a := range s.axes {
		s.size = s.size * a.Size
		plain = append(plain, a.rooted(0))
	}
	// The residual is a sum of terms that each act along one axis.
	replace := func(a int, t kernel.Mat) []kernel.Mat { return slices.Replace(slices.Clone(plain), a, a+1, t) }
	terms := [][]kernel.Mat{replace(0, time.rooted(1))}
	s.equation = kernel.New(s.size, s.size)
	s.boundary = kernel.New(s.size, s.size)
	for i, a := range space {
		along := kernel.New(plain[i+1].Rows, a.Size)
		kernel.Axpy(along.Data, -diffusivity, a.rooted(2).Data)
		kernel.Axpy(along.Data, a.Velocity, a.rooted(1).Data)
		terms = append(terms, replace(i+1, along))
		wall := replace(i+1, a.residual())
		s.boundary.Add(kronecker(wall, wall))
	}
	for _, p := range terms {
		for _, q := range terms {
			s.equation.Add(kronecker(p, q))
		}
	}
	return s
}

// Size returns the number of coefficients.
func (s *Space) Size() int { return s.size }

// kronecker returns the Kronecker product of the matrices p[a]ᵀ·q[a].
func kronecker(p, q []kernel.Mat) kernel.Mat {
	product := kernel.Wrap([]float64{1}, 1, 1)
	for a := range p {
		var next mat.Dense
		next.Kronecker(product.Dense(), kernel.Product(p[a].T(), q[a]).Dense())
		product = kernel.View(&next)
	}
	return product
}

// row returns the splines that are not zero at a time and place, and their values.
func (s *Space) row(t float64, x []float64) (index []int, values []float64) {
	index, values = []int{0}, []float64{1}
	for a, at := range append([]float64{t}, x...) {
		first, local := s.axes[a].local(at, 0)
		outer, gains := index, values
		index = make([]int, 0, 4*len(outer))
		values = make([]float64, 0, 4*len(outer))
		for n, i := range outer {
			for j, v := range local {
				index = append(index, i*s.axes[a].Size+first+j)
				values = append(values, gains[n]*v)
			}
		}
	}
	return index, values
}

// At returns the field with the given coefficients.
func (s *Space) At(coef, x []float64, t float64) (u float64) {
	index, values := s.row(t, x)
	for n, i := range index {
		u += coef[i] * values[n]
	}
	return u
}

// transform multiplies each axis of an array, the last fastest, by a matrix.
func transform(data []float64, tables []kernel.Mat) []float64 {
	for _, t := range slices.Backward(tables) { // each product moves the last axis to the front
		data = kernel.Product(t, kernel.Wrap(data, len(data)/t.Cols, t.Cols).T()).Data
	}
	return data
}

func (s *Space) tables(times []float64, axes [][]float64) (tables []kernel.Mat) {
	for a, points := range append([][]float64{times}, axes...) {
		tables = append(tables, s.axes[a].table(points, 0))
	}
	return tables
}

// OnGrid returns the field with the given coefficients, laid out as a pestr.Grid.
func (s *Space) OnGrid(coef []float64, axes [][]float64, times []float64) []float64 {
	return transform(coef, s.tables(times, axes))
}
