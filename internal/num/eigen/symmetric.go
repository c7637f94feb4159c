// Package eigen finds a few eigenpairs of dense symmetric matrices and pencils.
//
// gonum has no solver for pencils, and its EigenSym computes every eigenvector
// and cannot be cancelled. BenchmarkLargest compares the two.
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
	if !fault.Finite(d...) || !(gonum.Implementation{}).Dsteqr(lapack.EVCompNone, n, values, slices.Clone(e), nil, 1, nil) {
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
		// Inverse iteration. Equal eigenvalues get shifts a hair apart.
		x := vectors.Row(j)
		for i := range x {
			x[i] = rng.Float64() - 0.5
		}
		shift = min(values[j], shift-ulp)
		for done := 0; done < 3; {
			diagonal := slices.Clone(d)
			y := floats.ScaleTo(make([]float64, n), ulp, x)
			floats.AddConst(-shift, diagonal)
			if !(gonum.Implementation{}).Dgtsv(n, 1, slices.Clone(e), diagonal, slices.Clone(e), y, 1) ||
				!fault.Finite(kernel.Dot(y, y)) {
				shift -= ulp
				continue
			}
			copy(x, y)
			near := j // only the vectors of close eigenvalues can creep in
			for near > 0 && values[near-1]-values[j] < []float64{1e5, 1e5, 1e13}[done]*ulp {
				near--
			}
			orthonormalize(x, vectors.RowRange(near, j))
			done++
		}
	}
	for j := range k {
		x := vectors.Row(j)
		for i := 1; i < n; i++ {
			v := a.Row(i)[:i]
			kernel.Axpy(x[:i], -kernel.Dot(v, x), v)
		}
	}
	return values[:k], vectors, nil
}

// tridiagonalize returns the diagonal and subdiagonal of a similar matrix. It
// leaves in row i of a the v of the reflection I − vvᵀ that cleared that row.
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

// orthonormalize makes x a unit vector orthogonal to the rows of q, and returns
// the length that it had left.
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

// Canonical fixes the signs of eigenvectors, and their rotation within each run
// of equal eigenvalues, by their values at some probes. Row j of probes belongs
// to row j of vectors. Afterwards each vector is positive at the first probe that
// is of a fair size, and the later ones of its run vanish there.
func Canonical(values []float64, vectors, probes kernel.Mat) {
	for lo, hi := 0, 0; lo < len(values); lo = hi {
		for hi < len(values) && values[hi] == values[lo] {
			hi++
		}
		at := probes.RowRange(lo, hi).T().Clone()
		fair := 0.3 * math.Sqrt(kernel.Dot(at.Data, at.Data)/float64(len(at.Data)))
		rotation, n := kernel.New(hi-lo, hi-lo), 0
		for p := 0; p < at.Rows && n < rotation.Rows; p++ {
			copy(rotation.Row(n), at.Row(p))
			if orthonormalize(rotation.Row(n), rotation.RowRange(0, n)) > fair {
				n++
			}
		}
		if run := vectors.RowRange(lo, hi); n == rotation.Rows {
			turned := kernel.Product(rotation, run)
			run.Zero()
			run.Add(turned)
		}
	}
}
