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

// Propagator evolves the modes of a Medium under coefficients that vary in time, with ρ = C = 1. It steps only as far
// as it is asked to, and keeps every step. It is safe for concurrent use.
//
// The Galerkin system is M·x′ + A(t)·x = 0. Each step diagonalizes the symmetric part of A at its midpoint, and an
// exponential integrator solves that part exactly. The rest of A(t) is small, and is treated as a force.
type Propagator struct {
	medium       *Medium                        // the operator at the start, whose pieces every mesh follows
	at           func(elapsed float64) Operator // the operator at a later time
	timeRounding float64                        // the rounding error of a time
	k            int                            // the number of modes

	mu      sync.Mutex      // guards the fields below
	steps   []timeStep      // the accepted steps, in order
	level   int             // how often the mesh has been refined
	mesh    *Mesh           // the mesh of the next step
	tables  [][2]kernel.Mat // the shape functions and their derivatives at each element's quadrature points
	mass    kernel.Mat      // M
	state   kernel.Mat      // modes×unknowns: the coefficients at the time end
	end     float64         // the time that has been reached
	h       float64         // the length of the next step to try
	first   float64         // the length of the first step
	numbers int             // the float64s that the steps hold
	failure error           // the error that ended the stepping
}

// A timeStep is the solution over one accepted step.
type timeStep struct {
	*expint.Panel // the amplitudes of the eigenvectors, as functions of time
	mesh          *Mesh
	vectors       kernel.Mat // the step's eigenvectors on the mesh, one to a row, orthonormal in M
}

// NewPropagator returns a propagator that starts from the modes ψ = 𝓜φ of a spectrum. The function at gives the
// operator after an elapsed time, and timeRounding is the rounding error of a time.
func NewPropagator(
	m *Medium, s *Spectrum, at func(elapsed float64) Operator, timeRounding float64,
) (*Propagator, error) {
	k := len(s.Values)
	p := &Propagator{medium: m, at: at, timeRounding: timeRounding, k: k}
	p.first = max(1/(math.Abs(s.Values[k-1])+m.gapScale()), 64*timeRounding) // about the lifetime of the last mode
	p.h = p.first
	return p, p.remesh(func(dst []float64, x float64) {
		s.Eval(dst, s.Coef, x)
		for j := range dst {
			dst[j] *= m.Gain(x)
		}
	})
}

// remesh builds the mesh of the current level, and sets the state to the L² projection of the modes on it: it solves
// M·x = b, where M = ∫uw and b = ∫ψw. The function modes sets dst[j] to mode j at x.
func (p *Propagator) remesh(modes func(dst []float64, x float64)) error {
	mesh := p.medium.newMesh(p.k+int(p.medium.Peclet/4)+16*p.level*p.level, 28+8*p.level, strongly)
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

// operator returns A at a time, with a row for each test function w. Its weak form is
//
//	∫ Du′w′ + vu′w + cuw + Σ ℓuw,
//
// where the sum is over the ends that are neither Dirichlet nor periodic, and ℓ is [wall.loss].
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
		if !problem.Periodic && !end.isDirichlet() {
			w, err := problem.wall(p.mesh, side)
			if err != nil {
				return a, err
			}
			w.accumulate(a, w.value, w.value, []float64{w.loss(end)})
		}
	}
	return a, nil
}

