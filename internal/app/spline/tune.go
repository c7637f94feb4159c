package spline

import (
	"context"
	"math"
)

// A node is the powers of ten of the two weights.
type node [2]int

// A tuner searches a rectangle of nodes.
type tuner struct {
	*Problem
	loss   func(coef []float64) float64 // nil means GCV
	flat   float64                      // a relative change of the loss too small to matter
	lo, hi node

	losses map[node]float64 // only a lower bound, for one that is clearly not the best
	best   node
	fit    *Fit // there
}

// Tune searches powers of ten for the weights with the least loss, or the least
// GCV if loss is nil. It widens the grid on any side that holds the best weights,
// until the best lie inside or the loss has levelled off there.
func (p *Problem) Tune(ctx context.Context, loss func(coef []float64) float64) (*Fit, error) {
	t := tuner{Problem: p, loss: loss, flat: 1e-3, lo: node{-1, -2}, hi: node{5, 4}, losses: map[node]float64{}}
	if loss == nil {
		t.flat = 0.01 / p.n // a hundredth of what a coefficient costs
	}
	for {
		for i := t.lo[0]; i <= t.hi[0]; i++ {
			for j := t.lo[1]; j <= t.hi[1]; j++ {
				t.visit(ctx, node{i, j})
			}
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if t.fit == nil {
			return nil, errSingular
		}
		if !t.widen() {
			return t.fit, nil
		}
	}
}

// near reports whether a loss is as good as the best so far.
func (t *tuner) near(loss float64) bool { return t.fit == nil || loss <= t.losses[t.best]*(1+t.flat) }

// visit finds the loss at a node, which is infinite if it has no fit.
func (t *tuner) visit(ctx context.Context, at node) {
	if _, done := t.losses[at]; done {
		return
	}
	t.losses[at] = math.Inf(1)
	f, factor, err := t.solve(ctx, [2]float64{math.Pow10(at[0]), math.Pow10(at[1])})
	switch {
	case err != nil:
		return
	case t.loss != nil:
		t.losses[at] = t.loss(f.Coef)
	case !t.near(f.RSS / t.n): // GCV is at least that
		t.losses[at] = f.RSS / t.n
	case t.validate(ctx, f, factor) == nil:
		t.losses[at] = f.GCV
	}
	if t.fit == nil || t.losses[at] < t.losses[t.best] {
		t.best, t.fit = at, f
	}
}

// widen moves out each side on which the loss is still falling, and reports whether it did.
func (t *tuner) widen() (widened bool) {
	const farthest = 12 // a power past which one term is lost in the rounding of the other
	t.fit.Interior = true
	for a := range t.best {
		for step, edge := range map[int]*int{-1: &t.lo[a], 1: &t.hi[a]} {
			inner := t.best
			inner[a] -= step
			if t.best[a] != *edge || t.near(t.losses[inner]) {
				continue
			}
			t.fit.Interior = false
			if *edge*step < farthest {
				*edge += step
				widened = true
			}
		}
	}
	return widened
}
