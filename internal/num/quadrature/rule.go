// Package quadrature builds Gauss–Legendre and Gauss–Jacobi rules on a line, and rules on triangles and tetrahedra.
package quadrature

import (
	"slices"
	"sync"

	"gonum.org/v1/gonum/integrate/quad"
)

// Rule is a quadrature rule on a line, ∫f ≈ Σ W[i]·f(X[i]), with ascending nodes X.
type Rule struct{ X, W []float64 }

var cache sync.Map // of Rules on [0, 1], by size

// Gauss returns the n-point Gauss–Legendre rule on [0, 1]. Callers share it, and must not change it.
func Gauss(n int) Rule {
	if r, ok := cache.Load(n); ok {
		return r.(Rule)
	}
	r := Rule{make([]float64, n), make([]float64, n)}
	quad.Legendre{}.FixedLocations(r.X, r.W, 0, 1)
	if r.X[0] > r.X[n-1] {
		slices.Reverse(r.X)
		slices.Reverse(r.W)
	}
	cache.Store(n, r)
	return r
}

// Append divides [a, b] into the given number of equal panels, and adds to r the n-point Gauss–Legendre rule of each.
func (r *Rule) Append(a, b float64, panels, n int) {
	unit, h := Gauss(n), (b-a)/float64(panels)
	r.X, r.W = slices.Grow(r.X, panels*n), slices.Grow(r.W, panels*n)
	for p := range panels {
		for i, x := range unit.X {
			r.X = append(r.X, a+h*(float64(p)+x))
			r.W = append(r.W, h*unit.W[i])
		}
	}
}
