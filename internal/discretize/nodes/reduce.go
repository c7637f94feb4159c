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

// A Reduction is a system a′ + Λa = aΩ + g, for the amplitudes of some vectors.
type Reduction struct {
	Vectors  kernel.Mat // one to a column
	Rates    []float64
	Coupling kernel.Mat // Ω, which is empty if the vectors are modes

	duals kernel.Mat // their products with a vector are its amplitudes
}

// Project returns the amplitudes of some vectors, which come as columns and go as rows.
func (r *Reduction) Project(vectors kernel.Mat) kernel.Mat {
	if vectors.Cols > 1 {
		return kernel.Product(vectors.T(), r.duals)
	}
	amplitudes := kernel.New(1, r.duals.Cols)
	for i := range vectors.Rows {
		if v := vectors.At(i, 0); v != 0 { // a source is often at a few nodes, and is projected at every time step
			kernel.Axpy(amplitudes.Data, v, r.duals.Row(i))
		}
	}
	return amplitudes
}

// Whole returns the system itself: in all its modes if they are real, and otherwise in the values at its nodes. A
// rotation of those would mix the rounding of fast rates into slow ones, which in a decay chain are 1e15 times less.
func (s *System) Whole(ctx context.Context, pool parallel.Pool, real bool) (*Reduction, error) {
	n := s.N()
	if real {
		modes, err := s.Modes(ctx, pool, n, 1)
		if err != nil {
			return nil, err
		}
		_, mass := s.weighted(1)
		duals, err := mass.Times(ctx, pool, modes.Vectors)
		return &Reduction{Vectors: modes.Vectors, Rates: modes.Values, duals: duals}, err
	}
	generator := s.stiffness.Transposed().Dense() // row i becomes M⁻¹ times column i of K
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
	return coupled(identity, identity, generator), nil
}

// coupled returns the reduction in which row i of a matrix is what aᵢ takes from each aⱼ′. It overwrites the matrix.
func coupled(vectors, duals, generator kernel.Mat) *Reduction {
	r := &Reduction{Vectors: vectors, Coupling: generator, duals: duals}
	for i := range generator.Rows {
		r.Rates = append(r.Rates, generator.At(i, i))
		generator.Set(i, i, 0)
	}
	generator.Scale(-1)
	return r
}

// Krylov grows a rational Krylov space, by Arnoldi's method with the operators (K + σM)⁻¹M. The shifts σ take turns, and
// span the rates of the system. The space then holds what becomes of its seeds at all times, as states or as sources.
type Krylov struct {
	stiffness, mass *sparse.Matrix
	real            bool
	pool            parallel.Pool
	factors         []*sparse.Factor

	basis kernel.Mat // orthonormal in the mass, one vector to a column
	last  kernel.Mat // the latest block of those
	steps int
}

// Krylov starts the space of some seeds, one to a column, which it overwrites. If the system has real modes, it uses their weights.
func (s *System) Krylov(ctx context.Context, pool parallel.Pool, seeds kernel.Mat, real bool) (*Krylov, error) {
	const ratio = 30 // between shifts; each costs a factorization
	k := &Krylov{stiffness: s.stiffness, mass: s.mass, real: real, pool: pool, basis: kernel.New(s.N(), 0)}
	if real {
		k.stiffness, k.mass = s.weighted(1)
	}
	elimination, ordered, err := sparse.Plan(k.stiffness, k.mass)
	if err != nil {
		return nil, err
	}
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

// Width returns the number of independent vectors in the last step.
func (k *Krylov) Width() int { return k.last.Cols }

// StepFromAll makes the next step go on from the whole space, and not just from the last block that was added.
func (k *Krylov) StepFromAll() { k.last = k.basis }

// Add appends what is new in a block, which it overwrites. The next steps go on from that.
func (k *Krylov) Add(ctx context.Context, block kernel.Mat) error {
	// The first pass keeps all that is more than rounding in the Gram matrix, and the second what is then still new.
	for pass, least := range []float64{1e-12, 0.25} {
		if block.Cols == 0 {
			return nil
		}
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

// normalize scales each column that is not zero to unit length, in some weights.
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

// Reduce grows the space to some size, unless it closes before that, and returns the Galerkin system in it.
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
	if !k.real {
		duals, err := k.mass.Times(ctx, k.pool, k.basis)
		return coupled(k.basis, duals, projected.T().Clone()), err
	}
	rates, turn, err := eigen.Largest(ctx, projected, projected.Rows)
	if err != nil {
		return nil, err
	}
	r := &Reduction{Vectors: kernel.Product(k.basis, turn.T()), Rates: rates}
	r.duals, err = k.mass.Times(ctx, k.pool, r.Vectors)
	return r, err
}
