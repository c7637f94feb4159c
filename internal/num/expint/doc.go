// Package expint integrates a′ + Λa = g(a, t), where the row vector a holds the amplitudes of some modes, and the
// diagonal matrix Λ their rates of decay λ. All its methods start from Duhamel's integral,
//
//	a(t₀ + s) = e^(−Λs)·a(t₀) + ∫₀ˢ e^(−Λ(s − σ))·g(t₀ + σ) dσ,
//
// so their steps depend only on how fast the force g changes, however stiff Λ is.
//   - [System] and [Trajectory] use exponential collocation: over each step, g is a polynomial that interpolates it
//     at Chebyshev points, and the integral of that polynomial is exact.
//   - [Record] is exact for a force that is a fixed vector times a piecewise linear series.
//   - [Exponential] is the matrix exponential by scaling and squaring, for the force g = aΩ of modes that are coupled.
package expint
