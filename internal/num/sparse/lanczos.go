package sparse

import (
	"cmp"
	"context"
	"errors"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/eigen"
	"github.com/pestr/pestr/internal/num/kernel"
)

// With K + σM = LLᵀ, the lowest eigenvalues λ of the pencil are the largest
// θ = 1/(λ + σ) of the symmetric C = L⁻¹ML⁻ᵀ. Block Lanczos builds an orthonormal basis
// Q in which C is block tridiagonal, and takes the eigenpairs of that small matrix.

// lanczos is the state of the block Lanczos iteration, with full reorthogonalization.
type lanczos struct {
	pool   parallel.Pool
	factor *Factor // L
	mass   *Matrix // M, in the order of the factor
	width  int     // the number of vectors in a block
	rng    *rand.Rand

	slabs []kernel.Mat // the columns of Q, allocated slabBlocks blocks at a time
	size  int          // the number of columns of Q so far

	diagonal, below []kernel.Mat // the diagonal and subdiagonal blocks of T = QᵀCQ
	work            kernel.Mat   // scratch space for one block
}

// slabBlocks is the number of blocks in a slab. It makes a slab wide enough for a fast product, and leaves little of
// the last slab unused.
const slabBlocks = 5

// errTooSmall says that the basis would fill the whole space, so that a dense solver should be used.
var errTooSmall = errors.New("sparse: the problem is too small for Lanczos")

// run returns up to k of the largest θ that have converged, and their eigenvectors y of C, one to a column.
func (l *lanczos) run(ctx context.Context, k int) (theta []float64, vectors kernel.Mat, err error) {
	const (
		perMode   = 2.6  // the vectors that the basis usually needs for each eigenvalue
		perBlock  = 7    // the blocks that it usually needs besides
		growth    = 1.12 // of the basis between tests of convergence, each of which costs the cube of its size
		maxEffort = 3    // past this many times the expected size, run returns what has converged
	)
	n := l.mass.N()
	expected := perMode*float64(k) + perBlock*float64(l.width)
	l.work = kernel.New(n, l.width)

	// Orthonormalizing a block of zeros gives a random start.
	next := kernel.New(n, l.width)
	if _, err := l.orthonormalize(ctx, next, 0); err != nil {
		return nil, vectors, err
	}
	for check := expected; ; {
		if l.size+2*l.width > n {
			return nil, vectors, errTooSmall
		}
		if err := l.step(ctx, next); err != nil {
			return nil, vectors, err
		}
		if float64(l.size) < check {
			continue
		}
		theta, weights, err := l.ritz(ctx, k)
		if err != nil {
			return nil, vectors, err
		}
		if len(theta) == k || check > maxEffort*expected {
			vectors, err = l.combine(ctx, weights)
			return theta, vectors, err
		}
		check = growth * float64(l.size)
	}
}

// block returns the block of Q that starts at the given column.
func (l *lanczos) block(column int) kernel.Mat {
	slab := slabBlocks * l.width
	return l.slabs[column/slab].ColRange(column%slab, column%slab+l.width)
}

// step appends the block next to Q as Qⱼ, and overwrites it with Qⱼ₊₁ from the recurrence
// Qⱼ₊₁·Bⱼ = C·Qⱼ − Qⱼ·Aⱼ − Qⱼ₋₁·Bⱼ₋₁ᵀ. It appends Aⱼ to diagonal, and Bⱼ to below.
func (l *lanczos) step(ctx context.Context, next kernel.Mat) error {
	if l.size == len(l.slabs)*slabBlocks*l.width {
		l.slabs = append(l.slabs, kernel.New(next.Rows, slabBlocks*l.width))
	}
	l.size += l.width
	err := cmp.Or(
		byRows(ctx, l.pool, next.Rows, func(lo, hi int) {
			l.block(l.size-l.width).RowRange(lo, hi).Copy(next.RowRange(lo, hi))
			l.work.RowRange(lo, hi).Copy(next.RowRange(lo, hi))
		}),
		l.factor.solveUpper(ctx, l.work),
		l.mass.multiply(ctx, l.pool, next, l.work),
		l.factor.solveLower(ctx, next),
	)
	if err != nil {
		return err
	}
	// next is now C·Qⱼ. Subtract its parts along the last two blocks. orthonormalize then removes what rounding leaves
	// along the earlier ones.
	size := math.Sqrt(kernel.Dot(next.Data, next.Data))
	if last := len(l.below) - 1; last >= 0 {
		if err := Combine(ctx, l.pool, next, -1, l.block(last*l.width), l.below[last].T()); err != nil {
			return err
		}
	}
	diagonal, err := l.projectOut(ctx, next, l.block(l.size-l.width))
	if err != nil {
		return err
	}
	below, err := l.orthonormalize(ctx, next, size)
	l.diagonal, l.below = append(l.diagonal, diagonal), append(l.below, below)
	return err
}

// projectOut subtracts from x its projection on some orthonormal vectors, and returns the coefficients vectorsᵀ·x.
func (l *lanczos) projectOut(ctx context.Context, x, vectors kernel.Mat) (kernel.Mat, error) {
	part, err := Inner(ctx, l.pool, vectors, x)
	return part, cmp.Or(err, Combine(ctx, l.pool, x, -1, vectors, part))
}