// step tries a step of length h from the time p.end, and does not change the propagator. It also returns the step's
// error as a multiple of the tolerance, which is +Inf if the step failed.
func (p *Propagator) step(h float64) (timeStep, float64, error) {
	ctx, n := context.Background(), p.mesh.Size

	// Diagonalize the symmetric part of A at the midpoint, against M, for the rates Λ and the eigenvectors X, as rows.
	middle, err := p.operator(p.end + h/2)
	if err != nil {
		return timeStep{}, 0, err
	}
	eigen.Symmetrize(middle)
	shift := 1/h + 100*p.medium.gapScale()
	factor, err := eigen.Shifted(ctx, middle, p.mass, shift, 0)
	if factor == nil {
		return timeStep{}, math.Inf(1), err
	}
	rates, vectors, err := eigen.Lowest(ctx, factor, p.mass, n, 0)
	if err != nil {
		return timeStep{}, 0, err
	}
	for j := range rates {
		rates[j] -= shift
	}

	// The amplitudes a = x·M·Xᵀ, a row for each mode, obey a′ + aΛ = −a·R(t), where R = X·A(t)ᵀ·Xᵀ − Λ. The slice keeps R
	// at each of the integrator's nodes, which are the same in every iteration.
	var reduced []kernel.Mat
	system := expint.System{Rates: rates, Tolerance: 1e-8, OtherRowsTolerance: 1e-8, TimeRounding: p.timeRounding,
		Force: func(g, a kernel.Mat, times []float64) error {
			for i, t := range times {
				if i == len(reduced) {
					full, err := p.operator(t)
					if err != nil {
						return err
					}
					reduced = append(reduced, kernel.Product(kernel.Product(vectors, full.T()), vectors.T()))
					for j, rate := range rates {
						reduced[i].Row(j)[j] -= rate
					}
				}
				clear(g.Row(i))
				kernel.Gemm(kernel.Wrap(g.Row(i), p.k, n), -1, kernel.Wrap(a.Row(i), p.k, n), reduced[i])
			}
			return nil
		}}
	panel, excess, err := system.Step(kernel.Product(kernel.Product(p.state, p.mass), vectors.T()), p.end, h, 1)
	return timeStep{panel, p.mesh, vectors}, excess, err
}

// spatialError estimates the error of the mesh from the coefficients of each element's last two shape functions. It is
// relative to e^(Péclet/2), the range of the gain 𝓜.
func (p *Propagator) spatialError(state kernel.Mat) (tail float64) {
	for _, e := range p.mesh.elements {
		for _, i := range e.unknown[len(e.unknown)-2:] {
			for j := 0; i >= 0 && j < state.Rows; j++ {
				tail = max(tail, math.Abs(state.At(j, i))/float64(len(e.unknown)))
			}
		}
	}
	return tail / math.Exp(p.medium.Peclet/2)
}

// attempt does one of three things: it accepts a step, or shortens the next try, or refines the mesh.
func (p *Propagator) attempt() error {
	const finest = 3 // the highest level of the mesh

	// A step is at most about half the time so far, and long enough for rounding to tell its ends apart.
	least := 1e-11*(p.end+p.first) + 4*p.timeRounding
	h := max(min(p.h, p.first+p.end/2), least)
	l, excess, err := p.step(h)
	switch {
	case err != nil && h == least:
		return err
	case err != nil || excess > 1 && h > least:
		p.h = h * min(expint.StepFactor(excess), 0.5)
		return nil
	case l.Panel == nil:
		return fault.New(fault.ErrConvergence,
			"the solution blows up %g after Origin; check the coefficients there", p.end)
	}

	// If the mesh does not resolve the result, discard the step and refine. The finest mesh has a looser limit.
	state := kernel.Product(l.At(p.end+h), l.vectors)
	if tail := p.spatialError(state); tail > 1e-7 && p.level < finest {
		mesh, coef := p.mesh, p.state.T().Clone()
		p.level++
		return p.remesh(func(dst []float64, x float64) { mesh.Eval(dst, coef, x) })
	} else if tail > 1e-4 {
		return fault.New(fault.ErrConvergence, "the solution is too sharp to resolve %g after Origin; "+
			"smooth the coefficients, or list where they jump in Breaks", p.end)
	}

	// Accept the step.
	p.numbers += l.Size() + len(l.vectors.Data)
	if p.numbers > expint.MaxNumbers {
		return fault.New(fault.ErrTooLarge,
			"the coefficients vary too often for a record of over %g; shorten it, or use fewer modes", p.end)
	}
	p.steps = append(p.steps, l)
	p.state = state
	p.end = p.end + h
	p.h = h * expint.StepFactor(excess)
	return nil
}

// At returns the modes after the elapsed time, as a mesh and their coefficients on it: unknowns×modes.
func (p *Propagator) At(elapsed float64) (*Mesh, kernel.Mat, error) {
	p.mu.Lock()
	for p.failure == nil && (p.steps == nil || p.end < elapsed*(1-1e-10)) {
		p.failure = p.attempt()
	}
	steps, end, failure := p.steps, p.end, p.failure
	p.mu.Unlock()
	if steps == nil || end < elapsed*(1-1e-10) {
		return nil, kernel.Mat{}, failure
	}
	l := steps[sort.Search(len(steps)-1, func(i int) bool { return steps[i+1].T0 >= elapsed })]
	return l.mesh, kernel.Product(l.vectors.T(), l.At(elapsed).T()), nil
}
