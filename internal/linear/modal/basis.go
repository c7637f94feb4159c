package modal

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Operator is the internal form of a pestr.Operator. Its optional interfaces have become fields.
type Operator struct {
	// Eigenpairs returns the k lowest eigenpairs, or fewer if the operator resolves no more.
	Eigenpairs func(ctx context.Context, k int) (*Basis, error)

	// Carriers returns a Carrier of about n modes for each axis, or nil if the operator has none.
	Carriers func(ctx context.Context, n int) ([]Carrier, error)

	// Reduce returns a small system that suits the loads, with about n modes besides. It returns nil if the operator
	// offers no such system, and may be nil itself.
	Reduce func(ctx context.Context, n int, loads []Load) (*Reduction, error)
}

// Side is where a load acts. The zero value is the interior.
type Side struct {
	Kind  SideKind
	Index int // the axis for Lower and Upper, or the edge for Edge
}

// SideKind says what part of the domain a Side is.
type SideKind int

// The kinds of side.
const (
	Interior SideKind = iota // the inside of the domain
	Lower                    // the lower end of an axis
	Upper                    // the upper end of an axis
	Edge                     // one numbered part of the boundary
	AllEdges                 // the whole boundary
)

// Boundary reports whether the side is not the interior.
func (s Side) Boundary() bool { return s.Kind != Interior }

// End reports whether the side is an end of an axis.
func (s Side) End() bool { return s.Kind == Lower || s.Kind == Upper }

// Load is the internal form of a pestr.Load: a function of space that drives a field, as a source or boundary data do.
type Load struct {
	Shape   func(x []float64) float64
	Side    Side
	Initial bool // Shape is the initial state, and not a source
	Nodes   int  // how many nodes it takes to resolve Shape; 1 if it is smooth, and 0 if that is not known
}

// Reduction is the internal form of a pestr.Reduction. It describes a field by the amplitudes aⱼ of Modes, which obey
//
//	aⱼ′ + λⱼaⱼ = Σᵢ aᵢ·Coupling[i, j] + gⱼ.
type Reduction struct {
	Modes    *Modes
	Coupling kernel.Mat                    // may be empty
	Project  func(Load) ([]float64, error) // returns the g of a load, or the amplitudes of an initial state
}

// Basis is the internal form of a pestr.Basis: the lowest eigenpairs of an operator, and its domain. The optional
// interfaces have become fields.
type Basis struct {
	*Modes
	Contains func(x []float64) bool // reports whether x is in the domain or on its boundary

	// FactorContains and FactorRules hold the Contains and the Rule of each of Factors.
	FactorContains []func(x []float64) bool
	FactorRules    []func(density int) Quadrature

	// Errors holds an estimate of the error of each eigenvalue. It is nil for a basis in closed form.
	Errors []float64

	// TrueRates, if not nil, returns the rates at which solutions truly decay. It is for an operator, such as one with
	// a strong drift, whose functions are only a basis for the initial state, and whose Rates only put them in order.
	TrueRates func() []float64

	// Rule returns a quadrature, with no nodes if the basis has none. Density 1 is accurate for any combination of the
	// modes, and a higher density multiplies the nodes along each direction.
	Rule func(density int) Quadrature

	// Capacity, if not nil, is the C of C·(u′ + 𝓛u) = f, which is a factor of the weights of Rule.
	Capacity func(x []float64) float64

	// Nodes returns the points of a domain that has finitely many, one to a row, and otherwise no rows. It may be nil.
	Nodes func() kernel.Mat

	// Fields is the number of quantities in a coupled system. The last coordinate of a point then says which is meant,
	// from 0. Fields is 0 if the last coordinate is an ordinary one.
	Fields int

	// FieldOfMode holds the field in which each mode starts. It is nil unless each starts in just one.
	FieldOfMode []int
}

// MaxFields bounds the Fields of a basis.
const MaxFields = 16

// FieldHint returns a clause that explains the last coordinate, to append to an error about the number of coordinates.
func (b *Basis) FieldHint() string {
	switch {
	case b.Fields == 0:
		return ""
	case b.Derived:
		return "; the last is 0 for the field, and 1 for its flux"
	}
	return "; the last is the number of a field, from 0"
}

// CheckFields returns an error if Fields is out of range, or if FieldOfMode does not give a valid field for each mode.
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

// Points returns points that cover the domain, one to a row: the nodes of the quadrature, or else the Nodes of a finite
// domain. It returns no rows if the basis has neither.
func (b *Basis) Points() kernel.Mat {
	if nodes := b.Rule(1).Nodes; nodes.Rows > 0 || b.Nodes == nil {
		return nodes
	}
	return b.Nodes()
}

// Volumes returns the weights of q, a quadrature of the basis, divided by the Capacity at each node.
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

// Carrier is the internal form of a pestr.Carrier: a discretization of one axis in diagonal form, whose modes can take
// any values at the ends, and so can carry boundary data.
type Carrier struct {
	Basis *Basis
	Ends  [2]float64 // the coordinates of the two ends

	// With data g(t) at end i, the amplitude of mode j obeys aⱼ′ + λⱼaⱼ = Loads[i][j]·g. An end that takes no data has
	// nil.
	Loads [2][]float64

	// Coupling, which may be empty, is a drift that adds Σᵢ aᵢ·Coupling[i, j] to aⱼ′.
	Coupling kernel.Mat
}

// Quadrature returns Rule(density). If the basis has no rule, it returns an error that names purpose as needing one.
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
	if b.TrueRates != nil {
		if rates := b.TrueRates(); len(rates) == b.Len() {
			return rates
		}
	}
	return b.Rates
}

// Growth returns −λ·elapsed for the least of the DecayRates: the exponent by which the least stable solution grows.
// Those rates may be costly, so if Rates[0] already gives an exponent within limit, Growth returns that exponent.
func (b *Basis) Growth(elapsed, limit float64) float64 {
	if nominal := -b.Rates[0] * elapsed; nominal <= limit {
		return nominal
	}
	return -b.DecayRates()[0] * elapsed
}

// SpannedBy reports whether the domain is a finite set of at most n points, as a small graph is, so that n modes span
// every function on it. The sign of a finite domain is that a denser quadrature has no more nodes.
func (b *Basis) SpannedBy(n int) bool {
	for _, rule := range b.FactorRules { // try each factor first, since the rule of their product may be large
		if rule(1).Nodes.Rows > n {
			return false
		}
	}
	points := b.Points().Rows
	return points > 0 && points <= n && b.Rule(2).Nodes.Rows <= points
}

// MayBeDisconnected reports whether the domain may be disconnected, as a mesh, a mask, a graph or several fields may
// be. The first three are numerical bases, which report Errors.
func (b *Basis) MayBeDisconnected() bool {
	return b.Fields > 1 || b.Errors != nil && (b.Dim > 1 || b.Nodes != nil && b.Nodes().Rows > 0)
}

// CheckPoint returns an error if x is not a point of the domain.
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
