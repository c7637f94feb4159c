package store

import (
	"context"
	"io"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/memo"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/fit/stream"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Request is what a file says about the equation that it needs.
type Request struct {
	Origin      float64   // the time of the initial state
	Theta       []float64 // the argument of the equation's family, if it came from one
	Discrepancy bool      // the model has a random forcing
}

// Equations returns the caller's equation for a file.
type Equations func(Request) (evolve.Equation, error)

// SaveAccumulator writes an accumulator.
func SaveAccumulator(w io.Writer, a *stream.Accumulator) error {
	t := a.Tally()
	sig, err := a.Signature(context.Background(), t)
	if err != nil {
		return err
	}
	saved := &Accumulator{
		Setting: Setting{
			Asked:     a.Span.Asked,
			Modes:     a.Span.Picked,
			Static:    a.Settings.Static,
			Moving:    a.Span.Moving,
			Origin:    a.Settings.Origin,
			Last:      t.Last,
			N:         t.N,
			Names:     t.Names,
			Probe:     fromMat(t.Probe),
			Signature: sig,
		},
		Rows:       int64(t.Rows),
		First:      t.First,
		OddWeights: t.OddWeights,
		Warnings:   fromWarnings(a.Warnings),
	}
	saved.anchor(a.Span)
	if !t.Empty() {
		saved.L = fromBand(t.Factor.L)
		saved.C = fromMat(t.Factor.C)
		saved.T = fromMat(t.Factor.T)
		saved.Floor = t.Factor.Floor
	}
	return write(w, File{Accumulator: saved})
}

// LoadAccumulator reads what SaveAccumulator wrote.
func LoadAccumulator(ctx context.Context, r io.Reader, equations Equations) (*stream.Accumulator, error) {
	file, err := read(r)
	saved := file.Accumulator
	switch {
	case err != nil:
		return nil, err
	case saved == nil:
		return nil, fault.New(fault.ErrFormat, "it holds a model; use LoadModel")
	case !saved.valid() || len(saved.Modes) == 0 || !indices.Leading(saved.Modes):
		return nil, errInconsistent
	}
	eq, err := equations(Request{Origin: saved.Origin})
	if err != nil {
		return nil, err
	}
	a, err := stream.New(memo.Restore(ctx), fit.Settings{Origin: saved.Origin, Static: saved.Static}, eq, saved.Asked-1)
	if err != nil {
		return nil, err
	}
	if a.Span, err = saved.span(a.Span.Spectrum); err != nil {
		return nil, err
	}
	tally, err := saved.tally()
	if err != nil {
		return nil, err
	}
	sig, err := a.Signature(ctx, tally)
	if err != nil {
		return nil, err
	}
	revised := false
	if file.version < scannedVersion && eq.Responds() && !tally.Empty() {
		if revised, err = saved.revised(ctx, eq); err != nil {
			return nil, err
		}
	}
	warnings, err := saved.verify(sig, a.Span, revised)
	if err != nil {
		return nil, err
	}
	a.Warnings = append(toWarnings(saved.Warnings), warnings...)
	if tally.Empty() {
		return a, nil
	}
	// The equation has been verified, so a factor of the wrong size is now the file's fault, and not the operator's.
	if tally.Factor, err = saved.factor(a.Span.Columns.Width()); err != nil {
		return nil, err
	}
	return a, a.Absorb(tally)
}

// revised reports whether this release may compute the responses to sources more accurately than the release that wrote
// a file from before scannedVersion.
func (a *Accumulator) revised(ctx context.Context, eq evolve.Equation) (bool, error) {
	evolution, err := evolve.New(ctx, eq, a.Origin, a.Last)
	if err != nil {
		return false, err
	}
	// An accumulator saves no discretization, so ask at the first resolution that a refinement tries on an interval.
	_, revised, err := evolution.Migrated(ctx, a.Probe.Cols, evolve.Discretization{Resolution: 24})
	return revised, err
}

// tally checks and returns the saved tally, without its factor.
func (a *Accumulator) tally() (stream.Tally, error) {
	if a.N <= 0 {
		return stream.Tally{}, nil
	}
	probe, ok := a.Probe.mat(a.Probe.Cols)
	ordered := a.Origin <= a.First && a.First <= a.Last
	if !ok || !ordered || probe.Rows == 0 || a.Rows < 1 {
		return stream.Tally{}, errInconsistent
	}
	rows := int(min(a.Rows, design.MaxRows))
	census := design.Census{Rows: rows, N: a.N, First: a.First, Last: a.Last, OddWeights: a.OddWeights}
	return stream.Tally{Census: census, Names: a.Names, Probe: probe}, nil
}

// factor checks and returns the saved factor, which must have the given number of columns for the modes.
func (a *Accumulator) factor(columns int) (*lsq.Factor, error) {
	values := len(a.Names) + 1
	l, okL := a.L.band(columns)
	c, okC := a.C.mat(columns)
	t, okT := a.T.mat(values)
	if !okL || !okC || !okT || c.Rows != values || t.Rows != values || !fault.Positive(a.Floor) {
		return nil, errInconsistent
	}
	return &lsq.Factor{L: l, C: c, T: t, Floor: a.Floor}, nil
}
