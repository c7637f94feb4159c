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

// lanczos is the state of the iteration.
type lanczos struct {
	ctx    context.Context
	pool   parallel.Pool
	factor *Factor
	mass   *Matrix // in the order of the factor
	width  int     // of a block
	rng    *rand.Rand

	slabs []kernel.Mat // of Q, each of slabBlocks blocks
	size  int          // its columns so far

	diagonal, below []kernel.Mat // the blocks of QᵀCQ
	work            kernel.Mat
}

// slabBlocks makes a slab wide enough for a fast product, with little of the last unused.
const slabBlocks = 5

// errExhausted says that the basis would fill the whole space.
var errExhausted = errors.New("sparse: the problem is too small for Lanczos")

// run returns up to k of the largest θ that have converged, and their vectors y.
func (l *lanczos) run(k int) (theta []float64, vectors kernel.Mat, err error) {
	const (
		perMode, perBlock = 2.6, 7 // vectors that it usually takes
		growth            = 1.12   // between checks, each of which costs the cube of the basis
		patience          = 3      // times the usual, after which it returns what it has
	)
	n := l.mass.N()
	usual := perMode*float64(k) + perBlock*float64(l.width)
	l.work = kernel.New(n, l.width)
	next := kernel.New(n, l.width)
	if _, err := l.orthonormalize(next, 0); err != nil {
		return nil, vectors, err
	}
	for check := usual; ; {
		if l.size+2*l.width > n {
			return nil, vectors, errExhausted
		}
		if err := l.step(next); err != nil {
			return nil, vectors, err
		}
		if float64(l.size) < check {
			continue
		}
		theta, weights, err := l.ritz(k)
		if err != nil {
			return nil, vectors, err
		}
		if len(theta) == k || check > patience*usual {
			vectors, err = l.combine(weights)
			return theta, vectors, err
		}
		check = growth * float64(l.size)
	}
}

// block returns that of Q which starts at a column.
func (l *lanczos) block(column int) kernel.Mat {
	slab := slabBlocks * l.width
	return l.slabs[column/slab].ColRange(column%slab, column%slab+l.width)
}

// step appends a block to Q, and overwrites it with the next.
func (l *lanczos) step(next kernel.Mat) error {
	if l.size == len(l.slabs)*slabBlocks*l.width {
		l.slabs = append(l.slabs, kernel.New(next.Rows, slabBlocks*l.width))
	}
	l.size += l.width
	err := cmp.Or(
		byRows(l.ctx, l.pool, next.Rows, func(lo, hi int) {
			l.block(l.size-l.width).RowRange(lo, hi).Copy(next.RowRange(lo, hi))
			l.work.RowRange(lo, hi).Copy(next.RowRange(lo, hi))
		}),
		l.factor.solveUpper(l.ctx, l.work),
		l.mass.multiply(l.ctx, l.pool, next, l.work),
		l.factor.solveLower(l.ctx, next),
	)
	if err != nil {
		return err
	}
	// The recurrence takes out the last two blocks, and orthonormalize what rounding leaves of the rest.
	size := math.Sqrt(kernel.Dot(next.Data, next.Data))
	if last := len(l.below) - 1; last >= 0 {
		if err := Combine(l.ctx, l.pool, next, -1, l.block(last*l.width), l.below[last].T()); err != nil {
			return err
		}
	}
	diagonal, err := l.remove(next, l.block(l.size-l.width))
	if err != nil {
		return err
	}
	below, err := l.orthonormalize(next, size)
	l.diagonal, l.below = append(l.diagonal, diagonal), append(l.below, below)
	return err
}

// remove takes from x its part along some orthonormal vectors, and returns that.
func (l *lanczos) remove(x, vectors kernel.Mat) (kernel.Mat, error) {
	part, err := Inner(l.ctx, l.pool, vectors, x)
	return part, cmp.Or(err, Combine(l.ctx, l.pool, x, -1, vectors, part))
}

// filled returns the slabs, as far as they hold Q.
func (l *lanczos) filled() (slabs []kernel.Mat) {
	for i, slab := range l.slabs {
		slabs = append(slabs, slab.ColRange(0, min(slab.Cols, l.size-i*slab.Cols)))
	}
	return slabs
}

