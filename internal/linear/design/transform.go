package design

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A transform maps between frames and the amplitudes of the modes in each. An
// amplitude matrix is modes×frames.
type transform interface {
	// analyse returns the projection of the frames [f0, f1): the weighted sum of each mode times each value, over the
	// readings present in each frame. It first subtracts the centre from U.
	analyse(ctx context.Context, f0, f1 int, c centre, wantGram gramRequest) (*Projection, error)

	// synthesize adds to dst, frames×places, the field in which the modes have the given amplitudes.
	synthesize(ctx context.Context, dst, amplitudes kernel.Mat) error
}

// A gramRequest says whether analyse should compute the spatial Gram matrix too.
type gramRequest bool

const (
	withoutGram gramRequest = false
	withGram    gramRequest = true
)

// newTransform returns the fastest transform that suits the places and the modes.
func newTransform(s *Sample, m *modal.Modes, pool parallel.Pool) transform {
	if g, ok := newGridTransform(s, m, pool); ok {
		return g
	}
	return denseTransform{s, m, pool}
}

// Synthesize adds to dst, frames×places, the field in which the modes have the
// given amplitudes, modes×frames.
func Synthesize(ctx context.Context, pool parallel.Pool, s *Sample, m *modal.Modes, dst, amplitudes kernel.Mat) error {
	return newTransform(s, m, pool).synthesize(ctx, dst, amplitudes)
}

// A centre is a fit to subtract from U. The zero value subtracts nothing.
type centre struct {
	amplitudes kernel.Mat // the amplitudes of its modes, modes×frames
	beta       []float64  // the coefficients of its covariates
}

// Projection is the spatial half of the statistics of some frames. It does not
// depend on how fast the modes decay.
type Projection struct {
	amplitudes []kernel.Mat // for each value, its weighted sums with each mode over each frame: modes×frames
	values     kernel.Mat   // the weighted cross products VᵀV of the values, lower triangle
	gram       *lsq.Band    // the Gram matrix of the modes over the places of the rectangle, if asked for

	// incomplete marks the frames that may have a reading that is not finite. Only a gridTransform sets it.
	incomplete []bool
}

// newProjection returns a zero projection for the given numbers of values, modes and frames, with no Gram matrix.
func newProjection(values, modes, frames int) *Projection {
	p := &Projection{values: kernel.New(values, values)}
	for range values {
		p.amplitudes = append(p.amplitudes, kernel.New(modes, frames))
	}
	return p
}

// Project returns the projection of all the frames of a sample on the modes m. It returns nil if the statistics do not
// separate into space and time, or if the projection would be far larger than the readings.
func Project(ctx context.Context, pool parallel.Pool, s *Sample, m *modal.Modes) (*Projection, error) {
	frames := len(s.T)
	if !s.separable() || m.Evolve != nil || m.Len()*frames > max(chunkNumbers, 2*s.Places()*frames) {
		return nil, nil
	}
	return newTransform(s, m, pool).analyse(ctx, 0, frames, centre{}, withGram)
}

// spatialGram returns the Gram matrix of the modes m over the places of a surveyed sample's rectangle. It reads no
// frame.
func spatialGram(ctx context.Context, pool parallel.Pool, s *Sample, m *modal.Modes) (*lsq.Band, error) {
	projection, err := newTransform(s, m, pool.Quiet()).analyse(ctx, 0, 0, centre{}, withGram)
	if err != nil {
		return nil, err
	}
	return projection.gram, nil
}

// part returns the projection of the frames [f0, f1). VᵀV is a sum over all the frames, so the part with f0 = 0 gets
// the whole of it, and the others get zero.
func (p *Projection) part(f0, f1 int) *Projection {
	part := &Projection{values: p.values, gram: p.gram}
	if f0 > 0 {
		part.values = kernel.New(p.values.Rows, p.values.Cols)
	}
	for _, amplitudes := range p.amplitudes {
		part.amplitudes = append(part.amplitudes, amplitudes.ColRange(f0, f1))
	}
	return part
}

// A tile is the frames [f0, f1) at the places [i0, i1).
type tile struct{ f0, f1, i0, i1 int }

