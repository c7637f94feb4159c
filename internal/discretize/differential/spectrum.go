package differential

import (
	"context"
	"errors"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/eigen"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/quadrature"
	"github.com/pestr/pestr/internal/num/sparse"
)

// Functions is a set of piecewise polynomials that are orthonormal in the norm of a medium, each with a decay rate.
type Functions struct {
	Values []float64 // the rates, which for modes are the eigenvalues
	Errors []float64 // the estimated absolute errors of the Values; nil for a Carrier

	medium *Medium
	mesh   mesh
	coef   kernel.Mat // the Legendre coefficients, one function to a row
}

// Eval sets dst[j, i] to function j at point i.
func (f *Functions) Eval(dst kernel.Mat, points []float64) { f.mesh.eval(dst, f.coef, points) }

// Rule returns a quadrature for the norm, with density panels in each element.
func (f *Functions) Rule(density int) quadrature.Rule { return f.medium.rule(f.mesh, density) }

// MaxLogWeightRange is the largest range of log w for which the weight is used. The modes then span a factor of
// e^(LogWeightRange/2), by which they magnify rounding errors.
const MaxLogWeightRange = 20

// SelfAdjoint returns the medium with the weight w, if the operator is self-adjoint in that weight and LogWeightRange
// is at most MaxLogWeightRange. Otherwise it returns nil. It tests the symmetry of the Galerkin matrix on a small
// space.
func (m Medium) SelfAdjoint() (*Medium, error) {
	const asymmetry = 1e-8 // relative; far above rounding, yet it moves an eigenvalue only by about its square
	if m.weighted = true; !(m.LogWeightRange <= MaxLogWeightRange) {
		return nil, nil
	}
	s := m.newSpace(m.newMesh(resolution{halfWaves: 2, spare: 10}), m.Order)
	t, err := s.tabulate(s.basis)
	if err != nil {
		return nil, err
	}
	a, mass := t.operator(), t.mass()
	size := func(i int) float64 { return math.Sqrt(math.Abs(a.At(i, i)) + m.rate(1)*mass.At(i, i)) }
	for i := range a.Rows {
		for j := range i {
			if !(math.Abs(a.At(i, j)-a.At(j, i)) <= asymmetry*size(i)*size(j)) {
				return nil, nil
			}
		}
	}
	return &m, nil
}

// Spectrum returns up to k of the lowest eigenpairs of a medium from SelfAdjoint. It refines the mesh until the
// eigenvalues converge, and takes their last change as their error.
//
// For any other medium it returns the eigenpairs of ā·(−1)^q·u⁽ᵖ⁾, where ā is the mean of |aₚ|, as a basis for initial
// states. They meet the conditions that have no derivative of order q or more, and their ends are otherwise free.
func (m *Medium) Spectrum(ctx context.Context, k int) (*Functions, error) {
	const (
		maxModes    = 256   // the most that are returned
		maxUnknowns = 1500  // bounds the order of the dense matrices
		maxRounds   = 6     // bounds the number of meshes
		wanted      = 1e-10 // the relative change of an eigenvalue at which refinement stops
		usable      = 1e-6  // the largest relative change of an eigenvalue that is returned
	)
	k = min(k, maxModes)
	var fine *Functions
	for round := 0; round < maxRounds && fine.converged(wanted+100*m.Rounding) < k; round++ {
		elements := m.newMesh(resolution{
			halfWaves: k + 2 + round*round*(k+40)/16, spare: 16 + 8*round, layers: 4 * (round - 1),
		})
		if elements.size() > maxUnknowns {
			break
		}
		finer, err := m.lowest(ctx, elements, k+m.Order) // a few more, so that no cluster is cut in two
		if errors.Is(err, fault.ErrConvergence) {        // rounding has overtaken the refinement
			break
		} else if err != nil {
			return nil, err
		}
		for j := 0; fine != nil && j < len(finer.Values); j++ {
			finer.Errors = append(finer.Errors, max(math.Abs(finer.Values[j]-fine.Values[j]), 1e-13*finer.scale(j)))
		}
		if finer.converged(usable) < min(fine.converged(usable), k) { // the finer mesh does worse, so keep the last
			break
		}
		fine = finer
	}
	if k = min(k, fine.converged(usable)); k == 0 {
		return nil, ErrUnresolved
	}
	fine.canonicalize()
	fine.Values, fine.Errors, fine.coef = fine.Values[:k], fine.Errors[:k], fine.coef.RowRange(0, k)
	return fine, nil
}