// orthonormalize overwrites x with orthonormal vectors that are orthogonal to Q, and
// returns the B for which those times B are what Q left of x. Directions that are lost
// in the rounding of something of the given size are replaced by random ones.
func (l *lanczos) orthonormalize(x kernel.Mat, size float64) (kernel.Mat, error) {
	const (
		lost = 1e-26 // of the squared size
		weak = 1e-12 // of the whole Gram matrix, which then has too few digits for that direction
		firm = 1e-4  // the least such share for which one pass is enough
	)
	var original kernel.Mat
	for pass := 0; ; pass++ {
		for _, slab := range l.filled() {
			if _, err := l.remove(x, slab); err != nil {
				return x, err
			}
		}
		gram, err := Inner(l.ctx, l.pool, x, x)
		if err != nil {
			return x, err
		}
		trace := gram.Dense().Trace()
		weights, err := Orthonormalizer(l.ctx, gram.Clone(), max(weak*trace, lost*size*size))
		if err != nil {
			return x, err
		}
		done := weights.Cols == x.Cols &&
			kernel.Dot(weights.Data, weights.Data)*max(trace, firm*size*size) < float64(x.Cols)/firm
		if !done && pass == 0 {
			original = x.Clone()
		}
		if _, err := Turn(l.ctx, l.pool, x, weights); err != nil {
			return x, err
		}
		switch {
		case done && pass == 0:
			return kernel.Product(weights.T(), gram), nil
		case done:
			return Inner(l.ctx, l.pool, x, original)
		}
		// What the kept directions leave of the original comes before anything random.
		l.refill(x, weights.Cols, original, pass == 0 && weights.Cols > 0)
		size = 1
	}
}

// refill sets the columns of x from the given one on, to unit length. They are random
// combinations of the original vectors less their part along the earlier columns, or
// failing that, quite random.
func (l *lanczos) refill(x kernel.Mat, from int, original kernel.Mat, fromOriginal bool) {
	kept, fresh := x.ColRange(0, from), kernel.New(x.Rows, x.Cols-from)
	random := func(m kernel.Mat) kernel.Mat {
		for i := range m.Data {
			m.Data[i] = l.rng.Float64() - 0.5
		}
		return m
	}
	if fromOriginal {
		kernel.Gemm(fresh, 1, original, random(kernel.New(x.Cols, fresh.Cols)))
		kernel.Gemm(fresh, -1, kept, kernel.Product(kept.T(), fresh))
	}
	if kernel.MaxAbs(fresh.Data) == 0 {
		random(fresh)
	}
	floats.Scale(math.Sqrt(float64(fresh.Cols))/floats.Norm(fresh.Data, 2), fresh.Data)
	x.ColRange(from, x.Cols).Copy(fresh)
}

// ritz returns those of the k largest Ritz values that have converged, up to the first
// that has not, and their weights in Q, one to a row.
func (l *lanczos) ritz(k int) ([]float64, kernel.Mat, error) {
	const tolerance = 1e-7 // on a residual; the error of the eigenvalue is about its square
	b, t := l.width, kernel.New(l.size, l.size)
	for i, diagonal := range l.diagonal {
		t.Slice(i*b, (i+1)*b, i*b, (i+1)*b).Add(diagonal)
		if i > 0 {
			t.Slice(i*b, (i+1)*b, (i-1)*b, i*b).Add(l.below[i-1])
		}
	}
	theta, weights, err := eigen.Largest(l.ctx, t, k)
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

// combine returns Q times the transpose of the weights.
func (l *lanczos) combine(weights kernel.Mat) (kernel.Mat, error) {
	vectors, columns := kernel.New(l.work.Rows, weights.Rows), weights.T().Clone()
	return vectors, byRows(l.ctx, l.pool, vectors.Rows, func(lo, hi int) {
		rows, first := vectors.RowRange(lo, hi), 0
		rows.Zero() // fresh memory is quicker to write first than to read
		for _, slab := range l.filled() {
			kernel.Gemm(rows, 1, slab.RowRange(lo, hi), columns.RowRange(first, first+slab.Cols))
			first += slab.Cols
		}
	})
}
