package sturm

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/eigen"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Spectrum holds eigenpairs of a Medium. The modes are φ = ψ/𝓜, orthonormal on [0, 1] in the weight ρC.
type Spectrum struct {
	*Mesh
	Values []float64  // the eigenvalues, ascending
	Errors []float64  // their estimated absolute errors; nil in a carrier
	Coef   kernel.Mat // unknowns×modes: the coefficients of each φ on the mesh
}

const (
	maxModes    = 1000 // the most that Spectrum returns
	maxUnknowns = 4000 // bounds the order of the dense matrices, of 128 MB each
)

// A term is the contribution a·diag(w)·bᵀ of one element to a bilinear form.
type term struct {
	*element
	a, b kernel.Mat // shape functions×points: the two factors of the integrand
	w    []float64  // the quadrature weight times the coefficient, at each point
}

// weakForm returns the terms of the mass and of the energy, for φ = u/𝓜 and a test function w:
//
//	mass    ∫ ρCφw
//	energy  ∫ ρD(φ′ + pφ)(w′ + pw) + ρcφw + Σ ℓφw,   p = v/2D.
//
// The sum is over the ends that are neither Dirichlet nor periodic, and ℓ is [wall.loss]. This form is symmetric, and
// needs no derivative of a coefficient.
func (m *Medium) weakForm(mesh *Mesh) (mass, energy []term, err error) {
	for i := range mesh.elements {
		e := &mesh.elements[i]
		rule := e.rule(1)
		values, flux := e.tabulate(rule.X)
		diffusion := make([]float64, len(rule.X))
		decay := make([]float64, len(rule.X))
		storage := make([]float64, len(rule.X))
		for q, s := range rule.X {
			k, err := m.at(s)
			if err != nil {
				return nil, nil, err
			}
			volume := rule.W[q] * m.Area(s)
			diffusion[q], decay[q], storage[q] = volume*k.d, volume*k.c, volume*k.capacity
			for j := range flux.Rows { // from φ′ to φ′ + pφ
				flux.Row(j)[q] += k.v / (2 * k.d) * values.At(j, q)
			}
		}
		mass = append(mass, term{e, values, values, storage})
		energy = append(energy, term{e, flux, flux, diffusion}, term{e, values, values, decay})
	}
	for side, end := range m.Ends {
		if m.Periodic || end.isDirichlet() {
			continue
		}
		w, err := m.wall(mesh, side)
		if err != nil {
			return nil, nil, err
		}
		energy = append(energy, term{w.element, w.value, w.value, []float64{w.loss(end)}})
	}
	return mass, energy, nil
}

// A wall holds the shape functions and the coefficients at one end of the axis.
type wall struct {
	*element                // the element at that end
	value, slope kernel.Mat // columns with each shape function and its derivative
	d, v         float64    // ρD and ρv
	normal       float64    // the outward direction, −1 or 1
}

// wall evaluates the mesh and the coefficients at the end on the given side.
func (p Operator) wall(mesh *Mesh, side int) (w wall, err error) {
	s := float64(side)
	w.element, w.normal = mesh.locate(s), 2*s-1
	w.value, w.slope = w.tabulate([]float64{s})
	w.d, w.v, _, err = p.Coefficients(s - w.normal*p.Inset)
	w.d, w.v = w.d*p.Area(s), w.v*p.Area(s)
	return w, err
}

// loss returns the diffusive flux −ρD·∂u/∂n out through the wall, per unit of u, under a Robin or a no-flux condition.
func (w wall) loss(end End) float64 {
	if end.NoFlux {
		return -w.v * w.normal
	}
	return w.d * end.H
}

// assemble returns the n×n matrix of a sum of terms.
func assemble(n int, terms []term) kernel.Mat {
	a := kernel.New(n, n)
	for _, t := range terms {
		t.accumulate(a, t.a, t.b, t.w)
	}
	return a
}

// quadraticForm returns xᵀAx for each row x of vectors, where A is the sum of the terms. Summing over the quadrature
// points keeps digits that would cancel in the assembled matrix.
func quadraticForm(vectors kernel.Mat, terms []term) []float64 {
	sums := make([]float64, vectors.Rows)
	for _, t := range terms {
		local := kernel.New(vectors.Rows, len(t.unknown))
		for j, i := range t.unknown {
			for r := 0; i >= 0 && r < local.Rows; r++ {
				local.Set(r, j, vectors.At(r, i))
			}
		}
		a, b := kernel.Product(local, t.a), kernel.Product(local, t.b)
		for r := range sums {
			kernel.Mul(a.Row(r), a.Row(r), t.w)
			sums[r] += kernel.Dot(a.Row(r), b.Row(r))
		}
	}
	return sums
}

