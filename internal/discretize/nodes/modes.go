package nodes

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/robust"
	"github.com/pestr/pestr/internal/num/sparse"
)

// Modes holds the eigenpairs of a system.
type Modes struct {
	sparse.Eigenpairs
	Errors []float64 // the estimated absolute error of each eigenvalue

	// Weights is the diagonal of the weighted mass, in which the vectors are orthonormal. It is nil unless the mass is
	// diagonal.
	Weights []float64
}

// Modes returns up to k of the lowest eigenpairs of
//
//	½(WK + KᵀW)·x = λ·WM·x,   W = diag(wᵢ^share),
//
// for the weights w that make K symmetric. With a share of 1 these are the true modes of the system. If there are no
// such weights, the share must be 0.
func (s *System) Modes(ctx context.Context, pool parallel.Pool, k int, share float64) (*Modes, error) {
	stiffness, mass := s.weighted(share)
	sum := stiffness.Plus(1, stiffness.Transposed())
	stiffness = sum.Map(func(_, _ int, v float64) float64 { return v / 2 })
	typical, fastest := s.rates()

	// Scale sets the solver's shift. It must be below the eigenvalues that matter, which on a path of n nodes are about
	// typical/n², but not so far below the fastest rate that rounding loses it.
	n := float64(s.N())
	scale := max(typical*min(1e-6, 100/(n*n)), 1e-12*fastest)
	pencil := sparse.Pencil{Stiffness: stiffness, Mass: mass, Scale: scale}
	pairs, err := pencil.Lowest(ctx, pool, k)
	if err != nil {
		return nil, err
	}
	m := &Modes{Eigenpairs: pairs}
	if s.lumped {
		m.Weights = mass.Diagonal()
	}
	return m, m.refineEigenvalues(ctx, pool, pencil)
}

// rates returns the median and the largest of the nodes' nonzero rates, maxⱼ|Kᵢⱼ|/Mᵢᵢ. Both are 1 if K is zero.
func (s *System) rates() (typical, fastest float64) {
	rates, masses := make([]float64, s.N()), s.mass.Diagonal()
	for i := range rates {
		_, row := s.stiffness.Row(i)
		rates[i] = kernel.MaxAbs(row) / masses[i]
	}
	if rates = slices.DeleteFunc(rates, func(rate float64) bool { return rate == 0 }); len(rates) == 0 {
		return 1, 1
	}
	return robust.Median(rates), slices.Max(rates)
}

// refineEigenvalues replaces each eigenvalue by its Rayleigh quotient xᵀKx/xᵀMx, which is as accurate as the elements
// of the matrices allow. It also sets the errors, normalizes the vectors, and makes them deterministic.
func (m *Modes) refineEigenvalues(ctx context.Context, pool parallel.Pool, p sparse.Pencil) error {
	const (
		rounding = 4e-15 // the error of xᵀKx, relative to the terms that cancel in it
		solved   = 1e-12 // the relative error that the eigensolver leaves in a quotient
	)
	k := len(m.Values)
	energies, norms, terms := make([]float64, k), make([]float64, k), make([]float64, k)
	for matrix, sums := range map[*sparse.Matrix][]float64{p.Stiffness: energies, p.Mass: norms} {
		image, err := matrix.Times(ctx, pool, m.Vectors)
		if err != nil {
			return err
		}
		for i := range image.Rows {
			kernel.AddMul(sums, image.Row(i), m.Vectors.Row(i))
		}
	}

	// Σ|Kᵢᵢ|xᵢ² measures the terms that cancel in xᵀKx.
	squares := make([]float64, k)
	for i, diagonal := range p.Stiffness.Diagonal() {
		kernel.Mul(squares, m.Vectors.Row(i), m.Vectors.Row(i))
		kernel.Axpy(terms, math.Abs(diagonal), squares)
	}
	for j := range m.Values {
		m.Values[j] = energies[j] / norms[j]
		m.Errors = append(m.Errors, rounding*terms[j]+solved*math.Abs(m.Values[j]))
		norms[j] = 1 / math.Sqrt(norms[j])
	}
	m.Vectors.ScaleColumns(norms)
	m.Canonicalize(func(j int) float64 { return m.Errors[j] })
	return nil
}
