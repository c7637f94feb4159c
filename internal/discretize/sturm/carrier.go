package sturm

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/num/kernel"
)

// withoutDrift returns a copy of the medium with v = 0, on the same pieces.
func (m *Medium) withoutDrift() *Medium {
	undrifted := *m
	undrifted.Peclet, undrifted.Circulation = 0, 0
	undrifted.Coefficients = func(s float64) (d, v, c float64, err error) {
		d, _, c, err = m.Coefficients(s)
		return d, 0, c, err
	}
	undrifted.pieces = slices.Clone(m.pieces)
	for i := range undrifted.pieces {
		undrifted.pieces[i].logGain = nil
	}
	return &undrifted
}

// driftCoupling returns the Ω of a′ + Λa = aΩ + g, for the modes s of a carrier of the medium without its drift:
//
//	Ω[i, j] = −∫ ρv·φᵢ′φⱼ + Σ ρ(v·n)·φᵢφⱼ.
//
// The sum is over the no-flux ends, and over the Dirichlet ends where the drift flows in. At the latter it is an upwind
// term in u − data, so −ρ(v·n)·φⱼ is added to the loads. The modes are orthonormal without the weight 1/𝓜², so nothing
// cancels at any Péclet number.
func (m *Medium) driftCoupling(s *Spectrum, loads [2][]float64) (kernel.Mat, error) {
	var terms []term
	for i := range s.elements {
		e := &s.elements[i]
		rule := e.rule(1)
		values, slopes := e.tabulate(rule.X)
		for q, x := range rule.X {
			_, v, _, err := m.Coefficients(x)
			if err != nil {
				return kernel.Mat{}, err
			}
			rule.W[q] *= -v * m.Area(x)
		}
		terms = append(terms, term{e, slopes, values, rule.W})
	}
	for side, end := range m.Ends {
		w, err := m.wall(s.Mesh, side)
		if err != nil {
			return kernel.Mat{}, err
		}
		outflow := w.v * w.normal
		upwind := end.isDirichlet() && outflow < 0
		if m.Periodic || !end.NoFlux && !upwind {
			continue
		}
		terms = append(terms, term{w.element, w.value, w.value, []float64{outflow}})
		for j := 0; upwind && j < len(w.unknown); j++ {
			kernel.Axpy(loads[side], -outflow*w.value.Data[j], s.Coef.Row(w.unknown[j]))
		}
	}
	return kernel.Product(s.Coef.T(), kernel.Product(assemble(s.Size, terms), s.Coef)), nil
}

// Carrier returns every eigenpair of a space of about n polynomials that obey no boundary condition, and for each end
// the load on each mode from unit boundary data.
//
// The upper modes approximate no true mode, but together they represent any smooth function up to the boundary, to
// which the true modes converge only slowly. Dirichlet ends are imposed by Nitsche's method.
func (m *Medium) Carrier(ctx context.Context, n int) (*Spectrum, [2][]float64, error) {
	return m.carrierOn(ctx, m.newMesh(n/3, n/2, weakly))
}

// compactCarrier is Carrier with fewer unknowns, for a system that a coupling will make dense. Carrier gives every
// element up to n/2 spare degrees, whereas here the elements of a piece share n between them.
func (m *Medium) compactCarrier(ctx context.Context, n int) (*Spectrum, [2][]float64, error) {
	elementsPerPiece := len(m.newMesh(n/3, 0, weakly).elements) / len(m.pieces)
	return m.carrierOn(ctx, m.newMesh(n/3, min(n/2, n/elementsPerPiece), weakly))
}

// carrierOn returns the eigenpairs and the loads of [Medium.Carrier] on a mesh. At each Dirichlet end it adds Nitsche's
// terms to the energy,
//
//	γφw − φ·F(w) − F(φ)·w,   F(φ) = ρD(φ′ + pφ)·n,   p = v/2D,
//
// with the penalty γ = 20ρD·N²/h for an element of width h with N shape functions. The load of unit data on a test
// function w is (γw − F(w))/𝓜 there, and ρD·w/𝓜 at any other end.
func (m *Medium) carrierOn(ctx context.Context, mesh *Mesh) (s *Spectrum, loads [2][]float64, err error) {
	mass, energy, err := m.weakForm(mesh)
	if err != nil {
		return nil, loads, err
	}
	var walls [2]wall
	var tests [2]kernel.Mat // at each end, 𝓜 times the load on each shape function
	for side, end := range m.Ends {
		w, err := m.wall(mesh, side)
		if err != nil {
			return nil, loads, err
		}
		walls[side], tests[side] = w, kernel.New(w.value.Rows, 1)
		if !end.isDirichlet() || m.Periodic {
			kernel.Axpy(tests[side].Data, w.d, w.value.Data)
			continue
		}
		flux := kernel.New(w.value.Rows, 1)
		kernel.Axpy(flux.Data, w.normal*w.d, w.slope.Data)
		kernel.Axpy(flux.Data, w.normal*w.v/2, w.value.Data)
		kernel.Axpy(tests[side].Data, 20*w.d*float64(len(w.unknown)*len(w.unknown))/(w.hi-w.lo), w.value.Data)
		kernel.Axpy(tests[side].Data, -1, flux.Data)
		energy = append(energy, term{w.element, tests[side], w.value, []float64{1}},
			term{w.element, w.value, flux, []float64{-1}})
	}
	if s, err = m.diagonalize(ctx, mesh, mass, energy, mesh.Size); err != nil {
		return nil, loads, err
	}

	// Take the loads from the shape functions to the modes.
	s.Coef = s.Coef.Clone()
	for side, w := range walls {
		loads[side] = make([]float64, mesh.Size)
		for j, i := range w.unknown {
			kernel.Axpy(loads[side], tests[side].Data[j]/m.Gain(float64(side)), s.Coef.Row(i))
		}
	}
	return s, loads, nil
}