// gapScale returns 1/(∫√(C/D))², the scale of the gaps between the lowest eigenvalues.
func (m *Medium) gapScale() float64 { return 1 / (m.phaseLength * m.phaseLength) }

// diagonalize returns the k lowest Ritz pairs of K·x = λM·x, for the energy K and the mass M, by shift and invert.
func (m *Medium) diagonalize(ctx context.Context, mesh *Mesh, massTerms, energyTerms []term, k int) (*Spectrum, error) {
	mass := assemble(mesh.Size, massTerms)
	stiffness := assemble(mesh.Size, energyTerms)

	// An end that acts as a source, as with H < 0, can put eigenvalues below the least decay. So raise the margin until
	// K + σM is positive definite for σ = margin − leastDecay, and then double the margin, to stay well clear of a
	// singular matrix.
	for margin := m.gapScale() * float64(1+k); fault.Finite(margin); margin *= 4 {
		factor, err := eigen.Shifted(ctx, stiffness, mass, margin-m.leastDecay, 0)
		if factor != nil {
			factor, err = eigen.Shifted(ctx, stiffness, mass, 2*margin-m.leastDecay, 0)
		}
		if err != nil {
			return nil, err
		} else if factor == nil {
			continue
		}
		_, vectors, err := eigen.Lowest(ctx, factor, mass, k, 1e-13)
		if err != nil {
			return nil, err
		}

		// Take the Rayleigh quotients as the eigenvalues, and make those that agree to rounding equal.
		s := &Spectrum{Mesh: mesh, Values: quadraticForm(vectors, energyTerms), Coef: vectors.T()}
		for j, norm := range quadraticForm(vectors, massTerms) {
			s.Values[j] /= norm
			if j > 0 && s.Values[j]-s.Values[j-1] <= 1e-13*math.Abs(s.Values[j]) {
				s.Values[j] = s.Values[j-1]
			}
		}
		return s, nil
	}
	return nil, fault.New(fault.ErrConvergence,
		"the operator has no lowest eigenvalue in double precision; rescale its coefficients")
}

// Spectrum returns up to k of the lowest eigenpairs. It raises the degree until two successive meshes agree on the
// eigenvalues, and takes their difference as the error. If the mesh grows too large first, it returns the leading modes
// that have converged.
func (m *Medium) Spectrum(ctx context.Context, k int) (*Spectrum, error) {
	const tolerance = 1e-11 // the relative change at which an eigenvalue has converged
	k = min(k, maxModes)
	var coarse *Spectrum
	converged := 0
	for round := 0; converged < k; round++ {
		mesh := m.newMesh(k+2+round*round*(k+40)/16, 20+8*round, strongly)
		if mesh.Size > maxUnknowns {
			break
		}
		mass, energy, err := m.weakForm(mesh)
		if err != nil {
			return nil, err
		}

		// Solve for one more mode, so that a double eigenvalue is not cut in half.
		fine, err := m.diagonalize(ctx, mesh, mass, energy, k+1)
		if err != nil {
			return nil, err
		}
		for converged = 0; coarse != nil && converged < k; converged++ {
			size := math.Abs(fine.Values[converged]) + m.gapScale()
			change := math.Abs(fine.Values[converged] - coarse.Values[converged])
			if !(change <= (tolerance+100*m.Inset)*size) {
				break
			}
			fine.Errors = append(fine.Errors, max(change, 1e-13*size))
		}
		coarse = fine
	}
	if converged == 0 {
		return nil, fault.New(fault.ErrConvergence,
			"no eigenvalue settled within %d unknowns; smooth the coefficients, or use fewer layers", maxUnknowns)
	}

	// Fix the signs, so that each mode's first lobe is positive, and the rotation within each double eigenvalue.
	s := coarse
	probes := kernel.New(64+8*k, s.Coef.Cols)
	s.Coef = s.Coef.Clone()
	for i := range probes.Rows {
		s.Eval(probes.Row(i), s.Coef, float64(i)/float64(probes.Rows))
	}
	vectors := s.Coef.T().Clone()
	eigen.Canonical(s.Values, vectors, probes.T())
	s.Values = s.Values[:converged]
	s.Coef = vectors.RowRange(0, converged).T().Clone()

	// An eigenvalue within its error of zero is a steady state.
	for j, lambda := range s.Values {
		if math.Abs(lambda) <= s.Errors[j] && (j == 0 || s.Values[j-1] <= 0) {
			s.Values[j] = 0
		}
	}
	return s, nil
}
