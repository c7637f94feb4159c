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

// A Rule is a quadrature that projects on some modes: a row of values at the Nodes, times Weights, gives the
// amplitudes.
type Rule struct {
	Nodes   kernel.Mat // one to a row
	Weights kernel.Mat // nodes×modes
}

// Factor is the modes along some of the coordinates, with the rules that project on them.
type Factor struct {
	Modes         *modal.Modes
	Nodes         kernel.Mat        // of the quadrature in the interior, one to a row
	stateWeights  func() kernel.Mat // the Weights of StateRule, computed when first needed
	sourceWeights func() kernel.Mat // the Weights of SourceRule, computed when first needed
	Cells         *Cells            // of Nodes; may be nil
	Ends          [2]Rule           // for the data at each end of an axis; empty if it takes none

	// Coupling is Ω in a′ + Λa = aΩ + g, for modes that travel or mix. It may be empty, or a batch of independent
	// systems, stored as for [expint.Exponential].
	Coupling kernel.Mat
}

// FactorOptions are the options of NewFactor.
type FactorOptions struct {
	AverageJumps bool // give the factor Cells, so that a function is averaged over each cell in which it jumps
}

// NewFactor returns the factor of a carrier, whose modes are orthonormal in the quadrature q.
func NewFactor(c modal.Carrier, q modal.Quadrature, options FactorOptions) (f Factor, err error) {
	const maxNumbers = 1 << 27 // in the table of the modes at the nodes: 1 GiB
	f = Factor{Modes: c.Basis.Modes, Nodes: q.Nodes, Coupling: c.Coupling}
	if float64(q.Nodes.Rows)*float64(f.Modes.Len()) > maxNumbers {
		return f, fault.New(fault.ErrTooLarge, "%d modes at %d quadrature nodes would take over 1 GiB; "+
			"set Equation.Modes to fewer", f.Modes.Len(), q.Nodes.Rows)
	}
	volumes := c.Basis.Volumes(q)
	if options.AverageJumps {
		f.Cells = NewCells(modal.Quadrature{Nodes: q.Nodes, Weights: volumes}, c.Basis.Contains)
	}
	for end, load := range c.Loads {
		if load != nil {
			f.Ends[end] = Rule{Nodes: kernel.Wrap([]float64{c.Ends[end]}, 1, 1), Weights: kernel.Wrap(load, 1, len(load))}
		}
	}
	// projection returns a function that tabulates weights[i]·ψⱼ(xᵢ) once, as nodes×modes.
	projection := func(weights []float64) func() kernel.Mat {
		return sync.OnceValue(func() kernel.Mat {
			table := c.Basis.Values(q.Nodes)
			table.ScaleColumns(weights)
			return table.T()
		})
	}
	f.stateWeights = projection(q.Weights)
	if f.sourceWeights = f.stateWeights; !slices.Equal(volumes, q.Weights) {
		f.sourceWeights = projection(volumes)
	}
	return f, nil
}

// StateRule returns the projection of a state u, or of its rate of change: aⱼ = ∫ C·u·ψⱼ, for the capacity C.
func (f Factor) StateRule() Rule { return Rule{Nodes: f.Nodes, Weights: f.stateWeights()} }

// SourceRule returns the projection of the f in C·(u′ + 𝓛u) = f: gⱼ = ∫ f·ψⱼ, without the capacity C.
func (f Factor) SourceRule() Rule { return Rule{Nodes: f.Nodes, Weights: f.sourceWeights()} }

// Space is the span of the modes in which responses are computed. They are all the products of one mode of each
// factor, with the last factor varying fastest.
type Space struct {
	Modes   *modal.Modes
	factors []Factor

	// reduce, if not nil, is the projection of the operator's own reduction. It replaces the rules of the one factor.
	reduce func(modal.Load) ([]float64, error)

	sampling int // the fewest quadrature nodes along each axis; 0 leaves their number to the basis
}

// Sampled reports whether the space was asked for a least number of quadrature nodes, beyond the needs of its modes.
func (s *Space) Sampled() bool { return s.sampling > 0 }

// Rule returns the StateRule of a space that has one factor.
func (s *Space) Rule() Rule { return s.factors[0].StateRule() }

// Nodes converts a sampling, in nodes along each of dim axes, to the total that modal.Load.Nodes holds: sampling^dim,
// or 1 for a sampling of 0.
func Nodes(sampling, dim int) int {
	return int(min(max(math.Pow(float64(sampling), float64(dim)), 1), math.MaxInt32))
}

