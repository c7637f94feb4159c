package kalman

import (
	"context"
	"slices"
	"sort"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/parallel"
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
	// extend returns the engine after those frames of f that it has not yet seen.
	extend(ctx context.Context, f *Filter) (engine, error)

	// whitened returns the statistics of the innovations, and the log of the determinant
	// of the covariance of the readings.
	whitened(f *Filter) (stats *lsq.Stats, logDet float64)

	// segments returns the first frame of each run whose gains are found together, and then the number of frames.
	segments() []int

	// stateAt returns the filtered state under some coefficients, as it is before a segment. The one past the last is the
	// end of the record. The amplitudes include the initial ones, unless Dynamics.Start gives those.
	stateAt(f *Filter, segment int, coef []float64) (kernel.Mat, error)

	gains(f *Filter) gainReplay
	spreads(f *Filter, e *lsq.Estimate) spreadSource
}

// A gainReplay returns the gain of each frame in a segment, and the transition to it. They are valid until the next call.
type gainReplay func(ctx context.Context, segment int) ([]gain, []*transition, error)

// residualWeights returns the weight of each term in U less the fit of some coefficients.
func residualWeights(coef []float64) []float64 {
	return append(floats.ScaleTo(make([]float64, len(coef)), -1, coef), 1)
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
	u, level := f.Covariates, []float64{floats.Sum(f.Centre)} // only the lowest mode has one
	sum := r.Rest.At(u, u)
	var centred []float64
	for _, frame := range r.Frames {
		centred = append(centred[:0], frame.Values.Row(u)...)
		frame.Design.AddSeen(centred, -1, level)
		sum += kernel.Dot(centred, centred)
	}
	return sum
}

// segmentPool returns the pool that shares out the segments.
func (f *Filter) segmentPool() parallel.Pool {
	return parallel.Pool{Workers: min(f.Pool.Size(), replays)}
}

// serial returns the filter that shares out no products, for one of those workers.
func (f Filter) serial() *Filter {
	f.Pool = parallel.Serial
	return &f
}

// Diagonal reports whether each mode was filtered alone.
func (f *Filter) Diagonal() bool {
	_, ok := f.engine.(*diagonal)
	return ok
}

// Last returns the time of the last frame.
func (f *Filter) Last() float64 { return f.time(len(f.Frames) - 1) }

// before returns the last frame that is no later than t.
func (f *Filter) before(t float64) int {
	return sort.Search(len(f.Frames), func(i int) bool { return f.Frames[i].Time > t }) - 1
}

// Extend returns the filter after a later record too, whose sites have the given terms. It reads the earlier frames
// again only if there are new sites, or if the modes were filtered alone and no longer can be.
func (f *Filter) Extend(ctx context.Context, later Record, local Local) (_ *Filter, err error) {
	next := *f
	next.Local = local
	next.Frames = slices.Concat(f.Frames, later.Frames)
	next.Rest = f.Rest.Clone()
	next.Rest.Add(later.Rest)
	next.Squares += f.squares(later)
	if next.layout() != f.layout() || f.Diagonal() && !later.Uniform() {
		return next.Filter(ctx, next.Record)
	}
	next.engine, err = f.engine.extend(ctx, &next)
	return &next, err
}

// Whitened returns the statistics of generalized least squares, with Centre taken from U,
// and the log of the determinant of the covariance of the readings.
func (f *Filter) Whitened() (*lsq.Stats, float64) {
	stats, logDet := f.engine.whitened(f)
	stats.Values.Add(f.Rest)
	return stats, logDet
}
