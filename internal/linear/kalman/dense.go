package kalman

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// dense is the engine for any frames. It keeps a checkpoint now and then, from which the
// smoother replays a segment, so its memory grows only as the root of the number of frames.
type dense struct {
	filtered
	terms       []int
	checkpoints []filtered
	pending     float64 // numbers that a replay from the last checkpoint would hold

	sums   kernel.Mat // the lower triangle of the cross products of the innovations
	logDet float64
}

func newDense(f *Filter) *dense {
	d := &dense{filtered: f.origin(), terms: f.terms()}
	d.sums = kernel.New(len(d.terms), len(d.terms))
	d.checkpoints = []filtered{d.filtered}
	return d
}

// replays is the most segments that are replayed at once. The pass backward is a third of the work, and is not shared.
const replays = 3

// leastSegment is the numbers that a replay may hold, however short the record: 8 MiB.
var leastSegment float64 = 1 << 20

// Numbers returns about how many the dense smoother holds, besides the frames and a cache, for a state of some width,
// and so many coefficients, frames, and rows in each.
func Numbers(width, size, frames, rows float64) float64 {
	return 2 * math.Sqrt(2*replays*frames*stepNumbers(width, size, rows)*checkpointNumbers(width, size))
}

// checkpointNumbers counts the state of a filter, and the adjoint that meets it there.
func checkpointNumbers(width, terms float64) float64 { return 2 * width * (width + terms) }

func (d dense) extend(ctx context.Context, f *Filter) (engine, error) {
	d.sums, d.checkpoints = d.sums.Clone(), slices.Clip(d.checkpoints)
	r, st := f.newRecursion(f.Record, d.filtered), new(step)
	for r.frames < len(f.Frames) {
		// A segment ends once the replays of such segments would outweigh all the checkpoints.
		width, terms := float64(r.p.Rows), float64(r.x.Rows)
		if d.pending > max(leastSegment, float64(len(d.checkpoints))*checkpointNumbers(width, terms)/replays) {
			d.checkpoints, d.pending = append(d.checkpoints, r.clone()), 0
		}
		d.pending += stepNumbers(width, terms, float64(f.Frames[r.frames].Design.Rows))

		faded := r.faded
		if err := r.advance(ctx, st); err != nil {
			return nil, err
		}
		e := st.innovations
		for term := faded; f.Centre != nil && term < f.Columns.Width(); term++ {
			if level := f.Centre[d.terms[term]]; level != 0 {
				kernel.Axpy(e.Row(e.Rows-1), -level, e.Row(term-faded))
			}
		}
		f.multiply(d.sums.Slice(faded, d.sums.Rows, faded, d.sums.Cols), 1, e, e.T(), symmetric)
		d.logDet += st.gain.logDet
	}
	d.filtered = r.filtered
	return &d, nil
}

func (d *dense) whitened(f *Filter) (*lsq.Stats, float64) {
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

func (d *dense) stateAt(f *Filter, segment int, coef []float64) (kernel.Mat, error) {
	known := d.filtered
	if segment < len(d.checkpoints) {
		known = d.checkpoints[segment]
	}
	weights := indices.Gather(residualWeights(coef), d.terms[known.faded:])
	return f.product(asRow(weights), known.x), nil
}

func (d *dense) segments() (bounds []int) {
	for _, c := range d.checkpoints {
		bounds = append(bounds, c.frames)
	}
	return append(bounds, d.frames)
}

func (d *dense) gains(f *Filter) gainReplay {
	var t tape
	bounds := d.segments()
	return func(ctx context.Context, segment int) (gains []gain, transitions []*transition, err error) {
		err = t.recordGains(ctx, f.newRecursion(f.Record, d.checkpoints[segment]), bounds[segment+1])
		for _, st := range t.steps {
			gains, transitions = append(gains, st.gain), append(transitions, st.transition)
		}
		return gains, transitions, err
	}
}
