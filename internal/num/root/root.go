// Package root solves equations in one unknown.
package root

import "math"

// Find returns a zero of f in [a, b], to full precision. f must not have the same sign at both ends. It is the
// Illinois variant of false position, with a bisection whenever three steps fail to halve the bracket.
func Find(f func(float64) float64, a, b float64) float64 {
	fa, fb := f(a), f(b)
	if fa == 0 {
		return a
	}
	width := math.Inf(1) // of the bracket, at the last check
	for step := 0; fb != 0; step++ {
		x := b - fb*(b-a)/(fb-fa)
		stalled := step%3 == 0 && math.Abs(b-a) > width/2
		if step%3 == 0 {
			width = math.Abs(b - a)
		}
		if stalled || !(min(a, b) < x && x < max(a, b)) {
			x = a + (b-a)/2
			if x == a || x == b {
				break
			}
		}
		fx := f(x)
		if (fx < 0) != (fb < 0) {
			a, fa = b, fb
		} else {
			fa /= 2 // the Illinois step: a stays an end, so pull the next secant toward it
		}
		b, fb = x, fx
	}
	return b
}
