package spline

import (
	"context"
	"math"
)

// A node is a point of the grid of weights. It holds their two exponents, to base 10.
type node [2]int

// A tuner searches a rectangle of nodes for the least loss.
type tuner struct {
	*Regression
	loss   func(coef []float64) float64 // nil means GCV
	flat   float64                      // a relative change of the loss too small to matter
	lo, hi node                         // the corners of the rectangle

	losses map[node]float64 // of the nodes visited; only a lower bound for a node that is clearly not the best
	best   node
	fit    *Fit // the fit at best; nil until some node has one
}

// Tune searches powers of ten for the weights with the least loss, or the least
// GCV if loss is nil. It widens the grid on any side that holds the best weights,
// until the best lie inside or the loss has levelled off there.
func (p *Regression) Tune(ctx context.Context, loss func(coef []float64) float64) (*Fit, error) {
	t := tuner{Regression: p, loss: loss, flat: 1e-3, lo: node{-1, -2}, hi: node{5, 4}, losses: map[node]float64{}}
	if loss == nil {
		t.flat = 0.01 / p.n // far less than the 2/n by which one more degree of freedom raises GCV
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

// near reports whether a loss is as low as the best so far, to within flat.
func (t *tuner) near(loss float64) bool { return t.fit == nil || loss <= t.losses[t.best]*(1+t.flat) }

// visit records the loss at a node, which is infinite if the node has no fit, and updates the best node.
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
	case !t.near(f.RSS / t.n): // GCV is at least RSS/n, so the costly DOF is not needed
		t.losses[at] = f.RSS / t.n
	case t.crossValidate(ctx, f, factor) == nil:
		t.losses[at] = f.GCV
	}
	if t.fit == nil || t.losses[at] < t.losses[t.best] {
		t.best, t.fit = at, f
	}
}

// widen moves out by one step each side of the rectangle that holds the best node, if the loss is still falling toward
// that side. It reports whether any side moved.
func (t *tuner) widen() (widened bool) {
	const farthest = 12 // the exponent past which one term is lost in the rounding of the other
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
