// Package minimize minimizes a residual sum of squares over a few parameters, and
// reads their uncertainty from its shape. It serves package calib, and sees only
// the sum, and the residuals where those are few enough to form.
package minimize

import (
	"math"
)

// Range is the interval in which a parameter lies. One that excludes zero is
// searched by its logarithm.
type Range struct {
	Min, Max float64 // finite
	Unit     float64 // a typical size, if the range includes zero
}

// Clamp returns the value in the range that is nearest to theta.
func (r Range) Clamp(theta float64) float64 { return min(max(theta, r.Min), r.Max) }

func (r Range) logarithmic() bool { return r.Min > 0 || r.Max < 0 }

// toScale maps a parameter to its natural scale, on which 1 is a large change.
func (r Range) toScale(theta float64) float64 {
	if r.logarithmic() {
		return math.Copysign(1, theta) * math.Log(math.Abs(theta))
	}
	return math.Asinh(theta / r.Unit)
}

// fromScale undoes toScale, within the range.
func (r Range) fromScale(u float64) float64 {
	if r.logarithmic() {
		sign := math.Copysign(1, r.Min)
		return r.Clamp(sign * math.Exp(sign*u))
	}
	return r.Clamp(r.Unit * math.Sinh(u))
}

// Beside returns a value a little way off, toward the middle of the range.
func (r Range) Beside(theta float64) float64 {
	const little = 0.1
	mid, _ := r.extent()
	return r.fromScale(r.toScale(theta) + math.Copysign(little, mid-r.toScale(theta)))
}

// blocks reports whether a value lies on a bound that a move in some direction would cross.
func (r Range) blocks(theta, direction float64) bool {
	const hair = 1e-9
	u := r.toScale(theta)
	return direction < 0 && u < r.toScale(r.Min)+hair || direction > 0 && u > r.toScale(r.Max)-hair
}

// extent returns the middle of the range and half of its length, on the natural scale.
func (r Range) extent() (mid, half float64) {
	lo, hi := r.toScale(r.Min), r.toScale(r.Max)
	return (lo + hi) / 2, (hi - lo) / 2
}

// fold maps the whole line onto the range, through a sine on the natural scale.
// A minimum on a bound is then an ordinary one.
func (r Range) fold(w float64) float64 {
	mid, half := r.extent()
	return r.fromScale(mid + half*math.Sin(w/half))
}

// unfold undoes fold.
func (r Range) unfold(theta float64) float64 {
	mid, half := r.extent()
	sine := (r.toScale(theta) - mid) / half
	return half * math.Asin(min(max(sine, -1), 1))
}

// Distance returns how far apart two sets of parameters are, with 1 a large change.
func Distance(ranges []Range, a, b []float64) (sum float64) {
	for j, r := range ranges {
		sum += math.Abs(r.toScale(a[j]) - r.toScale(b[j]))
	}
	return sum
}

// Objective returns +Inf where it is not defined, and an error only to stop.
type Objective func(theta []float64) (float64, error)
