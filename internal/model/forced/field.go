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
	Span *modal.Span // the forced modes

	field sources.Field // Σ aₖψₖ, with the amplitudes of the Smoother or of the draw
	start float64       // the time of the origin in a sample from Evolution.Retime
	draw  *kalman.Draw  // the random draw that replaces the mean, or nil
}

// Learned is what a fit found, besides the kalman.System and the coefficients.
type Learned struct {
	Step   float64    // the typical time between frames, as given to Dynamics
	Places kernel.Mat // the places that were given to Dynamics

	Network *Network // nil if the sites have no local terms

	// Precisions holds, for each coefficient, the variance of the noise over its prior variance. 0 is a flat prior.
	Precisions []float64

	Noise     float64 // the standard deviation of the white noise
	DOF       float64 // the degrees of freedom of Noise
	Explained float64 // the share of the signal that is not forced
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

// At implements evolve.Field. It returns the forced part at one place and time.
func (f *Field) At(x []float64, tau float64) (float64, error) {
	u, err := f.field.At(x, tau)
	if err != nil {
		return 0, err
	}
	local, err := f.localAt(x, tau)
	return u + local, err
}

// On implements evolve.Field. It returns the forced part at each reading of a sample from Evolution.Retime.
func (f *Field) On(ctx context.Context, pool parallel.Pool, s *design.Sample) (kernel.Mat, error) {
	field, err := f.modesOn(ctx, pool, s)
	if err == nil && f.Network != nil {
		err = f.addLocal(ctx, field, s)
	}
	return field, err
}

// modesOn returns Σ aₖψₖ at each reading of a sample: the forced part without the local detail.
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

// Modes returns the value of each forced mode at a place.
func (f *Field) Modes(x []float64) []float64 { return f.Span.Basis.At(x, f.Span.Len()) }

// Forcing returns the estimated forcing at a place, for unit time by the clock. It is constant between two frames.
func (f *Field) Forcing(x []float64, tau float64) (float64, error) {
	forcing, err := f.MeanForcing(context.Background(), tau)
	if err != nil {
		return 0, err
	}
	return kernel.Dot(forcing, f.Modes(x)), nil
}

// Drawn returns a copy of the field that evaluates a random draw in place of the mean.
func (f Field) Drawn(d *kalman.Draw) *Field {
	f.field.Trajectory, f.draw = d, d
	return &f
}
