package minimize

import "math"

// Range is the interval in which a parameter lies. A range that excludes zero is searched on a logarithmic scale.
type Range struct {
	Min, Max float64 // finite
	Unit     float64 // a typical size, if the range includes zero
}

// Clamp returns the value in the range that is nearest to theta.
func (r Range) Clamp(theta float64) float64 { return min(max(theta, r.Min), r.Max) }

// logarithmic reports whether the range excludes zero, so that its natural scale is a logarithm.
func (r Range) logarithmic() bool { return r.Min > 0 || r.Max < 0 }

// toScale maps a parameter θ to its natural scale, on which 1 is a large change: sign(θ)·log|θ| for a logarithmic
// range, and otherwise asinh(θ/Unit). Both maps are increasing.
func (r Range) toScale(theta float64) float64 {
	if r.logarithmic() {
		return math.Copysign(1, theta) * math.Log(math.Abs(theta))
	}
	return math.Asinh(theta / r.Unit)
}

// fromScale is the inverse of toScale, clamped to the range.
func (r Range) fromScale(u float64) float64 {
	if r.logarithmic() {
		sign := math.Copysign(1, r.Min)
		return r.Clamp(sign * math.Exp(sign*u))
	}
	return r.Clamp(r.Unit * math.Sinh(u))
}

// Slope returns dθ/du at θ, where u is θ on the natural scale.
func (r Range) Slope(theta float64) float64 {
	if r.logarithmic() {
		return math.Abs(theta)
	}
	return math.Hypot(theta, r.Unit)
}

// Beside returns a value a little way from theta, toward the middle of the range.
func (r Range) Beside(theta float64) float64 {
	const little = 0.1 // on the natural scale: about 10%
	mid, _ := r.extent()
	return r.fromScale(r.toScale(theta) + math.Copysign(little, mid-r.toScale(theta)))
}

// extent returns the middle of the range and half of its length, on the natural scale.
func (r Range) extent() (mid, half float64) {
	lo, hi := r.toScale(r.Min), r.toScale(r.Max)
	return (lo + hi) / 2, (hi - lo) / 2
}

// Toward moves from a toward b by at most a distance on the natural scale, and returns the value reached.
func (r Range) Toward(a, b, distance float64) float64 {
	if r.Distance(a, b) <= distance {
		return b
	}
	return r.fromScale(r.toScale(a) + math.Copysign(distance, b-a))
}

// Distance returns how far apart two values are on the natural scale, on which 1 is a large change.
func (r Range) Distance(a, b float64) float64 { return math.Abs(r.toScale(a) - r.toScale(b)) }
