package kalman

import (
	"context"
	"slices"
	"sort"
	"sync"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A Posterior is the covariance of the whole field at one time, given all the frames. It allows for the errors of both
// the state and the coefficients.
type Posterior interface {
	// Variances adds to dst the variance of the linear combination in each row of g. A row has a weight for the total
	// amplitude of each mode (forced, initial and static), then for the coefficient of each covariate, and then for each
	// of the LocalTerms. It is safe for concurrent use.
	Variances(dst []float64, g kernel.Mat, scratch *kernel.Buffer)
}

// A Query asks for the Posterior at a time.
type Query struct {
	Time float64
	Rows int // about how many rows of weights will be given, which decides how the variances are computed
}

// A posteriorSource implements Smoother.Posteriors for one engine.
type posteriorSource func(ctx context.Context, queries []Query, visit func(query int, s Posterior) error) error

// Posteriors visits the Posterior of each query, which is valid only during the visit. The queries ascend in time. They
// are answered in one backward pass through the frames, and several may be visited at once.
func (s *Smoother) Posteriors(ctx context.Context, queries []Query, visit func(query int, s Posterior) error) error {
	return s.posteriors()(ctx, queries, visit)
}

// An adjoint is the smoother's state at one time, which sums up the frames from then on: r, with a row for each term
// that has not been dropped, and its variance N. Both are empty after the last frame.
type adjoint struct{ r, n kernel.Mat }

func (a adjoint) clone() adjoint { return adjoint{a.r.Clone(), a.n.Clone()} }

// stepBack moves an adjoint to the start of a transition: r ← rTᵀ, and N ← TNTᵀ.
func (a adjoint) stepBack(t *transition) {
	t.stepBackAdjoint(a.r)
	t.stepBackVariance(a.n)
}

// An interval holds what smoothing between two frames needs: the filtered state at the first, and the adjoint at the
// second.
type interval struct {
	filterState
	adjoint
}

// densePosteriors finds the Posterior at any time, for a denseEngine.
type densePosteriors struct {
	*Filter
	*denseEngine
	bounds       []int      // the result of segments
	coefficients kernel.Mat // the covariance of β, in the order of the terms
	*smootherCache
}

// A smootherCache holds what earlier queries have computed. It keeps the intervals of the segments that were last asked
// for on their own, since a caller who asks for one time is likely to ask for the next.
type smootherCache struct {
	mu      sync.Mutex
	ends    []adjoint       // the adjoint at the end of each segment, from segment reached on
	reached int             // the earliest segment to whose end the backward pass has come
	kept    []cachedSegment // the most recent is last
}

// A cachedSegment is the interval before each frame of a segment.
type cachedSegment struct {
	segment   int
	intervals []interval
}

// posteriors implements engine. It sorts the covariance of the coefficients into the order of the terms.
func (d *denseEngine) posteriors(f *Filter, e *lsq.Estimate) posteriorSource {
	s := &densePosteriors{Filter: f, denseEngine: d, bounds: d.segments(), coefficients: kernel.New(f.Size(), f.Size())}
	s.smootherCache = &smootherCache{ends: make([]adjoint, len(d.checkpoints)), reached: len(d.checkpoints) - 1}
	covariance := e.Covariance()
	for a, i := range d.terms[:f.Size()] {
		for b, j := range d.terms[:f.Size()] {
			s.coefficients.Set(a, b, covariance.At(i, j))
		}
	}
	return s.answer
}

// answer is the posteriorSource of a denseEngine.
func (s *densePosteriors) answer(ctx context.Context, queries []Query, visit func(int, Posterior) error) error {
	// from returns the first query whose interval ends at the given frame or later.
	from := func(frame int) int {
		return sort.Search(len(queries), func(q int) bool { return s.before(queries[q].Time)+1 >= frame })
	}
	// answerIn visits the queries that lie in a run of intervals.
	answerIn := func(s *densePosteriors, intervals []interval) error {
		var space posteriorSpace
		for q := from(intervals[0].frames); q < from(intervals[0].frames+len(intervals)) && ctx.Err() == nil; q++ {
			posterior, err := s.at(intervals[s.before(queries[q].Time)+1-intervals[0].frames], queries[q], &space)
			if err == nil {
				err = visit(q, posterior)
			}
			if err != nil {
				return err
			}
		}
		return ctx.Err()
	}

	// Queries at or after the last frame are forecasts, and need no smoothing.
	past := from(s.frames)
	if err := answerIn(s, []interval{{filterState: s.filterState}}); err != nil || past == 0 {
		return err
	}

	// The other queries take one pass through their segments, or the cache if they all lie in one.
	segmentOf := func(q int) int { return sort.SearchInts(s.bounds, s.before(queries[q].Time)+2) - 1 }
	first, last := segmentOf(0), segmentOf(past-1)
	if first < last {
		return s.replay(ctx, first, last, answerIn)
	}
	intervals, err := s.cachedIntervals(ctx, first)
	if err != nil {
		return err
	}
	return answerIn(s, intervals)
}

// cachedIntervals returns the interval before each frame of a segment, from the cache or into it.
func (s *densePosteriors) cachedIntervals(ctx context.Context, segment int) (intervals []interval, err error) {
	const mostFloats = 1 << 24 // floats in the cache, besides the latest segment: 128 MiB
	s.mu.Lock()
	known := s.kept
	s.mu.Unlock()
	if i := slices.IndexFunc(known, func(k cachedSegment) bool { return k.segment == segment }); i >= 0 {
		return known[i].intervals, nil
	}
	err = s.replay(ctx, segment, segment, func(_ *densePosteriors, found []interval) error {
		intervals = found // the last segment of a replay, so its tape is not used again
		return nil
	})
	if err != nil {
		return nil, err
	}
	// Evict the oldest segments that do not fit.
	s.mu.Lock()
	defer s.mu.Unlock()
	first := len(s.kept)
	for held := 0; first > 0; first-- {
		earlier := s.kept[first-1].intervals
		if held += 2 * len(earlier) * (len(earlier[0].p.Data) + len(earlier[0].x.Data)); held > mostFloats {
			break
		}
	}
	s.kept = append(slices.Clone(s.kept[first:]), cachedSegment{segment, intervals})
	return intervals, nil
}

// replay visits the intervals of each segment from last down to first, with the densePosteriors to use for them. The
// backward pass starts at the nearest end whose adjoint is known, and takes the segments in turn. Meanwhile other
// workers filter the next segments again, and visit those that the pass has finished.
func (s *densePosteriors) replay(
	ctx context.Context, first, last int, visit func(*densePosteriors, []interval) error,
) error {
	s.mu.Lock()
	top := max(last, s.reached)
	s.mu.Unlock()
	own := *s
	pool, segments := s.segmentPool(), top-first+1
	if segments > 1 {
		own.Filter = s.serial()
	}
	done := make([]chan struct{}, segments) // closed once the pass has finished each segment, or has failed
	for i := range done {
		done[i] = make(chan struct{})
	}
	return parallel.Run(ctx, pool, segments, func(t *tape, task int) error {
		segment, leave := top-task, sync.OnceFunc(func() { close(done[task]) })
		defer leave()
		r := own.newRecursion(s.Record, s.checkpoints[segment])
		if err := t.recordStates(ctx, r, s.bounds[segment+1], r.p.Rows); err != nil {
			return err
		}
		if task > 0 {
			select {
			case <-done[task-1]:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		intervals, err := s.smoothSegment(ctx, segment, t, &r.workspace)
		if leave(); intervals == nil || segment > last {
			return err
		}
		return visit(&own, intervals)
	}, nil)
}

// smoothSegment runs the smoother back through the tape of a segment, and returns the interval before each frame. It
// returns nil if the pass failed before it reached the segment.
func (s *densePosteriors) smoothSegment(
	ctx context.Context, segment int, t *tape, space *workspace,
) ([]interval, error) {
	s.mu.Lock()
	a, reached := s.ends[segment].clone(), s.reached
	s.mu.Unlock()
	if reached > segment {
		return nil, ctx.Err()
	}
	if width := s.p.Rows; a.n.Rows == 0 {
		a.n = kernel.New(width, width)
	}
	intervals := make([]interval, len(t.results))
	for i, st := range slices.Backward(t.results) {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if terms := st.innovations.Rows; a.r.Rows < terms { // the leading terms were dropped after this frame
			all := kernel.New(terms, a.n.Cols)
			all.RowRange(terms-a.r.Rows, terms).Copy(a.r)
			a.r = all
		}
		st.gain.smoothAdjoint(a.r, st.innovations)
		st.gain.smoothVariance(a.n, space)
		intervals[i] = interval{st.before, adjoint{copyTo(&st.rSpace, a.r), copyTo(&st.nSpace, a.n)}}
		a.stepBack(st.transition)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if segment == s.reached && segment > 0 {
		s.reached--
		s.ends[s.reached] = a
	}
	return intervals, nil
}
