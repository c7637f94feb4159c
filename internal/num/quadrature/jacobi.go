package quadrature

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/lapack"
	"gonum.org/v1/gonum/lapack/gonum"
	"gonum.org/v1/gonum/mathext"
)

// Jacobi returns the n-point Gauss rule on [0, 1] for the weight sᵅ(1 − s)ᵝ, where α and β exceed −1. Callers must
// not change it. Its nodes are the eigenvalues of the Jacobi matrix, as in the Golub–Welsch algorithm, and each
// weight is 1/Σ pₖ² at its node, for the orthonormal polynomials pₖ.
func Jacobi(n int, alpha, beta float64) Rule {
	if alpha == 0 && beta == 0 {
		return Gauss(n)
	}
	// The Jacobi matrix has the diagonal aₖ and the off-diagonal bₖ of the recurrence on [−1, 1],
	// x·pₖ = bₖ·pₖ₊₁ + aₖ·pₖ + bₖ₋₁·pₖ₋₁.
	diagonal, offDiagonal := make([]float64, n), make([]float64, n)
	sum := alpha + beta
	diagonal[0] = (alpha - beta) / (sum + 2)
	offDiagonal[0] = 2 / (sum + 2) * math.Sqrt((1+alpha)*(1+beta)/(sum+3))
	for i := 1; i < n; i++ {
		k := float64(i + 1)
		m := 2*k + sum
		diagonal[i] = (alpha - beta) * sum / (m * (m - 2))
		offDiagonal[i] = 2 / m * math.Sqrt(k*(k+alpha)*(k+beta)*(k+sum)/(m*m-1))
	}
	r := Rule{X: slices.Clone(diagonal), W: make([]float64, n)}
	// Dsteqr converges for any such matrix.
	gonum.Implementation{}.Dsteqr(lapack.EVCompNone, n, r.X, slices.Clone(offDiagonal), nil, 1, nil)
	for i, x := range r.X {
		before, last, squares := 0.0, 1/math.Sqrt(mathext.Beta(alpha+1, beta+1)), 0.0
		for k, b := range offDiagonal {
			squares += last * last
			before, last = last, ((x-diagonal[k])*last-offDiagonal[max(k-1, 0)]*before)/b
		}
		r.X[i], r.W[i] = (x+1)/2, 1/squares
	}
	return r
}
