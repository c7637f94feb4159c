package evolve

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/modal"
)

// The responses are expanded in the first of three spaces that the operator offers: its own reduction, the products
// of its carriers, or its modes.

// sourceSpace returns the space of the responses at the discretization d, and whether the operator's own modes span
// it.
func (e *Evolution) sourceSpace(ctx context.Context, d Discretization) (_ *sources.Space, ownModes bool, err error) {
	reduction, err := e.reduction(ctx, d)
	if err != nil {
		return nil, false, err
	}
	if reduction != nil {
		return sources.Reduced(reduction, d.Sampling, e.scan.dim), false, nil
	}
	carriers, err := e.Operator.Carriers(ctx, d.Resolution)
	if err != nil {
		return nil, false, err
	}
	space, err := e.spaceOf(ctx, carriers, d)
	return space, carriers == nil, err
}

// spaceOf returns the space of the carriers, or of the operator's own modes if carriers is nil.
func (e *Evolution) spaceOf(ctx context.Context, carriers []modal.Carrier, d Discretization) (*sources.Space, error) {
	if carriers != nil {
		return sources.OnCarriers(carriers, d.Sampling)
	}
	space, span, err := e.eigenspace(ctx, d.Resolution, d.Sampling, "a Source or an Initial state")
	if err == nil && span.Basis.Relax != nil && len(e.Sources) > 0 {
		return nil, errRelaxes("a Source")
	}
	return space, err
}

// errRelaxes returns the error for a feature, named by purpose, that modes with their own law of relaxation cannot
// support.
func errRelaxes(purpose string) error {
	return fault.New(fault.ErrOperator, "%s is not supported for modes that relax, since the field is not all of "+
		"their state; for a Source, state the hidden pools by operators.Binding or by pestr.Reducible", purpose)
}

// eigenspace returns the space of up to k of the operator's modes, without splitting a cluster, and their span.
// purpose names the feature that needs them, for an error.
func (e *Evolution) eigenspace(
	ctx context.Context, k, sampling int, purpose string,
) (*sources.Space, *modal.Span, error) {
	spectrum, err := modal.NewSpectrum(ctx, e.Operator, k, false)
	if err != nil {
		return nil, nil, err
	}
	if _, err := spectrum.Basis.Quadrature(1, purpose); err != nil {
		return nil, nil, err
	}
	span, basis := spectrum.Head(spectrum.WholeClusters(spectrum.Available(k))), *spectrum.Basis
	basis.Modes = span.Columns.Modes
	space, err := sources.OnCarriers([]modal.Carrier{{Basis: &basis}}, sampling)
	return space, span, err
}

// reduction returns the operator's reduction for the equation's loads at the discretization d, or nil if the operator
// offers none. The result is cached in the scan.
func (e *Evolution) reduction(ctx context.Context, d Discretization) (*modal.Reduction, error) {
	if known, ok := e.scan.reductions.Load(d); ok || e.Operator.Reduce == nil {
		reduction, _ := known.(*modal.Reduction)
		return reduction, nil
	}
	reduction, err := e.Operator.Reduce(ctx, d.Resolution, e.loads(d))
	if err == nil {
		e.scan.reductions.Store(d, reduction)
	}
	return reduction, err
}

// loads returns the shapes that a reduction must respond to: each source, and the known initial state. A source with
// a Func is given at several times, and at more of them for a higher resolution.
func (e *Evolution) loads(d Discretization) (loads []modal.Load) {
	const (
		modesPerTime = 4  // one further time is added for this many modes of the resolution
		mostTimes    = 32 // the most further times, which the golden ratio spreads over the record
	)
	times := slices.Concat(e.usualTimes(), []float64{e.Origin}, e.scan.shapeTimes)
	for i := range min(d.Resolution/modesPerTime, mostTimes) {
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
	for i := range loads {
		loads[i].Nodes = sources.Nodes(d.Sampling, e.scan.dim)
	}
	return loads
}

// leastResolution is the lowest resolution that a carrier accepts.
const leastResolution = 4

// sampledSpaces returns a space of a few fixed modes, with a quadrature of the given sampling.
type sampledSpaces func(sampling int) (*sources.Space, error)

// coarseSpaces returns the spaces in which the scan compares samplings.
func (e *Evolution) coarseSpaces(ctx context.Context) (sampledSpaces, error) {
	if e.Operator.Reduce != nil {
		reduction, err := e.Operator.Reduce(ctx, leastResolution, e.loads(Discretization{Resolution: leastResolution}))
		if reduction != nil || err != nil {
			return func(sampling int) (*sources.Space, error) {
				return sources.Reduced(reduction, sampling, e.scan.dim), nil
			}, err
		}
	}
	carriers, err := e.coarseCarriers(ctx)
	return func(sampling int) (*sources.Space, error) {
		return e.spaceOf(ctx, carriers, Discretization{Resolution: leastResolution, Sampling: sampling})
	}, err
}

// coarseCarriers returns the operator's carriers cut down to a few modes each, or nil if it has none. The result is
// cached in the scan.
func (e *Evolution) coarseCarriers(ctx context.Context) ([]modal.Carrier, error) {
	if known := e.scan.carriers.Load(); known != nil {
		return *known, nil
	}
	carriers, err := e.Operator.Carriers(ctx, leastResolution)
	for a, c := range carriers {
		few, basis := min(2*leastResolution, c.Basis.Len()), *c.Basis
		basis.Modes = basis.Pick(indices.Range(few))
		carriers[a] = modal.Carrier{Basis: &basis, Ends: c.Ends}
		for end, load := range c.Loads {
			carriers[a].Loads[end] = load[:min(few, len(load))]
		}
	}
	if err == nil {
		e.scan.carriers.Store(&carriers)
	}
	return carriers, err
}
