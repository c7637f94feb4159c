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

// Smoother gives the state at any time, given all the frames and an estimate of the coefficients. It is safe for
// concurrent use. It runs the backward pass only once a time before the last frame is asked for, so the cost of a
// forecast does not grow with the record.
type Smoother struct {
	*Filter
	Estimate *lsq.Estimate

	latest     kernel.Mat             // the mean of the state at the last frame
	posteriors func() posteriorSource // builds the source on first use

	mu   sync.Mutex
	mean *trajectory // nil until meanTrajectory has run
}

// A trajectory is the smoothed states through a record, with a row in each matrix for each series that was smoothed.
// Between two frames the mean of the disturbance is rQ, for the adjoint r at the later one.
type trajectory struct {
	x []kernel.Mat // the states at the origin, and then at each frame
	r []kernel.Mat // the adjoints at each frame
}

// Smooth returns the smoother for an estimate of the coefficients.
func (f *Filter) Smooth(e *lsq.Estimate) (_ *Smoother, err error) {
	s := &Smoother{Filter: f, Estimate: e}
	s.posteriors = sync.OnceValue(func() posteriorSource { return f.engine.posteriors(f, e) })
	s.latest, err = s.filteredAt(len(f.engine.segments()) - 1)
	return s, err
}

// filteredAt returns the filtered mean before a segment. It subtracts what is left of the initial amplitudes, so that
// the amplitudes are the forced ones alone.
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

// meanTrajectory returns the smoothed mean under the estimate, which it computes on first use.
func (s *Smoother) meanTrajectory(ctx context.Context) (_ *trajectory, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mean != nil {
		return s.mean, nil
	}
	coef := asRow(s.Estimate.Coef)
	s.mean, err = s.smoothBack(ctx, 1, func(segment int, gains []gain, transitions []*transition) ([]kernel.Mat, error) {
		x, err := s.filteredAt(segment)
		if err != nil {
			return nil, err
		}
		return s.innovations(segment, gains, transitions, x, coef, nil)
	})
	return s.mean, err
}

// At returns the smoothed mean of the state at time t, in one row. It starts with the forced amplitudes.
func (s *Smoother) At(ctx context.Context, t float64) (kernel.Mat, error) {
	if t >= s.Last() {
		return s.propagate(s.latest, t-s.Last())
	}
	mean, err := s.meanTrajectory(ctx)
	if err != nil {
		return kernel.Mat{}, err
	}
	i := s.before(t)
	x := mean.x[i+1].Clone()
	if t == s.time(i) {
		return x, nil
	}
	// Between frames, bring the adjoint back to t, and then x ← xT + rQ over the time since the frame before.
	since, err := s.transition(nil, t-s.time(i))
	if err != nil {
		return x, err
	}
	until, err := s.transition(nil, s.time(i+1)-t)
	if err != nil {
		return x, err
	}
	r := mean.r[i+1].Clone()
	until.stepBackAdjoint(r)
	since.predictState(x)
	since.addDisturbance(x, r)
	return x, nil
}

// propagate returns xT in a new matrix, for the transition over a length of time.
func (s *System) propagate(x kernel.Mat, elapsed float64) (kernel.Mat, error) {
	t, err := s.transition(nil, elapsed)
	if err != nil {
		return x, err
	}
	x = x.Clone()
	t.predictState(x)
	return x, nil
}

// MeanForcing returns the constant forcing of each mode that would take its smoothed amplitude from the frame before
// time t to the next. It is zero after the last frame.
func (s *Smoother) MeanForcing(ctx context.Context, t float64) ([]float64, error) {
	i := sort.Search(len(s.Frames), func(i int) bool { return s.time(i) >= t && s.time(i) > 0 })
	if i == len(s.Frames) {
		return make([]float64, s.Modes()), nil
	}
	mean, err := s.meanTrajectory(ctx)
	if err != nil {
		return nil, err
	}
	step, err := s.transition(nil, s.time(i)-s.time(i-1))
	if err != nil {
		return nil, err
	}
	added := mean.x[i].Clone() // becomes what the forcing adds to amplitudes that start at zero
	forcing := added.Data[:s.Modes()]
	clear(forcing)
	step.predictState(added)
	step.addModeDisturbance(added, mean.r[i])
	for k, rate := range s.Rates {
		forcing[k] /= AddedVariance(rate/2, 0, step.elapsed) // a constant forcing of 1 adds ∫e^(−λs)ds
	}
	return forcing, nil
}

