package operators

import (
	"context"
	"slices"
	"sync"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A reduceFunc is the method of a [pestr.Reducible].
type reduceFunc func(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error)

// reduce returns a reduction of any operator, for a wrapper that builds on one: its own, or
// that of its carriers, or failing those, that of its modes.
func reduce(ctx context.Context, op pestr.Operator, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	const name = "the operator inside another"
	if reducible, ok := op.(pestr.Reducible); ok {
		if r, err := reducible.Reduce(ctx, n, loads); r != nil || err != nil {
			return r, err
		}
	}
	dim := 1
	if _, line := op.(SturmLiouville); !line { // whose modes would take longer than its carrier
		probe, err := innerModes(ctx, name, op, 1)
		if err != nil {
			return nil, err
		}
		dim = probe.Dim()
	}
	if drivable, ok := op.(pestr.Drivable); ok {
		carriers, err := drivable.Carriers(ctx, carrierSize(n, dim))
		if err != nil {
			return nil, err
		}
		if len(carriers) == 1 || len(carriers) > 1 && !slices.ContainsFunc(carriers, drifts) {
			return reductionOf(carriers), nil
		}
	}
	b, err := innerModes(ctx, name, op, ownModes(n))
	if err != nil {
		return nil, err
	}
	nodes, _ := quadratureOf(b, 1)
	if _, evolves := b.(pestr.Evolver); evolves || nodes == nil || hasBoundaryData(loads) {
		return nil, invalid("this operator, inside another, supports neither boundary data nor modes that travel, " +
			"and needs a quadrature; state the problem on a line, or with FEM")
	}
	return reductionOf([]pestr.Carrier{{Basis: b.(pestr.Integrator)}}), nil
}

// carrierSize returns the functions along each axis of a box, for a reduction of size n. In a plane,
// the sizes from 24 to 192 that a fit tries give 20 to 62, as its own ladder of carriers does.
func carrierSize(n, dim int) int {
	switch dim {
	case 1:
		return n
	case 2:
		return 14 + n/4
	}
	return 8 + n/12
}

// ownModes returns how many of an operator's modes serve a reduction of size n. They converge
// slowly, so it is 8n, but for the small sizes with which a fit tests a basis that has few.
func ownModes(n int) int { return max(n*min(n, 24)/3, n) }

func drifts(c pestr.Carrier) bool {
	return c.Coupling != nil && kernel.MaxAbs(c.Coupling.RawMatrix().Data) > 0
}

func hasBoundaryData(loads []pestr.Load) bool {
	return slices.ContainsFunc(loads, func(l pestr.Load) bool { return l.On != pestr.Side{} })
}

// reductionOf returns the reduction in all products of the functions of some carriers, the last
// varying fastest. Only a single carrier may have a Coupling.
func reductionOf(carriers []pestr.Carrier) *pestr.Reduction {
	r := &pestr.Reduction{Basis: carriers[0].Basis, Coupling: carriers[0].Coupling}
	adapted := make([]modal.Carrier, len(carriers))
	for a, c := range carriers {
		adapted[a] = adaptCarrier(c)
	}
	if len(carriers) > 1 {
		factors, modes := make([]pestr.Basis, len(carriers)), make([]*modal.Modes, len(carriers))
		for a, c := range carriers {
			factors[a], modes[a] = c.Basis, adapted[a].Basis.Modes
		}
		product := sources.AllProducts(modes)
		r.Basis, r.Coupling = newTensor(factors, product.Rates, product.Index), nil
	}
	var spaces sync.Map // by the nodes that a load asks for
	r.Project = func(l pestr.Load) ([]float64, error) {
		side, err := sideOf(l.On, len(carriers))
		if err != nil {
			return nil, err
		}
		build, _ := spaces.LoadOrStore(l.Nodes, sync.OnceValues(func() (*sources.Space, error) {
			return sources.OnCarriers(adapted, sources.Sampling(l.Nodes, r.Basis.Dim()))
		}))
		space, err := build.(func() (*sources.Space, error))()
		if err != nil {
			return nil, err
		}
		term := sources.Term{Name: "a source or Initial", Side: side, Shape: l.Shape, Initial: l.Initial}
		return space.Amplitudes(term, []float64{0})
	}
	return r
}

// adaptCarrier describes a carrier to package sources, which only projects on it.
func adaptCarrier(c pestr.Carrier) modal.Carrier {
	modes := &modal.Modes{Dim: c.Basis.Dim(), Rates: c.Basis.Eigenvalues()}
	modes.Eval = func(dst, x kernel.Mat) { evalBatch(c.Basis, dst.Dense(), x.Dense()) }
	rule := func(density int) modal.Quadrature {
		var nodes *mat.Dense
		var q modal.Quadrature
		if nodes, q.Weights = c.Basis.Quadrature(density); nodes != nil {
			q.Nodes = kernel.View(nodes)
		}
		return q
	}
	basis := &modal.Basis{Modes: modes, Contains: c.Basis.Contains, Rule: rule}
	basis.Capacity = func(x []float64) float64 { return capacityOf(c.Basis, x) }
	return modal.Carrier{Basis: basis, Ends: c.Ends, Loads: c.Loads}
}

// sideOf returns the interior, or an end of one of so many axes.
func sideOf(on pestr.Side, axes int) (modal.Side, error) {
	sides := map[pestr.Side]modal.Side{{}: {}}
	for a := range axes {
		sides[pestr.Lower(a)] = modal.Side{Kind: modal.Lower, Index: a}
		sides[pestr.Upper(a)] = modal.Side{Kind: modal.Upper, Index: a}
	}
	side, known := sides[on]
	if !known {
		return side, fault.New(fault.ErrSetting,
			"boundary data on a line or a box must be on Lower or Upper, of an axis below %d", axes)
	}
	return side, nil
}
