package kalman

import (
	"context"
	"slices"
	"sort"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Filter is a system after some frames. It is immutable.
type Filter struct {
	System
	Record

	// Centre is the coefficients that have been taken from U, or nil.
	Centre []float64

	// Squares is the sum of squares of U after that, which no forcing changes.
	Squares float64

	engine engine
}

// An engine is the state of a filter, in a form that suits its frames.
type engine interface {
	// extend returns the state after those frames of f that it has not yet seen.
	extend(ctx context.Context, f *Filter) (engine, error)

	// whitened returns the statistics of the innovations, and the log of the determinant
	// of the covariance of the readings.
	whitened(f *Filter) (stats *lsq.Stats, logDet float64)

	// latest returns the amplitudes at the last frame, less the static ones and any that
	// Dynamics.Start gives, if the coefficients are coef.
	latest(f *Filter, coef []float64) ([]float64, error)

	// segments returns the first frame of each run whose gains are found together.
	segments() []int

	// gains returns that of each frame in a segment.
	gains(ctx context.Context, f *Filter, segment int) ([]gain, error)

	// spreads returns what serves Smoother.Spread.
	spreads(f *Filter, e *lsq.Estimate) func(ctx context.Context, t float64) (Spread, error)
}

// A gain is how a filter takes in one frame. With the covariance P of the prediction, and
// LLᵀ = I + RPRᵀ, it is H = L⁻¹R and W = HP. Its methods take many vectors, one to a row.
type gain interface {
	// innovate returns the whitened errors of a prediction: values·L⁻ᵀ − amplitudes·Hᵀ.
	innovate(values, amplitudes kernel.Mat) kernel.Mat

	// correct adds innovations·W to the amplitudes.
	correct(amplitudes, innovations kernel.Mat)

	// recede takes the frame into an adjoint r: it adds (innovations − r·Wᵀ)·H.
	recede(r, innovations kernel.Mat)
}

// Filter runs the system through a record.
func (s System) Filter(ctx context.Context, r Record) (_ *Filter, err error) {
	f := &Filter{System: s, Record: r, Centre: s.centre(r.Level)}
	f.Squares = f.squares(r)
	if s.Separable() && r.Uniform() {
		f.engine = newDiagonal(f)
	} else {
		f.engine = newDense(f)
	}
	f.engine, err = f.engine.extend(ctx, f)
	return f, err
}

// squares returns the part of Squares that is in a record.
func (f *Filter) squares(r Record) float64 {
	u, level := f.Covariates, floats.Sum(f.Centre) // only the lowest mode has one
	sum := r.Rest.At(u, u)
	for _, frame := range r.Frames {
		for i, value := range frame.Values.Row(u) {
			value -= level * frame.Sensor.lowest(i, f.Modes())
			sum += value * value
		}
	}
	return sum
}

// Diagonal reports whether each mode was filtered alone.
func (f *Filter) Diagonal() bool {
	_, ok := f.engine.(*diagonal)
	return ok
}

// Last returns the time of the last frame.
func (f *Filter) Last() float64 { return f.time(len(f.Frames) - 1) }

// time returns that of frame i. The origin counts as frame −1.
func (f *Filter) time(i int) float64 {
	if i < 0 {
		return 0
	}
	return f.Frames[i].Time
}

// before returns the last frame that is no later than t.
func (f *Filter) before(t float64) int {
	return sort.Search(len(f.Frames), func(i int) bool { return f.Frames[i].Time > t }) - 1
}

// Extend returns the filter after a later record too. It reads the earlier frames again
// only if the modes were filtered alone, and no longer can be.
func (f *Filter) Extend(ctx context.Context, later Record) (_ *Filter, err error) {
	next := *f
	next.Frames = slices.Concat(f.Frames, later.Frames)
	next.Rest = f.Rest.Clone()
	next.Rest.Add(later.Rest)
	next.Squares += f.squares(later)
	if f.Diagonal() && !later.Uniform() {
		return f.Filter(ctx, next.Record)
	}
	next.engine, err = f.engine.extend(ctx, &next)
	return &next, err
}

// Whitened returns the statistics of generalized least squares, with Centre taken from U,
// and the log of the determinant of the covariance of the readings.
func (f *Filter) Whitened() (*lsq.Stats, float64) {
	stats, logDet := f.engine.whitened(f)
	for i := range f.Rest.Rows {
		for j := range i + 1 {
			stats.Values.Row(f.valueIndex(i))[f.valueIndex(j)] += f.Rest.At(i, j)
		}
	}
	return stats, logDet
}

// valueIndex returns where value i of a frame lies among those of the statistics, in which
// the offsets come before U.
func (s *System) valueIndex(i int) int {
	if i == s.Covariates {
		return i + s.Sites
	}
	return i
}

var errOverflow = fault.New(fault.ErrNotFinite,
	"the variance of the forcing overflows; rescale the readings, and check the growth of the operator")
