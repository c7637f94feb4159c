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

// Filter is the augmented Kalman filter of a system, after all the frames of a record. It is immutable.
type Filter struct {
	System
	Record

	// Centre holds coefficients whose fit has been subtracted from the readings to avoid cancellation, or is nil.
	Centre []float64

	// Squares is the plain sum of squares of the readings so centred. Unlike the whitened sum, it does not depend on the
	// forcing.
	Squares float64

	engine engine
}

// An engine holds the state of a Filter and runs its recursions, with either a dense or a diagonal covariance P.
type engine interface {
	// extend returns the engine after those frames of f that it has not yet seen.
	extend(ctx context.Context, f *Filter) (engine, error)

	// whitened returns the cross products of the terms' whitened innovations, and log det V = Σ log det F.
	whitened(f *Filter) (stats *lsq.Stats, logDet float64)

	// segments returns the first frame of each segment, and then the number of frames. A segment is a run of frames that a
	// smoother filters again in one go, since the gains are not stored.
	segments() []int

	// stateAt returns the filtered mean of the state before a segment, under the given coefficients. The segment past the
	// last stands for the end of the record. The amplitudes include the initial ones, unless Dynamics.Start is set.
	stateAt(f *Filter, segment int, coef []float64) (kernel.Mat, error)

	// gains returns a function that recomputes the gains of a segment, for use by one goroutine.
	gains(f *Filter) gainReplay

	// posteriors returns the implementation of Smoother.Posteriors for an estimate of the coefficients.
	posteriors(f *Filter, e *lsq.Estimate) posteriorSource
}

// A gainReplay returns, for each frame of a segment, the gain and the transition that leads to the frame. They are
// valid until the next call.
type gainReplay func(ctx context.Context, segment int) ([]gain, []*transition, error)

// residualWeights returns (−β, 1), the weights that combine the terms into the residual y − βXᵀ.
func residualWeights(coef []float64) []float64 {
	return append(floats.ScaleTo(make([]float64, len(coef)), -1, coef), 1)
}

// Filter runs the Kalman filter through a record, mode by mode if the system and the frames allow it.
func (s System) Filter(ctx context.Context, r Record) (_ *Filter, err error) {
	f := &Filter{System: s, Record: r, Centre: s.centre(r.Level)}
	f.Squares = f.squares(r)
	if s.Separable() && r.Uniform() {
		f.engine = newDiagonalEngine(f)
	} else {
		f.engine = newDenseEngine(f)
	}
	f.engine, err = f.engine.extend(ctx, f)
	return f, err
}

// squares returns what the readings of a record add to Squares.
func (f *Filter) squares(r Record) float64 {
	u, level := f.Covariates, []float64{floats.Sum(f.Centre)} // only the lowest mode is centred
	sum := r.Rest.At(u, u)
	var centred []float64
	for _, frame := range r.Frames {
		centred = append(centred[:0], frame.Values.Row(u)...)
		frame.Design.AddSignal(centred, -1, level)
		sum += kernel.Dot(centred, centred)
	}
	return sum
}

// segmentPool returns the pool of workers that replay segments at the same time.
func (f *Filter) segmentPool() parallel.Pool {
	return parallel.Pool{Workers: min(f.Pool.Size(), maxReplays)}
}

// serial returns a copy of the filter that does its matrix products on one core, for a worker of segmentPool.
func (f Filter) serial() *Filter {
	f.Pool = parallel.Serial
	return &f
}

// Diagonal reports whether each mode was filtered alone.
func (f *Filter) Diagonal() bool {
	_, ok := f.engine.(*diagonalEngine)
	return ok
}

// Last returns the time of the last frame.
func (f *Filter) Last() float64 { return f.time(len(f.Frames) - 1) }

// before returns the index of the last frame that is no later than t, or −1 if there is none.
func (f *Filter) before(t float64) int {
	return sort.Search(len(f.Frames), func(i int) bool { return f.Frames[i].Time > t }) - 1
}

// Extend returns the filter after a later record too. The prior local covers the old sites and any new ones. It filters
// the earlier frames again only if there are new sites, or if the modes were filtered alone and no longer can be.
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

// Whitened returns the statistics of generalized least squares, [X y]ᵀV⁻¹[X y] with the fit of Centre subtracted from
// y, and log det V.
func (f *Filter) Whitened() (*lsq.Stats, float64) {
	stats, logDet := f.engine.whitened(f)
	stats.Values.Add(f.Rest)
	return stats, logDet
}
