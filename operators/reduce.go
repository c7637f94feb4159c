package operators

import (
	"context"
	"slices"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// reduce returns a reduction of any operator: its own, or that of its one carrier, or
// failing those, that of its modes.
func reduce(ctx context.Context, op pestr.Operator, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	const modesPerResolution = 8 // since they converge slowly
	if reducible, ok := op.(pestr.Reducible); ok {
		if r, err := reducible.Reduce(ctx, n, loads); r != nil || err != nil {
			return r, err
		}
	}
	probe, err := op.Eigenpairs(ctx, 1)
	if err != nil {
		return nil, err
	}
	if drivable, ok := op.(pestr.Drivable); ok && probe.Dim() == 1 {
		if carriers, err := drivable.Carriers(ctx, n); len(carriers) == 1 || err != nil {
			return reductionOf(carriers, err)
		}
	}
	b, err := op.Eigenpairs(ctx, modesPerResolution*n)
	if err != nil {
		return nil, err
	}
	integrator, integrates := b.(pestr.Integrator)
	if _, evolves := b.(pestr.Evolver); evolves || !integrates || hasBoundaryData(loads) {
		return nil, invalid("this operator, inside another, supports neither boundary data nor modes that travel, " +
			"and needs a quadrature; state the problem on a line, or with FEM")
	}
	return reductionOf([]pestr.Carrier{{Basis: integrator}}, nil)
}

func hasBoundaryData(loads []pestr.Load) bool {
	return slices.ContainsFunc(loads, func(l pestr.Load) bool { return l.On != pestr.Side{} })
}

// reductionOf returns that of the only carrier, or passes on an error.
func reductionOf(carriers []pestr.Carrier, err error) (*pestr.Reduction, error) {
	const lineNodes = 2048 // between which a jump is found by bisection
	if err != nil {
		return nil, err
	}
	c := carriers[0]
	nodes, weights := c.Basis.Quadrature(1)
	if nodes == nil {
		return nil, invalid("the operator's basis has no quadrature")
	}
	onALine := c.Basis.Dim() == 1
	if onALine {
		nodes, weights = c.Basis.Quadrature(1 + lineNodes/len(weights))
	}
	modes := &modal.Modes{Dim: c.Basis.Dim(), Rates: c.Basis.Eigenvalues()}
	modes.Eval = func(dst, x kernel.Mat) { evalBatch(c.Basis, dst.Dense(), x.Dense()) }
	adapted := modal.Carrier{Basis: &modal.Basis{Modes: modes}, Ends: c.Ends, Loads: c.Loads}
	factor, err := sources.NewFactor(adapted, modal.Quadrature{Nodes: kernel.View(nodes), Weights: weights}, onALine)
	if err != nil {
		return nil, err
	}
	space, err := sources.NewSpace(factor)
	sides := map[pestr.Side]modal.SideKind{{}: modal.Interior, pestr.Lower(0): modal.Lower, pestr.Upper(0): modal.Upper}
	project := func(l pestr.Load) ([]float64, error) {
		kind, known := sides[l.On]
		if !known {
			return nil, fault.New(fault.ErrSetting, "boundary data on a line must be on Lower(0) or Upper(0)")
		}
		return space.Amplitudes(sources.Term{Name: "a source", Side: modal.Side{Kind: kind}, Shape: l.Shape}, []float64{0})
	}
	return &pestr.Reduction{Basis: c.Basis, Coupling: c.Coupling, Project: project}, err
}
