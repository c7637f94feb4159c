package eigen

import (
	"context"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Shifted returns the Cholesky factor of stiffness + shift·mass with its diagonal
// raised by the fraction ridge, or nil if that is not positive definite. Both
// matrices are read from their lower triangles.
func Shifted(ctx context.Context, stiffness, mass kernel.Mat, shift, ridge float64) (*lsq.Band, error) {
	a := lsq.NewDense(mass.Rows)
	for i := range a.N {
		_, row := a.Row(i)
		copy(row, stiffness.Row(i))
		kernel.Axpy(row, shift, mass.Row(i))
		row[i] *= 1 + ridge
	}
	if ok, err := a.Cholesky(ctx); !ok {
		return nil, err
	}
	return a, nil
}

// Mirror copies the lower triangle of a to the upper.
func Mirror(a kernel.Mat) {
	for i := range a.Rows {
		for j, v := range a.Row(i)[:i] {
			a.Data[j*a.RowStep+i] = v
		}
	}
}

// Symmetrize sets the lower triangle of a to the lower triangle of (a + aᵀ)/2.
func Symmetrize(a kernel.Mat) {
	for i := range a.Rows {
		for j := range i {
			a.Set(i, j, (a.At(i, j)+a.At(j, i))/2)
		}
	}
}

// Lowest returns the k lowest solutions of A·x = λ·mass·x, given the Cholesky factor L of A. The vectors, one to a
// row, are orthonormal in mass, which is stored in full and may be singular. It finds the largest eigenvalues θ = 1/λ
// of L⁻¹·mass·L⁻ᵀ, so that the lowest λ are the most accurate. If the matrix is large enough for block Lanczos, that
// stops when the eigenvalues change by less than the relative tolerance.
func Lowest(
	ctx context.Context, factor *lsq.Band, mass kernel.Mat, k int, tolerance float64,
) ([]float64, kernel.Mat, error) {
	inverse, err := factor.Inverse(ctx, nil)
	if err != nil {
		return nil, kernel.Mat{}, err
	}
	// The rows of span, which starts as L⁻¹, are orthonormal in A.
	span := inverse.Mat()
	var values []float64
	var vectors kernel.Mat
	if mass.Rows > 4*k+200 {
		span, values, vectors, err = krylov(ctx, span, mass, k, tolerance)
	} else {
		values, vectors, err = ritz(ctx, span, kernel.Product(span, mass), k)
	}
	if err != nil {
		return nil, kernel.Mat{}, err
	}

	// Each x now has xᵀAx = 1 and xᵀ·mass·x = θ, so √λ normalizes it.
	vectors = kernel.Product(vectors, span)
	for j, theta := range values {
		if !(theta > 0) {
			return nil, kernel.Mat{}, fault.New(fault.ErrConvergence,
				"only %d independent modes were found; ask for fewer", j)
		}
		values[j] = 1 / theta
		floats.Scale(math.Sqrt(values[j]), vectors.Row(j))
	}
	return values, vectors, nil
}

// ritz is the Rayleigh–Ritz step. It returns the k largest eigenpairs of span·mass·spanᵀ, given spanMass = span·mass.
func ritz(ctx context.Context, span, spanMass kernel.Mat, k int) ([]float64, kernel.Mat, error) {
	h := kernel.Product(spanMass, span.T())
	Symmetrize(h)
	return Largest(ctx, h, k)
}

// krylov runs block Lanczos, with full reorthogonalization, on w·mass·wᵀ for w = L⁻¹, until the k largest Ritz values
// converge. It returns the Krylov basis as rows that are orthonormal in A, the Ritz values, and the Ritz vectors as
// coefficients of those rows.
func krylov(
	ctx context.Context, w, mass kernel.Mat, k int, tolerance float64,
) (span kernel.Mat, values []float64, vectors kernel.Mat, err error) {
	const block = 24 // vectors in a block; more than the multiplicity of any eigenvalue
	n, rng := mass.Rows, rand.New(rand.NewPCG(1, 2))
	q := kernel.New(0, n)  // the orthonormal Lanczos vectors
	x := kernel.New(0, n)  // q·w
	xm := kernel.New(0, n) // x·mass
	next := kernel.New(block, n)
	grow := func(m *kernel.Mat, rows kernel.Mat) {
		*m = kernel.Wrap(append(m.Data, rows.Data...), m.Rows+rows.Rows, n)
	}
	for i := range next.Data {
		next.Data[i] = rng.NormFloat64()
	}
	for check := 3*k + 3*block; ; {
		if err := ctx.Err(); err != nil {
			return x, nil, vectors, err
		}

		// Make the next block orthonormal, and orthogonal to q.
		for range 2 {
			kernel.Gemm(next, -1, kernel.Product(q, next.T()).T(), q)
			for j := range block {
				orthonormalize(next.Row(j), next.RowRange(0, j))
			}
		}

		// Append the block, and multiply it by w·mass·wᵀ to get the next.
		grow(&q, next)
		grow(&x, kernel.Product(w.T(), next.T()).T().Clone())
		image := kernel.Product(mass, x.RowRange(x.Rows-block, x.Rows).T())
		grow(&xm, image.T().Clone())
		next = kernel.Product(w, image).T().Clone()
		full := q.Rows+block > n
		if q.Rows < check && !full {
			continue
		}

		// Compare the Ritz values with those of the last check. The basis grows by a fifth between checks.
		previous := values
		values, vectors, err = ritz(ctx, x, xm, k)
		if err != nil || full {
			return x, values, vectors, err
		}
		converged := previous != nil
		for j := range previous {
			converged = converged && values[j]-previous[j] <= tolerance*values[j]
		}
		if converged {
			return x, values, vectors, nil
		}
		check = q.Rows + q.Rows/5
	}
}
