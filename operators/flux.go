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

// A column describes a built-in operator of transport along a line, with any bound pool. It travels with the
// operator's basis, so that a wrapper can find the coefficients and build new Galerkin systems through any other
// wrapper.
type column struct {
	SturmLiouville         // the coefficients of the free pool
	binding        Binding // only On and Off are used; both are 0 without a bound pool

	// operator is the free pool's. It is built in, so unlike the caller's it may be called at any time, with no
	// lock.
	operator pestr.Operator

	// plainCarrier returns the free pool's carrier in the plain norm, in about n polynomials.
	plainCarrier func(ctx context.Context, n int) (pestr.Carrier, error)
}

// asColumn returns the operator as a column with no bound pool.
func (o SturmLiouville) asColumn() *column {
	return &column{SturmLiouville: o, operator: o, plainCarrier: o.plainCarrier}
}

// asColumn returns the line as a column with no bound pool. A lineBasis inherits the method, by which viewOf finds
// it.
func (l line) asColumn() *column {
	operator := AdvectionDiffusion{
		Axes: []Axis{l.Axis}, Diffusivity: l.diffusivity, Decay: l.decay, Velocity: []float64{l.velocity},
	}
	return &column{SturmLiouville: l.asSturmLiouville(), operator: operator, plainCarrier: l.plainCarrier}
}

// withBinding returns a copy of the column with a bound pool of the given rates. A nil column stays nil.
func (c *column) withBinding(on, off float64) *column {
	if c == nil {
		return nil
	}
	bound := *c
	bound.binding = Binding{On: on, Off: off}
	return &bound
}

// dispersive is implemented by an operator of the caller's that gives its D/v.
type dispersive interface{ Dispersivity(x float64) float64 }

// fluxOperator names the inner operator in errors.
const fluxOperator = "the Operator of the FluxConcentration"

// reducer returns the function that builds reductions whose functions are flux concentrations. modes is any basis
// of o.Operator. A built-in column whose velocity has one sign at both ends is differentiated exactly, and an
// operator with a Dispersivity method by finite differences.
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

	// The flux −Du′ + vu, divided by v, is a flux with the diffusivity D/v and the velocity 1.
	law := fluxLaw(func(x float64) (_, _ float64) { return own.Dispersivity(x), 1 })
	return func(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
		r, err := reduceAny(ctx, op, n, loads)
		if err != nil {
			return nil, err
		}
		flux := *r
		if flux.Basis, err = law.of(r.Basis); err != nil {
			return nil, err
		}
		return binding.addBoundPool(&flux, eigenstate.freePool), nil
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
	build := sync.OnceValues(func() (*galerkinSystem, error) {
		return reducedSystem(context.WithoutCancel(ctx), reduce, modes)
	})
	if inner.column == nil { // the caller's operator may be called only during Eigenpairs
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
		functions:   initialBasis{modes, evolve},
		eigenvalues: inner.eigenvalues,
		errors:      make([]float64, len(inner.eigenvalues)),
		evolve:      evolve,
		decayRates:  inner.decayRates,
	}.basis(), nil
}

// An initialBasis evaluates its functions as evolve(0) does, so that their Galerkin system is not built until they
// are first evaluated. The embedded Basis supplies only the domain and the eigenvalues.
type initialBasis struct {
	pestr.Basis
	evolve func(elapsed float64) (pestr.Basis, error)
}

func (b initialBasis) Eval(dst, x []float64) {
	start, err := b.evolve(0)
	if err != nil { // Eval cannot return the error, but Evolve will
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

// reduceFlux returns a reduction of the column in about n polynomials, whatever the loads. Its amplitudes are those
// of u, but its functions evaluate to the flux concentration of the free pool.
func (c *column) reduceFlux(ctx context.Context, n int, _ []pestr.Load) (*pestr.Reduction, error) {
	if err := checkCarrierSize(n); err != nil {
		return nil, err
	}
	carrier, err := c.plainCarrier(ctx, n)
	if err != nil {
		return nil, err
	}
	problem, err := c.unitProblem()
	if err != nil {
		return nil, err
	}
	r := reductionOf([]pestr.Carrier{carrier})
	r.Basis = fluxConcentrationBasis{carrier.Basis.(spectralBasis), problem}
	return c.binding.addBoundPool(r, eigenstate.freePool), nil
}

// A fluxConcentrationBasis has the functions φ − (D/v)φ′, for the functions φ of a carrier in the plain norm.
type fluxConcentrationBasis struct {
	spectralBasis
	column sturm.Operator // gives D and v on the unit interval
}

func (b fluxConcentrationBasis) Eval(dst, x []float64) { evalOne(b, dst, x) }

func (b fluxConcentrationBasis) EvalBatch(dst, x *mat.Dense) {
	b.evalWithDerivative(dst, x, func(s float64) float64 {
		// The error can be ignored, since the coefficients were checked when the carrier was built.
		d, v, _, _ := b.column.Coefficients(min(max(s, b.column.Inset), 1-b.column.Inset))
		return -d / v
	})
}
