package differential

import (
	"sort"

	"github.com/pestr/pestr/internal/num/kernel"
)

// An element is an interval on which a function is a series in the Legendre polynomials Pⱼ. The coefficients of all the
// elements are stored one element after another, in one slice.
type element struct {
	*piece // the smooth piece that contains the element
	lo, hi float64
	first  int // the index of the element's first coefficient
	count  int // the number of its coefficients
}

// A mesh is the elements that cover [0, 1], in order.
type mesh []element

// size returns the number of Legendre coefficients of a function on the mesh.
func (m mesh) size() int { return m[len(m)-1].first + m[len(m)-1].count }

// coefficients returns the element's part of a function's coefficients.
func (e element) coefficients(coef []float64) []float64 { return coef[e.first:][:e.count] }

// legendre sets dst[j] to Pⱼ at s, with the element mapped to [−1, 1], by Bonnet's recursion.
func (e element) legendre(dst []float64, s float64) {
	x := min(max(2*(s-e.lo)/(e.hi-e.lo)-1, -1), 1)
	before, last := 0.0, 1.0
	for j := range dst {
		n := float64(j)
		dst[j], before, last = last, last, ((2*n+1)*x*last-n*before)*(1/(n+1))
	}
}

// integrate returns the continuous antiderivative that has the given value at s = 0. The last coefficient of each
// element must be zero. It uses ∫Pⱼ = (Pⱼ₊₁ − Pⱼ₋₁)/(2j + 1), which vanishes at both ends for j > 0.
func (m mesh) integrate(coef []float64, value float64) []float64 {
	integral := make([]float64, len(coef))
	for _, e := range m {
		from, to, half := e.coefficients(coef), e.coefficients(integral), (e.hi-e.lo)/2
		to[0], to[1] = value+half*from[0], half*from[0]
		for j := 1; j < e.count-1; j++ {
			part := half * from[j] / float64(2*j+1)
			to[j+1] += part
			to[j-1] -= part
		}
		value += 2 * half * from[0]
	}
	return integral
}

// differentiate returns the derivative within each element, by Pⱼ′ = Σ (2i + 1)Pᵢ over i = j − 1, j − 3, ….
func (m mesh) differentiate(coef []float64) []float64 {
	slope := make([]float64, len(coef))
	for _, e := range m {
		from, to := e.coefficients(coef), e.coefficients(slope)
		var sums [2]float64 // sums[i%2] is from[i+1] + from[i+3] + …
		for i := e.count - 2; i >= 0; i-- {
			sums[i%2] += from[i+1]
			to[i] = float64(2*i+1) * sums[i%2] * 2 / (e.hi - e.lo)
		}
	}
	return slope
}

// atEnd returns a function's value at the element's lower end (side 0) or upper end (side 1), by Pⱼ(±1) = (±1)ʲ.
func (e element) atEnd(coef []float64, side int) (value float64) {
	for j, c := range e.coefficients(coef) {
		if side == 0 && j%2 == 1 {
			c = -c
		}
		value += c
	}
	return value
}

// eval sets dst[j, i] to the function with the coefficients in row j of coef, at point i.
func (m mesh) eval(dst, coef kernel.Mat, points []float64) {
	const block = 96 // points at a time, a multiple of the tile of the matrix product
	dst.Zero()
	table := kernel.New(min(block, len(points)), m.size())
	for lo := 0; lo < len(points); {
		// Each run of consecutive points in one element takes one matrix product.
		e := m[sort.Search(len(m)-1, func(i int) bool { return points[lo] < m[i].hi })]
		n := 0
		for ; n < table.Rows && lo+n < len(points) && (n == 0 || e.lo <= points[lo+n] && points[lo+n] < e.hi); n++ {
			e.legendre(table.Row(n)[:e.count], points[lo+n])
		}
		local := coef.Slice(0, dst.Rows, e.first, e.first+e.count)
		kernel.Gemm(dst.ColRange(lo, lo+n), 1, local, table.Slice(0, n, 0, e.count).T())
		lo += n
	}
}
