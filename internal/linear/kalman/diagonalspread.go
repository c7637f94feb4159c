package kalman

import (
	"context"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// diagonalSpreads finds the variances of the diagonal engine. Its hindsights are in the same
// form as its beliefs, with the information in place of the variance.
type diagonalSpreads struct {
	*Filter
	engine   *diagonal
	estimate *lsq.Estimate

	mu                  sync.Mutex
	beliefs, hindsights []scalars // before each frame, and at it
}

func (d *diagonal) spreads(f *Filter, e *lsq.Estimate) func(ctx context.Context, t float64) (Spread, error) {
	return (&diagonalSpreads{Filter: f, engine: d, estimate: e}).at
}

// sweep sets the beliefs and the hindsights, unless they are set.
func (s *diagonalSpreads) sweep(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.hindsights != nil {
		return nil
	}
	var (
		beliefs     []scalars
		strides     []*stride
		gains       []diagonalGain
		innovations []kernel.Mat
	)
	err := s.engine.replay(ctx, s.Filter, func(before scalars, st *stride, g diagonalGain, e kernel.Mat) {
		beliefs, strides = append(beliefs, before), append(strides, st)
		gains, innovations = append(gains, g), append(innovations, e)
	})
	if err != nil {
		return err
	}
	h := firstScalars(s.Filter)
	clear(h.initial)
	clear(h.static)
	s.beliefs, s.hindsights = beliefs, make([]scalars, len(beliefs))
	for i := len(beliefs) - 1; i >= 0; i-- {
		predicted, g := beliefs[i].clone(), gains[i]
		predicted.advance(s.Filter, strides[i])
		g.recede(h.values, innovations[i])
		for k, whiten := range g.whiten {
			left, information := whiten*whiten, g.h[k]*g.h[k]
			h.p[k] = information + left*left*h.p[k]
			h.initial[k] = information*predicted.initial[k] + left*h.initial[k]
			h.static[k] = information*predicted.static[k] + left*h.static[k]
		}
		s.hindsights[i] = h
		h = s.back(h, strides[i])
	}
	return nil
}

// back returns a hindsight at the start of a stride. The adjoint of an initial amplitude is in
// units of what is left of that, and so decays twice over.
func (s *diagonalSpreads) back(h scalars, st *stride) scalars {
	h = h.clone()
	for k, d := range Decay(s.Rates, st.elapsed).Diagonal {
		h.p[k] *= d * d
		h.initial[k] *= d * d
		h.static[k] *= d
	}
	st.applyBack(h.values)
	return h
}

// smoothed returns the belief at time t, in the light of all the frames.
func (s *diagonalSpreads) smoothed(ctx context.Context, t float64) (scalars, error) {
	next, now := s.before(t)+1, s.engine.scalars
	if next < len(s.Frames) {
		if err := s.sweep(ctx); err != nil {
			return now, err
		}
		now = s.beliefs[next]
	}
	since, err := s.stride(nil, t-s.time(next-1))
	if err != nil {
		return now, err
	}
	now = now.clone()
	now.advance(s.Filter, since)
	if next == len(s.Frames) {
		return now, nil
	}
	until, err := s.stride(nil, s.time(next)-t)
	if err != nil {
		return now, err
	}
	h := s.back(s.hindsights[next], until)
	for k, p := range now.p {
		now.p[k] = max(p-p*h.p[k]*p, 0)
		now.initial[k] -= p * h.initial[k]
		now.static[k] -= p * h.static[k]
		for v := range now.values.Rows {
			now.values.Row(v)[k] -= p * h.values.At(v, k)
		}
	}
	return now, nil
}

func (s *diagonalSpreads) at(ctx context.Context, t float64) (Spread, error) {
	now, err := s.smoothed(ctx, t)
	if err != nil {
		return Spread{}, err
	}
	start, err := s.step(t)
	if err != nil {
		return Spread{}, err
	}
	return Spread{Of: func(g []float64) (variance float64) {
		modes, covariates := g[:s.Modes()], g[s.Modes():]
		for k, weight := range modes {
			variance += weight * weight * now.p[k]
		}
		atOrigin := slices.Clone(modes)
		start.applyBack(asRow(atOrigin))
		gradient := make([]float64, 0, s.Size())
		for j, mode := range s.Columns.Mode {
			if s.Columns.Static[j] {
				gradient = append(gradient, now.static[mode]*modes[mode])
			} else {
				gradient = append(gradient, now.initial[mode]*atOrigin[mode])
			}
		}
		for v, weight := range covariates {
			gradient = append(gradient, weight+kernel.Dot(modes, now.values.Row(v)))
		}
		return variance + s.estimate.Variance(gradient)
	}}, nil
}
