package nodes

import (
	"cmp"
	"context"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/eigen"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
	"github.com/pestr/pestr/internal/num/sparse"
)

// A Reduction is a system a′ + Λa = aΩ + g for a row vector a of amplitudes, with u = Σ aⱼ·(column j of Vectors). The
// load g is the projection of a source.
type Reduction struct {
	Vectors  kernel.Mat // nodes×amplitudes
	Rates    []float64  // the diagonal of Λ
	Coupling kernel.Mat // Ω, which is empty if the vectors are modes

	duals kernel.Mat // the dual basis, nodes×amplitudes: the amplitudes of u are uᵀ·duals
}

// Project returns the amplitudes of each column of vectors, as a row.
func (r *Reduction) Project(vectors kernel.Mat) kernel.Mat {
	if vectors.Cols > 1 {
		return kernel.Product(vectors.T(), r.duals)
	}

	// Skip the zeros of a single vector: a source is often at a few nodes, and is projected at every time step.
	amplitudes := kernel.New(1, r.duals.Cols)
	for i := range vectors.Rows {
		if v := vectors.At(i, 0); v != 0 {
			kernel.Axpy(amplitudes.Data, v, r.duals.Row(i))
		}
	}
	return amplitudes
}

// FullSystem returns the system at its full size. If realModes is set, which needs weights that make K symmetric, the
// vectors are all its modes. Otherwise the amplitudes are the values at the nodes, because a change of basis would mix
// the rounding errors of fast rates into slow ones, which in a decay chain can be 1e15 times smaller.
func (s *System) FullSystem(ctx context.Context, pool parallel.Pool, realModes bool) (*Reduction, error) {
	n := s.N()
	if realModes {
		modes, err := s.Modes(ctx, pool, n, 1)
		if err != nil {
			return nil, err
		}
		_, mass := s.weighted(1)
		duals, err := mass.Times(ctx, pool, modes.Vectors)
		return &Reduction{Vectors: modes.Vectors, Rates: modes.Values, duals: duals}, err
	}

	// Form the generator G = (M⁻¹K)ᵀ, whose row i is M⁻¹ times column i of K.
	generator := s.stiffness.Transposed().Dense()
	if s.lumped {
		masses := s.mass.Diagonal()
		for i := range n {
			floats.Div(generator.Row(i), masses)
		}
	} else {
		factor := lsq.AsBand(s.mass.Dense())
		if _, err := factor.Cholesky(ctx); err != nil { // Prepare has found it definite
			return nil, err
		}
		for i := range n {
			factor.Solve(generator.Row(i))
		}
	}
	identity := kernel.Identity(n)
	return fromGenerator(identity, identity, generator), nil
}

// fromGenerator returns the reduction of a′ = −aG: Λ is the diagonal of the generator G, and Ω = Λ − G. It overwrites
// G.
func fromGenerator(vectors, duals, generator kernel.Mat) *Reduction {
	r := &Reduction{Vectors: vectors, Coupling: generator, duals: duals}
	for i := range generator.Rows {
		r.Rates = append(r.Rates, generator.At(i, i))
		generator.Set(i, i, 0)
	}
	generator.Scale(-1)
	return r
}

// Krylov grows a rational Krylov space, by block Arnoldi steps with the operators (K + σM)⁻¹M. The shifts σ are used in
// turn, and span the rates of the system. The space then approximates, at all times, the solutions that have its seed
// vectors as initial states or as sources.
type Krylov struct {
	stiffness, mass *sparse.Matrix // K and M, weighted if realModes is set
	realModes       bool           // the weighted K is symmetric, so the projection can be diagonalized
	pool            parallel.Pool
	factors         []*sparse.Factor // the LU factors of K + σM, for each shift

	basis kernel.Mat // orthonormal in the mass, one vector to a column
	last  kernel.Mat // the columns that the next step starts from, usually the latest block
	steps int        // the number of steps so far, which picks the next shift
}

// Krylov starts a space from the columns of seeds, which it overwrites. If realModes is set, it works with the weights
// that make K symmetric, which must exist.
func (s *System) Krylov(ctx context.Context, pool parallel.Pool, seeds kernel.Mat, realModes bool) (*Krylov, error) {
	const ratio = 30 // between successive shifts, each of which costs a factorization
	k := &Krylov{stiffness: s.stiffness, mass: s.mass, realModes: realModes, pool: pool, basis: kernel.New(s.N(), 0)}
	if realModes {
		k.stiffness, k.mass = s.weighted(1)
	}
	elimination, ordered, err := sparse.Plan(k.stiffness, k.mass)
	if err != nil {
		return nil, err
	}

	// The shifts run from about the slowest rate of diffusion across the graph, typical/depth², up to the fastest rate.
	typical, fastest := s.rates()
	for shift := math.Phi * typical / float64(s.depth*s.depth); shift < math.Sqrt(ratio)*fastest; shift *= ratio {
		factor, err := elimination.LU(ctx, pool, ordered[0].Plus(shift, ordered[1]))
		if err != nil {
			return nil, err
		}
		k.factors = append(k.factors, factor)
	}
	return k, k.Add(ctx, seeds)
}

