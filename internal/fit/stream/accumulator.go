// Package stream fits readings that arrive in batches, without keeping them.
//
// Each batch is reduced to the triangular factor M of its least-squares problem in a fixed set of modes, where MMᵀ = [Z
// F U]ᵀ[Z F U] for the modes Z, the covariates F and the readings U. The factors of the batches merge into one, as in
// sequential least squares by QR updating. That factor then stands in for the readings, as a source for the selectors
// of package choose.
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
	Span     *modal.Span // the modes that every batch is reduced in; no fit can have more
	Equation evolve.Equation
	Warnings []fault.Warning // from loading a saved accumulator; each of its models repeats them

	mu    sync.Mutex
	tally Tally
}

// Tally is what an accumulator knows of its readings. The zero value has none.
type Tally struct {
	design.Census
	Factor *lsq.Factor // of the least-squares problem of all the readings
	Names  []string    // of the covariates and the unknown sources
	Probe  kernel.Mat  // a few of the places, one to a row, at which equations are compared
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
		spectrum.FindMoving(kernel.Mat{})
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

// Add reduces a batch of readings, not yet surveyed, and merges it into the tally. After an error the tally is
// unchanged.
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

// factor returns the triangular factor of a batch. The Cholesky factor of the Gram matrix is fast, but QR keeps twice
// the digits, and a later fit cannot go back to the readings for them. So a small batch gets QR, and so does one that
// determines the modes poorly, unless it is many frames.
func (a *Accumulator) factor(ctx context.Context, batch *fit.Readings) (*lsq.Factor, error) {
	const (
		small = 2e7 // operations of QR that are always affordable: some milliseconds
		large = 1e9 // operations of QR past which frames would lose the speed of their layout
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

// Absorb merges the tally of other readings into the accumulator's. It may keep or overwrite t.Factor, which the caller
// must not use again.
func (a *Accumulator) Absorb(t Tally) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	own, u := &a.tally, len(t.Names) // u is the index of U among the factor's values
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

// Signature returns numbers that identify the accumulator's equation, evaluated at the places and times of a tally.
func (a *Accumulator) Signature(ctx context.Context, t Tally) (evolve.Signature, error) {
	if t.Empty() {
		return evolve.SpanSignature(a.Span), nil
	}
	src, err := a.newSource(ctx, t)
	if err != nil {
		return nil, err
	}
	return src.evolution.Signature(a.Span, t.Probe)
}

// Merge adds the readings of another accumulator, after checking that it has the same settings and equation.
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
