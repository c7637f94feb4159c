package operators

import (
	"context"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/snapshot"
	"github.com/pestr/pestr/internal/num/kernel"
)

// WithFlux is a line whose flux is read too. The point {x, 0} is u, and {x, 1} is the flux −Du′ + vu toward larger x,
// through a unit of area. Each kind of reading gets its own level of noise: see [pestr.Multifield]. Sources, boundary
// data and a known start are those of Operator, and their functions are called at {x, 0}.
//
// Operator is a [Laplacian] or an [AdvectionDiffusion] with one axis, a [SturmLiouville], or a [Differential] of
// order 2, for which D = −Terms[2] and v = Terms[1] + D′. It may be inside [Scaling], [Reuse], or any wrapper that
// hands on its basis. Under a [Binding] the flux is that of the free pool. Any other operator on a line will do if
// its basis is a [pestr.Integrator] and it has the method
//
//	Transport(x float64) (diffusivity, velocity float64)
//
// An Equation.Rate and CalibrateScale are refused, since they would not say whether D or the capacity changes.
type WithFlux struct{ Operator pestr.Operator }

// withFluxOperator names the inner operator in errors.
const withFluxOperator = "the Operator of the WithFlux"

// fluxParts is the Operator of a WithFlux, taken apart.
type fluxParts struct {
	free    pestr.Operator // the operator of the free pool, which is the one that flows
	binding Binding        // only On and Off are used; both are 0 without a bound pool
	law     fluxLaw        // of the free pool
}

// parts takes o.Operator apart, given any basis of it. A column in the basis has all the parts. Otherwise it
// unwraps any Binding, and takes the flux law from the free operator's Transport method, or else from its basis.
func (o WithFlux) parts(ctx context.Context, modes pestr.Basis) (c fluxParts, err error) {
	v := viewOf(modes)
	if v.column != nil {
		return fluxParts{free: v.column.operator, binding: v.column.binding, law: v.column.fluxLaw()}, nil
	}
	c.free = snapshot.Of(o.Operator) // the snapshot sees through a pointer
	if binding, ok := c.free.(Binding); ok {
		c.free, c.binding = binding.Operator, binding
		if modes, err = innerModes(ctx, bindingOperator, c.free, 1); err != nil {
			return c, err
		}
		v = viewOf(modes)
	}
	if own, ok := c.free.(interface {
		Transport(x float64) (_, _ float64)
	}); ok {
		v.fluxLaw = own.Transport
	}
	if c.law = v.fluxLaw; c.law == nil || modes.Dim() != 1 || v.hasBoundPool() {
		return c, invalid("WithFlux needs transport along one axis; give a Laplacian, an AdvectionDiffusion, a " +
			"SturmLiouville, a Differential of order 2, an operator with a Transport method, or a Binding of one")
	}
	return c, nil
}

// Eigenpairs returns the k lowest modes of Operator, each with its flux. The basis is a [pestr.Multifield].
func (o WithFlux) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := checkInner(withFluxOperator, o.Operator); err != nil {
		return nil, err
	}
	modes, err := innerModes(ctx, withFluxOperator, o.Operator, k)
	if err != nil {
		return nil, err
	}
	c, err := o.parts(ctx, modes)
	if err != nil {
		return nil, err
	}
	inner := viewOf(modes)
	if inner.hasBoundPool() {
		return c.boundModes(ctx, firstModes(modes, maxCarriedModes))
	}
	flux, err := c.law.of(modes)
	if err != nil {
		return nil, err
	}
	v := viewOf(fieldAndFlux{modes, flux})
	v.errors, v.decayRates = inner.errors, inner.decayRates
	if inner.evolve != nil {
		v.evolve = func(elapsed float64) (pestr.Basis, error) {
			later, err := inner.evolve(elapsed)
			if err != nil {
				return nil, err
			}
			laterFlux := flux
			laterFlux.Basis = later
			return fieldAndFlux{later, laterFlux}, nil
		}
	}
	return v.basis(), nil
}

