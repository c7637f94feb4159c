package pestr

import (
	"context"

	"github.com/pestr/pestr/internal/fault"
	"github.com/pestr/pestr/internal/modal"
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
}

// A call is what the library tells an operator through its context.
type call struct {
	workers int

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

// eigenpairs calls an operator, and checks and adapts what it returns.
func (c call) eigenpairs(ctx context.Context, op Operator, k int) (*modal.Basis, error) {
	b, err := op.Eigenpairs(context.WithValue(ctx, callKey{}, c), k)
	if err != nil {
		return nil, err
	}
	if fault.IsNil(b) || b.Dim() < 1 || len(b.Eigenvalues()) == 0 {
		return nil, fault.New(ErrOperator, "Eigenpairs returned no modes and no error; check it with operatortest.Check")
	}
	return adaptBasis(b), nil
}

// carriers is the same for the carriers of an operator, if it has any.
func (c call) carriers(ctx context.Context, op Operator, n int) (adapted []modal.Carrier, err error) {
	drivable, ok := op.(Drivable)
	if !ok {
		return nil, nil
	}
	carriers, err := drivable.Carriers(context.WithValue(ctx, callKey{}, c), n)
	if err != nil {
		return nil, err
	}
	for a, carrier := range carriers {
		if fault.IsNil(carrier.Basis) {
			return nil, fault.New(ErrOperator, "the Basis of Carrier %d is nil", a)
		}
		adapted = append(adapted, modal.Carrier{Basis: adaptBasis(carrier.Basis), Ends: carrier.Ends, Loads: carrier.Loads})
	}
	return adapted, nil
}
