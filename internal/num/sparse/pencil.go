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

// Pencil is the problem K·x = λ·M·x, for symmetric matrices with one pattern, of which
// M is positive definite.
type Pencil struct {
	Stiffness, Mass *Matrix

	// Scale is positive, and about the lowest eigenvalue that is not zero, or less.
	Scale float64
}

// Eigenpairs holds ascending eigenvalues, and vectors that are orthonormal in M.
type Eigenpairs struct {
	Values  []float64
	Vectors kernel.Mat // one to a column
}

// MaxModes is the most that Lowest returns.
const MaxModes = 2048

// connected returns up to k of the lowest eigenpairs of a pencil in one piece.
func (p Pencil) connected(ctx context.Context, pool parallel.Pool, k int) (e Eigenpairs, err error) {
	const (
		firstWidth = 24 // a register tile
		spare      = 8  // modes, so that the last cluster is usually whole
		denseBelow = 5  // blocks more than three times the modes
	)
	n := p.Mass.N()
	// A block finds no more copies of an eigenvalue than it has vectors.
	for width := firstWidth; ; width *= 2 {
		if n > 3*(k+spare)+denseBelow*width {
			e, err = p.byLanczos(ctx, pool, k+spare, width)
		} else {
			err = errExhausted
		}
		if err == errExhausted {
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
		return e, fault.New(fault.ErrConvergence, "no mode converged; check that the coefficients are of a sensible size")
	}
	e.Settle(func(j int) float64 { return p.rounding(e.Values[j]) })
	return e.Head(min(k, len(e.Values))), nil
}

// rounding returns a difference between eigenvalues that means nothing.
func (p Pencil) rounding(lambda float64) float64 { return 1e-10*math.Abs(lambda) + 1e-8*p.Scale }

// largestCluster counts the most eigenvalues that are too close for Lanczos to part.
func (p Pencil) largestCluster(values []float64) (largest int) {
	const close = 1e-5 // a hundred times its tolerance
	first := 0
	for j, lambda := range values {
		for lambda-values[first] > close*(math.Abs(lambda)+p.Scale) {
			first++
		}
		largest = max(largest, j+1-first)
	}
	return largest
}

// Shifted calls factor with larger and larger σ, until K + σM is clearly positive
// definite, and returns that σ. The error of a σ that is too small is ErrIndefinite.
func (p Pencil) Shifted(factor func(shift float64) error) (float64, error) {
	const growth, tries = 4, 40 // for a wall or a decay that gains
	shift := p.Scale
	for try := range tries {
		switch err := factor(shift); {
		case err == nil && try > 0: // it may be barely so
			return 2 * shift, factor(2 * shift)
		case err != ErrIndefinite:
			return shift, err
		}
		shift *= growth
	}
	return 0, ErrIndefinite
}

func (p Pencil) byLanczos(ctx context.Context, pool parallel.Pool, k, width int) (Eigenpairs, error) {
	elimination, ordered, err := Plan(p.Stiffness, p.Mass)
	if err != nil {
		return Eigenpairs{}, err
	}
	l := &lanczos{ctx: ctx, pool: pool, mass: ordered[1], width: width, rng: rand.New(rand.NewPCG(1, 2))}
	shift, err := p.Shifted(func(shift float64) (err error) {
		l.factor, err = elimination.Cholesky(ctx, pool, ordered[0].Plus(shift, l.mass))
		return err
	})
	if err != nil {
		return Eigenpairs{}, err
	}
	theta, vectors, err := l.run(k)
	if err != nil {
		return Eigenpairs{}, err
	}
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

// permute moves each row of x to its target, in place. It overwrites the targets.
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

func (p Pencil) dense(ctx context.Context, k int) (Eigenpairs, error) {
	return p.Dense(ctx, p.Stiffness.Dense(), p.Mass.Dense(), k)
}

// Dense solves a small pencil of the same Scale, which is stored in full.
func (p Pencil) Dense(ctx context.Context, stiffness, mass kernel.Mat, k int) (Eigenpairs, error) {
	const tolerance = 1e-12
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

// Head returns the first k.
func (e Eigenpairs) Head(k int) Eigenpairs {
	return Eigenpairs{Values: e.Values[:k], Vectors: e.Vectors.ColRange(0, k)}
}

// Settle makes the pairs deterministic. An eigenvalue that is within its slack of zero,
// or of the one before, takes that value, and each cluster is turned to a fixed basis.
func (e Eigenpairs) Settle(slack func(j int) float64) {
	const probes = 128
	for j, lambda := range e.Values {
		switch {
		case math.Abs(lambda) <= slack(j):
			e.Values[j] = 0
		case j > 0 && lambda-e.Values[j-1] <= slack(j):
			e.Values[j] = e.Values[j-1]
		}
	}
	var turned kernel.Buffer
	for lo, hi := 0, 0; lo < len(e.Values); lo = hi {
		for hi < len(e.Values) && e.Values[hi] == e.Values[lo] {
			hi++
		}
		cluster := e.Vectors.ColRange(lo, hi)
		rows := make([]int, probes*cluster.Cols)
		for n := range rows {
			rows[n] = indices.Golden(n, cluster.Rows)
		}
		turn := kernel.Identity(cluster.Cols)
		eigen.Canonical(e.Values[lo:hi], turn, cluster.Gather(rows).T().Clone())
		switch {
		case cluster.Cols > 1:
			product := turned.Zeros(cluster.Rows, cluster.Cols)
			kernel.Gemm(product, 1, cluster, turn.T())
			cluster.Copy(product)
		case turn.At(0, 0) < 0:
			for i := range cluster.Rows {
				cluster.Set(i, 0, -cluster.At(i, 0))
			}
		}
	}
}
