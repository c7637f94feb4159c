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

// Smoother gives the random part at any time, for an estimate of the coefficients. It is safe
// for concurrent use. It goes back through the frames only when a time before the last
// calls for that, so a forecast costs nothing that grows with the record.
type Smoother struct {
	*Filter
	Estimate *lsq.Estimate

	latest  kernel.Mat // the state at the last frame
	spreads func() spreadSource

	mu   sync.Mutex
	mean *course
}

// A course is some smoothed states, one to a row. Between two frames the mean of the disturbance is rQ, for the adjoint
// r at the later one.
type course struct {
	x []kernel.Mat // at the origin, and then at each frame
	r []kernel.Mat // at each frame
}

// Smooth returns the smoother of an estimate.
func (f *Filter) Smooth(e *lsq.Estimate) (_ *Smoother, err error) {
	s := &Smoother{Filter: f, Estimate: e}
	s.spreads = sync.OnceValue(func() spreadSource { return f.engine.spreads(f, e) })
	s.latest, err = s.filteredAt(len(f.engine.segments()) - 1)
	return s, err
}

// filteredAt returns the filtered state before a segment, without the initial amplitudes.
func (s *Smoother) filteredAt(segment int) (kernel.Mat, error) {
	x, err := s.engine.stateAt(s.Filter, segment, s.Estimate.Coef)
	if err != nil || s.Start != nil {
		return x, err
	}
	step, err := s.step(s.time(s.engine.segments()[segment] - 1))
	if err != nil {
		return x, err
	}
	carried, _ := s.split(asRow(s.Estimate.Coef))
	step.Apply(carried)
	kernel.Axpy(x.Data[:s.Modes()], -1, carried.Data)
	return x, nil
}

// meanCourse returns the course under the estimate.
func (s *Smoother) meanCourse(ctx context.Context) (_ *course, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mean != nil {
		return s.mean, nil
	}
	coef := asRow(s.Estimate.Coef)
	s.mean, err = s.smoothBack(ctx, 1, func(segment int, gains []gain, steps []*transition) ([]kernel.Mat, error) {
		x, err := s.filteredAt(segment)
		if err != nil {
			return nil, err
		}
		return s.innovations(segment, gains, steps, x, coef, nil)
	})
	return s.mean, err
}

// At returns the mean of the state, in one row. It starts with the forced amplitudes.
func (s *Smoother) At(ctx context.Context, t float64) (kernel.Mat, error) {
	if t >= s.Last() {
		return s.carry(s.latest, t-s.Last())
	}
	mean, err := s.meanCourse(ctx)
	if err != nil {
		return kernel.Mat{}, err
	}
	i := s.before(t)
	x := mean.x[i+1].Clone()
	if t == s.time(i) {
		return x, nil
	}
	since, err := s.transition(nil, t-s.time(i))
	if err != nil {
		return x, err
	}
	until, err := s.transition(nil, s.time(i+1)-t)
	if err != nil {
		return x, err
	}
	r := mean.r[i+1].Clone()
	until.backward(r)
	since.forward(x)
	since.addDisturbance(x, r)
	return x, nil
}

// carry returns what some time makes of states, with no disturbance.
func (s *System) carry(x kernel.Mat, elapsed float64) (kernel.Mat, error) {
	t, err := s.transition(nil, elapsed)
	if err != nil {
		return x, err
	}
	x = x.Clone()
	t.forward(x)
	return x, nil
}

// Push returns the steady forcing of each mode that would take the mean from one frame to
// the next, for the two around time t. It is zero after the last.
func (s *Smoother) Push(ctx context.Context, t float64) ([]float64, error) {
	i := sort.Search(len(s.Frames), func(i int) bool { return s.time(i) >= t && s.time(i) > 0 })
	if i == len(s.Frames) {
		return make([]float64, s.Modes()), nil
	}
	mean, err := s.meanCourse(ctx)
	if err != nil {
		return nil, err
	}
	step, err := s.transition(nil, s.time(i)-s.time(i-1))
	if err != nil {
		return nil, err
	}
	added := mean.x[i].Clone() // by the forcing, to amplitudes that start at zero
	push := added.Data[:s.Modes()]
	clear(push)
	step.forward(added)
	step.addForced(added, mean.r[i])
	for k, rate := range s.Rates {
		push[k] /= Gained(rate/2, 0, step.elapsed) // a steady forcing leaves ∫e^(−λs)ds of itself
	}
	return push, nil
}

