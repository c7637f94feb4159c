// Package stream reduces batches of readings to one factor. That stands in for the
// readings of package fit, as a source for the selectors of package choose.
package stream

import (
	"context"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/fit/noise"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Accumulator holds the tally of the readings so far. It is safe for concurrent use.
type Accumulator struct {
	Settings fit.Settings
	Span     *modal.Span
	Equation evolve.Equation
	Warnings []fault.Warning // that loading it gave, for each of its models

	mu    sync.Mutex
	tally Tally
}

// Tally is what an accumulator knows of its readings. The zero value has none.
type Tally struct {
	design.Census
	Factor *lsq.Factor
	Names  []string   // of the covariates and the unknown sources
	Probe  kernel.Mat // some of the places
}

// Empty reports whether there are no readings.
func (t Tally) Empty() bool { return t.Rows == 0 }

// New returns an empty accumulator for up to k modes.
func New(ctx context.Context, settings fit.Settings, eq evolve.Equation, k int) (*Accumulator, error) {
	if eq.Reaction != nil {
		return nil, fault.New(fault.ErrOperator,
			"a fit with a Reaction must read its data many times, so it cannot accumulate; use Fit")
	}
	if _, err := evolve.New(ctx, eq, settings.Origin, settings.Origin); err != nil {
		return nil, err
	}
	spectrum, err := modal.NewSpectrum(ctx, eq.Operator, k, settings.Static)
	if err != nil {
		return nil, err
	}
	if settings.Static {
		spectrum.Watch(kernel.Mat{})
	}
	span := spectrum.Head(spectrum.Available(k))
	if columns := span.Columns.Width(); columns > design.MaxDense && len(span.Basis.Factors) < 2 {
		return nil, fault.New(fault.ErrTooLarge, "%d coefficients, and the limit is %d unless the modes are "+
			"products that are orthogonal on a Grid; use fewer modes", columns, design.MaxDense)
	}
	settings.Pool = settings.Pool.Shared()
	return &Accumulator{Settings: settings, Span: span, Equation: eq}, nil
}

// N returns the number of readings so far.
func (a *Accumulator) N() float64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.tally.N
}

// Tally returns a copy of the tally.
func (a *Accumulator) Tally() Tally {
	a.mu.Lock()
	defer a.mu.Unlock()
	t := a.tally
	if !t.Empty() {
		t.Factor = t.Factor.Clone()
	}
	return t
}

// Add takes in a batch that is not yet surveyed.
func (a *Accumulator) Add(ctx context.Context, batch *design.Sample) error {
	if err := (noise.Gaussian{}).Check(batch); err != nil {
		return err
	}
	if err := batch.Survey(ctx, a.Settings.Pool); err != nil || batch.Rows == 0 {
		return err
	}
	if err := batch.CheckOrigin(a.Settings.Origin); err != nil {
		return err
	}
	problem, err := a.Settings.Bind(ctx, a.Equation, batch)
	if err != nil {
		return err
	}
	if err := problem.Use(a.Span.Spectrum); err != nil {
		return err
	}
	readings, err := problem.Linear(ctx)
	if err != nil {
		return err
	}
	factor, err := a.factor(ctx, readings)
	if err != nil {
		return err
	}
	data := readings.Data()
	return a.Absorb(Tally{Census: batch.Census, Factor: factor, Names: data.Names, Probe: fitted.Probe(data)})
}

// factor returns that of a batch. A later fit cannot go back for more digits, so it
// uses QR for a small batch, and for one that determines the modes poorly.
func (a *Accumulator) factor(ctx context.Context, batch *fit.Readings) (*lsq.Factor, error) {
	const (
		small = 2e7 // operations of QR: some milliseconds
		large = 1e9 // past which frames would lose the speed of their layout
	)
	if err := batch.Record().CheckGrowth(a.Span.Spectrum); err != nil {
		return nil, err
	}
	factor, err := batch.Factor(ctx, a.Span) // it also finds values that are not finite
	if err != nil {
		return nil, err
	}
	data, columns := batch.Data(), a.Span.Columns.Width()
	cost := float64(data.Rows) * float64(columns) * float64(columns)
	if !factor.L.IsDense() || !data.Scattered && cost > large {
		return factor, nil
	}
	if cost > small {
		rank, err := factor.Rank(ctx, columns)
		if err != nil || rank.Accurate == columns {
			return factor, err
		}
	}
	return batch.Design(a.Span).QR(ctx)
}

// Absorb takes over the tally of other readings.
func (a *Accumulator) Absorb(t Tally) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	own, u := &a.tally, len(t.Names)
	switch {
	case t.Empty():
	case own.Empty():
		*own = t
	case !slices.Equal(own.Names, t.Names):
		return fault.New(fault.ErrShape,
			"the covariates are %q, but those of the earlier readings were %q", t.Names, own.Names)
	case !fault.Finite(own.Factor.Total(u) + t.Factor.Total(u)):
		return fault.New(fault.ErrNotFinite, "the sum of the squared readings overflows; rescale them")
	default:
		own.Factor.Merge(t.Factor)
		own.Add(t.Census)
	}
	return nil
}

// Signature describes the accumulator's equation at the places and times of a tally.
func (a *Accumulator) Signature(ctx context.Context, t Tally) (evolve.Signature, error) {
	if t.Empty() {
		return evolve.SpanSignature(a.Span), nil
	}
	src, err := a.source(ctx, t)
	if err != nil {
		return nil, err
	}
	return src.evolution.Signature(a.Span, t.Probe)
}

// Merge adds the readings of an accumulator of the same problem.
func (a *Accumulator) Merge(ctx context.Context, other *Accumulator) error {
	p, q := a.Settings, other.Settings
	if p.Origin != q.Origin || p.Static != q.Static || a.Span.Len() != other.Span.Len() {
		return fault.New(fault.ErrSetting, "one accumulator has Origin %g, Static %t and %d modes, "+
			"and the other %g, %t and %d; make both from one Regressor",
			p.Origin, p.Static, a.Span.Len(), q.Origin, q.Static, other.Span.Len())
	}
	t := other.Tally()
	theirs, err := other.Signature(ctx, t)
	if err != nil {
		return err
	}
	ours, err := a.Signature(ctx, t)
	if err != nil {
		return err
	}
	if err := theirs.Verify(ours, a.Span); err != nil {
		return err
	}
	return a.Absorb(t)
}
