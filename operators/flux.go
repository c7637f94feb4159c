package operators

import (
	"cmp"
	"context"
	"sync"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/snapshot"
	"github.com/pestr/pestr/internal/discretize/sturm"
)

// FluxConcentration is a column whose readings are of what flows past, as in its
// effluent, and not of what is there. The field is u − (D/v)u′, for the u that
// Operator governs, and to which sources and boundary data apply.
//
// Operator is an [AdvectionDiffusion] with one axis, a [SturmLiouville], or a [Binding]
// of either, whose free pool is then the one that flows. Its velocity must not vanish.
type FluxConcentration struct{ Operator pestr.Operator }

// A column is the transport of the free pool.
type column struct {
	SturmLiouville
	plainCarrier func(ctx context.Context, n int) (pestr.Carrier, error)
}

// column returns that, and any binding.
func (o FluxConcentration) column() (column column, binding Binding, err error) {
	op := snapshot.Of(o.Operator) // which sees through a pointer
	if b, ok := op.(Binding); ok {
		binding, op = b, b.Operator
		if err := b.check(); err != nil {
			return column, binding, err
		}
	}
	switch op := op.(type) {
	case SturmLiouville:
		column.SturmLiouville, column.plainCarrier = op, op.plainCarrier
	case AdvectionDiffusion:
		lines, err := op.lines()
		if err != nil {
			return column, binding, err
		}
		if len(lines) == 1 {
			column.SturmLiouville, column.plainCarrier = lines[0].general(), lines[0].plainCarrier
		}
	}
	if column.Velocity == nil || column.Velocity(column.Axis.Min)*column.Velocity(column.Axis.Max) <= 0 {
		err = invalid("FluxConcentration needs a flow along one axis; give an AdvectionDiffusion or a " +
			"SturmLiouville whose Velocity is not zero, or a Binding of one")
	}
	return column, binding, err
}

// Eigenpairs returns the flux concentrations of the k lowest modes of Operator. The basis
// is a [pestr.Evolver], and has no quadrature.
func (o FluxConcentration) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if _, _, err := o.column(); err != nil {
		return nil, err
	}
	modes, err := o.Operator.Eigenpairs(ctx, min(k, maxCarriedModes))
	if err != nil {
		return nil, err
	}
	b := fluxBasis{Basis: modes}
	b.system = sync.OnceValues(func() (*system, error) { return reducedSystem(context.WithoutCancel(ctx), o, modes) })
	return b, nil
}

type fluxBasis struct {
	pestr.Basis
	system func() (*system, error)
}

func (b fluxBasis) EigenvalueErrors() []float64 { return make([]float64, len(b.Eigenvalues())) }

func (b fluxBasis) Eval(dst, x []float64) {
	start, err := b.Evolve(0)
	if err != nil { // which shows when the modes evolve
		clear(dst)
		return
	}
	start.Eval(dst, x)
}

func (b fluxBasis) Evolve(elapsed float64) (pestr.Basis, error) {
	s, err := b.system()
	if err := cmp.Or(err, checkElapsed(elapsed)); err != nil {
		return nil, err
	}
	return s.after(b.Basis, elapsed), nil
}

// Reduce makes the operator [pestr.Reducible].
func (o FluxConcentration) Reduce(ctx context.Context, n int, _ []pestr.Load) (*pestr.Reduction, error) {
	column, binding, err := o.column()
	if err != nil {
		return nil, err
	}
	if err := checkCarrier(n); err != nil {
		return nil, err
	}
	carrier, err := column.plainCarrier(ctx, n)
	r, err := reductionOf([]pestr.Carrier{carrier}, err)
	if err != nil {
		return nil, err
	}
	problem, err := column.problem()
	if err != nil {
		return nil, err
	}
	r.Basis = flowing{carrier.Basis.(elementBasis), problem}
	return binding.bind(r, func(s state) float64 { return s.free }), nil
}

// flowing is the flux concentrations of some functions.
type flowing struct {
	elementBasis
	column sturm.Problem
}

func (b flowing) Eval(dst, x []float64) { evalOne(b, dst, x) }

func (b flowing) EvalBatch(dst, x *mat.Dense) {
	b.evalLeaning(dst, x, func(s float64) float64 {
		// they were checked for the carrier
		d, v, _, _ := b.column.Coefficients(min(max(s, b.column.Inset), 1-b.column.Inset))
		return -d / v
	})
}
