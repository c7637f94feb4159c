package kalman

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// denseEngine is the engine with a full covariance P, which takes any frames. It saves its state as a checkpoint now
// and then. The smoother replays the segment after each checkpoint, so memory grows only as the square root of the
// number of frames.
type denseEngine struct {
	filterState               // after the last frame
	terms       []int         // the result of System.terms
	checkpoints []filterState // the state before each segment
	pending     float64       // how many floats a replay from the last checkpoint would hold

	sums   kernel.Mat // Σ eeᵀ over the frames, terms×terms; only the lower triangle is set
	logDet float64    // Σ log det F
}

// newDenseEngine returns the engine of a filter before any frame.
func newDenseEngine(f *Filter) *denseEngine {
	d := &denseEngine{filterState: f.originState(), terms: f.terms()}
	d.sums = kernel.New(len(d.terms), len(d.terms))
	d.checkpoints = []filterState{d.filterState}
	return d
}

// maxReplays is the most segments that are replayed at once. More would not help, since the backward pass is a third of
// the work and runs on one core.
const maxReplays = 3

// leastSegment is how many floats a replay may hold, however short the record: 8 MiB. Tests lower it.
var leastSegment float64 = 1 << 20

// SmootherFloats estimates how many floats the dense smoother holds, besides the frames and its cache. The state has
// the given width, there are size coefficients, and each of the frames has the given rows.
func SmootherFloats(width, size, frames, rows float64) float64 {
	return 2 * math.Sqrt(2*maxReplays*frames*frameFloats(width, size, rows)*checkpointFloats(width, size))
}

// checkpointFloats returns the floats held at one checkpoint: P and x of the filter, and N and r of the smoother.
func checkpointFloats(width, terms float64) float64 { return 2 * width * (width + terms) }

// extend implements engine. It is the filter's loop: it filters each new frame, and sums the cross products of the
// whitened innovations.
func (d denseEngine) extend(ctx context.Context, f *Filter) (engine, error) {
	d.sums, d.checkpoints = d.sums.Clone(), slices.Clip(d.checkpoints)
	r, st := f.newRecursion(f.Record, d.filterState), new(frameResult)
	for r.frames < len(f.Frames) {
		// A segment ends once the replays of such segments would outweigh all the checkpoints.
		width, terms := float64(r.p.Rows), float64(r.x.Rows)
		if d.pending > max(leastSegment, float64(len(d.checkpoints))*checkpointFloats(width, terms)/maxReplays) {
			d.checkpoints, d.pending = append(d.checkpoints, r.clone()), 0
		}
		d.pending += frameFloats(width, terms, float64(f.Frames[r.frames].Design.Rows))

		dropped := r.dropped
		if err := r.filterFrame(ctx, st); err != nil {
			return nil, err
		}
		// Centre the readings, whose innovations are the last row of e. Then add the frame to the sums.
		e := st.innovations
		for term := dropped; f.Centre != nil && term < f.Columns.Width(); term++ {
			if level := f.Centre[d.terms[term]]; level != 0 {
				kernel.Axpy(e.Row(e.Rows-1), -level, e.Row(term-dropped))
			}
		}
		f.multiply(d.sums.Slice(dropped, d.sums.Rows, dropped, d.sums.Cols), 1, e, e.T(), symmetric)
		d.logDet += st.gain.logDet
	}
	d.filterState = r.filterState
	return &d, nil
}

// whitened implements engine. It sorts the sums from the order of the terms into that of the coefficients.
func (d *denseEngine) whitened(f *Filter) (*lsq.Stats, float64) {
	width := f.Columns.Width()
	stats := lsq.NewStats(width, width, len(d.terms)-width)
	for a := range d.terms {
		for b, sum := range d.sums.Row(a)[:a+1] {
			switch i, j := max(d.terms[a], d.terms[b]), min(d.terms[a], d.terms[b]); {
			case i < width:
				stats.Gram.Data[i*width+j] = sum
			case j < width:
				stats.Cross.Set(i-width, j, sum)
			default:
				stats.Values.Set(i-width, j-width, sum)
			}
		}
	}
	return stats, d.logDet
}

// stateAt implements engine. The filter is linear, so the state of the residual y − βXᵀ is that same combination of the
// states of the terms.
func (d *denseEngine) stateAt(f *Filter, segment int, coef []float64) (kernel.Mat, error) {
	known := d.filterState
	if segment < len(d.checkpoints) {
		known = d.checkpoints[segment]
	}
	weights := indices.Gather(residualWeights(coef), d.terms[known.dropped:])
	return f.product(asRow(weights), known.x), nil
}

// segments implements engine. A segment starts at each checkpoint.
func (d *denseEngine) segments() (bounds []int) {
	for _, c := range d.checkpoints {
		bounds = append(bounds, c.frames)
	}
	return append(bounds, d.frames)
}

// gains implements engine. A replay starts from the segment's checkpoint, and runs only the recursion for P.
func (d *denseEngine) gains(f *Filter) gainReplay {
	var t tape
	bounds := d.segments()
	return func(ctx context.Context, segment int) (gains []gain, transitions []*transition, err error) {
		err = t.recordGains(ctx, f.newRecursion(f.Record, d.checkpoints[segment]), bounds[segment+1])
		for _, st := range t.results {
			gains, transitions = append(gains, st.gain), append(transitions, st.transition)
		}
		return gains, transitions, err
	}
}
