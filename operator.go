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

	// Coupling, if not nil, is a drift that no real modes can make diagonal. It adds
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

// Load is a function that drives a field: a source, boundary data or the initial state.
type Load struct {
	Shape   func(x []float64) float64
	On      Side
	Initial bool // it is the initial state, and not a source

	// Nodes is how many nodes, spread over the whole domain, it takes to resolve the detail of Shape.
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

	// Project returns the vector g of any load, or for an initial state its amplitudes aⱼ.
	Project func(Load) ([]float64, error)
}

// An operatorCaller makes the calls of one fit to the user's operator, and checks and converts their results. It
// also travels in the context of each call, where Workers, WantsPlainModes and Equation.Eigenpairs read it.
type operatorCaller struct {
	workers    int  // Regressor.Workers
	plainModes bool // the answer of WantsPlainModes

	origin        float64 // Regressor.Origin
	originSet     bool    // the operator is Unsteady, and has been told the origin
	hasRate       bool    // the equation has a Rate
	hasExtraTerms bool    // the equation has a Rate, Sources, a Reaction or an Initial

	// lock is held for the whole of each call, if several fits may run at once.
	lock parallel.Lock

	// termsExtracted says that the operator embeds an Equation whose other terms the fit has already extracted, so
	// that a call of Equation.Eigenpairs loses nothing.
	termsExtracted bool
}

// callerKey is the context key of the operatorCaller.
type callerKey struct{}

// Workers returns the most goroutines that an operator should use in a call with
// this context: the [Regressor.Workers] of the fit that made it, or 0 for no limit.
func Workers(ctx context.Context) int {
	c, _ := ctx.Value(callerKey{}).(operatorCaller)
	return c.workers
}

// WantsPlainModes reports whether a call with this context wants modes that are orthonormal
// in the plain norm ‖f‖² = ∫f² dx, as a fit with a [Regressor.Discrepancy] does: it forces each mode at
// random, and modes with the multiplier 𝓜 of a drift would put all the forcing downstream. An
// operator with drift should then return the modes that it has without the drift, as an [Evolver].
func WantsPlainModes(ctx context.Context) bool {
	c, _ := ctx.Value(callerKey{}).(operatorCaller)
	return c.plainModes
}

// begin takes the lock, and returns the context to pass to the operator. Unless there is an error, the lock must be
// released afterwards.
func (c operatorCaller) begin(ctx context.Context) (context.Context, error) {
	return context.WithValue(ctx, callerKey{}, c), c.lock.Acquire(ctx)
}

// eigenpairs calls op.Eigenpairs under the lock, and checks and converts the basis.
func (c operatorCaller) eigenpairs(ctx context.Context, op Operator, k int) (*modal.Basis, error) {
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

	// A basis may reveal that it varies in time although a wrapper hid the operator's StartingAt. That is harmless
	// only if it starts at the fit's origin anyway, and the equation has no other terms.
	if unsteady, ok := b.(interface{ Origin() (float64, bool) }); ok && !c.originSet {
		if origin, varies := unsteady.Origin(); varies && (origin != c.origin || c.hasExtraTerms) {
			return nil, fault.New(ErrOperator, "an operator that varies in time is hidden inside another, so it takes no "+
				"Equation, and starts at time %g whatever Origin is; make the outer one Unsteady too", origin)
		}
	}
	adapted := adaptBasis(b)
	if adapted.Derived && c.hasRate {
		return nil, fault.New(ErrOperator, "an Equation with a Rate is not supported for readings of a flux, since the "+
			"Rate may or may not multiply that; fit the field alone")
	}
	return adapted, adapted.CheckFields()
}

// carriers calls op.Carriers under the lock, and checks and converts the result. It returns nil unless op is
// Drivable.
func (c operatorCaller) carriers(ctx context.Context, op Operator, n int) ([]modal.Carrier, error) {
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

// reduce calls op.Reduce under the lock, and checks and converts the result. It returns nil if op is not Reducible,
// or declines to reduce these loads.
func (c operatorCaller) reduce(ctx context.Context, op Operator, n int, loads []modal.Load) (*modal.Reduction, error) {
	reducible, ok := op.(Reducible)
	if !ok {
		return nil, nil
	}
	export := func(l modal.Load) Load {
		return Load{Shape: l.Shape, On: Side{l.Side}, Initial: l.Initial, Nodes: l.Nodes}
	}
	var publicLoads []Load
	for _, l := range loads {
		publicLoads = append(publicLoads, export(l))
	}
	ctx, err := c.begin(ctx)
	if err != nil {
		return nil, err
	}
	defer c.lock.Release()
	r, err := reducible.Reduce(ctx, n, publicLoads)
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

// adaptCoupling checks the shape of a Coupling among the n functions of b, and returns a view of it, which is empty
// for nil. It must be n×n, or m×n for a batch of m fields as in Reduction, where m divides n and is at most
// maxBatchRows.
func adaptCoupling(coupling *mat.Dense, b Basis, maxBatchRows int) (kernel.Mat, error) {
	if coupling == nil {
		return kernel.Mat{}, nil
	}
	rows, cols := coupling.Dims()
	batch := rows > 0 && rows <= maxBatchRows && cols%rows == 0
	if rows != cols && !batch || cols != len(b.Eigenvalues()) {
		return kernel.Mat{}, fault.New(ErrOperator, "a Coupling is %d×%d, for %d modes", rows, cols, len(b.Eigenvalues()))
	}
	return kernel.View(coupling), nil
}