// Squares returns the sum of the squares of the mean forced amplitudes, as the readings see them.
func (s *Smoother) Squares(ctx context.Context) (sum float64, err error) {
	mean, err := s.meanCourse(ctx)
	if err != nil {
		return 0, err
	}
	var buf kernel.Buffer
	for i, frame := range s.Frames {
		seen := buf.Zeros(1, frame.Design.Rows).Data
		frame.Design.AddSeen(seen, 1, mean.x[i+1].Data[:s.Modes()])
		sum += kernel.Dot(seen, seen)
	}
	return sum, nil
}

// A simulator is called at each frame in turn. It may add to the states that the readings are taken to have seen, and
// to their values.
type simulator func(t *transition, x, values kernel.Mat)

// innovations filters a segment under each row of coefficients, and returns the whitened innovations of its frames.
// It moves the states x from the start of the segment to its end. The simulator may be nil.
func (s *Smoother) innovations(
	segment int, gains []gain, steps []*transition, x, coef kernel.Mat, simulate simulator,
) (innovations []kernel.Mat, err error) {
	initial, static := s.split(coef)
	for n, frame := range s.Frames[s.engine.segments()[segment]:][:len(gains)] {
		start, err := s.InitialMap(frame.Time)
		if err != nil {
			return nil, err
		}
		steps[n].forward(x)
		seen, carried, values := x.Clone(), initial.Clone(), s.unexplained(frame, coef)
		start.Apply(carried)
		carried.Add(static)
		seen.ColRange(0, s.Modes()).Add(carried)
		if simulate != nil {
			simulate(steps[n], seen, values)
		}
		e := kernel.New(values.Rows, values.Cols)
		gains[n].innovate(e, values, seen)
		gains[n].update(x, e)
		innovations = append(innovations, e)
	}
	return innovations, nil
}

// unexplained returns the readings of a frame less its covariates, under each row of coefficients.
func (s *System) unexplained(frame Frame, coef kernel.Mat) kernel.Mat {
	values := kernel.New(coef.Rows, frame.Design.Rows)
	for n := range values.Rows {
		copy(values.Row(n), frame.Values.Row(s.Covariates))
		for v, beta := range coef.Row(n)[s.Columns.Width():] {
			kernel.Axpy(values.Row(n), -beta, frame.Values.Row(v))
		}
	}
	return values
}

// smoothBack returns the course of so many states, given a function for their innovations in each segment. That must be
// safe for concurrent use.
func (s *Smoother) smoothBack(
	ctx context.Context, count int, innovate func(segment int, gains []gain, steps []*transition) ([]kernel.Mat, error),
) (*course, error) {
	type replayed struct {
		replay      gainReplay
		gains       []gain
		steps       []*transition
		innovations []kernel.Mat
	}
	bounds, filter := s.engine.segments(), s.Filter
	segments := len(bounds) - 1
	if segments > 1 {
		filter = s.serial()
	}
	c, all := &course{r: make([]kernel.Mat, len(s.Frames))}, make([]*transition, len(s.Frames))
	r := kernel.New(count, s.layout().width)
	err := parallel.Run(ctx, s.segmentPool(), segments, func(w *replayed, task int) (err error) {
		if w.replay == nil {
			w.replay = s.engine.gains(filter)
		}
		if w.gains, w.steps, err = w.replay(ctx, segments-1-task); err == nil {
			w.innovations, err = innovate(segments-1-task, w.gains, w.steps)
		}
		return err
	}, func(w *replayed, task int) {
		first := bounds[segments-1-task]
		for n, g := range slices.Backward(w.gains) {
			g.smooth(r, w.innovations[n])
			c.r[first+n], all[first+n] = r.Clone(), w.steps[n]
			w.steps[n].backward(r)
		}
	})
	if err != nil {
		return nil, err
	}
	c.x = append(c.x, s.originStates(r))
	for i, t := range all {
		x := c.x[i].Clone()
		t.forward(x)
		t.addDisturbance(x, c.r[i])
		c.x = append(c.x, x)
	}
	return c, nil
}