// Width returns the number of vectors that the next step starts from.
func (k *Krylov) Width() int { return k.last.Cols }

// StepFromAll makes the next step go on from the whole space, and not just from the last block that was added.
func (k *Krylov) StepFromAll() { k.last = k.basis }

// Add orthonormalizes the columns of a block against the basis and each other, and appends those that are independent.
// The next step starts from them. It overwrites the block.
func (k *Krylov) Add(ctx context.Context, block kernel.Mat) error {
	// This is block Gram–Schmidt, done twice. least is the smallest squared length that a direction may have: the first
	// pass keeps all that is above rounding, and the second only what has kept half of its length.
	for pass, least := range []float64{1e-12, 0.25} {
		if block.Cols == 0 {
			return nil
		}

		// Remove the part along the basis Q: X ← X − Q·QᵀMX.
		image, err := k.mass.Times(ctx, k.pool, block)
		if err != nil {
			return err
		}
		if k.basis.Cols > 0 {
			known, err := sparse.Inner(ctx, k.pool, k.basis, image)
			if err := cmp.Or(err, sparse.Combine(ctx, k.pool, block, -1, k.basis, known)); err != nil {
				return err
			}
		}
		if pass == 0 {
			normalize(block, k.mass.Diagonal())
		}

		// Orthonormalize what is left, from its Gram matrix XᵀMX.
		gram, err := k.mass.Form(ctx, k.pool, block, block)
		if err != nil {
			return err
		}
		weights, err := sparse.Orthonormalizer(ctx, gram, least)
		if err != nil || weights.Cols == 0 {
			return err
		}
		block = kernel.Product(block, weights)
	}
	grown := kernel.New(block.Rows, k.basis.Cols+block.Cols)
	grown.ColRange(0, k.basis.Cols).Copy(k.basis)
	grown.ColRange(k.basis.Cols, grown.Cols).Copy(block)
	k.basis, k.last = grown, block
	return nil
}

// normalize scales each nonzero column x of a block so that Σ weights[i]·xᵢ² = 1.
func normalize(block kernel.Mat, weights []float64) {
	squares, own := make([]float64, block.Cols), make([]float64, block.Cols)
	for i, weight := range weights {
		kernel.Mul(own, block.Row(i), block.Row(i))
		kernel.Axpy(squares, weight, own)
	}
	for j, square := range squares {
		squares[j] = 1 / math.Sqrt(cmp.Or(square, 1))
	}
	block.ScaleColumns(squares)
}

// Reduce grows the space to at least size vectors, or until no shift adds anything. It returns the Galerkin projection
// of the system on the basis Q, a′ + a·(QᵀKQ)ᵀ = 0, which it diagonalizes if the modes are real.
func (k *Krylov) Reduce(ctx context.Context, size int) (*Reduction, error) {
	for idle := 0; k.basis.Cols < size && idle < len(k.factors); k.steps++ {
		block, err := k.mass.Times(ctx, k.pool, k.last)
		if err != nil {
			return nil, err
		}
		before := k.basis.Cols
		factor := k.factors[k.steps%len(k.factors)]
		if err := cmp.Or(factor.Solve(ctx, indices.Range(block.Rows), block), k.Add(ctx, block)); err != nil {
			return nil, err
		}
		if idle++; k.basis.Cols > before {
			idle = 0
		}
	}
	projected, err := k.stiffness.Form(ctx, k.pool, k.basis, k.basis)
	if err != nil {
		return nil, err
	}
	if !k.realModes {
		duals, err := k.mass.Times(ctx, k.pool, k.basis)
		return fromGenerator(k.basis, duals, projected.T().Clone()), err
	}
	rates, rotation, err := eigen.Largest(ctx, projected, projected.Rows)
	if err != nil {
		return nil, err
	}
	r := &Reduction{Vectors: kernel.Product(k.basis, rotation.T()), Rates: rates}
	r.duals, err = k.mass.Times(ctx, k.pool, r.Vectors)
	return r, err
}
