package stream

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Fit fits the readings so far.
func (a *Accumulator) Fit(ctx context.Context, selector choose.Selector) (*fitted.Model, error) {
	t := a.Tally()
	if t.Empty() {
		return nil, fault.New(fault.ErrNoData, "the Accumulator has no readings yet")
	}
	src, err := a.newSource(ctx, t)
	if err != nil {
		return nil, err
	}
	choice, err := src.choose(ctx, selector)
	if err != nil {
		return nil, err
	}
	about := fitted.Provenance{Record: src.record, N: t.N, OddWeights: t.OddWeights, Probe: t.Probe, Pool: a.Settings.Pool}
	model, err := fitted.New(choice, src.evolution, about)
	if err != nil {
		return nil, err
	}
	model.Warnings = append(model.Warnings, a.Warnings...)

	// The warning about an uncertain fit needs the range of the readings, which are gone. It is taken as this many
	// standard deviations of their scatter about the fit of the first mode.
	const rangeInDeviations = 6
	if !src.evolution.Driven() {
		ranges := residual.NoRanges()
		if model.Span.Basis.Fields <= 1 { // the factor does not tell the readings of several fields apart
			ranges[0] = residual.Range{Max: rangeInDeviations * math.Sqrt(t.Factor.Path()[1]/t.N)}
		}
		residual.WarnIfUncertain(model, ranges)
	}
	return model, model.WarnOfMismatch(ctx)
}

// choose runs a selector, and runs it again with a higher ceiling if there is signal in the modes above those that it
// considered. All the modes are factored already, so it costs little to look through them.
func (s *tallySource) choose(ctx context.Context, selector choose.Selector) (*choose.Choice, error) {
	choice, err := selector.Choose(ctx, s)
	if err != nil || !selector.Scope().Grows() {
		return choice, err
	}
	s.record.Ceiling, err = choose.LookAhead(ctx, s, choice.Span.Reach(), s.span.Len(), s.span.Len())
	if err != nil || s.record.Ceiling == 0 {
		return choice, err
	}
	return selector.Choose(ctx, s)
}

// A tallySource is the choose.Source of a tally.
type tallySource struct {
	evolution *evolve.Evolution
	record    choose.Record
	span      *modal.Span  // all the accumulator's modes
	whole     choose.Whole // their factor, from which the factor of any subset follows
}

// newSource returns the source of a tally that is not empty.
func (a *Accumulator) newSource(ctx context.Context, t Tally) (*tallySource, error) {
	if t.Probe.Cols != a.Span.Basis.Dim {
		return nil, evolve.ErrOtherEquation
	}
	evolution, err := evolve.New(ctx, a.Equation, a.Settings.Origin, t.Last)
	if err != nil {
		return nil, err
	}
	// Refine the responses to any sources until they converge at the tally's places, over its span of time.
	probe := &design.Sample{Sites: t.Probe, T: []float64{t.First, (t.First + t.Last) / 2, t.Last}}
	probe.First, probe.Last = t.First, t.Last
	if probe, err = evolution.Retime(ctx, probe); err != nil {
		return nil, err
	}
	if evolution, err = evolution.Resolve(ctx, probe, fit.Full.Refinement); err != nil {
		return nil, err
	}
	record := choose.Record{
		Workers:    a.Settings.Pool.Workers,
		Rows:       t.Rows,
		N:          t.N,
		Dim:        t.Probe.Cols,
		Covariates: t.Names,
		Lag:        probe.First - evolution.Start(),
		Duration:   probe.Last - evolution.Start(),
		Origin:     evolution.Origin,
		Begin:      t.First,
	}
	whole := choose.Whole{Columns: a.Span.Columns, Factor: t.Factor}
	return &tallySource{evolution: evolution, record: record, span: a.Span, whole: whole}, nil
}

// Record implements choose.Source.
func (s *tallySource) Record() choose.Record { return s.record }

// Modes implements choose.Source.
func (s *tallySource) Modes(ctx context.Context, k int) (choose.Supply, error) {
	const limit = "the accumulator holds no more"
	return choose.Supply{Spectrum: s.span.Spectrum, Count: min(k, s.span.Len()), Limit: limit}, ctx.Err()
}

// Factor implements choose.Source.
func (s *tallySource) Factor(ctx context.Context, span *modal.Span) (*lsq.Factor, error) {
	return s.whole.Part(ctx, span.Picked)
}

// Refine implements choose.Source. It returns nil, since there are no readings to go back to for more digits.
func (*tallySource) Refine(context.Context, *modal.Span, choose.Need) (*lsq.Factor, error) {
	return nil, nil
}

// Cheap implements choose.Source. Any modes are cheap, since they are factored already.
func (*tallySource) Cheap(context.Context, int) (bool, error) { return true, nil }
