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
	Values, Errors []float64
	Coef           kernel.Mat // a column for each mode
}

const (
	maxModes    = 1000
	maxUnknowns = 4000
)

// A term is Σᵢ w[i]·a[·,i]·b[·,i]ᵀ on one element.
type term struct {
	*element
	a, b kernel.Mat
	w    []float64
}

// terms returns the mass and the energy of φ = u/𝓜,
//
//	∫ ρCφ²  and  ∫ ρD(φ′ + pφ)² + ρcφ²,  p = v/2D,
//
// with the Robin terms. This form needs no derivative of a coefficient.
func (m *Medium) terms(mesh *Mesh) (mass, energy []term, err error) {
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
			for j := range flux.Rows {
				flux.Row(j)[q] += k.v / (2 * k.d) * values.At(j, q)
			}
		}
		mass = append(mass, term{e, values, values, storage})
		energy = append(energy, term{e, flux, flux, diffusion}, term{e, values, values, decay})
	}
	for side, end := range m.Ends {
		if m.Periodic || end.pinned() {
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

// wall is the state of a mesh and a medium at one end.
type wall struct {
	*element
	value, slope kernel.Mat // of each function
	d, v         float64    // ρD and ρv
	normal       float64
}

func (p Problem) wall(mesh *Mesh, side int) (w wall, err error) {
	s := float64(side)
	w.element, w.normal = mesh.locate(s), 2*s-1
	w.value, w.slope = w.tabulate([]float64{s})
	w.d, w.v, _, err = p.Coefficients(s - w.normal*p.Inset)
	w.d, w.v = w.d*p.Area(s), w.v*p.Area(s)
	return w, err
}

// loss returns the flux −D ∂u/∂n through the wall, per unit of u.
func (w wall) loss(end End) float64 {
	if end.NoFlux {
		return -w.v * w.normal
	}
	return w.d * end.H
}

func assemble(n int, terms []term) kernel.Mat {
	a := kernel.New(n, n)
	for _, t := range terms {
		t.accumulate(a, t.a, t.b, t.w)
	}
	return a
}

// quadratic returns the form at each row of vectors. Summing it point by point
// keeps the digits that the assembled matrix cancels.
func quadratic(vectors kernel.Mat, terms []term) []float64 {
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

// unit is the scale of the gaps between the lowest eigenvalues.
func (m *Medium) unit() float64 { return 1 / (m.travel * m.travel) }

// diagonalize returns the k lowest Ritz pairs.
func (m *Medium) diagonalize(ctx context.Context, mesh *Mesh, massTerms, energyTerms []term, k int) (*Spectrum, error) {
	mass := assemble(mesh.Size, massTerms)
	stiffness := assemble(mesh.Size, energyTerms)
	// Ends that gain can put eigenvalues below the least decay.
	for margin := m.unit() * float64(1+k); fault.Finite(margin); margin *= 4 {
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
		s := &Spectrum{Mesh: mesh, Values: quadratic(vectors, energyTerms), Coef: vectors.T()}
		for j, norm := range quadratic(vectors, massTerms) {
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

// Spectrum returns up to k eigenpairs, raising the degree until they settle.
func (m *Medium) Spectrum(ctx context.Context, k int) (*Spectrum, error) {
	const tolerance = 1e-11
	k = min(k, maxModes)
	var coarse *Spectrum
	settled := 0
	for round := 0; settled < k; round++ {
		mesh := m.Mesh(k+2+round*round*(k+40)/16, 20+8*round, true)
		if mesh.Size > maxUnknowns {
			break
		}
		mass, energy, err := m.terms(mesh)
		if err != nil {
			return nil, err
		}
		fine, err := m.diagonalize(ctx, mesh, mass, energy, k+1) // one more, to see a pair whole
		if err != nil {
			return nil, err
		}
		for settled = 0; coarse != nil && settled < k; settled++ {
			size := math.Abs(fine.Values[settled]) + m.unit()
			change := math.Abs(fine.Values[settled] - coarse.Values[settled])
			if !(change <= (tolerance+100*m.Inset)*size) {
				break
			}
			fine.Errors = append(fine.Errors, max(change, 1e-13*size))
		}
		coarse = fine
	}
	if settled == 0 {
		return nil, fault.New(fault.ErrConvergence,
			"no eigenvalue settled within %d unknowns; smooth the coefficients, or use fewer layers", maxUnknowns)
	}
	s := coarse
	probes := kernel.New(64+8*k, s.Coef.Cols)
	s.Coef = s.Coef.Clone()
	for i := range probes.Rows { // so that a mode's first lobe is positive
		s.Eval(probes.Row(i), s.Coef, float64(i)/float64(probes.Rows))
	}
	vectors := s.Coef.T().Clone()
	eigen.Canonical(s.Values, vectors, probes.T())
	s.Values = s.Values[:settled]
	s.Coef = vectors.RowRange(0, settled).T().Clone()
	for j, lambda := range s.Values {
		if math.Abs(lambda) <= s.Errors[j] && (j == 0 || s.Values[j-1] <= 0) { // a steady state, but for rounding
			s.Values[j] = 0
		}
	}
	return s, nil
}
