package sturm

import (
	"context"
	"math"
	"sort"
	"sync"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/eigen"
	"github.com/pestr/pestr/internal/num/expint"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Propagator evolves the modes of a Medium under coefficients that vary in time,
// as far as it is asked to. It is safe for concurrent use.
//
// Each step diagonalizes the symmetric part of the Galerkin system at its middle,
// and integrates that exactly. What is left is small, and is the force.
type Propagator struct {
	medium *Medium
	at     func(elapsed float64) Problem
	grain  float64
	k      int

	mu      sync.Mutex
	legs    []leg
	level   int // of refinement in space
	mesh    *Mesh
	tables  [][2]kernel.Mat // the values and slopes on each element
	mass    kernel.Mat
	state   kernel.Mat // a row for each mode
	end, h  float64
	first   float64 // step
	numbers int
	failure error
}

// A leg is one step.
type leg struct {
	*expint.Panel
	mesh  *Mesh
	frame kernel.Mat // the eigenvectors, as rows, in which the panel is written
}

// NewPropagator starts from the modes ψ = 𝓜φ of a spectrum. grain is the rounding
// error of a time.
func NewPropagator(m *Medium, s *Spectrum, at func(elapsed float64) Problem, grain float64) (*Propagator, error) {
	k := len(s.Values)
	p := &Propagator{medium: m, at: at, grain: grain, k: k, first: max(1/(math.Abs(s.Values[k-1])+m.unit()), 64*grain)}
	p.h = p.first
	return p, p.remesh(func(dst []float64, x float64) {
		s.Eval(dst, s.Coef, x)
		for j := range dst {
			dst[j] *= m.Gain(x)
		}
	})
}

// remesh projects the modes on the space of the current level.
func (p *Propagator) remesh(modes func(dst []float64, x float64)) error {
	mesh := p.medium.Mesh(p.k+int(p.medium.Peclet/4)+16*p.level*p.level, 28+8*p.level, true)
	p.mass, p.tables = kernel.New(mesh.Size, mesh.Size), nil
	moments, values := kernel.New(mesh.Size, p.k), make([]float64, p.k)
	for _, e := range mesh.elements {
		rule := e.rule(1)
		shapes, slopes := e.tabulate(rule.X)
		p.tables = append(p.tables, [2]kernel.Mat{shapes, slopes})
		e.accumulate(p.mass, shapes, shapes, rule.W)
		for q, x := range rule.X {
			modes(values, x)
			for j, i := range e.unknown {
				if i >= 0 {
					kernel.Axpy(moments.Row(i), rule.W[q]*shapes.At(j, q), values)
				}
			}
		}
	}
	factor, err := eigen.Shifted(context.Background(), p.mass, p.mass, 0, 0)
	if factor == nil {
		return fault.New(fault.ErrConvergence, "the mass matrix is singular (%v); use fewer Breaks", err)
	}
	p.mesh, p.state = mesh, moments.T().Clone()
	for j := range p.k {
		factor.Solve(p.state.Row(j))
	}
	return nil
}

// operator returns the matrix of ∫ Du′w′ + vu′w + cuw, with a row for each w.
func (p *Propagator) operator(elapsed float64) (kernel.Mat, error) {
	problem, a := p.at(elapsed), kernel.New(p.mesh.Size, p.mesh.Size)
	for i, e := range p.mesh.elements {
		rule, shapes, slopes := e.rule(1), p.tables[i][0], p.tables[i][1]
		w := kernel.New(3, len(rule.X))
		for q, x := range rule.X {
			d, v, c, err := problem.Coefficients(x)
			if err != nil {
				return a, err
			}
			w.Row(0)[q] = rule.W[q] * d
			w.Row(1)[q] = rule.W[q] * v
			w.Row(2)[q] = rule.W[q] * c
		}
		e.accumulate(a, slopes, slopes, w.Row(0))
		e.accumulate(a, shapes, slopes, w.Row(1))
		e.accumulate(a, shapes, shapes, w.Row(2))
	}
	for side, end := range problem.Ends {
		if !problem.Periodic && !end.pinned() {
			w, err := problem.wall(p.mesh, side)
			if err != nil {
				return a, err
			}
			w.accumulate(a, w.value, w.value, []float64{w.loss(end)})
		}
	}
	return a, nil
}

func (p *Propagator) step(h float64) (leg, float64, error) {
	ctx, n := context.Background(), p.mesh.Size
	middle, err := p.operator(p.end + h/2)
	if err != nil {
		return leg{}, 0, err
	}
	eigen.Symmetrize(middle)
	shift := 1/h + 100*p.medium.unit()
	factor, err := eigen.Shifted(ctx, middle, p.mass, shift, 0)
	if factor == nil {
		return leg{}, math.Inf(1), err
	}
	rates, frame, err := eigen.Lowest(ctx, factor, p.mass, n, 0)
	if err != nil {
		return leg{}, 0, err
	}
	for j := range rates {
		rates[j] -= shift
	}
	var reduced []kernel.Mat // the operator in the frame, at each node
	system := expint.System{Rates: rates, Tolerance: 1e-8, Others: 1e-8, Grain: p.grain,
		Force: func(g, a kernel.Mat, times []float64) error {
			for i, t := range times {
				if i == len(reduced) {
					full, err := p.operator(t)
					if err != nil {
						return err
					}
					reduced = append(reduced, kernel.Product(kernel.Product(frame, full.T()), frame.T()))
					for j, rate := range rates {
						reduced[i].Row(j)[j] -= rate
					}
				}
				clear(g.Row(i))
				kernel.Gemm(kernel.Wrap(g.Row(i), p.k, n), -1, kernel.Wrap(a.Row(i), p.k, n), reduced[i])
			}
			return nil
		}}
	panel, excess, err := system.Step(kernel.Product(kernel.Product(p.state, p.mass), frame.T()), p.end, h, 1)
	return leg{panel, p.mesh, frame}, excess, err
}

// roughness returns the size of the highest polynomials in the state.
func (p *Propagator) roughness(state kernel.Mat) (tail float64) {
	for _, e := range p.mesh.elements {
		for _, i := range e.unknown[len(e.unknown)-2:] {
			for j := 0; i >= 0 && j < state.Rows; j++ {
				tail = max(tail, math.Abs(state.At(j, i))/float64(len(e.unknown)))
			}
		}
	}
	return tail / math.Exp(p.medium.Peclet/2)
}

func (p *Propagator) attempt() error {
	const finest = 3
	least := 1e-11*(p.end+p.first) + 4*p.grain
	h := max(min(p.h, p.first+p.end/2), least)
	l, excess, err := p.step(h)
	switch {
	case err != nil && h == least:
		return err
	case err != nil || excess > 1 && h > least:
		p.h = h * min(expint.Grow(excess), 0.5)
		return nil
	case l.Panel == nil:
		return fault.New(fault.ErrConvergence, "the solution blows up %g after Origin; check the coefficients there", p.end)
	}
	state := kernel.Product(l.At(p.end+h), l.frame)
	if tail := p.roughness(state); tail > 1e-7 && p.level < finest {
		mesh, coef := p.mesh, p.state.T().Clone()
		p.level++
		return p.remesh(func(dst []float64, x float64) { mesh.Eval(dst, coef, x) })
	} else if tail > 1e-4 {
		return fault.New(fault.ErrConvergence, "the solution is too sharp to resolve %g after Origin; "+
			"smooth the coefficients, or list where they jump in Breaks", p.end)
	}
	p.numbers += l.Size() + len(l.frame.Data)
	if p.numbers > expint.MaxNumbers {
		return fault.New(fault.ErrTooLarge,
			"the coefficients vary too often for a record of over %g; shorten it, or use fewer modes", p.end)
	}
	p.legs = append(p.legs, l)
	p.state = state
	p.end = p.end + h
	p.h = h * expint.Grow(excess)
	return nil
}

// At returns the modes after the elapsed time, as columns of coefficients on a mesh.
func (p *Propagator) At(elapsed float64) (*Mesh, kernel.Mat, error) {
	p.mu.Lock()
	for p.failure == nil && (p.legs == nil || p.end < elapsed*(1-1e-10)) {
		p.failure = p.attempt()
	}
	legs, end, failure := p.legs, p.end, p.failure
	p.mu.Unlock()
	if legs == nil || end < elapsed*(1-1e-10) {
		return nil, kernel.Mat{}, failure
	}
	l := legs[sort.Search(len(legs)-1, func(i int) bool { return legs[i+1].T0 >= elapsed })]
	return l.mesh, kernel.Product(l.frame.T(), l.At(elapsed).T()), nil
}
