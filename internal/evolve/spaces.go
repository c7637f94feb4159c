package evolve

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/modal"
)

// An eigenspace is the leading modes of the operator, ready for Galerkin's method.
type eigenspace struct {
	*sources.Space
	span *modal.Span
	rule sources.Rule
}

// eigenspace returns that of up to k modes. The purpose is for an error.
func (e *Evolution) eigenspace(ctx context.Context, k, sampling int, purpose string) (*eigenspace, error) {
	spectrum, err := modal.NewSpectrum(ctx, e.Operator, k, false)
	if err != nil {
		return nil, err
	}
	if spectrum.Basis.Relax != nil {
		return nil, fault.New(fault.ErrOperator, "%s is not supported for an operator whose modes relax, such as "+
			"Binding, since the field is not all of its state", purpose)
	}
	span := spectrum.Head(spectrum.WholeClusters(spectrum.Available(k)))
	q, err := sampled(spectrum.Basis, affordable(sampling, span), purpose)
	if err != nil {
		return nil, err
	}
	factor, err := sources.NewFactor(modal.Carrier{Basis: &modal.Basis{Modes: span.Columns.Modes}}, q, sampling > 0)
	if err != nil {
		return nil, err
	}
	space, err := sources.NewSpace(factor)
	return &eigenspace{Space: space, span: span, rule: factor.Inner}, err
}

// affordable lowers a sampling until the modes at its nodes take about 128 MiB.
func affordable(sampling int, span *modal.Span) int {
	const numbers = 1 << 24
	return min(sampling, int(math.Pow(numbers/float64(span.Len()), 1/float64(span.Basis.Dim))))
}

// reduced returns the space of the operator's own reduction, or nil if it does without.
func (e *Evolution) reduced(ctx context.Context, resolution int) (*sources.Space, error) {
	if known, ok := e.scan.spaces.Load(resolution); ok || e.Operator.Reduce == nil {
		space, _ := known.(*sources.Space)
		return space, nil
	}
	reduction, err := e.Operator.Reduce(ctx, resolution, e.loads(resolution))
	if reduction == nil || err != nil {
		return nil, err
	}
	space := sources.Reduced(reduction)
	e.scan.spaces.Store(resolution, space)
	return space, nil
}

// reduces reports whether the operator has a reduction.
func (e *Evolution) reduces(ctx context.Context, dim int) (bool, error) {
	space, err := e.reduced(ctx, e.reductionLadder(dim)[0])
	return space != nil, err
}

// loads returns the functions of the equation. One that changes comes at several times,
// and at more of them for a higher resolution.
func (e *Evolution) loads(resolution int) (loads []modal.Load) {
	const modesPerTime, mostTimes = 4, 32
	times := append(e.scanTimes(), e.Origin)
	for i := range min(resolution/modesPerTime, mostTimes) {
		_, share := math.Modf(float64(i+2) * math.Phi)
		times = append(times, e.Origin+share*(e.End-e.Origin))
	}
	for _, source := range e.Sources {
		for i := 0; i == 0 || source.Func != nil && i < len(times); i++ {
			loads = append(loads, source.Load(times[i]))
		}
	}
	if e.Initial != nil {
		loads = append(loads, sources.InitialState(e.Initial).Load(e.Origin))
	}
	return loads
}

// sourceSpace returns the space that carries the responses.
func (e *Evolution) sourceSpace(ctx context.Context, d Discretization) (*sources.Space, error) {
	if space, err := e.reduced(ctx, d.Resolution); space != nil || err != nil {
		return space, err
	}
	carriers, err := e.Operator.Carriers(ctx, d.Resolution)
	if err != nil {
		return nil, err
	}
	return e.spaceOf(ctx, carriers, d)
}

// spaceOf returns that of some carriers, or if there are none, of the operator's own modes.
func (e *Evolution) spaceOf(ctx context.Context, carriers []modal.Carrier, d Discretization) (*sources.Space, error) {
	if carriers != nil {
		return carrierSpace(carriers, d.Sampling)
	}
	own, err := e.eigenspace(ctx, d.Resolution, d.Sampling, "a Source or an Initial state")
	if err != nil {
		return nil, err
	}
	return own.Space, nil
}

func carrierSpace(carriers []modal.Carrier, sampling int) (*sources.Space, error) {
	const maxNodes = 1 << 24 // with their coordinates and values, about 1 GiB
	factors := make([]sources.Factor, len(carriers))
	nodes := 1.0
	for a, c := range carriers {
		q, err := sampled(c.Basis, sampling, "a Carrier")
		if err != nil {
			return nil, err
		}
		nodes *= float64(q.Nodes.Rows)
		if nodes > maxNodes {
			return nil, fault.New(fault.ErrTooLarge,
				"the sources would need over %d quadrature nodes; lower Equation.Modes", maxNodes)
		}
		if factors[a], err = sources.NewFactor(c, q, sampling > 0); err != nil {
			return nil, err
		}
	}
	return sources.NewSpace(factors...)
}
