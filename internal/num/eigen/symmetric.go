package eigen

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/lapack"
	"gonum.org/v1/gonum/lapack/gonum"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Largest returns the k largest eigenvalues of a, descending, and their
// eigenvectors, one to a row. It reads and overwrites the lower triangle of a.
func Largest(ctx context.Context, a kernel.Mat, k int) ([]float64, kernel.Mat, error) {
	n := a.Rows
	d, e, err := tridiagonalize(ctx, a)
	if err != nil {
		return nil, kernel.Mat{}, err
	}
	values := slices.Clone(d)
	// Dsterf would do, but gonum's panics on a block that it has to rescale, as it does one below 1e-122.
	if !fault.Finite(d...) ||
		!(gonum.Implementation{}).Dsteqr(lapack.EVCompNone, n, values, slices.Clone(e), nil, 1, nil) {
		return nil, kernel.Mat{}, fault.New(fault.ErrConvergence,
			"the eigenvalues did not converge; check that the coefficients are of a sensible size")
	}
	slices.Reverse(values)
	ulp := max(0x1p-52*max(values[0], -values[n-1]), 1e-280)
	vectors, rng := kernel.New(k, n), rand.New(rand.NewPCG(1, 2))
	shift := math.Inf(1)
	for j := range k {
		if err := ctx.Err(); err != nil {
			return nil, kernel.Mat{}, err
		}
		// Inverse iteration on the tridiagonal T: three times, solve (T − shift·I)y = x and normalize. Equal eigenvalues
		// get shifts one rounding error apart, and a shift that makes the system singular is moved.
		x := vectors.Row(j)
		for i := range x {
			x[i] = rng.Float64() - 0.5
		}
		shift = min(values[j], shift-ulp)
		for iteration := 0; iteration < 3; {
			diagonal := slices.Clone(d)
			y := floats.ScaleTo(make([]float64, n), ulp, x)
			floats.AddConst(-shift, diagonal)
			if !(gonum.Implementation{}).Dgtsv(n, 1, slices.Clone(e), diagonal, slices.Clone(e), y, 1) ||
				!fault.Finite(kernel.Dot(y, y)) {
				shift -= ulp
				continue
			}
			copy(x, y)
			// Only the vectors of close eigenvalues contaminate x. The last iteration takes a wider range of them.
			near := j
			for near > 0 && values[near-1]-values[j] < []float64{1e5, 1e5, 1e13}[iteration]*ulp {
				near--
			}
			orthonormalize(x, vectors.RowRange(near, j))
			iteration++
		}
	}

	// Apply the reflections, to turn the eigenvectors of T into those of a.
	for j := range k {
		x := vectors.Row(j)
		for i := 1; i < n; i++ {
			v := a.Row(i)[:i]
			kernel.Axpy(x[:i], -kernel.Dot(v, x), v)
		}
	}
	return values[:k], vectors, nil
}

// tridiagonalize reduces the symmetric a to a similar tridiagonal matrix by Householder reflections, and returns its
// diagonal and subdiagonal. It leaves in row i of a the v of the reflection I − vvᵀ that cleared that row.
func tridiagonalize(ctx context.Context, a kernel.Mat) (d, e []float64, err error) {
	n := a.Rows
	d, e = make([]float64, n), make([]float64, n-1)
	work := make([]float64, n)
	for i := n - 1; i >= 0; i-- {
		if err := ctx.Err(); err != nil {
			return nil, nil, err
		}
		v, w := a.Row(i)[:i], work[:i]
		d[i] = a.At(i, i)
		norm := math.Sqrt(kernel.Dot(v, v))
		if norm < 1e-150 {
			clear(v)
			continue
		}
		e[i-1] = -math.Copysign(norm, v[i-1])
		scale := 1 / math.Sqrt(norm*(norm+math.Abs(v[i-1])))
		v[i-1] -= e[i-1]
		floats.Scale(scale, v)

		// With p = A·v and w = p − (pᵀv/2)·v, the reflection makes the leading block A − vwᵀ − wvᵀ.
		clear(w)
		for j := range v {
			row := a.Row(j)[:j+1]
			w[j] += kernel.Dot(row, v)
			kernel.Axpy(w[:j], v[j], row)
		}
		kernel.Axpy(w, -kernel.Dot(w, v)/2, v)
		for j := range v {
			row := a.Row(j)[:j+1]
			kernel.Axpy(row, -v[j], w)
			kernel.Axpy(row, -w[j], v)
		}
	}
	return d, e, nil
}

// orthonormalize makes x a unit vector orthogonal to the orthonormal rows of q, by two passes of Gram–Schmidt. It
// returns the length of x after the projections.
func orthonormalize(x []float64, q kernel.Mat) float64 {
	for range 2 {
		for j := range q.Rows {
			kernel.Axpy(x, -kernel.Dot(x, q.Row(j)), q.Row(j))
		}
	}
	norm := math.Sqrt(kernel.Dot(x, x))
	if norm > 0 {
		floats.Scale(1/norm, x)
	}
	return norm
}

// Canonical fixes the signs of eigenvectors, and their rotation within each run of equal eigenvalues, so that they do
// not depend on rounding. Row j of probes holds the values of row j of vectors at some fixed points. Afterwards, the
// first vector of a run is positive at the first probe where the run is not small, and the later vectors vanish
// there. The second vector is fixed in the same way by a later probe, and so on.
func Canonical(values []float64, vectors, probes kernel.Mat) {
	for lo, hi := 0, 0; lo < len(values); lo = hi {
		for hi < len(values) && values[hi] == values[lo] {
			hi++
		}
		// The rotation is Gram–Schmidt on the run's values at each probe in turn. It skips a probe that adds less than 0.3
		// of the root mean square of those values.
		at := probes.RowRange(lo, hi).T().Clone()
		threshold := 0.3 * math.Sqrt(kernel.Dot(at.Data, at.Data)/float64(len(at.Data)))
		rotation, n := kernel.New(hi-lo, hi-lo), 0
		for p := 0; p < at.Rows && n < rotation.Rows; p++ {
			copy(rotation.Row(n), at.Row(p))
			if orthonormalize(rotation.Row(n), rotation.RowRange(0, n)) > threshold {
				n++
			}
		}
		if run := vectors.RowRange(lo, hi); n == rotation.Rows {
			rotated := kernel.Product(rotation, run)
			run.Zero()
			run.Add(rotated)
		}
	}
}
