package pestr

import (
	"context"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Operator is the spatial operator 𝓛 of the equation u′ + 𝓛u = 0, with its
// domain and boundary conditions. Package operators has the common ones, and
// package operatortest checks any other.
type Operator interface {
	// Eigenpairs returns the k lowest eigenpairs, or fewer only if no more can
	// be resolved accurately.
	Eigenpairs(ctx context.Context, k int) (Basis, error)
}

// OperatorFunc adapts a function to an [Operator].
type OperatorFunc func(ctx context.Context, k int) (Basis, error)

// Eigenpairs returns f(ctx, k).
func (f OperatorFunc) Eigenpairs(ctx context.Context, k int) (Basis, error) { return f(ctx, k) }

// Unsteady is an [Operator] whose coefficients vary in time. A fit starts it at
// Origin, and its basis is then an [Evolver].
//
// A wrapper may hide the operator from the fit. To guard against that, give the basis the method
//
//	Origin() (origin float64, varies bool)
//
// which returns the time from which its modes evolve, and true.
type Unsteady interface {
	Operator

	// StartingAt returns the operator whose modes evolve from the given time.
	StartingAt(origin float64) Operator
}

// Drivable is an [Operator] on an interval or a box that accepts boundary data.
// It also follows other sources more accurately than its own modes could.
type Drivable interface {
	Operator

	// Carriers returns one Carrier for each axis, with about n modes each, or
	// nil if this operator has none.
	Carriers(ctx context.Context, n int) ([]Carrier, error)
}

// Carrier is a discretization of one axis of an operator, in diagonal form. Its
// modes must be able to take any values at the ends.
type Carrier struct {
	Basis Integrator
	Ends  [2]float64

	// With data g(t) at end i, the amplitude of mode j obeys
	// aⱼ′ + λⱼaⱼ = Loads[i][j]·g. An end that takes no data has nil.
	Loads [2][]float64

	// Coupling, if not nil, is a drift that no real modes can take in. It adds
	// Σᵢ aᵢ·Coupling[i, j] to aⱼ′.
	Coupling *mat.Dense
}

// Reducible is an [Operator] that builds its own small system for the sources, the
// boundary data and the known initial state of an [Equation], as one on a mesh does.
// That takes the place of its [Carrier]s, or of its modes.
type Reducible interface {
	Operator

	// Reduce returns a system that suits the loads, with about n modes besides, or
	// nil to do without. A source that varies in shape comes as several loads.
	Reduce(ctx context.Context, n int, loads []Load) (*Reduction, error)
}

// Load is a function that drives a field.
type Load struct {
	Shape   func(x []float64) float64
	On      Side
	Initial bool // it is the initial state, and not a source

	// Nodes is how many nodes, spread over the whole domain, it takes to see the detail of Shape.
	// Integrate it with at least that many, or on a side with the same spacing. It is 1 if Shape is smooth,
	// and 0 if that is not known.
	Nodes int
}

// Reduction is a field as the amplitudes aⱼ of some functions, which obey
//
//	aⱼ′ + λⱼaⱼ = Σᵢ aᵢ·Coupling[i, j] + gⱼ.
type Reduction struct {
	Basis Basis // the functions and their λ, in any order

	// Coupling may be nil. If the functions are m fields of n shapes each, field by field, and only
	// the fields of one shape feed each other, it may have just m rows, for m up to 32. Function
	// f·n + j then feeds function g·n + j by Coupling[f, g·n + j].
	Coupling *mat.Dense

	// Project returns the g of any load, or for an initial state its amplitudes.
	Project func(Load) ([]float64, error)
}

// A call is how the library calls an operator, and what it tells it through its context.
type call struct {
	workers int
	plain   bool

	origin   float64 // of the fit
	started  bool    // the operator is Unsteady, and has been told the origin
	clocked  bool    // the equation has a Rate
	extended bool    // there is more to the equation than its operator

	// lock is held for the whole of each call, if several fits may run at once.
	lock parallel.Lock

	// unwrapped says that an Equation's other terms have been taken already, so
	// that its Eigenpairs loses nothing.
	unwrapped bool
}

type callKey struct{}

// Workers returns the most goroutines that an operator should use in a call with
// this context: the [Regressor.Workers] of the fit that made it, or 0 for no limit.
func Workers(ctx context.Context) int {
	c, _ := ctx.Value(callKey{}).(call)
	return c.workers
}

// WantsPlainModes reports whether a call with this context wants modes that are orthonormal
// in the plain norm, as a fit with a [Regressor.Discrepancy] does: it forces each mode at
// random, and modes that a drift has tilted would put all the forcing downstream. An
// operator with drift should then return the modes that it has without it, as an [Evolver].
func WantsPlainModes(ctx context.Context) bool {
	c, _ := ctx.Value(callKey{}).(call)
	return c.plain
}

// begin takes the lock, which the caller must release, and returns the context for the operator.
func (c call) begin(ctx context.Context) (context.Context, error) {
	return context.WithValue(ctx, callKey{}, c), c.lock.Acquire(ctx)
}

// eigenpairs calls an operator, and checks and adapts what it returns.
func (c call) eigenpairs(ctx context.Context, op Operator, k int) (*modal.Basis, error) {
	ctx, err := c.begin(ctx)
	if err != nil {
		return nil, err
	}
	defer c.lock.Release()
	b, err := op.Eigenpairs(ctx, k)
	if err != nil {
		return nil, err
	}
	if fault.IsNil(b) || b.Dim() < 1 || len(b.Eigenvalues()) == 0 {
		return nil, fault.New(ErrOperator, "Eigenpairs returned no modes and no error; check it with operatortest.Check")
	}
	if unsteady, ok := b.(interface{ Origin() (float64, bool) }); ok && !c.started {
		if origin, varies := unsteady.Origin(); varies && (origin != c.origin || c.extended) {
			return nil, fault.New(ErrOperator, "an operator that varies in time is hidden inside another, so it takes no "+
				"Equation, and starts at time %g whatever Origin is; make the outer one Unsteady too", origin)
		}
	}
	adapted := adaptBasis(b)
	if adapted.Derived && c.clocked {
		return nil, fault.New(ErrOperator, "an Equation with a Rate is not supported for readings of a flux, since the "+
			"Rate may or may not multiply that; fit the field alone")
	}
	return adapted, adapted.CheckFields()
}

// carriers is the same for the carriers of an operator, if it has any.
func (c call) carriers(ctx context.Context, op Operator, n int) ([]modal.Carrier, error) {
	drivable, ok := op.(Drivable)
	if !ok {
		return nil, nil
	}
	ctx, err := c.begin(ctx)
	if err != nil {
		return nil, err
	}
	defer c.lock.Release()
	carriers, err := drivable.Carriers(ctx, n)
	if err != nil {
		return nil, err
	}
	var adapted []modal.Carrier
	for a, carrier := range carriers {
		if fault.IsNil(carrier.Basis) {
			return nil, fault.New(ErrOperator, "the Basis of Carrier %d is nil", a)
		}
		coupling, err := adaptCoupling(carrier.Coupling, carrier.Basis, 0)
		if err != nil {
			return nil, err
		}
		adapted = append(adapted,
			modal.Carrier{Basis: adaptBasis(carrier.Basis), Ends: carrier.Ends, Loads: carrier.Loads, Coupling: coupling})
	}
	return adapted, nil
}

// reduce is the same for its reduction, if it has one.
func (c call) reduce(ctx context.Context, op Operator, n int, loads []modal.Load) (*modal.Reduction, error) {
	reducible, ok := op.(Reducible)
	if !ok {
		return nil, nil
	}
	export := func(l modal.Load) Load {
		return Load{Shape: l.Shape, On: Side{l.Side}, Initial: l.Initial, Nodes: l.Nodes}
	}
	var exported []Load
	for _, l := range loads {
		exported = append(exported, export(l))
	}
	ctx, err := c.begin(ctx)
	if err != nil {
		return nil, err
	}
	defer c.lock.Release()
	r, err := reducible.Reduce(ctx, n, exported)
	if r == nil || err != nil {
		return nil, err
	}
	if fault.IsNil(r.Basis) || r.Project == nil {
		return nil, fault.New(ErrOperator, "the Basis or the Project of a Reduction is nil")
	}
	adapted := &modal.Reduction{Modes: adaptModes(r.Basis)}
	adapted.Project = func(l modal.Load) ([]float64, error) {
		g, err := r.Project(export(l))
		if err == nil && len(g) != adapted.Modes.Len() {
			err = fault.New(ErrOperator, "Project returned %d amplitudes for %d functions", len(g), adapted.Modes.Len())
		}
		return g, err
	}
	adapted.Coupling, err = adaptCoupling(r.Coupling, r.Basis, sources.FewUnknowns)
	return adapted, err
}

// adaptCoupling checks the shape of a Coupling, which is square, or a batch of systems with up to so many rows.
func adaptCoupling(coupling *mat.Dense, b Basis, mostBatchRows int) (kernel.Mat, error) {
	if coupling == nil {
		return kernel.Mat{}, nil
	}
	rows, cols := coupling.Dims()
	if batch := rows > 0 && rows <= mostBatchRows && cols%rows == 0; rows != cols && !batch ||
		cols != len(b.Eigenvalues()) {
		return kernel.Mat{}, fault.New(ErrOperator, "a Coupling is %d×%d, for %d modes", rows, cols, len(b.Eigenvalues()))
	}
	return kernel.View(coupling), nil
}
