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
	Neumann   Wall = iota // the slope is 0
	Dirichlet             // the value is 0
	Periodic              // the value and the slope agree at the two ends
)

// Axis is an interval with equally spaced knots.
type Axis struct {
	Min, Max float64
	Size     int     // the number of splines, at least 4
	Wall     Wall    // ignored for the axis of time, as is Velocity
	Velocity float64 // the component of v along this axis
}

// nonzero returns the index of the first of the four splines that are not zero at x, and their derivatives there of
// order 0, 1 or 2.
func (a Axis) nonzero(x float64, order int) (first int, values [4]float64) {
	h := (a.Max - a.Min) / float64(a.Size-3)
	first = min(max(int((x-a.Min)/h), 0), a.Size-4)
	s := (x-a.Min)/h - float64(first)
	// Each row is six times one piece of the uniform cubic B-spline, in powers of the position s within the interval.
	for i, c := range [4][4]float64{{1, -3, 3, -1}, {4, 0, -6, 3}, {1, 3, 3, -3}, {0, 0, 0, 1}} {
		values[i] = [3]float64{c[0] + s*(c[1]+s*(c[2]+s*c[3])), (c[1] + s*(2*c[2]+3*s*c[3])) / h,
			(2*c[2] + 6*s*c[3]) / (h * h)}[order] / 6
	}
	return first, values
}

// basisMatrix returns the points × splines matrix of the splines' derivatives of the given order.
func (a Axis) basisMatrix(points []float64, order int) kernel.Mat {
	t := kernel.New(len(points), a.Size)
	for i, x := range points {
		first, values := a.nonzero(x, order)
		copy(t.Row(i)[first:], values[:])
	}
	return t
}

// weightedBasis returns the basisMatrix at Gauss points, with each row times the square root of its weight. For two
// such matrices, AᵀB holds the integrals of the products of their columns. Four points per interval make those exact.
func (a Axis) weightedBasis(order int) kernel.Mat {
	var rule quadrature.Rule
	rule.Append(a.Min, a.Max, a.Size-3, 4)
	t := a.basisMatrix(rule.X, order)
	for i, w := range rule.W {
		for j := range t.Cols {
			t.Row(i)[j] *= math.Sqrt(w)
		}
	}
	return t
}

// boundaryResidual returns the 2 × splines matrix B for which the boundary conditions are Bc = 0. For a periodic axis,
// the jump in slope is scaled by about the spacing of the knots, to have the units of the jump in value.
func (a Axis) boundaryResidual() kernel.Mat {
	ends := []float64{a.Min, a.Max}
	values, slopes := a.basisMatrix(ends, 0), a.basisMatrix(ends, 1)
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

// Space is a basis of tensor-product splines, with the penalties for u′ − DΔu + v·∇u = 0. Its splines are numbered with
// the last axis varying fastest.
type Space struct {
	axes               []Axis     // time, then space
	size               int        // the number of splines
	equation, boundary kernel.Mat // the penalties P₀ and P₁, each size × size
}

// NewSpace returns the splines on the given axes, and integrates their penalties.
func NewSpace(diffusivity float64, time Axis, space ...Axis) *Space {
	s := &Space{axes: append([]Axis{time}, space...), size: 1}
	var plain []kernel.Mat
	for _, a := range s.axes {
		s.size = s.size * a.Size
		plain = append(plain, a.weightedBasis(0))
	}
	// The residual of the equation is a sum of terms that each differentiate along one axis: ∂/∂t, and −D·∂²/∂x² + v·∂/∂x
	// for each axis of space. A term is a Kronecker product, and is kept as its list of factors.
	replace := func(a int, t kernel.Mat) []kernel.Mat { return slices.Replace(slices.Clone(plain), a, a+1, t) }
	terms := [][]kernel.Mat{replace(0, time.weightedBasis(1))}
	s.equation = kernel.New(s.size, s.size)
	s.boundary = kernel.New(s.size, s.size)
	for i, a := range space {
		along := kernel.New(plain[i+1].Rows, a.Size)
		kernel.Axpy(along.Data, -diffusivity, a.weightedBasis(2).Data)
		kernel.Axpy(along.Data, a.Velocity, a.weightedBasis(1).Data)
		terms = append(terms, replace(i+1, along))
		wall := replace(i+1, a.boundaryResidual())
		s.boundary.Add(kronecker(wall, wall))
	}
	// The integral of the squared sum is the sum of the integrals over all pairs of terms.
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

// designRow returns the row of Z for a time and a place, as the indices and the values of the splines that are not zero
// there.
func (s *Space) designRow(t float64, x []float64) (index []int, values []float64) {
	index, values = []int{0}, []float64{1}
	for a, at := range append([]float64{t}, x...) {
		first, nonzero := s.axes[a].nonzero(at, 0)
		outer, gains := index, values
		index = make([]int, 0, 4*len(outer))
		values = make([]float64, 0, 4*len(outer))
		for n, i := range outer {
			for j, v := range nonzero {
				index = append(index, i*s.axes[a].Size+first+j)
				values = append(values, gains[n]*v)
			}
		}
	}
	return index, values
}

// At returns the field with the given coefficients.
func (s *Space) At(coef, x []float64, t float64) (u float64) {
	index, values := s.designRow(t, x)
	for n, i := range index {
		u += coef[i] * values[n]
	}
	return u
}

// kroneckerApply returns (M₀ ⊗ M₁ ⊗ …)·data for the given matrices, without forming their Kronecker product. The data
// is an array whose last axis varies fastest, and each matrix acts along its own axis.
func kroneckerApply(data []float64, matrices []kernel.Mat) []float64 {
	for _, t := range slices.Backward(matrices) { // each product moves the last axis to the front
		data = kernel.Product(t, kernel.Wrap(data, len(data)/t.Cols, t.Cols).T()).Data
	}
	return data
}

// basisMatrices returns the basisMatrix of each axis of a grid, with time first. Their Kronecker product is the grid's
// Z.
func (s *Space) basisMatrices(times []float64, axes [][]float64) (matrices []kernel.Mat) {
	for a, points := range append([][]float64{times}, axes...) {
		matrices = append(matrices, s.axes[a].basisMatrix(points, 0))
	}
	return matrices
}

// OnGrid returns the field with the given coefficients, laid out as a pestr.Grid.
func (s *Space) OnGrid(coef []float64, axes [][]float64, times []float64) []float64 {
	return kroneckerApply(coef, s.basisMatrices(times, axes))
}
