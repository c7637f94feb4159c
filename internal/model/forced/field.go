// Package forced holds the part of a field that a discrepancy adds to the equation's. It joins
// the amplitudes of package kalman to the modes, and its local terms to the sites, for a model
// of package fitted. Package discrepancy learns it.
package forced

import (
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Field is the forced part of a fitted field.
type Field struct {
	*kalman.Smoother
	Learned
	Span *modal.Span

	field sources.Field
	start float64      // the origin, in a sample by the clock
	draw  *kalman.Draw // if that stands in for the mean
}

// Learned is what a fit found, besides the forcing and the coefficients.
type Learned struct {
	Step   float64    // a typical one of the record
	Places kernel.Mat // for Dynamics

	Network *Network // nil if the sites have no local terms

	// Precisions is that of the prior of each coefficient, in units of that of the noise.
	Precisions []float64

	Noise, DOF float64 // its standard deviation, and the readings that measured that
	Explained  float64 // the share of the signal that is not forced
}

// New returns the field of a filter in the modes of a span, under an estimate of its coefficients.
func New(f *kalman.Filter, estimate *lsq.Estimate, span *modal.Span, e *evolve.Evolution, l Learned) (*Field, error) {
	smoother, err := f.Smooth(estimate)
	if err != nil {
		return nil, err
	}
	field := sources.Field{Modes: span.Columns.Frozen(), Trajectory: smoother}
	return &Field{Smoother: smoother, Learned: l, Span: span, field: field, start: e.Start()}, nil
}

// At implements evolve.Field.
func (f *Field) At(x []float64, tau float64) (float64, error) {
	u, err := f.field.At(x, tau)
	if err != nil {
		return 0, err
	}
	local, err := f.localAt(x, tau)
	return u + local, err
}

// On implements evolve.Field.
func (f *Field) On(ctx context.Context, pool parallel.Pool, s *design.Sample) (kernel.Mat, error) {
	field, err := f.modesOn(ctx, pool, s)
	if err == nil && f.Network != nil {
		err = f.addLocal(ctx, field, s)
	}
	return field, err
}

// modesOn is On without the local detail.
func (f *Field) modesOn(ctx context.Context, pool parallel.Pool, s *design.Sample) (kernel.Mat, error) {
	if s.Averages != nil {
		field, err := f.modesOn(ctx, pool, s.Averages.Nodes)
		if err != nil {
			return field, err
		}
		return s.Averages.Of(field.Data), nil
	}
	since := *s
	since.T = slices.Clone(s.T)
	floats.AddConst(-f.start, since.T)
	return f.field.On(ctx, pool, &since)
}

// Amplitudes returns the forced amplitude of each mode.
func (f *Field) Amplitudes(tau float64) ([]float64, error) {
	a, err := f.field.Amplitudes(context.Background(), []float64{tau})
	return a.Data, err
}

// Modes returns the modes at a place.
func (f *Field) Modes(x []float64) []float64 { return f.Span.Basis.At(x, f.Span.Len()) }

// Forcing returns the estimate of the forcing, for unit time by the clock.
func (f *Field) Forcing(x []float64, tau float64) (float64, error) {
	push, err := f.Push(context.Background(), tau)
	if err != nil {
		return 0, err
	}
	return kernel.Dot(push, f.Modes(x)), nil
}

// Drawn returns the field of a draw, in place of the mean.
func (f Field) Drawn(d *kalman.Draw) *Field {
	f.field.Trajectory, f.draw = d, d
	return &f
}
