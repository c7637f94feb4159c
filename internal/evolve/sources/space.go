package sources

import (
	"math"
	"slices"
	"sync"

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

// Factor is the modes along some of the coordinates.
type Factor struct {
	Modes   *modal.Modes
	Nodes   kernel.Mat        // of its quadrature
	weights func() kernel.Mat // of the Rule at those, which may not be needed
	divided func() kernel.Mat // the same over the capacity at each node
	Cells   *Cells            // of Nodes; may be nil
	Ends    [2]Rule           // for the data at each end of an axis; empty if it takes none

	// Coupling is Ω in a′ + Λa = aΩ + g, for modes that travel or mix. It may be empty, or a batch as expint.Ladder takes.
	Coupling kernel.Mat
}

// NewFactor returns the factor of a carrier, whose modes are orthonormal in the given quadrature. If
// that is fine enough to tell a jump from a slope, the factor looks for jumps.
func NewFactor(c modal.Carrier, q modal.Quadrature, fine bool) (f Factor, err error) {
	const maxNumbers = 1 << 27
	f = Factor{Modes: c.Basis.Modes, Nodes: q.Nodes, Coupling: c.Coupling}
	if float64(q.Nodes.Rows)*float64(f.Modes.Len()) > maxNumbers {
		return f, fault.New(fault.ErrTooLarge, "%d modes at %d quadrature nodes would take over 1 GiB; "+
			"set Equation.Modes to fewer", f.Modes.Len(), q.Nodes.Rows)
	}
	volumes := c.Basis.Volumes(q)
	if fine {
		f.Cells = NewCells(modal.Quadrature{Nodes: q.Nodes, Weights: volumes}, c.Basis.Contains)
	}
	for end, load := range c.Loads {
		if load != nil {
			f.Ends[end] = Rule{Nodes: kernel.Wrap([]float64{c.Ends[end]}, 1, 1), Weights: kernel.Wrap(load, 1, len(load))}
		}
	}
	projection := func(weights []float64) func() kernel.Mat {
		return sync.OnceValue(func() kernel.Mat {
			table := c.Basis.Values(q.Nodes)
			table.ScaleColumns(weights)
			return table.T()
		})
	}
	f.weights = projection(q.Weights)
	if f.divided = f.weights; !slices.Equal(volumes, q.Weights) {
		f.divided = projection(volumes)
	}
	return f, nil
}

// Inner returns the projection of a state, or of its rate of change, in the interior.
func (f Factor) Inner() Rule { return Rule{Nodes: f.Nodes, Weights: f.weights()} }

// Source returns the projection of the f in C·(u′ + 𝓛u) = f, for the capacity C.
func (f Factor) Source() Rule { return Rule{Nodes: f.Nodes, Weights: f.divided()} }

// Space is all products of the modes of its factors, the last varying fastest.
type Space struct {
	Modes   *modal.Modes
	factors []Factor

	// direct, if not nil, takes the place of the rules of its one factor.
	direct func(modal.Load) ([]float64, error)

	sampling int // the fewest nodes along each axis
}

// Sampled reports whether the space has more nodes than its modes need.
func (s *Space) Sampled() bool { return s.sampling > 0 }

// Rule returns the projection on a space of one factor.
func (s *Space) Rule() Rule { return s.factors[0].Inner() }

// Nodes returns the Nodes of a load that is sampled so finely along each of some axes.
func Nodes(sampling, dim int) int {
	return int(min(max(math.Pow(float64(sampling), float64(dim)), 1), math.MaxInt32))
}

// Sampling is the inverse of Nodes. A load whose Nodes are not known gets a fine sampling.
func Sampling(nodes, dim int) int {
	switch nodes {
	case 0:
		return []int{2048, 512, 64}[min(dim, 3)-1]
	case 1:
		return 0
	}
	return int(math.Round(math.Pow(float64(nodes), 1/float64(dim))))
}

// OnCarriers returns the space of some carriers, with at least so many nodes along each axis,
// or as many as their quadratures have.
func OnCarriers(carriers []modal.Carrier, sampling int) (*Space, error) {
	const (
		maxNodes   = 1 << 24 // with their coordinates and values, about 1 GiB
		maxNumbers = 1 << 24 // of one carrier's modes at its nodes, which the sampling gives way to: 128 MiB
	)
	factors, nodes := make([]Factor, len(carriers)), 1.0
	for a, c := range carriers {
		q, err := c.Basis.Quadrature(1, "a Carrier")
		if err != nil {
			return nil, err
		}
		root := 1 / float64(c.Basis.Dim)
		affordable := min(float64(sampling), math.Floor(math.Pow(maxNumbers/float64(c.Basis.Len()), root)))
		if density := int(math.Ceil(affordable / math.Pow(float64(q.Nodes.Rows), root))); density > 1 {
			if q, err = c.Basis.Quadrature(density, "a Carrier"); err != nil {
				return nil, err
			}
		}
		if nodes *= float64(q.Nodes.Rows); nodes > maxNodes {
			return nil, fault.New(fault.ErrTooLarge,
				"the sources would need over %d quadrature nodes; set Equation.Modes to fewer", maxNodes)
		}
		if factors[a], err = NewFactor(c, q, sampling > 0); err != nil {
			return nil, err
		}
	}
	space, err := NewSpace(factors...)
	space.sampling = sampling
	return space, err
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
		modes := make([]*modal.Modes, len(factors))
		for a, f := range factors {
			modes[a] = f.Modes
		}
		return &Space{Modes: AllProducts(modes), factors: factors}, nil
	}
	only := factors[0]
	if only.Modes.Evolve != nil {
		only.Coupling, err = findSpin(only)
	}
	return &Space{Modes: only.Modes, factors: []Factor{only}}, err
}

// Reduced returns the space of an operator's own reduction, which is asked for so many nodes along each of some axes.
func Reduced(r *modal.Reduction, sampling, axes int) *Space {
	project := func(l modal.Load) ([]float64, error) {
		l.Nodes = Nodes(sampling, axes)
		return r.Project(l)
	}
	only := Factor{Modes: r.Modes, Coupling: r.Coupling}
	return &Space{Modes: r.Modes, factors: []Factor{only}, direct: project, sampling: sampling}
}

// AllProducts returns every product of one function of each factor, the last varying fastest.
func AllProducts(factors []*modal.Modes) *modal.Modes {
	m := &modal.Modes{Rates: []float64{0}, Index: make([][]int, len(factors))}
	for _, f := range factors {
		var rates []float64
		for _, outer := range m.Rates {
			for _, inner := range f.Rates {
				rates = append(rates, outer+inner)
			}
		}
		m.Rates = rates
		m.Dim += f.Dim
		m.Factors = append(m.Factors, f)
	}
	stride := 1
	for a, f := range slices.Backward(factors) {
		for j := range m.Rates {
			m.Index[a] = append(m.Index[a], j/stride%f.Len())
		}
		stride *= f.Len()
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
		turn = kernel.Product(later.Values(f.Nodes), f.weights())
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