// Sampling is the inverse of Nodes. A total of 0 means that it is not known, and gets a fine sampling.
func Sampling(nodes, dim int) int {
	switch nodes {
	case 0:
		return []int{2048, 512, 64}[min(dim, 3)-1]
	case 1:
		return 0
	}
	return int(math.Round(math.Pow(float64(nodes), 1/float64(dim))))
}

// OnCarriers returns the space with one factor for each carrier, which is a discretization of one axis, or of the
// whole domain. Each quadrature is refined to at least sampling nodes along each axis, as far as memory allows.
func OnCarriers(carriers []modal.Carrier, sampling int) (*Space, error) {
	const (
		maxNodes   = 1 << 24 // the most nodes of the product rule; with their coordinates and values, about 1 GiB
		maxNumbers = 1 << 24 // the most modes×nodes of one carrier that the sampling may ask for: 128 MiB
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
		// Only a sampling makes the nodes dense enough to tell a jump from a slope.
		if factors[a], err = NewFactor(c, q, FactorOptions{AverageJumps: sampling > 0}); err != nil {
			return nil, err
		}
	}
	space, err := NewSpace(factors...)
	space.sampling = sampling
	return space, err
}

// Coupled reports whether any factor has a coupling Ω.
func (s *Space) Coupled() bool {
	return slices.ContainsFunc(s.factors, func(f Factor) bool { return f.Coupling.Rows > 0 })
}

// AddCoupling adds scale·aΩ to g. Both have one state to a row. With several factors, Ω is the Kronecker sum of their
// couplings, so each acts along its own axis of the state.
func (s *Space) AddCoupling(g kernel.Mat, scale float64, a kernel.Mat) {
	inner := s.Modes.Len() // the stride of the present factor's axis in a state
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
	if len(s.factors) == 1 && s.Coupled() {
		kernel.Gemm(g, scale, a, s.factors[0].Coupling)
	}
}

// NewSpace returns the space of the factors. If there is only one, and its modes have their own evolution, their
// coupling is recovered from that evolution.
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
		only.Coupling, err = findCoupling(only)
	}
	return &Space{Modes: only.Modes, factors: []Factor{only}}, err
}

// Reduced returns the space of an operator's own reduction, which is asked to sample each load at sampling nodes
// along each of the axes.
func Reduced(r *modal.Reduction, sampling, axes int) *Space {
	project := func(l modal.Load) ([]float64, error) {
		l.Nodes = Nodes(sampling, axes)
		return r.Project(l)
	}
	only := Factor{Modes: r.Modes, Coupling: r.Coupling}
	return &Space{Modes: r.Modes, factors: []Factor{only}, reduce: project, sampling: sampling}
}

// AllProducts returns every product of one mode of each factor, with the last factor varying fastest. The rate of a
// product is the sum of the rates of its modes.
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

// findCoupling recovers Ω from the evolution of the modes over a short time t. Projected on the modes, and with the
// decay divided out, that evolution is I + E = e^(Ωt). So Ωt = log(I + E) = E − E²/2 + ….
func findCoupling(f Factor) (kernel.Mat, error) {
	const (
		shortest      = 1e-7   // the first t to try, in lifetimes of the fastest mode
		longest       = 0.1    // no further t is tried once t exceeds this many lifetimes
		growth        = 8      // from one t to the next
		visibleChange = 1e-3   // an E of this size keeps most digits, and makes the series converge fast
		terms         = 11     // of the series of the logarithm
		tiny          = 1e-300 // stands in for a fastest rate of zero
	)
	fastest := max(slices.Max(f.Modes.Rates), tiny)
	var change kernel.Mat // E
	elapsed := shortest / fastest
	for ; ; elapsed *= growth {
		later, err := f.Modes.Evolve(elapsed)
		if err != nil {
			return change, err
		}
		change = kernel.Product(later.Values(f.Nodes), f.stateWeights())
		for j, rate := range f.Modes.Rates {
			floats.Scale(math.Exp(rate*elapsed), change.Row(j))
			change.Row(j)[j]--
		}
		if floats.Norm(change.Data, math.Inf(1)) > visibleChange || elapsed*fastest > longest {
			break
		}
	}
	omega, power, sign := kernel.New(change.Rows, change.Cols), change, 1.0
	for p := 1.0; p <= terms; p++ {
		kernel.Axpy(omega.Data, sign/(p*elapsed), power.Data)
		power = kernel.Product(power, change)
		sign = -sign
	}
	return omega, nil
}
