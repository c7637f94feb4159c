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
//
// It filters every column of the design as it does U. Its terms are, in order, the initial
// amplitudes, the static ones, the covariates, the offsets and U.
type dense struct {
	belief
	terms       []int // the coefficient of each, with U as one more
	checkpoints []belief
	pending     float64 // numbers that a replay from the last checkpoint would hold

	sums   kernel.Mat // the lower triangle of the cross products of the innovations
	logDet float64
}

// A belief is what a filter knows after some frames.
type belief struct {
	frames int
	p      kernel.Mat // the covariance of the forced part

	// b has a row for each term, less the first few. It is the amplitudes that the filter
	// takes for forced, with their sign changed, plus any that the steps carry along.
	b     kernel.Mat
	faded int // the initial amplitudes, once the frames have left no trace of them
}

func (b belief) clone() belief {
	b.p, b.b = b.p.Clone(), b.b.Clone()
	return b
}

func newDense(f *Filter) *dense {
	columns, k := f.Columns, f.Modes()
	d := &dense{terms: indices.Where(columns.Width(), func(j int) bool { return !columns.Static[j] })}
	d.terms = append(d.terms, indices.Where(columns.Width(), func(j int) bool { return columns.Static[j] })...)
	d.terms = append(d.terms, indices.Range(f.Size() + 1)[columns.Width():]...)
	d.belief = belief{p: kernel.New(k, k), b: kernel.New(len(d.terms), k)}
	for j := 0; f.Start == nil && j < f.initials(); j++ {
		d.b.Set(j, j, 1)
	}
	d.sums = kernel.New(len(d.terms), len(d.terms))
	d.checkpoints = []belief{d.belief}
	return d
}

// initials returns how many modes have an initial amplitude to fit: all, or none.
func (s *System) initials() int { return min(s.Columns.Width(), s.Modes()) }

// leastSegment is the numbers that a replay may hold, however short the record: 32 MiB.
var leastSegment float64 = 1 << 22

// Numbers returns about how many the dense smoother holds, besides the frames and a cache,
// for so many modes, coefficients, frames, and rows in each.
func Numbers(modes, size, frames, rows float64) float64 {
	return 3 * math.Sqrt(frames*replayed(modes, size, rows)*checkpointed(modes, size))
}

func checkpointed(modes, size float64) float64 { return 2 * modes * (modes + size) }

func replayed(modes, size, rows float64) float64 {
	return checkpointed(modes, size) + rows*(2*modes+rows+size)
}

func (d dense) extend(ctx context.Context, f *Filter) (engine, error) {
	d.sums, d.checkpoints = d.sums.Clone(), slices.Clip(d.checkpoints)
	w := d.walk(f, d.belief)
	for w.frames < len(f.Frames) {
		// A segment ends once its replay would outweigh all the checkpoints.
		modes, size := float64(f.Modes()), float64(w.b.Rows)
		if d.pending > max(leastSegment, float64(len(d.checkpoints))*checkpointed(modes, size)/2) {
			d.checkpoints, d.pending = append(d.checkpoints, w.clone()), 0
		}
		d.pending += replayed(modes, size, float64(f.Frames[w.frames].Sensor.Rows))

		faded := w.faded
		e, err := w.next(ctx)
		if err != nil {
			return nil, err
		}
		for term := faded; f.Centre != nil && term < f.Columns.Width(); term++ {
			if level := f.Centre[d.terms[term]]; level != 0 {
				kernel.Axpy(e.Row(e.Rows-1), -level, e.Row(term-faded))
			}
		}
		f.multiply(d.sums.Slice(faded, d.sums.Rows, faded, d.sums.Cols), 1, e, e.T(), symmetric)
		d.logDet += w.gain.logDet
	}
	d.belief = w.belief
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

func (d *dense) latest(f *Filter, coef []float64) ([]float64, error) {
	weights := indices.Gather(append(slices.Clone(coef), -1), d.terms[d.faded:])
	return f.product(asRow(weights), d.b).Data, nil
}

func (d *dense) segments() (first []int) {
	for _, c := range d.checkpoints {
		first = append(first, c.frames)
	}
	return first
}

// end returns the frame after the last of a segment.
func (d *dense) end(segment int) int {
	if segment+1 < len(d.checkpoints) {
		return d.checkpoints[segment+1].frames
	}
	return d.frames
}

func (d *dense) gains(ctx context.Context, f *Filter, segment int) (gains []gain, err error) {
	w := d.walk(f, d.checkpoints[segment])
	for w.keep = true; w.frames < d.end(segment); w.frames++ {
		if err := w.learn(ctx); err != nil {
			return nil, err
		}
		gains = append(gains, w.gain)
	}
	return gains, nil
}
