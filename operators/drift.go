package operators

import (
	"context"
	"math"
	"sync"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/discretize/fem"
	"github.com/pestr/pestr/internal/num/expint"
	"github.com/pestr/pestr/internal/num/kernel"
)

// maxPeclet is the most ∫|v|/D dx across the domain for which the modes take in all of a
// drift. They span a factor of e^(Péclet/2), and a field of even size is a sum of them
// that cancels as much. A narrow plume is still fitted to rounding error at this limit,
// and not at 60.
//
// Past it they take in less and less, and from plainPeclet on, none. They are then only a
// basis for the initial state, which a Galerkin system carries along.
const maxPeclet, plainPeclet = 45, 75

// maxCarriedModes bounds those on an axis, whose Galerkin system is dense.
const maxCarriedModes = 400

func beyondReach(peclet float64) bool { return !(peclet <= maxPeclet*(1+1e-12)) }

// takenIn returns the share of a drift past that reach which the modes take in.
func takenIn(peclet float64) float64 { return fem.SymmetricShare(peclet, maxPeclet, plainPeclet) }

// frontPolynomials returns how many more it takes to follow a front, whose width goes as
// the root of the Péclet number.
func frontPolynomials(peclet float64) int {
	const perRoot, most = 2.5, 250 // past a Péclet number of 10,000 the sharpest fronts ring
	const step = 4                 // so that nearby numbers share a carrier
	return step * int(math.Ceil(min(perRoot*math.Sqrt(peclet), most)/step))
}

// carry returns the view whose modes start as the given ones, and move in a carrier of some size.
func carry(start pestr.Basis, peclet float64, carrier func(context.Context, int) (pestr.Carrier, error)) view {
	return viewOf(start).carried(func() (*system, error) {
		const perMode, spare = 1.8, 40 // polynomials: π/2 for each half-wave, and some for the tilt
		n := int(perMode*float64(len(start.Eigenvalues()))) + spare

		// A few modes make no front of note, and a search tries them at any Péclet number.
		n += min(3*frontPolynomials(peclet)/2, n/2)
		c, err := carrier(context.Background(), n)
		if err != nil {
			return nil, err
		}
		return carrierSystem(start, c), nil
	})
}

// carrierSystem returns the system of a carrier, with some modes projected on it.
func carrierSystem(start pestr.Basis, c pestr.Carrier) *system {
	nodes, weights := c.Basis.Quadrature(1)
	modes := values(start, nodes)
	modes.ScaleColumns(weights)
	return newSystem(c.Basis, c.Coupling, kernel.Product(modes, values(c.Basis, nodes).T()))
}

// A system is a Galerkin system, and where each mode starts in it.
type system struct {
	functions pestr.Basis
	ladder    *expint.Ladder
	start     kernel.Mat // modes×functions
}

func newSystem(functions pestr.Basis, coupling *mat.Dense, start kernel.Mat) *system {
	var omega kernel.Mat
	if coupling != nil {
		omega = kernel.View(coupling)
	}
	ladder := expint.NewLadder(expint.Generator(functions.Eigenvalues(), omega, 1))
	return &system{functions: functions, ladder: ladder, start: start}
}

// reducedSystem returns that of an operator's reduction for some modes.
func reducedSystem(ctx context.Context, reduce reduceFunc, modes pestr.Basis) (*system, error) {
	const perMode, spare = 2, 48
	nodes := 1
	if modes.Dim()-min(viewOf(modes).fields, 1) == 1 {
		nodes = 2048 // the modes need not be smooth across the elements of the reduction
	}
	loads := make([]pestr.Load, len(modes.Eigenvalues()))
	for j := range loads {
		loads[j] = pestr.Load{Initial: true, Nodes: nodes, Shape: func(x []float64) float64 {
			psi := make([]float64, j+1)
			modes.Eval(psi, x)
			return psi[j]
		}}
	}
	r, err := reduce(ctx, perMode*len(loads)+spare, loads)
	if err != nil {
		return nil, err
	}
	start := kernel.New(len(loads), len(r.Basis.Eigenvalues()))
	for j, load := range loads {
		amplitudes, err := r.Project(load)
		if err != nil {
			return nil, err
		}
		copy(start.Row(j), amplitudes)
	}
	return newSystem(r.Basis, r.Coupling, start), nil
}

// carried returns the view whose modes start as those of v, and evolve in a system that is built when
// it is first needed. Its eigenvalues only order the modes.
func (v view) carried(build func() (*system, error)) view {
	start := v.still()
	start.factors, start.index = nil, nil
	if start.errors == nil { // the modes are in closed form, but their evolution is numerical
		start.errors = make([]float64, len(v.eigenvalues))
	}
	carried, build := start, sync.OnceValues(build)
	carried.evolve = func(elapsed float64) (pestr.Basis, error) {
		if err := checkElapsed(elapsed); elapsed == 0 || err != nil {
			return start.basis(), err
		}
		s, err := build()
		if err != nil {
			return nil, err
		}
		return s.after(start.basis(), elapsed), nil
	}
	carried.decayRates = sync.OnceValue(func() []float64 {
		if s, err := build(); err == nil { // or the error shows when the modes evolve
			if rates := s.ladder.DecayRates(); len(rates) >= len(v.eigenvalues) {
				return rates
			}
		}
		return v.eigenvalues
	})
	return carried
}

func checkElapsed(elapsed float64) error {
	if !(elapsed >= 0) || !fault.Finite(elapsed) {
		return fault.New(fault.ErrOrigin, "the modes cannot evolve for a time of %g", elapsed)
	}
	return nil
}

// after returns the modes of a basis as they are after some time in the system.
func (s *system) after(modes pestr.Basis, elapsed float64) moved {
	return moved{Basis: modes, system: s, elapsed: elapsed, amplitudes: sync.OnceValue(func() kernel.Mat {
		a := s.start.Clone()
		s.ladder.Advance(a, elapsed)
		return a
	})}
}

type moved struct {
	pestr.Basis
	*system
	elapsed    float64
	amplitudes func() kernel.Mat
}

func (b moved) Eval(dst, x []float64) { evalOne(b, dst, x) }

// EvalBatch takes a few points back in time, which is less work than taking every mode forward.
func (b moved) EvalBatch(dst, x *mat.Dense) {
	const few = 4
	out, functions, amplitudes := kernel.View(dst), values(b.functions, x), b.start
	if out.Cols <= few {
		byPoint := functions.T().Clone()
		b.ladder.AdvanceTransposed(byPoint, b.elapsed)
		functions = byPoint.T()
	} else {
		amplitudes = b.amplitudes()
	}
	out.Zero()
	kernel.Gemm(out, 1, amplitudes.RowRange(0, out.Rows), functions)
}
