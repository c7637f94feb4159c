package kalman

import (
	"context"
	"sort"
	"sync"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// A Spread gives the variances of combinations of the amplitudes of the modes, at some time,
// and then of the coefficients of the covariates.
type Spread struct {
	Of    func(g []float64) float64
	lower []float64 // the triangle of their covariance, row by row, if it is dense
}

// OfEach adds to dst the variance of each column of g.
func (s Spread) OfEach(dst []float64, g kernel.Mat, scratch *kernel.Buffer) {
	const strip, few = 96, 4 // rows of the triangle to a product; columns that do not pay for one
	if s.lower == nil || g.Cols < few {
		columns := g.T().Clone()
		for n := range dst {
			dst[n] += s.Of(columns.Row(n))
		}
		return
	}
	rest := s.lower
	for lo := 0; lo < g.Rows; lo += strip {
		hi := min(lo+strip, g.Rows)
		both := scratch.Zeros(hi-lo, hi+g.Cols)
		rows, product := both.ColRange(0, hi), both.ColRange(hi, both.Cols)
		for i := lo; i < hi; i++ {
			kernel.Axpy(rows.Row(i - lo)[:i], 2, rest)
			rows.Set(i-lo, i, rest[i])
			rest = rest[i+1:]
		}
		kernel.Gemm(product, 1, rows, g.RowRange(0, hi))
		for i := lo; i < hi; i++ {
			kernel.AddMul(dst, product.Row(i-lo), g.Row(i))
		}
	}
}

// denseSpreads finds the covariances of the dense engine as they are asked for, and keeps the
// latest.
type denseSpreads struct {
	*Filter
	*dense
	coefficients kernel.Mat // their covariance, in the order of the terms

	mu          sync.Mutex
	ends        []hindsight // at the end of each segment, from reached on
	reached     int
	moments     cache[int, []moment] // by segment
	covariances cache[float64, []float64]
}

// A hindsight is what the frames from some time on say of the errors of a prediction for
// that time: their information n, and an adjoint r for each term but the faded ones.
type hindsight struct{ n, r kernel.Mat }

// A moment is all that is known between two frames: a belief after one, and a hindsight
// at the next.
type moment struct {
	belief
	hindsight
}

func (d *dense) spreads(f *Filter, e *lsq.Estimate) func(ctx context.Context, t float64) (Spread, error) {
	const momentNumbers, covarianceNumbers = 1 << 22, 1 << 25 // 32 and 256 MiB
	s := &denseSpreads{Filter: f, dense: d, ends: make([]hindsight, len(d.checkpoints)), reached: len(d.checkpoints) - 1}
	s.moments.most, s.covariances.most = momentNumbers, covarianceNumbers
	s.coefficients = kernel.New(f.Size(), f.Size())
	covariance := e.Covariance()
	for a, i := range d.terms[:f.Size()] {
		for b, j := range d.terms[:f.Size()] {
			s.coefficients.Set(a, b, covariance.At(i, j))
		}
	}
	return s.at
}

func (s *denseSpreads) at(ctx context.Context, t float64) (Spread, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.covariances.get(t); !known {
		m, err := s.moment(ctx, s.before(t))
		if err != nil {
			return Spread{}, err
		}
		if err := s.keep(m, t); err != nil {
			return Spread{}, err
		}
	}
	lower, _ := s.covariances.get(t)
	return Spread{lower: lower, Of: func(g []float64) (variance float64) {
		rest := lower
		for i, weight := range g {
			variance += weight * (2*kernel.Dot(rest[:i], g) + rest[i]*weight)
			rest = rest[i+1:]
		}
		return max(variance, 0)
	}}, nil
}

// moment returns the one after frame i.
func (s *denseSpreads) moment(ctx context.Context, i int) (moment, error) {
	if i+1 == s.frames {
		return moment{belief: s.belief}, nil
	}
	segment := sort.Search(len(s.checkpoints), func(n int) bool { return s.checkpoints[n].frames > i+1 }) - 1
	for s.reached > segment {
		if _, err := s.replay(ctx, s.reached); err != nil {
			return moment{}, err
		}
	}
	moments, err := s.replay(ctx, segment)
	if err != nil {
		return moment{}, err
	}
	return moments[i+1-s.checkpoints[segment].frames], nil
}

// replay returns the moment before each frame of a segment that the hindsight has reached.
func (s *denseSpreads) replay(ctx context.Context, segment int) ([]moment, error) {
	if moments, known := s.moments.get(segment); known {
		return moments, nil
	}
	w := s.walk(s.Filter, s.checkpoints[segment])
	moments := make([]moment, s.end(segment)-w.frames)
	strides, gains := make([]*stride, len(moments)), make([]*denseGain, len(moments))
	innovations := make([]kernel.Mat, len(moments))
	w.keep = true
	for i := range moments {
		moments[i].belief = w.clone()
		e, err := w.next(ctx)
		if err != nil {
			return nil, err
		}
		strides[i], gains[i], innovations[i] = w.stride, w.gain, e.Clone()
	}
	h, numbers := s.ends[segment], 0
	for i := len(moments) - 1; i >= 0; i-- {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		moments[i].hindsight = s.recede(h, gains[i], innovations[i])
		h, gains[i], innovations[i] = moments[i].back(strides[i].Map), nil, kernel.Mat{}
		numbers += 2 * (len(h.n.Data) + len(h.r.Data))
	}
	if segment == s.reached && segment > 0 {
		s.reached--
		s.ends[s.reached] = h
	}
	s.moments.put(segment, moments, numbers)
	return moments, s.keepFrames(moments)
}

// keepFrames keeps the covariance at each frame, if a replay would cost more than that.
func (s *denseSpreads) keepFrames(moments []moment) error {
	const wide = 4 // the modes, over the rows of a frame that takes K³ operations
	for _, m := range moments {
		if len(s.checkpoints) == 1 || m.frames == 0 || wide*s.Frames[m.frames].Sensor.Rows < s.Modes() {
			continue
		}
		// Of frames at the same time, only the last has seen them all.
		t := s.time(m.frames - 1)
		if _, known := s.covariances.get(t); known || t == s.time(m.frames) {
			continue
		}
		if err := s.keep(m, t); err != nil {
			return err
		}
	}
	return nil
}

// recede returns the hindsight before a frame, from that after it, which may be empty.
// With T = I − WᵀH, the information becomes HᵀH + TᵀnT.
func (s *denseSpreads) recede(after hindsight, g *denseGain, innovations kernel.Mat) hindsight {
	k := s.Modes()
	before := hindsight{n: kernel.New(k, k), r: kernel.New(innovations.Rows, k)}
	if after.n.Rows > 0 {
		before.n.Copy(after.n)
		before.r.RowRange(before.r.Rows-after.r.Rows, before.r.Rows).Copy(after.r)
	}
	g.recede(before.r, innovations)

	// That is n + HᵀZ + ZᵀH, with Z = ½(I + WnWᵀ)H − Wn.
	z := s.product(g.w, before.n)
	middle := kernel.Identity(z.Rows)
	s.multiply(middle, 1, z, g.w.T(), symmetric)
	middle.Mirror()
	floats.Scale(-1, z.Data)
	s.multiply(z, 0.5, middle, g.h, full)
	s.multiply(before.n, 1, g.h.T(), z, symmetric)
	s.multiply(before.n, 1, z.T(), g.h, symmetric)
	before.n.Mirror()
	return before
}

// back returns the hindsight at the start of a step.
func (h hindsight) back(step Map) hindsight {
	earlier := hindsight{n: h.n.Clone(), r: h.r.Clone()}
	step.sandwich(earlier.n, true)
	step.applyBack(earlier.r)
	return earlier
}

// smoothed returns the covariance P − PnP of the forced part at a time within a moment, and
// b − rP, which is how the amplitudes depend on each term.
func (s *denseSpreads) smoothed(m moment, t float64) (belief, error) {
	since, err := s.stride(nil, t-s.time(m.frames-1))
	if err != nil {
		return belief{}, err
	}
	now := m.clone()
	since.sandwich(now.p, false)
	now.p.AddDiagonal(since.gained)
	since.Apply(now.b)
	if m.n.Rows == 0 {
		return now, nil
	}
	until, err := s.step(s.time(m.frames) - t)
	if err != nil {
		return belief{}, err
	}
	h, p := m.back(until), now.p.Clone()
	s.multiply(now.b, -1, h.r, p, full)
	s.multiply(now.p, -1, s.product(p, h.n), p, symmetric)
	return now, nil
}

// keep finds the covariance of the amplitudes and the covariates at a time within a moment.
func (s *denseSpreads) keep(m moment, t float64) error {
	now, err := s.smoothed(m, t)
	if err != nil {
		return err
	}
	k, width, size := s.Modes(), s.Columns.Width(), s.Size()
	gradient := kernel.New(size-now.faded, k+s.Covariates)
	gradient.ColRange(0, k).Copy(now.b.RowRange(0, gradient.Rows))
	if initials := s.initials(); s.Start != nil && initials > 0 {
		start, err := s.Start(t)
		if err != nil {
			return err
		}
		carried := kernel.Identity(k)
		start.Apply(carried)
		gradient.Slice(0, k, 0, k).Add(carried)
	}
	for term := s.initials(); term < width; term++ {
		gradient.Row(term - now.faded)[s.Columns.Mode[s.terms[term]]]++
	}
	for j := range s.Covariates {
		gradient.Set(width+j-now.faded, k+j, 1)
	}
	total := kernel.New(gradient.Cols, gradient.Cols)
	total.Slice(0, k, 0, k).Copy(now.p)
	coefficients := s.coefficients.Slice(now.faded, size, now.faded, size)
	s.multiply(total, 1, gradient.T(), s.product(coefficients, gradient), symmetric)
	lower := make([]float64, 0, total.Rows*(total.Rows+1)/2)
	for i := range total.Rows {
		lower = append(lower, total.Row(i)[:i+1]...)
	}
	s.covariances.put(t, lower, len(lower))
	return nil
}

// A cache keeps the latest values, up to some size in all, and always the last.
type cache[K comparable, V any] struct {
	most, size int
	values     map[K]V
	queue      []sized[K]
}

type sized[K comparable] struct {
	key  K
	size int
}

func (c *cache[K, V]) get(key K) (V, bool) {
	value, ok := c.values[key]
	return value, ok
}

func (c *cache[K, V]) put(key K, value V, size int) {
	if c.values == nil {
		c.values = map[K]V{}
	}
	for c.size += size; c.size > c.most && len(c.queue) > 0; c.queue = c.queue[1:] {
		delete(c.values, c.queue[0].key)
		c.size -= c.queue[0].size
	}
	c.values[key] = value
	c.queue = append(c.queue, sized[K]{key, size})
}
