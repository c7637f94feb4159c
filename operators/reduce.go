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

// A reduceFunc has the signature of the Reduce method of a [pestr.Reducible].
type reduceFunc func(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error)

// reduceAny returns a reduction of any operator, for a wrapper that builds on one. It uses the operator's own
// Reduce, or failing that its carriers, or failing those its modes.
func reduceAny(ctx context.Context, op pestr.Operator, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	const name = "the operator inside another"
	if reducible, ok := op.(pestr.Reducible); ok {
		if r, err := reducible.Reduce(ctx, n, loads); r != nil || err != nil {
			return r, err
		}
	}

	// The size of the carriers depends on the dimension, which one mode reveals. A SturmLiouville is known to be a
	// line, and its modes would take longer than its carrier.
	dim := 1
	if _, line := op.(SturmLiouville); !line {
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
		if len(carriers) == 1 || len(carriers) > 1 && !slices.ContainsFunc(carriers, hasCoupling) {
			return reductionOf(carriers), nil
		}
	}

	// The modes themselves will do if they just decay, have a quadrature, and need not take boundary data.
	b, err := innerModes(ctx, name, op, modesForReduction(n))
	if err != nil {
		return nil, err
	}
	nodes, _ := quadratureOf(b, 1)
	if _, evolves := b.(pestr.Evolver); evolves || nodes == nil || hasBoundaryData(loads) {
		return nil, invalid("this operator, inside another, supports neither boundary data nor modes that travel, " +
			"and needs a quadrature; state the problem on a line with ends, or with SturmLiouville or FEM")
	}
	return reductionOf([]pestr.Carrier{{Basis: b.(pestr.Integrator)}}), nil
}

// carrierSize returns how many functions each axis of a box of dim dimensions gets, for a reduction of size n. In a
// plane, the sizes from 24 to 192 that a fit tries give 20 to 62, like the carriers that a fit asks for directly.
func carrierSize(n, dim int) int {
	switch dim {
	case 1:
		return n
	case 2:
		return 14 + n/4
	}
	return 8 + n/12
}

// modesForReduction returns how many of an operator's own modes serve as a reduction of size n. An expansion in
// them converges slowly, so it is 8n. Below n = 24 the factor falls to 1, for the small sizes with which a fit
// tests a basis that has few modes.
func modesForReduction(n int) int { return max(n*min(n, 24)/3, n) }

// hasCoupling reports whether a carrier has a Coupling that is not zero.
func hasCoupling(c pestr.Carrier) bool {
	return c.Coupling != nil && kernel.MaxAbs(c.Coupling.RawMatrix().Data) > 0
}

// hasBoundaryData reports whether any load is on a side of the domain.
func hasBoundaryData(loads []pestr.Load) bool {
	return slices.ContainsFunc(loads, func(l pestr.Load) bool { return l.On != pestr.Side{} })
}

// reductionOf returns the reduction whose functions are all the products of one function from each carrier, with
// the last carrier varying fastest. A Coupling is kept only if there is a single carrier.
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

	// spaces caches the quadrature that projects a load on the carriers, for each value of Load.Nodes.
	var spaces sync.Map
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

// adaptCarrier converts a carrier for package sources. That only projects loads on it, so the Coupling is left out.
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

// sideOf converts a side of a box with the given number of axes to its internal form. The side must be the interior
// or an end of an axis.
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
