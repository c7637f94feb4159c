package kalman

import (
	"context"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// diagonalSpreads finds the spreads of the diagonal engine.
type diagonalSpreads struct {
	*Filter
	engine   *diagonal
	estimate *lsq.Estimate

	mu               sync.Mutex
	before, adjoints []modewise // the filter before each frame, and the adjoint at it
}

func (d *diagonal) spreads(f *Filter, e *lsq.Estimate) spreadSource {
	s := &diagonalSpreads{Filter: f, engine: d, estimate: e}
	return func(ctx context.Context, queries []Query, visit func(int, Spread) error) error {
		for i, q := range slices.Backward(queries) {
			spread, err := s.at(ctx, q.Time)
			if err == nil {
				err = visit(i, spread)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
}

// smoothBack sets the filters and the adjoints, unless they are set.
func (s *diagonalSpreads) smoothBack(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.adjoints != nil {
		return nil
	}
	var steps []diagonalStep
	if err := s.engine.replay(ctx, s.Filter, func(st diagonalStep) { steps = append(steps, st) }); err != nil {
		return err
	}
	s.before, s.adjoints = make([]modewise, len(steps)), make([]modewise, len(steps))
	a := s.newModewise()
	for i, st := range slices.Backward(steps) {
		st.gain.smooth(a.x, st.innovations)
		st.gain.smoothVariances(a.p)
		s.before[i], s.adjoints[i] = st.before, a
		a = a.steppedBack(st.transition)
	}
	return nil
}

// smoothVariances is denseGain.smoothVariance for each mode: N ← HᵀH + (I − HᵀW)N(I − WᵀH).
func (g *diagonalGain) smoothVariances(n []pair) {
	for k, whiten := range g.whiten {
		h, wf := g.scale*whiten, 0.0
		if len(g.w) > len(n) {
			wf = g.w[len(n)+k]
		}
		// I − HᵀW has the form of the transpose of a step, and its first element 1 − hw is whiten².
		n[k] = modeStep{decay: whiten * whiten, response: -h * wf, fade: 1}.forward(n[k])
		n[k].aa += h * h
	}
}

// steppedBack returns an adjoint at the start of a transition.
func (m modewise) steppedBack(t *transition) modewise {
	m = m.clone()
	for k, step := range t.each {
		m.p[k] = step.backward(m.p[k])
	}
	m.move(t, t.backward)
	return m
}

// A diagonalSpread has the smoothed variance of each amplitude, and the smoothed amplitudes of the rows of modewise.x.
type diagonalSpread struct {
	*diagonalSpreads
	modewise
	unturn Map
}

func (s *diagonalSpreads) at(ctx context.Context, t float64) (_ Spread, err error) {
	next, now := s.Filter.before(t)+1, s.engine.modewise
	if next < len(s.Frames) {
		if err := s.smoothBack(ctx); err != nil {
			return nil, err
		}
		now = s.before[next]
	}
	since, err := s.transition(nil, t-s.time(next-1))
	if err != nil {
		return nil, err
	}
	spread := diagonalSpread{diagonalSpreads: s, modewise: now.clone()}
	spread.predict(since)
	if spread.unturn, err = s.Filter.unturn(t); err != nil || next == len(s.Frames) {
		return spread, err
	}
	until, err := s.transition(nil, s.time(next)-t)
	if err != nil {
		return nil, err
	}
	a := s.adjoints[next].steppedBack(until)
	for k, p := range spread.p { // P − PNP and x + rP, for the amplitudes alone
		na, nf := a.p[k].times(p.aa, p.af)
		spread.p[k].aa = max(p.aa-na*p.aa-nf*p.af, 0)
		for row := range spread.x.Rows {
			if spread.x.Row(row)[k] += a.x.At(row, k) * p.aa; until.hasMemory() {
				spread.x.Row(row)[k] += a.x.At(row, until.forcing+k) * p.af
			}
		}
	}
	return spread, nil
}

// Variances implements Spread.
func (s diagonalSpread) Variances(dst []float64, g kernel.Mat, _ *kernel.Buffer) {
	slopes := make([]float64, s.Size())
	for n := range g.Rows {
		modes, covariates := g.Row(n)[:s.Modes()], g.Row(n)[s.Modes():]
		for k, weight := range modes {
			dst[n] += weight * weight * s.p[k].aa
		}
		unturned := slices.Clone(modes)
		s.unturn.Apply(asRow(unturned))
		for j, mode := range s.Columns.Mode {
			if slopes[j] = -s.x.At(s.rowOf(j), mode) * unturned[mode]; s.Columns.Static[j] {
				slopes[j] += modes[mode]
			}
		}
		for v, weight := range covariates {
			slopes[s.Columns.Width()+v] = weight - kernel.Dot(modes, s.x.Row(valueRows+v))
		}
		dst[n] += s.estimate.Variance(slopes)
	}
}
