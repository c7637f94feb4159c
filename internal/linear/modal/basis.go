package modal

import (
	"context"
	"slices"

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

	// Nodes returns the points of a domain that has finitely many, one to a row, and otherwise no rows. It may be nil.
	Nodes func() kernel.Mat

	// Fields is how many quantities the last coordinate numbers, or 0 if it is an ordinary one.
	// FieldOfMode is nil unless each mode starts in just one of them.
	Fields      int
	FieldOfMode []int
}

// MaxFields bounds the Fields of a basis.
const MaxFields = 16

// FieldHint returns what to add to an error about the number of coordinates.
func (b *Basis) FieldHint() string {
	switch {
	case b.Fields == 0:
		return ""
	case b.Derived:
		return "; the last is 0 for the field, and 1 for its flux"
	}
	return "; the last is the number of a field, from 0"
}

// CheckFields reports Fields and FieldOfMode that do not agree.
func (b *Basis) CheckFields() error {
	stray := slices.ContainsFunc(b.FieldOfMode, func(field int) bool { return field < 0 || field >= b.Fields })
	if b.Fields < 0 || b.Fields > MaxFields || stray || b.FieldOfMode != nil && len(b.FieldOfMode) != b.Len() {
		return fault.New(fault.ErrOperator, "Fields returned %d fields, and a list of %d for %d modes; return up to %d "+
			"fields, and either nil or the field of each mode", b.Fields, len(b.FieldOfMode), b.Len(), MaxFields)
	}
	return nil
}

// Field returns the number of the field at a point, which is 0 if there is only one.
func (b *Basis) Field(x []float64) int {
	if b.Fields == 0 {
		return 0
	}
	return int(x[len(x)-1])
}

// Points returns points that cover the domain: the nodes of the quadrature, or else those of a finite domain, or none.
func (b *Basis) Points() kernel.Mat {
	if nodes := b.Rule(1).Nodes; nodes.Rows > 0 || b.Nodes == nil {
		return nodes
	}
	return b.Nodes()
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

// SpannedBy reports whether the domain is a set of no more than n nodes, as a small graph is. So many modes
// then span every function on it.
func (b *Basis) SpannedBy(n int) bool {
	for _, rule := range b.FactorRules { // whose product would be large
		if rule(1).Nodes.Rows > n {
			return false
		}
	}
	points := b.Points().Rows
	return points > 0 && points <= n && b.Rule(2).Nodes.Rows <= points
}

// MayBeInPieces reports whether the domain need not be connected, as a mesh, a mask, a graph or several fields.
func (b *Basis) MayBeInPieces() bool {
	return b.Fields > 1 || b.Errors != nil && (b.Dim > 1 || b.Nodes != nil && b.Nodes().Rows > 0)
}

// CheckPoint reports an x that is not a point of the domain.
func (b *Basis) CheckPoint(x []float64) error {
	switch {
	case len(x) != b.Dim:
		return fault.New(fault.ErrShape,
			"the point has %d coordinates, but the operator's domain has %d%s", len(x), b.Dim, b.FieldHint())
	case !fault.Finite(x...):
		return fault.New(fault.ErrNotFinite, "the point is %v; give finite coordinates", x)
	case !b.Contains(x):
		return fault.New(fault.ErrOutside, "%v; check its units against the operator's domain", x)
	}
	return nil
}