// boundModes returns the modes of a Binding with their fluxes. The pools start in equilibrium, so the flux starts
// as that of the free fraction of each mode, and a Galerkin system evolves both. For a built-in operator the system
// is built on first use.
func (c fluxParts) boundModes(ctx context.Context, modes pestr.Basis) (pestr.Basis, error) {
	flux, err := c.law.times(c.binding.freeFraction()).of(modes)
	if err != nil {
		return nil, err
	}
	start := fieldAndFlux{modes, flux}
	build := func() (*galerkinSystem, error) { return reducedSystem(context.WithoutCancel(ctx), c.reduce, start) }
	if viewOf(modes).column == nil { // the caller's operator may be called only during Eigenpairs
		s, err := build()
		if err != nil {
			return nil, err
		}
		build = func() (*galerkinSystem, error) { return s, nil }
	}
	v := viewOf(start).carriedBy(build)
	v.decayRates = viewOf(modes).decayRates
	return v.basis(), nil
}

// Reduce makes the operator [pestr.Reducible].
func (o WithFlux) Reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	if err := checkInner(withFluxOperator, o.Operator); err != nil {
		return nil, err
	}
	if line, ok := o.Operator.(SturmLiouville); ok { // skip its modes, which take longer than its reduction
		return fluxParts{free: line, law: line.fluxLaw()}.reduce(ctx, n, loads)
	}
	modes, err := innerModes(ctx, withFluxOperator, o.Operator, 1)
	if err != nil {
		return nil, err
	}
	c, err := o.parts(ctx, modes)
	if err != nil {
		return nil, err
	}
	return c.reduce(ctx, n, loads)
}

// reduce returns a reduction of the free pool and any bound pool. Field 0 of each function is both pools together,
// and field 1 is the flux of the free pool.
func (c fluxParts) reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	var onLine []pestr.Load
	for _, l := range loads {
		onLine = append(onLine, inField(l, 0))
	}
	free, err := reduceAny(ctx, c.free, n, onLine)
	if err != nil {
		return nil, err
	}
	ofField, ofFlux := *free, *free

	// Hide any tensor product, for which addBoundPool would scale the amplitudes, since the field and the flux must
	// share theirs.
	ofField.Basis = viewOf(free.Basis).basis()
	if ofFlux.Basis, err = c.law.of(free.Basis); err != nil {
		return nil, err
	}
	field := c.binding.addBoundPool(&ofField, eigenstate.bothPools)
	flux := c.binding.addBoundPool(&ofFlux, eigenstate.freePool)
	project := func(l pestr.Load) ([]float64, error) { return field.Project(inField(l, 0)) }
	return &pestr.Reduction{Basis: fieldAndFlux{field.Basis, flux.Basis}, Coupling: field.Coupling, Project: project}, nil
}

// A fieldAndFlux is a basis of two fields on a line: some functions as field 0, and their fluxes as field 1.
type fieldAndFlux struct{ field, flux pestr.Basis }

func (b fieldAndFlux) Dim() int                          { return 2 }
func (b fieldAndFlux) Eigenvalues() []float64            { return b.field.Eigenvalues() }
func (b fieldAndFlux) Fields() (count int, ofMode []int) { return 2, nil }
func (b fieldAndFlux) Contains(x []float64) bool         { return containsField(b.field, 2, x) }
func (b fieldAndFlux) Capacity(x []float64) float64      { return capacityOf(b.field, x[:1]) }
func (b fieldAndFlux) Eval(dst, x []float64)             { evalOne(b, dst, x) }

// EvalBatch splits the points by their field, and evaluates each group in one batch.
func (b fieldAndFlux) EvalBatch(dst, x *mat.Dense) {
	out, places := kernel.View(dst), mat.Col(nil, 0, x)
	for number, functions := range []pestr.Basis{b.field, b.flux} {
		own := indices.Where(len(places), func(i int) bool { return x.At(i, 1) == float64(number) })
		if own == nil {
			continue
		}
		psi := kernel.New(out.Rows, len(own))
		evalBatch(functions, psi.Dense(), mat.NewDense(len(own), 1, indices.Gather(places, own)))
		for j := range out.Rows {
			for n, value := range psi.Row(j) {
				out.Set(j, own[n], value)
			}
		}
	}
}

// Quadrature has the nodes of the field alone, since the flux follows from it.
func (b fieldAndFlux) Quadrature(density int) (*mat.Dense, []float64) {
	nodes, weights := quadratureOf(b.field, density)
	return inEachField(nodes, 1), slices.Clone(weights)
}
