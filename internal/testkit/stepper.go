package testkit

import (
	"math"
	"slices"
)

// March integrates u′ = rate(u, t) from time 0 by classical Runge–Kutta steps of at most dt, and returns the states
// at the ascending times, one after another. With finite differences in rate, it is a solver that shares nothing with
// the library.
func March(u []float64, times []float64, dt float64, rate func(dst, u []float64, t float64)) (states []float64) {
	u = slices.Clone(u)
	k := make([]float64, len(u))
	stage := make([]float64, len(u))
	sum := make([]float64, len(u))
	now := 0.0
	for _, end := range times {
		steps := math.Ceil((end - now) / dt)
		for h := (end - now) / steps; steps > 0; steps, now = steps-1, now+h {
			copy(stage, u)
			copy(sum, u)
			for s, at := range []float64{0, 0.5, 0.5, 1} {
				rate(k, stage, now+at*h)
				weight := h / []float64{6, 3, 3, 6}[s]
				next := h * []float64{0.5, 0.5, 1, 0}[s]
				for i := range u {
					sum[i], stage[i] = sum[i]+weight*k[i], u[i]+next*k[i]
				}
			}
			copy(u, sum)
		}
		states = append(states, u...)
	}
	return states
}

// Diffuse sets dst to d·Δu by the five-point stencil, on a grid of square cells of side h that is stored by rows of
// the given number of columns. Nothing crosses the edge of the grid. If inside is not nil, only the cells that it
// marks exchange with each other.
func Diffuse(dst, u []float64, columns int, d, h float64, inside []bool) {
	clear(dst)
	conductance := d / (h * h)
	exchange := func(i, j int) {
		if inside == nil || inside[i] && inside[j] {
			flux := conductance * (u[j] - u[i])
			dst[i] += flux
			dst[j] -= flux
		}
	}
	for row := 0; row < len(u); row += columns {
		for i := row; i < row+columns-1; i++ {
			exchange(i, i+1)
		}
	}
	for i := range len(u) - columns {
		exchange(i, i+columns)
	}
}

// ForcedCovariance returns the covariance at times s ≤ t of a mode that starts at zero, and decays at the rate λ
// under a stationary forcing of unit strength. With the memory 1/κ, that is
//
//	∫₀ˢ∫₀ᵗ e^(−λ(s − u))·e^(−λ(t − v))·(κ/2)·e^(−κ|u − v|) dv du.
//
// A memory of 0 means white noise. The result loses digits if λ is near κ.
func ForcedCovariance(lambda, memory, s, t float64) float64 {
	// integral returns e^(−shift)·∫₀ˢ e^(rate·u) du.
	integral := func(rate, shift float64) float64 {
		if rate == 0 {
			return s * math.Exp(-shift)
		}
		return (math.Exp(rate*s-shift) - math.Exp(-shift)) / rate
	}
	decay := lambda * (s + t)
	white := integral(2*lambda, decay)
	if memory == 0 {
		return white
	}
	kappa := 1 / memory
	below := (white - integral(lambda-kappa, decay)) / (lambda + kappa)            // v < u
	above := (integral(lambda+kappa, lambda*s+kappa*t) - white) / (lambda - kappa) // v > u
	return kappa / 2 * (below + above)
}
