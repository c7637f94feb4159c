package sources

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A Rule maps values at its nodes to the amplitudes of some modes.
type Rule struct {
	Nodes   kernel.Mat
	Weights kernel.Mat // nodes×modes
}

// NewRule returns the projection on modes that are orthonormal in a quadrature.
func NewRule(m *modal.Modes, q modal.Quadrature) (Rule, error) {
	const maxNumbers = 1 << 27
	if float64(q.Nodes.Rows)*float64(m.Len()) > maxNumbers {
		return Rule{}, fault.New(fault.ErrTooLarge,
			"%d modes at %d quadrature nodes would take over 1 GiB; lower Equation.Modes", m.Len(), q.Nodes.Rows)
	}
	table := m.Values(q.Nodes)
	table.ScaleColumns(q.Weights)
	return Rule{Nodes: q.Nodes, Weights: table.T()}, nil
}

// Factor is the modes along some of the coordinates.
type Factor struct {
	Modes *modal.Modes
	Inner Rule
	Cells *Cells  // of Inner; may be nil
	Ends  [2]Rule // for the data at each end of an axis; empty if it takes none

	// Coupling is Ω in a′ + Λa = aΩ + g, for modes that travel. It may be empty.
	Coupling kernel.Mat
}

// NewFactor returns that of a carrier, with the given quadrature. If that is fine enough
// to tell a jump from a slope, the factor looks for jumps.
func NewFactor(c modal.Carrier, q modal.Quadrature, fine bool) (f Factor, err error) {
	f = Factor{Modes: c.Basis.Modes, Coupling: c.Coupling}
	if fine {
		f.Cells = NewCells(q)
	}
	for end, load := range c.Loads {
		if load != nil {
			f.Ends[end] = Rule{Nodes: kernel.Wrap([]float64{c.Ends[end]}, 1, 1), Weights: kernel.Wrap(load, 1, len(load))}
		}
	}
	f.Inner, err = NewRule(f.Modes, q)
	return f, err
}

// Space is all products of the modes of its factors, the last varying fastest.
type Space struct {
	Modes   *modal.Modes
	factors []Factor

	// direct, if not nil, takes the place of the rules of its one factor.
	direct func(modal.Load) ([]float64, error)
}

// Spins reports whether the modes are coupled.
func (s *Space) Spins() bool {
	return slices.ContainsFunc(s.factors, func(f Factor) bool { return f.Coupling.Rows > 0 })
}

// AddSpin adds scale·aΩ to g. Both have a state to a row.
func (s *Space) AddSpin(g kernel.Mat, scale float64, a kernel.Mat) {
	inner := s.Modes.Len()
	for _, f := range s.factors {
		n := f.Modes.Len()
		inner /= n
		for i := 0; f.Coupling.Rows > 0 && len(s.factors) > 1 && i < a.Rows; i++ {
			if inner == 1 {
				kernel.Gemm(kernel.Wrap(g.Row(i), g.Cols/n, n), scale, kernel.Wrap(a.Row(i), a.Cols/n, n), f.Coupling)
				continue
			}
			for at := 0; at < a.Cols; at += n * inner {
				kernel.Gemm(kernel.Wrap(g.Row(i)[at:], n, inner), scale, f.Coupling.T(), kernel.Wrap(a.Row(i)[at:], n, inner))
			}
		}
	}
	if len(s.factors) == 1 && s.Spins() {
		kernel.Gemm(g, scale, a, s.factors[0].Coupling)
	}
}

// NewSpace returns the space of the factors.
func NewSpace(factors ...Factor) (_ *Space, err error) {
	if len(factors) > 1 {
		return &Space{Modes: allProducts(factors), factors: factors}, nil
	}
	only := factors[0]
	if only.Modes.Evolve != nil {
		only.Coupling, err = findSpin(only)
	}
	return &Space{Modes: only.Modes, factors: []Factor{only}}, err
}

// Reduced returns the space of an operator's own reduction.
func Reduced(r *modal.Reduction) *Space {
	return &Space{Modes: r.Modes, factors: []Factor{{Modes: r.Modes, Coupling: r.Coupling}}, direct: r.Project}
}

func allProducts(factors []Factor) *modal.Modes {
	m := &modal.Modes{Rates: []float64{0}, Index: make([][]int, len(factors))}
	for _, f := range factors {
		var rates []float64
		for _, outer := range m.Rates {
			for _, inner := range f.Modes.Rates {
				rates = append(rates, outer+inner)
			}
		}
		m.Rates = rates
		m.Dim += f.Modes.Dim
		m.Factors = append(m.Factors, f.Modes)
	}
	stride := 1
	for a, f := range slices.Backward(factors) {
		for j := range m.Rates {
			m.Index[a] = append(m.Index[a], j/stride%f.Modes.Len())
		}
		stride *= f.Modes.Len()
	}
	return m
}

// findSpin recovers Ω from a short evolution. Without its decay, that is
// I + turn = e^(Ωt), whose logarithm has the series turn − turn²/2 + ….
func findSpin(f Factor) (kernel.Mat, error) {
	const (
		shortest, longest = 1e-7, 0.1 // times to try, in lifetimes of the fastest mode
		growth            = 8
		visibleTurn       = 1e-3 // keeps most digits, and makes the series converge fast
		terms             = 11
		tiny              = 1e-300
	)
	fastest := max(slices.Max(f.Modes.Rates), tiny)
	var turn kernel.Mat
	elapsed := shortest / fastest
	for ; ; elapsed *= growth {
		later, err := f.Modes.Evolve(elapsed)
		if err != nil {
			return turn, err
		}
		turn = kernel.Product(later.Values(f.Inner.Nodes), f.Inner.Weights)
		for j, rate := range f.Modes.Rates {
			floats.Scale(math.Exp(rate*elapsed), turn.Row(j))
			turn.Row(j)[j]--
		}
		if floats.Norm(turn.Data, math.Inf(1)) > visibleTurn || elapsed*fastest > longest {
			break
		}
	}
	spin, power, sign := kernel.New(turn.Rows, turn.Cols), turn, 1.0
	for p := 1.0; p <= terms; p++ {
		kernel.Axpy(spin.Data, sign/(p*elapsed), power.Data)
		power = kernel.Product(power, turn)
		sign = -sign
	}
	return spin, nil
}
