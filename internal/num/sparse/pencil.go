package sparse

import (
	"context"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/eigen"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Pencil is the eigenproblem K·x = λ·M·x, for a symmetric stiffness K and a symmetric positive definite mass M with
// one pattern.
type Pencil struct {
	Stiffness, Mass *Matrix

	// Scale is positive, and about the lowest eigenvalue that is not zero, or less. It is the first shift σ to try, and
	// sets the absolute tolerances.
	Scale float64
}

// Eigenpairs holds ascending eigenvalues, and vectors that are orthonormal in M.
type Eigenpairs struct {
	Values  []float64
	Vectors kernel.Mat // one to a column
}

// MaxModes is the largest number of eigenpairs that Lowest returns.
const MaxModes = 2048

// lowestConnected returns up to k of the lowest eigenpairs of a pencil whose graph is connected.
func (p Pencil) lowestConnected(ctx context.Context, pool parallel.Pool, k int) (e Eigenpairs, err error) {
	const (
		firstWidth = 24 // vectors in a Lanczos block at first; they fill a tile of the matrix product
		spare      = 8  // further eigenpairs to compute, so that the last cluster is usually whole
		denseBelow = 5  // the dense solver is used unless n exceeds three times the eigenpairs by this many blocks
	)
	n := p.Mass.N()
	// Block Lanczos finds no more copies of an eigenvalue than a block has vectors, so double the width while a cluster
	// is that large.
	for width := firstWidth; ; width *= 2 {
		if n > 3*(k+spare)+denseBelow*width {
			e, err = p.byLanczos(ctx, pool, k+spare, width)
		} else {
			err = errTooSmall
		}
		if err == errTooSmall {
			e, err = p.dense(ctx, min(k+spare, n))
			break
		}
		if err != nil || p.largestCluster(e.Values) < width {
			break
		}
	}
	if err != nil {
		return e, err
	}
	if len(e.Values) == 0 {
		return e, fault.New(fault.ErrConvergence,
			"no mode converged; check that the coefficients are of a sensible size")
	}
	e.Canonicalize(func(j int) float64 { return p.rounding(e.Values[j]) })
	return e.Head(min(k, len(e.Values))), nil
}

// rounding returns the difference below which eigenvalues near lambda count as equal.
func (p Pencil) rounding(lambda float64) float64 { return 1e-10*math.Abs(lambda) + 1e-8*p.Scale }

// largestCluster returns the size of the largest run of ascending eigenvalues that are too close for Lanczos to
// separate.
func (p Pencil) largestCluster(values []float64) (largest int) {
	const close = 1e-5 // the relative width of such a run: a hundred times the tolerance of Lanczos
	first := 0
	for j, lambda := range values {
		for lambda-values[first] > close*(math.Abs(lambda)+p.Scale) {
			first++
		}
		largest = max(largest, j+1-first)
	}
	return largest
}

// Shifted calls factor with larger and larger shifts σ, until K + σM is clearly positive definite, and returns that
// σ. factor must return ErrIndefinite if σ is too small. K has negative eigenvalues if a wall or a negative decay
// adds to the field.
func (p Pencil) Shifted(factor func(shift float64) error) (float64, error) {
	const (
		growth = 4  // of σ from one try to the next
		tries  = 40 // enough to reach 1e23 times Scale
	)
	shift := p.Scale
	for try := range tries {
		switch err := factor(shift); {
		case err == nil && try > 0: // K + σM may be barely definite, so double σ
			return 2 * shift, factor(2 * shift)
		case err != ErrIndefinite:
			return shift, err
		}
		shift *= growth
	}
	return 0, ErrIndefinite
}

// byLanczos returns up to k of the lowest eigenpairs by block Lanczos, with blocks of the given width.
func (p Pencil) byLanczos(ctx context.Context, pool parallel.Pool, k, width int) (Eigenpairs, error) {
	elimination, ordered, err := Plan(p.Stiffness, p.Mass)
	if err != nil {
		return Eigenpairs{}, err
	}
	l := &lanczos{pool: pool, mass: ordered[1], width: width, rng: rand.New(rand.NewPCG(1, 2))}
	shift, err := p.Shifted(func(shift float64) (err error) {
		l.factor, err = elimination.Cholesky(ctx, pool, ordered[0].Plus(shift, l.mass))
		return err
	})
	if err != nil {
		return Eigenpairs{}, err
	}
	theta, vectors, err := l.run(ctx, k)
	if err != nil {
		return Eigenpairs{}, err
	}

	// Free the basis, and transform back: λ = 1/θ − σ, and x = L⁻ᵀy/√θ, which has xᵀMx = 1.
	l.slabs = nil
	values, norms := make([]float64, len(theta)), make([]float64, len(theta))
	for j := range theta {
		values[j] = 1/theta[j] - shift
		norms[j] = 1 / math.Sqrt(theta[j])
	}
	vectors.ScaleColumns(norms)
	err = l.factor.solveUpper(ctx, vectors)
	permute(vectors, elimination.order)
	return Eigenpairs{Values: values, Vectors: vectors}, err
}

// permute moves row i of x to row targets[i], in place. It overwrites the targets.
func permute(x kernel.Mat, targets []int) {
	spare := make([]float64, x.Cols)
	for i := range targets {
		for targets[i] != i {
			j := targets[i]
			copy(spare, x.Row(j))
			copy(x.Row(j), x.Row(i))
			copy(x.Row(i), spare)
			targets[i], targets[j] = targets[j], j
		}
	}
}

// dense returns the k lowest eigenpairs by the dense solver.
func (p Pencil) dense(ctx context.Context, k int) (Eigenpairs, error) {
	return p.Dense(ctx, p.Stiffness.Dense(), p.Mass.Dense(), k)
}

// Dense returns the k lowest eigenpairs of a small pencil that is stored in full. Of p, it uses only the Scale.
func (p Pencil) Dense(ctx context.Context, stiffness, mass kernel.Mat, k int) (Eigenpairs, error) {
	const tolerance = 1e-12 // the relative change at which the eigenvalues count as converged
	var factor *lsq.Band
	shift, err := p.Shifted(func(shift float64) (err error) {
		if factor, err = eigen.Shifted(ctx, stiffness, mass, shift, 0); factor == nil && err == nil {
			return ErrIndefinite
		}
		return err
	})
	if err != nil {
		return Eigenpairs{}, err
	}
	values, vectors, err := eigen.Lowest(ctx, factor, mass, k, tolerance)
	floats.AddConst(-shift, values)
	return Eigenpairs{Values: values, Vectors: vectors.T().Clone()}, err
}

// Head returns the first k eigenpairs, which share their storage with e.
func (e Eigenpairs) Head(k int) Eigenpairs {
	return Eigenpairs{Values: e.Values[:k], Vectors: e.Vectors.ColRange(0, k)}
}

// Canonicalize makes the eigenpairs independent of rounding, in place. Eigenvalue j takes the value zero, or that of
// the eigenvalue before it, if it is within slack(j) of that value. The vectors of each run of equal eigenvalues are
// then rotated to the basis that eigen.Canonical picks.
func (e Eigenpairs) Canonicalize(slack func(j int) float64) {
	const probes = 128 // rows of the vectors that eigen.Canonical sees, for each vector of a run
	for j, lambda := range e.Values {
		switch {
		case math.Abs(lambda) <= slack(j):
			e.Values[j] = 0
		case j > 0 && lambda-e.Values[j-1] <= slack(j):
			e.Values[j] = e.Values[j-1]
		}
	}
	var buffer kernel.Buffer
	for lo, hi := 0, 0; lo < len(e.Values); lo = hi {
		for hi < len(e.Values) && e.Values[hi] == e.Values[lo] {
			hi++
		}
		cluster := e.Vectors.ColRange(lo, hi)
		rows := make([]int, probes*cluster.Cols)
		for n := range rows {
			rows[n] = indices.Golden(n, cluster.Rows)
		}
		rotation := kernel.Identity(cluster.Cols)
		eigen.Canonical(e.Values[lo:hi], rotation, cluster.Gather(rows).T().Clone())
		switch {
		case cluster.Cols > 1:
			product := buffer.Zeros(cluster.Rows, cluster.Cols)
			kernel.Gemm(product, 1, cluster, rotation.T())
			cluster.Copy(product)
		case rotation.At(0, 0) < 0:
			for i := range cluster.Rows {
				cluster.Set(i, 0, -cluster.At(i, 0))
			}
		}
	}
}
