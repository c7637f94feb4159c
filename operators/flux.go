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
// of either, whose free pool is then the one that flows. It may be inside [Reuse], or any
// wrapper that hands on its basis. Its velocity must not vanish.
//
// An operator of your own, on a line, will do if its basis is a [pestr.Integrator] and it has the method
//
//	Dispersivity(x float64) float64 // D/v
type FluxConcentration struct{ Operator pestr.Operator }

// A column is transport along a line, with any binding.
type column struct {
	SturmLiouville
	binding Binding // without its Operator

	// operator is the built-in one of the free pool, which needs no lock of the caller's.
	operator     pestr.Operator
	plainCarrier func(ctx context.Context, n int) (pestr.Carrier, error)
}

func (o SturmLiouville) transport() *column {
	return &column{SturmLiouville: o, operator: o, plainCarrier: o.plainCarrier}
}

func (l line) transport() *column {
	operator := AdvectionDiffusion{
		Axes: []Axis{l.Axis}, Diffusivity: l.diffusivity, Decay: l.decay, Velocity: []float64{l.velocity},
	}
	return &column{SturmLiouville: l.general(), operator: operator, plainCarrier: l.plainCarrier}
}

// bound returns the column with a bound pool. A nil column stays nil.
func (c *column) bound(on, off float64) *column {
	if c == nil {
		return nil
	}
	bound := *c
	bound.binding = Binding{On: on, Off: off}
	return &bound
}

type dispersive interface{ Dispersivity(x float64) float64 }

const fluxOperator = "the Operator of the FluxConcentration"

// reducer returns what reduces the flux concentration, given some modes of Operator.
func (o FluxConcentration) reducer(modes pestr.Basis) (reduceFunc, error) {
	if c := viewOf(modes).column; c != nil && c.Velocity != nil && c.Velocity(c.Axis.Min)*c.Velocity(c.Axis.Max) > 0 {
		return c.reduceFlux, nil
	}
	op, binding := snapshot.Of(o.Operator), Binding{} // the snapshot sees through a pointer
	if b, ok := op.(Binding); ok {
		op, binding = b.Operator, b
	}
	own, ok := op.(dispersive)
	if !ok || modes.Dim() != 1 {
		return nil, invalid("FluxConcentration needs a flow along one axis; give an AdvectionDiffusion or a " +
			"SturmLiouville whose Velocity is not zero, an operator with a Dispersivity method, or a Binding of one")
	}
	law := fluxLaw(func(x float64) (_, _ float64) { return own.Dispersivity(x), 1 }) // the flux over v
	return func(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
		r, err := reduce(ctx, op, n, loads)
		if err != nil {
			return nil, err
		}
		flux := *r
		if flux.Basis, err = law.of(r.Basis); err != nil {
			return nil, err
		}
		return binding.bind(&flux, state.flowing), nil
	}, nil
}

// Eigenpairs returns the flux concentrations of the k lowest modes of Operator. The basis
// is a [pestr.Evolver], and has no quadrature.
func (o FluxConcentration) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := checkInner(fluxOperator, o.Operator); err != nil {
		return nil, err
	}
	modes, err := innerModes(ctx, fluxOperator, o.Operator, min(k, maxCarriedModes))
	if err != nil {
		return nil, err
	}
	reduce, err := o.reducer(modes)
	if err != nil {
		return nil, err
	}
	inner := viewOf(modes)
	build := sync.OnceValues(func() (*system, error) { return reducedSystem(context.WithoutCancel(ctx), reduce, modes) })
	if inner.column == nil { // the caller's operator may be called only now
		if _, err := build(); err != nil {
			return nil, err
		}
	}
	evolve := func(elapsed float64) (pestr.Basis, error) {
		s, err := build()
		if err := cmp.Or(err, checkElapsed(elapsed)); err != nil {
			return nil, err
		}
		return s.after(modes, elapsed), nil
	}
	return view{
		functions:   atStart{modes, evolve},
		eigenvalues: inner.eigenvalues,
		errors:      make([]float64, len(inner.eigenvalues)),
		evolve:      evolve,
		decayRates:  inner.decayRates,
	}.basis(), nil
}

// atStart is some evolving functions as they are at time 0.
type atStart struct {
	pestr.Basis
	evolve func(elapsed float64) (pestr.Basis, error)
}

func (b atStart) Eval(dst, x []float64) {
	start, err := b.evolve(0)
	if err != nil { // which shows when the modes evolve
		clear(dst)
		return
	}
	start.Eval(dst, x)
}

// Reduce makes the operator [pestr.Reducible].
func (o FluxConcentration) Reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	if err := checkInner(fluxOperator, o.Operator); err != nil {
		return nil, err
	}
	modes, err := innerModes(ctx, fluxOperator, o.Operator, 1)
	if err != nil {
		return nil, err
	}
	reduce, err := o.reducer(modes)
	if err != nil {
		return nil, err
	}
	return reduce(ctx, n, loads)
}

// reduceFlux returns the reduction of the column, whose functions are flux concentrations.
func (c *column) reduceFlux(ctx context.Context, n int, _ []pestr.Load) (*pestr.Reduction, error) {
	if err := checkCarrier(n); err != nil {
		return nil, err
	}
	carrier, err := c.plainCarrier(ctx, n)
	if err != nil {
		return nil, err
	}
	problem, err := c.problem()
	if err != nil {
		return nil, err
	}
	r := reductionOf([]pestr.Carrier{carrier})
	r.Basis = flowing{carrier.Basis.(elementBasis), problem}
	return c.binding.bind(r, state.flowing), nil
}

// flowing is the flux concentrations of some spectral elements.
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
