package fem

import (
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
)

// A point is the barycentric coordinates λ₀, …, λ₃ of a place in a cell. The reference coordinates are all but λ₀.
type point = quadrature.Barycentric

// An element is the polynomials up to some order on a simplex. Its shape functions are one for each vertex, then
// order − 1 for each edge, and then on a triangle the bubbles, which vanish on all its sides. On a tetrahedron the
// order is 1.
type element struct {
	dim, order int
	edges      [][2]int // the two vertices of each edge; nil at order 1
	degrees    []int    // the degree of each shape function

	rules sync.Map // a cache of *rules, by density
}

// maxOrder is the highest order of an element.
const maxOrder = 8

// newElement returns the element of an order on the simplex of a dimension.
func newElement(dim, order int) *element {
	e := &element{dim: dim, order: order, degrees: slices.Repeat([]int{1}, dim+1)}
	for j := 1; j <= dim && order > 1; j++ {
		for i := range j {
			e.edges = append(e.edges, [2]int{i, j})
			for degree := 2; degree <= order; degree++ {
				e.degrees = append(e.degrees, degree)
			}
		}
	}
	for degree := 3; degree <= order && dim == 2; degree++ {
		e.degrees = append(e.degrees, slices.Repeat([]int{degree}, degree-2)...)
	}
	return e
}

// size returns the number of shape functions.
func (e *element) size() int { return len(e.degrees) }

// touches reports whether shape function f is nonzero on the facet opposite a vertex.
func (e *element) touches(f, opposite int) bool {
	if f <= e.dim {
		return f != opposite
	}
	edge := (f - e.dim - 1) / (e.order - 1)
	return edge < len(e.edges) && !slices.Contains(e.edges[edge][:], opposite)
}

// A number is real for values, and complex for derivatives by the complex step: f′(x) = Im f(x + ih)/h for a tiny h.
type number interface{ float64 | complex128 }

// shapes appends the values of an element's shape functions at a point. With the Legendre polynomials P, they are
//
//	vertices  λᵢ
//	edges     4λᵢλⱼ·Pₐ(λⱼ − λᵢ)
//	bubbles   27λ₀λ₁λ₂·Pₐ(λ₁ − λ₀)·Pₘ(2λ₂ − 1).
func shapes[T number](dst []T, e *element, lambda [4]T) []T {
	dst = append(dst, lambda[:e.dim+1]...)
	for _, edge := range e.edges {
		from, to := lambda[edge[0]], lambda[edge[1]]
		along := legendre(to-from, e.order-1)
		for _, p := range along[:e.order-1] {
			dst = append(dst, 4*from*to*p)
		}
	}
	if e.dim != 2 || e.order < 3 {
		return dst
	}
	bubble := 27 * lambda[0] * lambda[1] * lambda[2]
	across, up := legendre(lambda[1]-lambda[0], e.order-2), legendre(2*lambda[2]-1, e.order-2)
	for degree := range e.order - 2 {
		for a := range degree + 1 {
			dst = append(dst, bubble*across[a]*up[degree-a])
		}
	}
	return dst
}

// legendre returns the Legendre polynomials P₀, …, Pₙ₋₁ at x, by Bonnet's recursion.
func legendre[T number](x T, n int) (p [maxOrder]T) {
	p[0], p[1] = 1, x
	degree := T(1)
	for j := 2; j < n; j++ {
		degree++
		p[j] = ((2*degree-1)*x*p[j-1] - (degree-1)*p[j-2]) / degree
	}
	return p
}

// A rule is a quadrature on the reference cell or on one of its facets, with the shape functions at its points.
type rule struct {
	points  []point
	weights []float64
	values  kernel.Mat    // shape functions×points
	slopes  [3]kernel.Mat // the derivatives of values by each reference coordinate, with λ₀ = 1 − λ₁ − λ₂ − λ₃
}

// rules holds an element's rule for the cell, and its rule for the facet opposite each vertex.
type rules struct {
	cell   *rule
	facets []*rule
}

// rulesOf returns the rules for products of two shape functions, with density panels in each direction.
func (e *element) rulesOf(density int) *rules {
	if known, ok := e.rules.Load(density); ok {
		return known.(*rules)
	}
	r := &rules{cell: e.tabulate(simplexRule(e.dim, e.order, density))}
	for opposite := range e.dim + 1 {
		// On the facet opposite a vertex, that vertex's coordinate is 0.
		facet := simplexRule(e.dim-1, e.order, density)
		for q, p := range facet.Points {
			facet.Points[q] = point(slices.Insert(p[:3:3], opposite, 0))
		}
		r.facets = append(r.facets, e.tabulate(facet))
	}
	e.rules.Store(density, r)
	return r
}

// simplexRule returns a rule for products of two polynomials of an order, with density panels in each direction. Except
// for linear elements on one panel, it is a product of Gauss rules collapsed onto the simplex.
func simplexRule(dim, order, density int) quadrature.Simplex {
	if order == 1 && density == 1 {
		return quadrature.Quadratic(dim)
	}
	lines := make([]quadrature.Rule, dim)
	for a := range lines { // the Jacobian adds a to the degree along line a
		lines[a].Append(0, 1, density, order+1+(a+1)/3)
	}
	return quadrature.Collapsed(lines...)
}

// tabulate evaluates the shape functions and their derivatives at the points of a quadrature.
func (e *element) tabulate(simplex quadrature.Simplex) *rule {
	const step = 1e-30 // the complex step, whose square is far below rounding
	points, weights := simplex.Points, simplex.Weights
	r := &rule{points: points, weights: weights, values: kernel.New(e.size(), len(points))}
	var stepped []complex128
	for a := range e.dim {
		r.slopes[a] = kernel.New(e.size(), len(points))
		for q, p := range points {
			lambda := [4]complex128{complex(p[0], -step), complex(p[1], 0), complex(p[2], 0), complex(p[3], 0)}
			lambda[a+1] += complex(0, step)
			stepped = shapes(stepped[:0], e, lambda)
			for f, v := range stepped {
				r.values.Set(f, q, real(v))
				r.slopes[a].Set(f, q, imag(v)/step)
			}
		}
	}
	return r
}
