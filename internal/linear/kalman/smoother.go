package kalman

import (
	"context"
	"slices"
	"sort"
	"sync"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// Smoother gives the forced part at any time, for an estimate of the coefficients. It is safe
// for concurrent use. It goes back through the frames only when a time before the last
// calls for that, so a forecast costs nothing that grows with the record.
type Smoother struct {
	*Filter
	Estimate *lsq.Estimate

	latest  []float64 // the forced part at the last frame
	spreads func() func(ctx context.Context, t float64) (Spread, error)

	mu   sync.Mutex
	mean *course
}

// A course is some forced parts at each frame, one to a row. Between two frames the mean
// forcing is the variance of the forcing times the adjoint r of the later one, stepped back.
type course struct{ w, r []kernel.Mat }

// Smooth returns the smoother of an estimate.
func (f *Filter) Smooth(e *lsq.Estimate) (*Smoother, error) {
	s := &Smoother{Filter: f, Estimate: e}
	s.spreads = sync.OnceValue(func() func(context.Context, float64) (Spread, error) { return f.engine.spreads(f, e) })
	var err error
	if s.latest, err = f.engine.latest(f, e.Coef); err != nil || f.Start != nil {
		return s, err
	}
	start, err := f.step(f.Last())
	if err != nil {
		return nil, err
	}
	carried, _ := f.split(asRow(e.Coef))
	start.Apply(carried)
	floats.Sub(s.latest, carried.Data)
	return s, nil
}

// Spread returns that of the whole field at time t, given all the frames.
func (s *Smoother) Spread(ctx context.Context, t float64) (Spread, error) { return s.spreads()(ctx, t) }

// course returns that of the mean.
func (s *Smoother) course(ctx context.Context) (_ *course, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mean == nil {
		s.mean, err = s.sweep(ctx, asRow(s.Estimate.Coef), nil)
	}
	return s.mean, err
}

// At returns the mean of the forced part, in one row.
func (s *Smoother) At(ctx context.Context, t float64) (kernel.Mat, error) {
	if t >= s.Last() {
		return s.carry(asRow(s.latest), t-s.Last())
	}
	mean, err := s.course(ctx)
	if err != nil {
		return kernel.Mat{}, err
	}
	i := s.before(t)
	w := kernel.New(1, s.Modes())
	if i >= 0 {
		w.Copy(mean.w[i])
	}
	if t == s.time(i) {
		return w, nil
	}
	since, err := s.stride(nil, t-s.time(i))
	if err != nil {
		return w, err
	}
	until, err := s.step(s.time(i+1) - t)
	if err != nil {
		return w, err
	}
	r := mean.r[i+1].Clone()
	until.applyBack(r)
	since.Apply(w)
	kernel.AddMul(w.Data, r.Data, since.gained)
	return w, nil
}

// carry returns what some time makes of amplitudes, with no forcing.
func (s *System) carry(w kernel.Mat, elapsed float64) (kernel.Mat, error) {
	step, err := s.step(elapsed)
	if err != nil {
		return w, err
	}
	w = w.Clone()
	step.Apply(w)
	return w, nil
}

// Push returns the steady forcing of each mode that would take the mean from one frame to
// the next, for the two around time t. It is zero after the last.
func (s *Smoother) Push(ctx context.Context, t float64) ([]float64, error) {
	push := make([]float64, s.Modes())
	i := sort.Search(len(s.Frames), func(i int) bool { return s.time(i) >= t && s.time(i) > 0 })
	if i == len(s.Frames) {
		return push, nil
	}
	mean, err := s.course(ctx)
	if err != nil {
		return nil, err
	}
	elapsed := s.time(i) - s.time(i-1)
	for k, rate := range s.Rates {
		// A steady forcing leaves ∫e^(−λs)ds of itself.
		push[k] = s.Forcing[k] * Gained(rate, elapsed) * mean.r[i].Data[k] / Gained(rate/2, elapsed)
	}
	return push, nil
}

// Squares returns the sum of the squares of the mean forced part, over the readings.
func (s *Smoother) Squares(ctx context.Context) (sum float64, err error) {
	mean, err := s.course(ctx)
	if err != nil {
		return 0, err
	}
	var buf kernel.Buffer
	for i, frame := range s.Frames {
		seen, scale := mean.w[i], frame.Sensor.Scale
		if scale == 0 {
			seen, scale = s.product(seen, frame.Sensor.matrix(&buf, s.Modes()).T()), 1
		}
		sum += scale * scale * kernel.Dot(seen.Data, seen.Data)
	}
	return sum, nil
}

// sweep returns the smoothed forced part under each row of coefficients. If simulate is not
// nil, it is called at each frame in turn, to add to the amplitudes that the readings are
// taken to have seen, and to their values.
func (s *Smoother) sweep(
	ctx context.Context, coef kernel.Mat, simulate func(st *stride, amplitudes, values kernel.Mat),
) (_ *course, err error) {
	var (
		segments    = s.engine.segments()
		gains       []gain
		st          *stride
		strides     = make([]*stride, len(s.Frames))
		innovations = make([]kernel.Mat, len(s.Frames))
		forced      = kernel.New(coef.Rows, s.Modes())
	)
	initial, static := s.split(coef)
	for segment, first := range segments {
		if gains, err = s.engine.gains(ctx, s.Filter, segment); err != nil {
			return nil, err
		}
		for n, g := range gains {
			i := first + n
			if st, err = s.stride(st, s.time(i)-s.time(i-1)); err != nil {
				return nil, err
			}
			start, err := s.start(s.time(i))
			if err != nil {
				return nil, err
			}
			amplitudes, values := initial.Clone(), s.unexplained(s.Frames[i], coef)
			start.Apply(amplitudes)
			st.Apply(forced)
			amplitudes.Add(static)
			amplitudes.Add(forced)
			if simulate != nil {
				simulate(st, amplitudes, values)
			}
			strides[i], innovations[i] = st, g.innovate(values, amplitudes)
			g.correct(forced, innovations[i])
		}
	}

	c := &course{w: make([]kernel.Mat, len(s.Frames)), r: make([]kernel.Mat, len(s.Frames))}
	r := kernel.New(coef.Rows, s.Modes())
	for segment, first := range slices.Backward(segments) {
		if segment < len(segments)-1 { // the last one's are still at hand
			if gains, err = s.engine.gains(ctx, s.Filter, segment); err != nil {
				return nil, err
			}
		}
		for n, g := range slices.Backward(gains) {
			g.recede(r, innovations[first+n])
			c.r[first+n] = r.Clone()
			strides[first+n].applyBack(r)
		}
	}
	c.integrate(strides)
	return c, nil
}

// integrate sets the forced parts from the adjoints.
func (c *course) integrate(strides []*stride) {
	w := kernel.New(c.r[0].Rows, c.r[0].Cols)
	for i, st := range strides {
		st.Apply(w)
		for row := range w.Rows {
			kernel.AddMul(w.Row(row), c.r[i].Row(row), st.gained)
		}
		c.w[i] = w.Clone()
	}
}

// unexplained returns the readings of a frame less its covariates and offsets, under each
// row of coefficients.
func (s *System) unexplained(frame Frame, coef kernel.Mat) kernel.Mat {
	values := kernel.New(coef.Rows, frame.Sensor.Rows)
	for n := range values.Rows {
		row, effects := values.Row(n), coef.Row(n)[s.Columns.Width():]
		copy(row, frame.Values.Row(s.Covariates))
		for v, beta := range effects[:s.Covariates] {
			kernel.Axpy(row, -beta, frame.Values.Row(v))
		}
		for i, site := range frame.Sensor.Sites {
			row[i] -= frame.Sensor.Roots[i] * effects[s.Covariates+site]
		}
	}
	return values
}
