package expint

import (
	"context"
	"sort"
	"sync"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Drive is the equation a′ + Λa = Load·v(t), for any scalar series v.
type Drive struct {
	Rates, Load []float64 // the diagonal of Λ, and the force at v = 1

	// Shared says that many records have this drive, and are read at the same times. The weights of each length of step
	// are then cached.
	Shared bool

	mu      sync.RWMutex
	weights map[float64]kernel.Mat // by the length of the step
}

// step returns the 3×modes weights of a step of length h, over which v is linear from v₀ to v₁. With the rows decay,
// w₀ and w₁, the step is a ← decay·a + v₀·w₀ + v₁·w₁, elementwise. It may overwrite spare, and the caller must not
// change the result.
func (d *Drive) step(h float64, spare kernel.Mat) kernel.Mat {
	const mostKept = 1 << 23 // the most numbers in the cache: 64 MiB
	weights, keeps := spare, false
	if d.Shared {
		d.mu.RLock()
		known, found := d.weights[h]
		keeps = len(d.weights)*len(spare.Data) < mostKept
		d.mu.RUnlock()
		if found {
			return known
		} else if keeps {
			weights = kernel.New(spare.Rows, spare.Cols)
		}
	}
	var mu [2]float64
	decay, w0, w1 := weights.Row(0), weights.Row(1), weights.Row(2)
	for m, rate := range d.Rates {
		decay[m] = moments(mu[:], rate*h)
		w0[m], w1[m] = h*d.Load[m]*(mu[0]-mu[1]), h*d.Load[m]*mu[1]
	}
	if keeps {
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.weights == nil {
			d.weights = map[float64]kernel.Mat{}
		}
		d.weights[h] = weights
	}
	return weights
}

// Record is the solution of a Drive for a series v that is linear between its readings. It is exact, and its cost is
// in proportion to the number of readings.
type Record struct {
	drive       *Drive
	t, v        []float64   // the times of the readings, ascending from 0, and their values
	checkpoints [][]float64 // the solution at every stride-th reading
	stride      int         // at least 16, and large enough that the checkpoints hold about 2²² numbers at most
}

// NewRecord integrates from start through the readings v at times t.
func NewRecord(ctx context.Context, drive *Drive, start, t, v []float64) (*Record, error) {
	r := &Record{drive: drive, t: t, v: v, stride: 16 + len(t)*len(drive.Rates)>>22}
	if drive.Shared { // many records are held at once, so each keeps fewer checkpoints
		r.stride *= 8
	}
	c := r.Cursor()
	copy(c.state, start)
	for i := range t {
		if i%r.stride == 0 {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			r.checkpoints = append(r.checkpoints, append([]float64(nil), c.state...))
		}
		if i+1 < len(t) {
			c.advance(c.state, t[i+1]-t[i], v[i], v[i+1])
		}
	}
	return r, nil
}

// Cursor reads a Record, fastest at ascending times.
type Cursor struct {
	*Record
	at             int        // the index of the reading that state belongs to
	state          []float64  // the solution at that reading
	h              float64    // the length of the last step
	weights, spare kernel.Mat // the weights of a step of length h, and space to compute them in

	between []float64 // the solution at the last time asked for that fell between two readings
	since   float64   // that time
	steps   int       // the steps from the reading before it that led there
}

// Cursor returns a reader for one goroutine.
func (r *Record) Cursor() *Cursor {
	modes := len(r.drive.Rates)
	return &Cursor{Record: r, at: len(r.t), state: make([]float64, modes), spare: kernel.New(3, modes)}
}

// advance moves the amplitudes a over a step of length h, in which the series goes from v0 to v1. It reuses the last
// weights if the length is the same to rounding.
func (c *Cursor) advance(a []float64, h, v0, v1 float64) {
	if h <= 0 {
		return
	}
	if d := h - c.h; d > 1e-10*h || d < -1e-10*h {
		c.h, c.weights = h, c.drive.step(h, c.spare)
	}
	decay, w0, w1 := c.weights.Row(0), c.weights.Row(1), c.weights.Row(2)
	kernel.Mul(a, a, decay)
	kernel.Axpy(a, v0, w0)
	kernel.Axpy(a, v1, w1)
}

// AddTo adds to dst the solution at t, which must lie within the span of the readings.
func (c *Cursor) AddTo(dst []float64, t float64) {
	i := max(sort.Search(len(c.t), func(i int) bool { return c.t[i] > t })-1, 0)

	// Restart from a checkpoint if reading i is behind the cursor, or far ahead of it.
	if c.at > i || i-c.at > c.stride {
		c.at = i - i%c.stride
		copy(c.state, c.checkpoints[i/c.stride])
	}
	for ; c.at < i; c.at++ {
		c.advance(c.state, c.t[c.at+1]-c.t[c.at], c.v[c.at], c.v[c.at+1])
	}
	if t > c.t[i] && i+1 < len(c.t) {
		kernel.Axpy(dst, 1, c.within(t))
	} else {
		kernel.Axpy(dst, 1, c.state)
	}
}

// within returns the solution at a time between the cursor's reading and the next. It steps on from the last such
// time, since evenly spaced times then share their weights.
func (c *Cursor) within(t float64) []float64 {
	const mostSteps = 64 // after this many it restarts from the reading, since rounding errors add up
	i := c.at
	if c.steps == 0 || c.steps == mostSteps || c.since <= c.t[i] || c.since > t {
		c.between, c.since, c.steps = append(c.between[:0], c.state...), c.t[i], 0
	}
	value := func(t float64) float64 { return c.v[i] + (t-c.t[i])/(c.t[i+1]-c.t[i])*(c.v[i+1]-c.v[i]) }
	c.advance(c.between, t-c.since, value(c.since), value(t))
	c.since = t
	c.steps++
	return c.between
}
