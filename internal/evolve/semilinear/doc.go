// Package semilinear solves u′ + 𝓛u = N(u, x, t), and finds the initial state that fits some readings. Package evolve
// holds its [Flow], and package fit steers its [Search].
//
// Galerkin's method in the modes of 𝓛 gives a′ + Λa = g(a, τ) for the row vector a of their amplitudes, where τ is
// the clock's time, Λ holds the rates of decay, and g is the projection of the reaction N. Package expint integrates
// that system, together with its derivatives by the initial amplitudes α. The Levenberg–Marquardt method then
// minimizes the weighted residual sum of squares (RSS) over α.
//
// The projection needs N at every node of a quadrature. A reduction replaces those nodes by a few, which
// Chaturantabut and Sorensen's discrete empirical interpolation method (DEIM) picks from snapshots of N along a
// solution.
package semilinear
