package modal

import (
	"context"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Operator is a pestr.Operator, with its optional capabilities found.
type Operator struct {
	Eigenpairs func(ctx context.Context, k int) (*Basis, error)

	// Carriers returns one for each axis, or nil if the operator has none.
	Carriers func(ctx context.Context, n int) ([]Carrier, error)

	// Reduce returns nil if the operator does without. It may be nil itself.
	Reduce func(ctx context.Context, n int, loads []Load) (*Reduction, error)
}

// Side is where a load acts. The zero value is the interior.
type Side struct {
	Kind  SideKind
	Index int // of the axis or the edge
}

// SideKind tells the sides apart.
type SideKind int

// The kinds of side.
const (
	Interior SideKind = iota
	Lower
	Upper
	Edge
	AllEdges
)

// Boundary reports whether the side is not the interior.
func (s Side) Boundary() bool { return s.Kind != Interior }

// End reports whether it is an end of an axis.
func (s Side) End() bool { return s.Kind == Lower || s.Kind == Upper }

// Load is a pestr.Load.
type Load struct {
	Shape   func(x []float64) float64
	Side    Side
	Initial bool
	Nodes   int
}

// Reduction is a pestr.Reduction.
type Reduction struct {
	Modes    *Modes
	Coupling kernel.Mat // may be empty
	Project  func(Load) ([]float64, error)
}

// Basis is a pestr.Basis, with its optional capabilities found.
type Basis struct {
	*Modes
	Contains func(x []float64) bool

	// FactorContains has the domain of each of Factors, and FactorRules its quadrature.
	FactorContains []func(x []float64) bool
	FactorRules    []func(density int) Quadrature

	// Errors estimates that of each eigenvalue. It is nil for a closed form.
	Errors []float64

	// CarriedRates, if not nil, gives the rates of decay of an operator whose Rates only order its functions.
	CarriedRates func() []float64

	// Rule returns a quadrature, which has no nodes if the basis has none.
	Rule func(density int) Quadrature

	// Capacity, if not nil, is the C of C·(u′ + 𝓛u) = f, which is a factor of the weights of Rule.
	Capacity func(x []float64) float64
}

// Volumes returns the weights of a quadrature of the basis, without any capacity.
func (b *Basis) Volumes(q Quadrature) []float64 {
	if b.Capacity == nil {
		return q.Weights
	}
	volumes := make([]float64, len(q.Weights))
	for i, weight := range q.Weights {
		volumes[i] = weight / b.Capacity(q.Nodes.Row(i))
	}
	return volumes
}

// Quadrature is a rule in which a basis is orthonormal.
type Quadrature struct {
	Nodes   kernel.Mat // one to a row
	Weights []float64
}

// Carrier is a pestr.Carrier.
type Carrier struct {
	Basis *Basis
	Ends  [2]float64
	Loads [2][]float64

	Coupling kernel.Mat // may be empty
}

// Quadrature returns the rule of the basis, or an error that says what needs it.
func (b *Basis) Quadrature(density int, purpose string) (Quadrature, error) {
	q := b.Rule(density)
	if q.Nodes.Rows == 0 {
		return q, fault.New(fault.ErrOperator,
			"%s needs a quadrature; give the basis the method of pestr.Integrator", purpose)
	}
	return q, nil
}

// DecayRates returns the rates at which solutions decay, one for each mode. They may be costly to find.
func (b *Basis) DecayRates() []float64 {
	if b.CarriedRates != nil {
		if rates := b.CarriedRates(); len(rates) == b.Len() {
			return rates
		}
	}
	return b.Rates
}

// Growth returns the exponent by which the least stable solution grows in some time, if that
// may exceed a limit. Otherwise it returns a number no greater than the limit.
func (b *Basis) Growth(elapsed, limit float64) float64 {
	if nominal := -b.Rates[0] * elapsed; nominal <= limit {
		return nominal
	}
	return -b.DecayRates()[0] * elapsed
}

// Discrete reports whether the modes span every function on the domain, as on a small graph.
func (b *Basis) Discrete() bool {
	nodes := b.Rule(1).Nodes.Rows
	return nodes > 0 && b.Len() >= nodes && b.Rule(2).Nodes.Rows == nodes
}

// CheckPoint reports an x that is not a point of the domain.
func (b *Basis) CheckPoint(x []float64) error {
	switch {
	case len(x) != b.Dim:
		return fault.New(fault.ErrShape,
			"the point has %d coordinates, but the operator's domain has %d", len(x), b.Dim)
	case !fault.Finite(x...):
		return fault.New(fault.ErrNotFinite, "the point is %v; give finite coordinates", x)
	case !b.Contains(x):
		return fault.New(fault.ErrOutside, "%v; check its units against the operator's domain", x)
	}
	return nil
}