// ErrUnresolved is the error for solutions that do not converge under refinement.
var ErrUnresolved = fault.New(fault.ErrConvergence,
	"the solutions do not settle as the polynomials are refined. The conditions may make the equation ill-posed, "+
		"a singular end may need one such as u = 0, or a drift may be too strong")

// scale returns the size that the error of eigenvalue j is relative to.
func (f *Functions) scale(j int) float64 { return math.Abs(f.Values[j]) + f.medium.rate(1) }

// converged returns how many leading eigenvalues have a relative error within the tolerance. It is 0 for a nil f.
func (f *Functions) converged(tolerance float64) (n int) {
	for f != nil && n < len(f.Errors) && f.Errors[n] <= tolerance*f.scale(n) {
		n++
	}
	return n
}

// lowest returns the k lowest Ritz pairs on a mesh. The weak form is ∫ φ·𝓛u = λ∫ φu for a self-adjoint medium, and
// otherwise ā∫ φ⁽q⁾u⁽q⁾ = λ∫ φu, each in the weight of the norm.
func (m *Medium) lowest(ctx context.Context, elements mesh, k int) (*Functions, error) {
	derivatives := m.Order / 2
	if m.weighted {
		derivatives = m.Order
	}
	s := m.newSpace(elements, derivatives)
	t, err := s.tabulate(s.basis)
	if err != nil {
		return nil, err
	}
	var stiffness kernel.Mat
	if m.weighted {
		stiffness = t.operator()
	} else {
		stiffness = t.energy(slices.Repeat([]float64{m.meanLeading}, len(t.weights)))
	}
	values, vectors, err := ritz(ctx, stiffness, t.mass(), k, m.rate(math.Sqrt(float64(k))))
	if err != nil {
		return nil, err
	}
	return &Functions{Values: values, medium: m, mesh: elements, coef: kernel.Product(vectors, t.coef)}, nil
}

// ritz returns the k lowest eigenpairs of K·x = λM·x, with the vectors as rows. The stiffness K is read from its lower
// triangle, which is copied to the upper. The eigenvalues span many orders of magnitude, so it solves for the largest
// of (K + σM)⁻¹M, with σ about the given rate in their middle. Rayleigh quotients then restore all their digits.
func ritz(ctx context.Context, stiffness, mass kernel.Mat, k int, middle float64) ([]float64, kernel.Mat, error) {
	stiffness.Mirror()
	pairs, err := sparse.Pencil{Scale: middle}.Dense(ctx, stiffness, mass, k)
	if err != nil {
		return nil, kernel.Mat{}, err
	}
	vectors := pairs.Vectors.T().Clone()
	kx, mx := kernel.Product(vectors, stiffness), kernel.Product(vectors, mass)
	for j := range pairs.Values {
		norm := kernel.Dot(mx.Row(j), vectors.Row(j))
		pairs.Values[j] = kernel.Dot(kx.Row(j), vectors.Row(j)) / norm
		floats.Scale(1/math.Sqrt(norm), vectors.Row(j))
	}
	return pairs.Values, vectors, nil
}

// canonicalize makes eigenvalues that are within their errors of zero, or of each other, exactly so. It
// fixes the rotation of each cluster, and makes the first lobe of each mode positive.
func (f *Functions) canonicalize() {
	const rounding = 1e-11 // the error of an eigenvalue of zero, as a fraction of the lowest rate
	for j, lambda := range f.Values {
		switch slack := min(f.Errors[j], 1e-9*f.scale(j)) + rounding*f.medium.rate(1); {
		case math.Abs(lambda) <= slack:
			f.Values[j] = 0
		case j > 0 && lambda-f.Values[j-1] <= slack:
			f.Values[j] = f.Values[j-1]
		}
	}
	points := floats.Span(make([]float64, 64+8*len(f.Values)), 0, 1)
	probes := kernel.New(len(f.Values), len(points))
	f.Eval(probes, points)
	eigen.Canonical(f.Values, f.coef, probes)
}