// filled returns the slabs, cut to the columns of Q that exist so far.
func (l *lanczos) filled() (slabs []kernel.Mat) {
	for i, slab := range l.slabs {
		slabs = append(slabs, slab.ColRange(0, min(slab.Cols, l.size-i*slab.Cols)))
	}
	return slabs
}

// orthonormalize overwrites x with orthonormal vectors X that are orthogonal to Q. It returns the B for which X·B is
// the part of the old x orthogonal to Q. size is the norm of the block from which x was left by subtraction.
// Directions of x that are lost in the rounding of that block are replaced by random ones.
func (l *lanczos) orthonormalize(ctx context.Context, x kernel.Mat, size float64) (kernel.Mat, error) {
	const (
		lost    = 1e-26 // a squared length below this share of size² is only rounding error
		weak    = 1e-12 // below this share of its trace, the Gram matrix has too few digits for a direction
		onePass = 1e-4  // one pass is enough if the squared lengths are above about this share of the trace
	)
	var original kernel.Mat
	for pass := 0; ; pass++ {
		for _, slab := range l.filled() {
			if _, err := l.projectOut(ctx, x, slab); err != nil {
				return x, err
			}
		}
		gram, err := Inner(ctx, l.pool, x, x)
		if err != nil {
			return x, err
		}
		trace := gram.Dense().Trace()
		weights, err := Orthonormalizer(ctx, gram.Clone(), max(weak*trace, lost*size*size))
		if err != nil {
			return x, err
		}
		done := weights.Cols == x.Cols &&
			kernel.Dot(weights.Data, weights.Data)*max(trace, onePass*size*size) < float64(x.Cols)/onePass
		if !done && pass == 0 {
			original = x.Clone()
		}
		if _, err := MulInPlace(ctx, l.pool, x, weights); err != nil {
			return x, err
		}
		switch {
		case done && pass == 0:
			return kernel.Product(weights.T(), gram), nil
		case done:
			return Inner(ctx, l.pool, x, original)
		}
		// Replace the dropped directions, on the first pass from what the kept ones leave of the original block.
		var source kernel.Mat
		if pass == 0 && weights.Cols > 0 {
			source = original
		}
		l.refill(x, weights.Cols, source)
		size = 1
	}
}

// refill sets the columns of x from the given one on to vectors of about unit length. They are random combinations of
// the columns of original, less their projection on the earlier columns of x. If original is empty, or nothing of it
// is left, they are wholly random.
func (l *lanczos) refill(x kernel.Mat, from int, original kernel.Mat) {
	kept, fresh := x.ColRange(0, from), kernel.New(x.Rows, x.Cols-from)
	random := func(m kernel.Mat) kernel.Mat {
		for i := range m.Data {
			m.Data[i] = l.rng.Float64() - 0.5
		}
		return m
	}
	if original.Rows > 0 {
		kernel.Gemm(fresh, 1, original, random(kernel.New(x.Cols, fresh.Cols)))
		kernel.Gemm(fresh, -1, kept, kernel.Product(kept.T(), fresh))
	}
	if kernel.MaxAbs(fresh.Data) == 0 {
		random(fresh)
	}
	floats.Scale(math.Sqrt(float64(fresh.Cols))/floats.Norm(fresh.Data, 2), fresh.Data)
	x.ColRange(from, x.Cols).Copy(fresh)
}

// ritz returns the k largest Ritz values, which are eigenvalues of T, up to the first that has not converged. It also
// returns their eigenvectors s of T, one to a row. The residual ‖CQs − θQs‖ is the norm of the last Bⱼ times the last
// block of s.
func (l *lanczos) ritz(ctx context.Context, k int) ([]float64, kernel.Mat, error) {
	const tolerance = 1e-7 // on the residual over θ; the relative error of θ is about its square
	b, t := l.width, kernel.New(l.size, l.size)
	for i, diagonal := range l.diagonal {
		t.Slice(i*b, (i+1)*b, i*b, (i+1)*b).Add(diagonal)
		if i > 0 {
			t.Slice(i*b, (i+1)*b, (i-1)*b, i*b).Add(l.below[i-1])
		}
	}
	theta, weights, err := eigen.Largest(ctx, t, k)
	if err != nil {
		return nil, weights, err
	}
	residuals := kernel.Product(weights.ColRange(l.size-b, l.size), l.below[len(l.below)-1].T())
	converged := 0
	for converged < k && floats.Norm(residuals.Row(converged), 2) <= tolerance*theta[converged] {
		converged++
	}
	return theta[:converged], weights.RowRange(0, converged), nil
}

// combine returns Q·weightsᵀ, which is the Ritz vectors if weights comes from ritz.
func (l *lanczos) combine(ctx context.Context, weights kernel.Mat) (kernel.Mat, error) {
	vectors, columns := kernel.New(l.work.Rows, weights.Rows), weights.T().Clone()
	return vectors, byRows(ctx, l.pool, vectors.Rows, func(lo, hi int) {
		rows, first := vectors.RowRange(lo, hi), 0
		rows.Zero() // fresh memory is quicker to write first than to read
		for _, slab := range l.filled() {
			kernel.Gemm(rows, 1, slab.RowRange(lo, hi), columns.RowRange(first, first+slab.Cols))
			first += slab.Cols
		}
	})
}
