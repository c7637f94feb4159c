package sturm

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Still returns the medium without its drift.
func (m *Medium) Still() *Medium {
	still := *m
	still.Peclet, still.Circulation = 0, 0
	still.Coefficients = func(s float64) (d, v, c float64, err error) {
		d, _, c, err = m.Coefficients(s)
		return d, 0, c, err
	}
	still.pieces = slices.Clone(m.pieces)
	for i := range still.pieces {
		still.pieces[i].logGain = nil
	}
	return &still
}

// Coupling returns the Ω of a′ + Λa = aΩ that the drift makes among the modes of the still
// medium's Carrier. They are orthonormal in the plain norm, so nothing cancels at any
// Péclet number. It adds to the loads what flows in at a Dirichlet end.
func (m *Medium) Coupling(s *Spectrum, loads [2][]float64) (kernel.Mat, error) {
	var terms []term // each with the mode that moves first, and then the one that it feeds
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
		upwind := end.pinned() && outflow < 0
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

// Carrier returns every eigenpair of a space of about n polynomials that obey no
// boundary condition, and the force on each mode from unit data at each end.
//
// Its upper modes approximate nothing, but together they hold any smooth
// function up to the boundary, which the true modes do only slowly. Dirichlet ends
// are imposed by Nitsche's terms.
func (m *Medium) Carrier(ctx context.Context, n int) (*Spectrum, [2][]float64, error) {
	return m.carrier(ctx, m.Mesh(n/3, n/2, false))
}

// LeanCarrier is Carrier for a system that a Coupling makes dense. Where Carrier gives
// every element half of n to spare, it has them share n.
func (m *Medium) LeanCarrier(ctx context.Context, n int) (*Spectrum, [2][]float64, error) {
	elementsPerPiece := len(m.Mesh(n/3, 0, false).elements) / len(m.pieces)
	return m.carrier(ctx, m.Mesh(n/3, min(n/2, n/elementsPerPiece), false))
}

func (m *Medium) carrier(ctx context.Context, mesh *Mesh) (s *Spectrum, loads [2][]float64, err error) {
	mass, energy, err := m.terms(mesh)
	if err != nil {
		return nil, loads, err
	}
	var walls [2]wall
	var tests [2]kernel.Mat // what the data multiplies, for each function of the element
	for side, end := range m.Ends {
		w, err := m.wall(mesh, side)
		if err != nil {
			return nil, loads, err
		}
		walls[side], tests[side] = w, kernel.New(w.value.Rows, 1)
		if !end.pinned() || m.Periodic {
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
	s.Coef = s.Coef.Clone()
	for side, w := range walls {
		loads[side] = make([]float64, mesh.Size)
		for j, i := range w.unknown {
			kernel.Axpy(loads[side], tests[side].Data[j]/m.Gain(float64(side)), s.Coef.Row(i))
		}
	}
	return s, loads, nil
}