// A loader hands out tiles of the values, and keeps its scratch space.
type loader struct {
	buffers, weighted []kernel.Buffer // for each value, space for a copy and for a weighted copy
	values            []kernel.Mat    // the result of the last load

	metGap bool // the squares of U on some tile did not have a finite sum
}

// load returns each value on a tile, times its weight, and with zero for missing readings. It adds the weighted cross
// products of the values to the lower triangle of sums. If there is a centre, load subtracts it from a copy of U, and
// calls subtract for the part that comes from the modes. With no gaps, weights or centre, it copies nothing.
func (l *loader) load(s *Sample, t tile, c centre, subtract func(u kernel.Mat), sums kernel.Mat) []kernel.Mat {
	if l.buffers == nil {
		l.buffers = make([]kernel.Buffer, len(s.Values))
		l.weighted = make([]kernel.Buffer, len(s.Values))
		l.values = make([]kernel.Mat, len(s.Values))
	}
	// The sum of squares of U is needed anyway, and a gap makes it NaN.
	squares, last := 0.0, len(s.Values)-1
	for f := t.f0; f < t.f1; f++ {
		u := s.U().Row(f)[t.i0:t.i1]
		squares += kernel.Dot(u, u)
	}
	incomplete := !fault.Finite(squares)
	l.metGap = l.metGap || incomplete
	for v, all := range s.Values {
		values := all.Slice(t.f0, t.f1, t.i0, t.i1)
		centred := v == last && c.amplitudes.Data != nil
		unsummed := v + 1 // the values whose products with this one are still needed
		if v == last && !incomplete && !centred && !s.weighted() {
			sums.Row(v)[v] += squares
			unsummed--
		}
		if incomplete || centred {
			values = l.copy(v, values)
		}
		if centred {
			subtract(values)
			l.subtractCovariates(values, c.beta)
		}
		l.values[v] = values
		for f := range values.Rows {
			row := values.Row(f)
			if incomplete {
				zeroMissing(row, s.U().Row(t.f0 + f)[t.i0:t.i1])
			}
			for w := 0; w < unsummed && !s.weighted(); w++ {
				sums.Row(v)[w] += kernel.Dot(row, l.values[w].Row(f))
			}
		}
	}
	if s.weighted() {
		l.weigh(s.Precision.Row(0)[t.i0:t.i1], sums)
	}
	return l.values
}

// weigh multiplies the values by the weight of each place, and adds their weighted
// cross products to sums.
func (l *loader) weigh(weights []float64, sums kernel.Mat) {
	// From the last back, so that each is multiplied by the earlier values before they are weighted.
	for v := len(l.values) - 1; v >= 0; v-- {
		plain := l.values[v]
		weighted := l.weighted[v].Mat(plain.Rows, plain.Cols)
		for f := range plain.Rows {
			kernel.Mul(weighted.Row(f), plain.Row(f), weights)
			for w := range v + 1 {
				sums.Row(v)[w] += kernel.Dot(weighted.Row(f), l.values[w].Row(f))
			}
		}
		l.values[v] = weighted
	}
}

// copy returns a copy of src in the buffer for value v.
func (l *loader) copy(v int, src kernel.Mat) kernel.Mat {
	dst := l.buffers[v].Mat(src.Rows, src.Cols)
	for f := range src.Rows {
		copy(dst.Row(f), src.Row(f))
	}
	return dst
}

// subtractCovariates subtracts from u each loaded covariate j, times beta[j].
func (l *loader) subtractCovariates(u kernel.Mat, beta []float64) {
	for j, b := range beta {
		for f := range u.Rows {
			kernel.Axpy(u.Row(f), -b, l.values[j].Row(f))
		}
	}
}

// zeroMissing clears dst where u is NaN.
func zeroMissing(dst, u []float64) {
	for i, v := range u {
		if math.IsNaN(v) {
			dst[i] = 0
		}
	}
}

// placeWeights returns the precision of each of the places [i0, i1), or 0 for a place outside the rectangle.
func (s *Sample) placeWeights(buf *kernel.Buffer, i0, i1 int) []float64 {
	weights := buf.Zeros(1, i1-i0).Data
	for i := i0; i < i1; i++ {
		if s.gaps.place == nil || s.gaps.place[i] {
			weights[i-i0] = s.precision(0, i)
		}
	}
	return weights
}
