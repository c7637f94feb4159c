package drive

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/fault"
	"github.com/pestr/pestr/internal/kernel"
	"github.com/pestr/pestr/internal/modal"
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
	for j := range table.Rows {
		kernel.Mul(table.Row(j), table.Row(j), q.Weights)
	}
	return Rule{Nodes: q.Nodes, Weights: table.T()}, nil
}

// Factor is the modes along some of the coordinates.
type Factor struct {
	Modes *modal.Modes
	Inner Rule
	Cells *Cells  // of Inner; may be nil
	Ends  [2]Rule // for the data at each end of an axis; empty if it takes none
}

// Space is all products of the modes of its factors, the last varying fastest.
type Space struct {
	Modes   *modal.Modes
	factors []Factor

	// Spin is Ω in a′ + Λa = aΩ + g, for modes that travel. It may be empty.
	Spin kernel.Mat
}

// Spins reports whether the modes are coupled.
func (s *Space) Spins() bool { return s.Spin.Rows > 0 }

// NewSpace returns the space of the factors.
func NewSpace(factors ...Factor) (*Space, error) {
	if len(factors) > 1 {
		return &Space{Modes: allProducts(factors), factors: factors}, nil
	}
	s := &Space{Modes: factors[0].Modes, factors: factors}
	if s.Modes.Evolve == nil {
		return s, nil
	}
	var err error
	s.Spin, err = findSpin(factors[0])
	return s, err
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