// ForcedSquares returns Σ|aΨᵀ|² over the frames, for the smoothed forced amplitudes a: the sum of squares of the forced
// part of the signal.
func (s *Smoother) ForcedSquares(ctx context.Context) (sum float64, err error) {
	mean, err := s.meanTrajectory(ctx)
	if err != nil {
		return 0, err
	}
	var buf kernel.Buffer
	for i, frame := range s.Frames {
		signal := buf.Zeros(1, frame.Design.Rows).Data
		frame.Design.AddSignal(signal, 1, mean.x[i+1].Data[:s.Modes()])
		sum += kernel.Dot(signal, signal)
	}
	return sum, nil
}

// A simulator lets Draws take simulated readings off the real ones. It is called at each frame in turn, with the
// transition to the frame, and may add to the predicted states x and to the values before they give the innovations.
type simulator func(t *transition, x, values kernel.Mat)

// innovations filters the residuals of a segment under each row of coefficients, and returns the whitened innovations
// of each frame. It moves the states x from the start of the segment to its end. The simulator may be nil.
func (s *Smoother) innovations(
	segment int, gains []gain, transitions []*transition, x, coef kernel.Mat, simulate simulator,
) (innovations []kernel.Mat, err error) {
	initial, static := s.split(coef)
	for n, frame := range s.Frames[s.engine.segments()[segment]:][:len(gains)] {
		start, err := s.InitialMap(frame.Time)
		if err != nil {
			return nil, err
		}
		// Predict. The readings see the initial and the static amplitudes as well as the state.
		transitions[n].predictState(x)
		total, carried, values := x.Clone(), initial.Clone(), s.lessCovariates(frame, coef)
		start.Apply(carried)
		carried.Add(static)
		total.ColRange(0, s.Modes()).Add(carried)
		if simulate != nil {
			simulate(transitions[n], total, values)
		}
		// Update.
		e := kernel.New(values.Rows, values.Cols)
		gains[n].innovate(e, values, total)
		gains[n].updateState(x, e)
		innovations = append(innovations, e)
	}
	return innovations, nil
}

// lessCovariates returns the readings of a frame less the effect of its covariates, under each row of coefficients.
func (s *System) lessCovariates(frame Frame, coef kernel.Mat) kernel.Mat {
	values := kernel.New(coef.Rows, frame.Design.Rows)
	for n := range values.Rows {
		copy(values.Row(n), frame.Values.Row(s.Covariates))
		for v, beta := range coef.Row(n)[s.Columns.Width():] {
			kernel.Axpy(values.Row(n), -beta, frame.Values.Row(v))
		}
	}
	return values
}

// smoothBack smooths count series at once, and returns their trajectory. The function innovate gives their whitened
// innovations in a segment, and must be safe for concurrent use.
func (s *Smoother) smoothBack(
	ctx context.Context, count int, innovate func(segment int, gains []gain, steps []*transition) ([]kernel.Mat, error),
) (*trajectory, error) {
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
	c, transitions := &trajectory{r: make([]kernel.Mat, len(s.Frames))}, make([]*transition, len(s.Frames))
	r := kernel.New(count, s.layout().width)

	// Workers replay the segments, from the last. The adjoint goes back through each in turn: r ← (r + uZ)Tᵀ.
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
			g.smoothAdjoint(r, w.innovations[n])
			c.r[first+n], transitions[first+n] = r.Clone(), w.steps[n]
			w.steps[n].stepBackAdjoint(r)
		}
	})
	if err != nil {
		return nil, err
	}

	// The fast state smoother then runs forward: x = rP₀ at the origin, and x ← xT + rQ.
	c.x = append(c.x, s.smoothedOrigin(r))
	for i, t := range transitions {
		x := c.x[i].Clone()
		t.predictState(x)
		t.addDisturbance(x, c.r[i])
		c.x = append(c.x, x)
	}
	return c, nil
}
