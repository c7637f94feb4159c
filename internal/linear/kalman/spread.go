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

// A Spread is the covariance of the whole field at one time, given all the frames.
type Spread interface {
	// Variances adds to dst the variance of each row of g. A row has a weight for the whole amplitude of each mode, then
	// for the coefficient of each covariate, and then for each of the LocalTerms. It is safe for concurrent use.
	Variances(dst []float64, g kernel.Mat, scratch *kernel.Buffer)
}

// A Query asks for the Spread at a time, for about so many rows of weights.
type Query struct {
	Time float64
	Rows int
}

// A spreadSource is Smoother.Spreads for one engine.
type spreadSource func(ctx context.Context, queries []Query, visit func(query int, s Spread) error) error

// Spreads visits the answer to each query, which is valid only during the visit. The queries ascend in time. They are
// answered in one pass backward through the frames, and several may be visited at once.
func (s *Smoother) Spreads(ctx context.Context, queries []Query, visit func(query int, s Spread) error) error {
	return s.spreads()(ctx, queries, visit)
}

// An adjoint is what the frames from some time on say of the error of the state that was predicted for that time:
// the adjoint r of each term that has not faded, and their variance N. It is empty after the last frame.
type adjoint struct{ r, n kernel.Mat }

func (a adjoint) clone() adjoint { return adjoint{a.r.Clone(), a.n.Clone()} }

// stepBack moves an adjoint to the start of a transition.
func (a adjoint) stepBack(t *transition) {
	t.backward(a.r)
	t.retrodict(a.n)
}

// A gap is all that is known between two frames: the filter after the first, and the adjoint at the second.
type gap struct {
	filtered
	adjoint
}

// denseSpreads finds the spreads of the dense engine.
type denseSpreads struct {
	*Filter
	*dense
	bounds       []int
	coefficients kernel.Mat // their covariance, in the order of the terms
	*smoothed
}

// smoothed is what earlier queries have found. It keeps the gaps of the segments that were last asked for alone, since a
// caller who asks for one time is likely to ask for the next.
type smoothed struct {
	mu      sync.Mutex
	ends    []adjoint // after the last frame of each segment, from reached on
	reached int
	kept    []keptSegment // the latest last
}

type keptSegment struct {
	segment int
	gaps    []gap
}

func (d *dense) spreads(f *Filter, e *lsq.Estimate) spreadSource {
	s := &denseSpreads{Filter: f, dense: d, bounds: d.segments(), coefficients: kernel.New(f.Size(), f.Size())}
	s.smoothed = &smoothed{ends: make([]adjoint, len(d.checkpoints)), reached: len(d.checkpoints) - 1}
	covariance := e.Covariance()
	for a, i := range d.terms[:f.Size()] {
		for b, j := range d.terms[:f.Size()] {
			s.coefficients.Set(a, b, covariance.At(i, j))
		}
	}
	return s.answer
}

// answer is a spreadSource.
func (s *denseSpreads) answer(ctx context.Context, queries []Query, visit func(int, Spread) error) error {
	// from returns the first query whose gap ends at some frame or later.
	from := func(frame int) int {
		return sort.Search(len(queries), func(q int) bool { return s.before(queries[q].Time)+1 >= frame })
	}
	answerIn := func(s *denseSpreads, gaps []gap) error {
		var space spreadSpace
		for q := from(gaps[0].frames); q < from(gaps[0].frames+len(gaps)) && ctx.Err() == nil; q++ {
			spread, err := s.spread(gaps[s.before(queries[q].Time)+1-gaps[0].frames], queries[q], &space)
			if err == nil {
				err = visit(q, spread)
			}
			if err != nil {
				return err
			}
		}
		return ctx.Err()
	}
	past := from(s.frames)
	if err := answerIn(s, []gap{{filtered: s.filtered}}); err != nil || past == 0 {
		return err
	}
	segmentOf := func(q int) int { return sort.SearchInts(s.bounds, s.before(queries[q].Time)+2) - 1 }
	first, last := segmentOf(0), segmentOf(past-1)
	if first < last {
		return s.replay(ctx, first, last, answerIn)
	}
	gaps, err := s.keptGaps(ctx, first)
	if err != nil {
		return err
	}
	return answerIn(s, gaps)
}

// keptGaps returns the gap before each frame of a segment, and keeps them.
func (s *denseSpreads) keptGaps(ctx context.Context, segment int) (gaps []gap, err error) {
	const mostNumbers = 1 << 24 // 128 MiB, besides the latest segment
	s.mu.Lock()
	known := s.kept
	s.mu.Unlock()
	if i := slices.IndexFunc(known, func(k keptSegment) bool { return k.segment == segment }); i >= 0 {
		return known[i].gaps, nil
	}
	err = s.replay(ctx, segment, segment, func(_ *denseSpreads, found []gap) error {
		gaps = found // the last segment of a replay, so its tape is not used again
		return nil
	})
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	first := len(s.kept)
	for numbers := 0; first > 0; first-- {
		earlier := s.kept[first-1].gaps
		if numbers += 2 * len(earlier) * (len(earlier[0].p.Data) + len(earlier[0].x.Data)); numbers > mostNumbers {
			break
		}
	}
	s.kept = append(slices.Clone(s.kept[first:]), keptSegment{segment, gaps})
	return gaps, nil
}

// replay visits the gaps of each segment from first to last, with the denseSpreads to use for them. The pass backward
// takes the segments in turn. Meanwhile other workers filter the next ones again, and visit those that it has left.
func (s *denseSpreads) replay(ctx context.Context, first, last int, visit func(*denseSpreads, []gap) error) error {
	s.mu.Lock()
	top := max(last, s.reached)
	s.mu.Unlock()
	own := *s
	pool, segments := s.segmentPool(), top-first+1
	if segments > 1 {
		own.Filter = s.serial()
	}
	done := make([]chan struct{}, segments) // closed once the pass has left each segment, or failed to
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
		gaps, err := s.smoothSegment(ctx, segment, t, &r.workspace)
		if leave(); gaps == nil || segment > last {
			return err
		}
		return visit(&own, gaps)
	}, nil)
}

// smoothSegment takes the adjoint back through the tape of a segment, and returns the gap before each frame. It returns
// nil if the pass failed before it reached the segment.
func (s *denseSpreads) smoothSegment(ctx context.Context, segment int, t *tape, space *workspace) ([]gap, error) {
	s.mu.Lock()
	a, reached := s.ends[segment].clone(), s.reached
	s.mu.Unlock()
	if reached > segment {
		return nil, ctx.Err()
	}
	if width := s.p.Rows; a.n.Rows == 0 {
		a.n = kernel.New(width, width)
	}
	gaps := make([]gap, len(t.steps))
	for i, st := range slices.Backward(t.steps) {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if terms := st.innovations.Rows; a.r.Rows < terms { // the leading ones had faded after this frame
			all := kernel.New(terms, a.n.Cols)
			all.RowRange(terms-a.r.Rows, terms).Copy(a.r)
			a.r = all
		}
		st.gain.smooth(a.r, st.innovations)
		st.gain.smoothVariance(a.n, space)
		gaps[i] = gap{st.before, adjoint{copyTo(&st.rSpace, a.r), copyTo(&st.nSpace, a.n)}}
		a.stepBack(st.transition)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if segment == s.reached && segment > 0 {
		s.reached--
		s.ends[s.reached] = a
	}
	return gaps, nil
}
