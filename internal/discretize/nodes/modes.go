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

// Modes is eigenpairs, with the estimated error of each eigenvalue.
type Modes struct {
	sparse.Eigenpairs
	Errors []float64

	// Weights are those in which the vectors are orthonormal. They are nil unless the mass is diagonal.
	Weights []float64
}

// Modes returns up to k of the lowest modes of the symmetric part of the system, in its weights to the power of some
// share. At a share of 1 those are its true modes. Without such weights, the share must be 0.
func (s *System) Modes(ctx context.Context, pool parallel.Pool, k int, share float64) (*Modes, error) {
	stiffness, mass := s.weighted(share)
	sum := stiffness.Plus(1, stiffness.Transposed())
	stiffness = sum.Map(func(_, _ int, v float64) float64 { return v / 2 })
	typical, fastest := s.rates()
	// The shift must be below the eigenvalues that matter, which may be as low as a path's, and within reach of the highest.
	n := float64(s.N())
	pencil := sparse.Pencil{Stiffness: stiffness, Mass: mass, Scale: max(typical*min(1e-6, 100/(n*n)), 1e-12*fastest)}
	pairs, err := pencil.Lowest(ctx, pool, k)
	if err != nil {
		return nil, err
	}
	m := &Modes{Eigenpairs: pairs}
	if s.lumped {
		m.Weights = mass.Diagonal()
	}
	return m, m.polish(ctx, pool, pencil)
}

// rates returns the median and the greatest of the rates |Kᵢᵢ|/Mᵢᵢ that are not zero.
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

// polish replaces each eigenvalue by its Rayleigh quotient, which is as accurate as the elements of the matrices allow.
func (m *Modes) polish(ctx context.Context, pool parallel.Pool, p sparse.Pencil) error {
	const rounding, solved = 4e-15, 1e-12 // of the terms of a quotient; of the quotient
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
	m.Settle(func(j int) float64 { return m.Errors[j] })
	return nil
}
