package pestr

import (
	"slices"
	"sync"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Basis holds the lowest eigenpairs (λⱼ, ψⱼ) of an operator. It is immutable and
// safe for concurrent use.
//
// These four methods are enough for a fit in any layout. A basis may also be a
// [Batcher], a [Tensor], an [Integrator], an [Evolver], a [Relaxer], [Nodal] or a [Multifield].
type Basis interface {
	// Dim returns the number of coordinates of a point.
	Dim() int

	// Eigenvalues returns the eigenvalues in ascending order, in units of 1/time.
	Eigenvalues() []float64

	// Contains reports whether x is in the domain or on its boundary.
	Contains(x []float64) bool

	// Eval sets dst[j] to ψⱼ(x) for j < len(dst), which is at most the number
	// of eigenvalues. The point x is in the domain.
	Eval(dst, x []float64)
}

// Batcher is a [Basis] that evaluates many points faster than one at a time.
type Batcher interface {
	Basis

	// EvalBatch sets element (j, i) of dst to ψⱼ at row i of x.
	EvalBatch(dst, x *mat.Dense)
}

// Tensor is a [Basis] whose modes are products of modes in fewer dimensions. It
// makes a [Grid] fast, and allows [AxisBIC].
type Tensor interface {
	Basis

	// Factors returns bases that share out the coordinates in order. Mode j is
	// the product of mode index[a][j] of each factors[a], and its eigenvalue is
	// the sum of their eigenvalues. Nil factors mean that this basis is not a product.
	Factors() (factors []Basis, index [][]int)
}

// Integrator is a [Basis] that knows the norm in which it is orthonormal,
//
//	‖f‖² = ∫|𝓜⁻¹f|² dx,
//
// where 𝓜 is the multiplier that makes the operator self-adjoint. Without drift,
// 𝓜 is 1.
//
// If the equation is C·(u′ + 𝓛u) = f, as for heat in a wall of several materials, the weights have
// the factor C, and the basis has the method
//
//	Capacity(x []float64) float64 // C, which divides each source
type Integrator interface {
	Basis

	// Quadrature returns nodes xᵢ, one to a row, and weights such that ‖f‖² is
	// about Σ wᵢ f(xᵢ)². At density 1 that is accurate for any combination of the
	// modes. A higher density multiplies the nodes along each direction. Nil
	// nodes mean that there is no such rule.
	Quadrature(density int) (nodes *mat.Dense, weights []float64)
}

// Evolver is a [Basis] whose modes do not just decay as e^(−λⱼt)ψⱼ(x), for
// instance because they travel around a periodic axis.
//
// If its functions are only a basis for the initial state, as under a strong drift, its
// eigenvalues only order them. It may then give [Model.Eigenvalues] by the method
//
//	DecayRates() []float64 // the real parts of the operator's lowest eigenvalues, one for each mode
type Evolver interface {
	Basis

	// Evolve returns a basis whose mode j is the solution that started as ψⱼ,
	// after the given time. Its eigenvalues are not used.
	Evolve(elapsed float64) (Basis, error)
}

// Relaxer is an [Evolver] whose modes keep their shapes, but do not fade as single
// exponentials, as when a dye also binds. It keeps every fast path.
type Relaxer interface {
	Evolver

	// Relax sets dst[j], for j < len(dst), to the factor that multiplies ψⱼ after the given time.
	Relax(dst []float64, elapsed float64)
}

// Nodal is a [Basis] whose domain is a finite set of points, such as the nodes of a graph.
type Nodal interface {
	Basis

	// Nodes returns the points, one to a row. Nil means that the domain is not finite.
	Nodes() *mat.Dense
}

// Multifield is a [Basis] of several quantities, each in its own units. The last coordinate of a point
// is the number of one of those fields, from 0. Readings of each field get their own level of noise,
// unless StdDev states it, and [Shrink] learns a prior for each field's modes.
type Multifield interface {
	Basis

	// Fields returns the number of fields, up to 16, or 0 if the last coordinate is an ordinary one. If each mode
	// starts in just one field, ofMode[j] is the field of mode j. ofMode is nil if the later fields follow from
	// field 0 through the operator, as a flux does. Sources and a known start are then functions of field 0 alone.
	Fields() (count int, ofMode []int)
}

// adaptBasis converts a Basis to the form that the internal packages use, in which each optional interface that b
// implements is a field.
func adaptBasis(b Basis) *modal.Basis {
	adapted := &modal.Basis{Modes: adaptModes(b), Contains: b.Contains, Errors: eigenvalueErrors(b), Rule: quadratureOf(b)}
	if withRates, ok := b.(interface{ DecayRates() []float64 }); ok && adapted.Evolve != nil {
		adapted.TrueRates = withRates.DecayRates
	}
	if withCapacity, ok := b.(interface{ Capacity(x []float64) float64 }); ok {
		adapted.Capacity = withCapacity.Capacity
	}
	if nodal, ok := b.(Nodal); ok {
		adapted.Nodes = sync.OnceValue(func() (nodes kernel.Mat) {
			if own := nodal.Nodes(); own != nil {
				nodes = kernel.View(own)
			}
			return nodes
		})
	}
	if multifield, ok := b.(Multifield); ok {
		adapted.Fields, adapted.FieldOfMode = multifield.Fields()
	}
	factors, _ := factorsOf(b)
	for _, factor := range factors {
		adapted.FactorContains = append(adapted.FactorContains, factor.Contains)
		adapted.FactorRules = append(adapted.FactorRules, quadratureOf(factor))
	}
	return adapted
}

// quadratureOf returns a function that gives the quadrature rule of b at a density. The rule is empty unless b is
// an Integrator that has one.
func quadratureOf(b Basis) func(density int) modal.Quadrature {
	return func(density int) modal.Quadrature {
		if integrator, ok := b.(Integrator); ok {
			if nodes, weights := integrator.Quadrature(density); nodes != nil {
				return modal.Quadrature{Nodes: kernel.View(nodes), Weights: weights}
			}
		}
		return modal.Quadrature{}
	}
}

// adaptModes converts the part of a Basis that evaluates its modes and evolves them in time. It leaves out the
// domain and the quadrature, which adaptBasis adds.
func adaptModes(b Basis) *modal.Modes {
	m := &modal.Modes{Dim: b.Dim(), Rates: slices.Clone(b.Eigenvalues()), EvalPoint: b.Eval}
	if relaxer, ok := b.(Relaxer); ok {
		m.Relax = relaxer.Relax
	} else if evolver, ok := b.(Evolver); ok {
		m.Evolve = func(elapsed float64) (*modal.Modes, error) {
			later, err := evolver.Evolve(elapsed)
			if err != nil {
				return nil, err
			}
			if fault.IsNil(later) {
				return nil, fault.New(ErrOperator, "Evolve returned no basis and no error; check it with operatortest.Check")
			}
			return adaptModes(later), nil
		}
	}

	if multifield, ok := b.(Multifield); ok {
		count, ofMode := multifield.Fields()
		m.Derived = count > 0 && ofMode == nil
	}

	// Evaluate by the fastest means that b offers: factor by factor, in batches, or point by point.
	factors, index := factorsOf(b)
	switch batcher, batches := b.(Batcher); {
	case len(factors) > 0:
		m.Index = index
		for _, factor := range factors {
			m.Factors = append(m.Factors, adaptModes(factor))
		}
	case batches:
		m.Eval = func(dst, x kernel.Mat) { batcher.EvalBatch(dst.Dense(), x.Dense()) }
	default:
		m.Eval = modal.Pointwise(b.Eval)
	}
	return m
}

// eigenvalueErrors returns the estimated absolute error of each eigenvalue of a numerical basis. In a product, the
// errors of the factors add up. It returns nil if neither b nor any factor gives estimates.
func eigenvalueErrors(b Basis) (errs []float64) {
	if approximate, ok := b.(interface{ EigenvalueErrors() []float64 }); ok {
		if errs = approximate.EigenvalueErrors(); len(errs) == len(b.Eigenvalues()) {
			return errs
		}
		return nil
	}
	factors, index := factorsOf(b)
	for a, factor := range factors {
		own := eigenvalueErrors(factor)
		if own != nil && errs == nil {
			errs = make([]float64, len(index[a]))
		}
		for j := 0; own != nil && j < len(errs); j++ {
			errs[j] += own[index[a][j]]
		}
	}
	return errs
}

// factorsOf returns the Factors of a Tensor, and nil for any other basis.
func factorsOf(b Basis) (factors []Basis, index [][]int) {
	if tensor, ok := b.(Tensor); ok {
		return tensor.Factors()
	}
	return nil, nil
}
