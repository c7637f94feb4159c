package kalman

import (
	"context"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// diagonalPosteriors finds the Posterior at any time, for a diagonalEngine.
type diagonalPosteriors struct {
	*Filter
	engine   *diagonalEngine
	estimate *lsq.Estimate

	mu       sync.Mutex
	before   []diagonalState // the filtered state at the frame before each
	adjoints []diagonalState // r and N at each frame, with that frame taken in
}

// posteriors implements engine. The source it returns answers the queries one by one, from the last.
func (d *diagonalEngine) posteriors(f *Filter, e *lsq.Estimate) posteriorSource {
	s := &diagonalPosteriors{Filter: f, engine: d, estimate: e}
	return func(ctx context.Context, queries []Query, visit func(int, Posterior) error) error {
		for i, q := range slices.Backward(queries) {
			posterior, err := s.at(ctx, q.Time)
			if err == nil {
				err = visit(i, posterior)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
}

// smoothBack runs the smoother through the whole record to set before and adjoints, unless they are set.
func (s *diagonalPosteriors) smoothBack(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.adjoints != nil {
		return nil
	}
	var steps []diagonalFrameResult
	if err := s.engine.replay(ctx, s.Filter, func(st diagonalFrameResult) { steps = append(steps, st) }); err != nil {
		return err
	}
	s.before, s.adjoints = make([]diagonalState, len(steps)), make([]diagonalState, len(steps))
	a := s.newDiagonalState()
	for i, st := range slices.Backward(steps) {
		st.gain.smoothAdjoint(a.x, st.innovations)
		st.gain.smoothVariances(a.p)
		s.before[i], s.adjoints[i] = st.before, a
		a = a.steppedBack(st.transition)
	}
	return nil
}

// smoothVariances takes the frame into the variance of each mode's adjoint: N ← ZᵀF⁻¹Z + (I − KZ)ᵀN(I − KZ).
func (g *diagonalGain) smoothVariances(n []modeBlock) {
	for k, whiten := range g.whiten {
		h, wf := g.scale*whiten, 0.0
		if len(g.w) > len(n) {
			wf = g.w[len(n)+k]
		}
		// With h = L⁻¹Z, the matrix I − KZ = I − Wᵀh is triangular like a mode's T, so predict forms the product. Its first
		// element is 1/F = whiten².
		n[k] = modeTransition{decay: whiten * whiten, response: -h * wf, forcingDecay: 1}.predict(n[k])
		n[k].aa += h * h
	}
}

// steppedBack returns a copy of an adjoint, moved to the start of a transition: rTᵀ and TNTᵀ.
func (m diagonalState) steppedBack(t *transition) diagonalState {
	m = m.clone()
	for k, step := range t.perMode {
		m.p[k] = step.stepBack(m.p[k])
	}
	m.move(t, t.stepBackAdjoint)
	return m
}

// A diagonalPosterior is the Posterior of a diagonalEngine at one time. In its diagonalState, only the amplitudes are
// smoothed: their variances p.aa, and their means in x.
type diagonalPosterior struct {
	*diagonalPosteriors
	diagonalState
	inverseRotation Map // from the origin to that time
}

// at returns the Posterior at time t.
func (s *diagonalPosteriors) at(ctx context.Context, t float64) (_ Posterior, err error) {
	next, now := s.Filter.before(t)+1, s.engine.diagonalState
	if next < len(s.Frames) {
		if err := s.smoothBack(ctx); err != nil {
			return nil, err
		}
		now = s.before[next]
	}
	// Predict from the frame before t. After the last frame there is nothing to smooth.
	since, err := s.transition(nil, t-s.time(next-1))
	if err != nil {
		return nil, err
	}
	posterior := diagonalPosterior{diagonalPosteriors: s, diagonalState: now.clone()}
	posterior.predict(since)
	if posterior.inverseRotation, err = s.Filter.inverseRotation(t); err != nil || next == len(s.Frames) {
		return posterior, err
	}
	// Bring the adjoint back from the next frame, and smooth: P − PNP and x + rP, for the amplitudes alone.
	until, err := s.transition(nil, s.time(next)-t)
	if err != nil {
		return nil, err
	}
	a := s.adjoints[next].steppedBack(until)
	for k, p := range posterior.p {
		na, nf := a.p[k].times(p.aa, p.af)
		posterior.p[k].aa = max(p.aa-na*p.aa-nf*p.af, 0)
		for row := range posterior.x.Rows {
			if posterior.x.Row(row)[k] += a.x.At(row, k) * p.aa; until.hasMemory() {
				posterior.x.Row(row)[k] += a.x.At(row, until.forcing+k) * p.af
			}
		}
	}
	return posterior, nil
}

// Variances implements Posterior. Each variance is the sum of two: that of the state given the coefficients, and that
// which the error of the coefficients causes through the slopes of the smoothed mean.
func (s diagonalPosterior) Variances(dst []float64, g kernel.Mat, _ *kernel.Buffer) {
	slopes := make([]float64, s.Size())
	for n := range g.Rows {
		modes, covariates := g.Row(n)[:s.Modes()], g.Row(n)[s.Modes():]
		for k, weight := range modes {
			dst[n] += weight * weight * s.p[k].aa
		}
		unrotated := slices.Clone(modes)
		s.inverseRotation.Apply(asRow(unrotated))
		for j, mode := range s.Columns.Mode {
			if slopes[j] = -s.x.At(s.rowOf(j), mode) * unrotated[mode]; s.Columns.Static[j] {
				slopes[j] += modes[mode]
			}
		}
		for v, weight := range covariates {
			slopes[s.Columns.Width()+v] = weight - kernel.Dot(modes, s.x.Row(valueRows+v))
		}
		dst[n] += s.estimate.Variance(slopes)
	}
}
