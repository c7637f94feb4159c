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

// adaptOperator describes an operator to the packages beneath, and checks what it returns.
func adaptOperator(op Operator) (modal.Operator, error) {
	if fault.IsNil(op) {
		return modal.Operator{}, fault.New(ErrOperator, "the Operator is nil; set one, such as operators.Laplacian")
	}
	eigenpairs := func(ctx context.Context, k int) (*modal.Basis, error) {
		b, err := op.Eigenpairs(ctx, k)
		if err != nil {
			return nil, err
		}
		if fault.IsNil(b) || b.Dim() < 1 || len(b.Eigenvalues()) == 0 {
			return nil, fault.New(ErrOperator,
				"Eigenpairs returned no modes and no error; check it with operatortest.Check")
		}
		return adaptBasis(b), nil
	}
	carriers := func(ctx context.Context, n int) (adapted []modal.Carrier, err error) {
		drivable, ok := op.(Drivable)
		if !ok {
			return nil, nil
		}
		carriers, err := drivable.Carriers(ctx, n)
		if err != nil {
			return nil, err
		}
		for _, c := range carriers {
			adapted = append(adapted, modal.Carrier{Basis: adaptBasis(c.Basis), Ends: c.Ends, Loads: c.Loads})
		}
		return adapted, nil
	}
	return modal.Operator{Eigenpairs: eigenpairs, Carriers: carriers}, nil
}
