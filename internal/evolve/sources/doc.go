// Package sources computes the responses of package evolve: the solutions of
//
//	u′ + a(t)𝓛u = f
//
// that a source f, boundary data or a known initial state drives. The record is the span of time from the origin to
// the last reading.
//
// The clock τ = ∫a(t) dt, counted from the origin, makes the operator constant, and a(t) is called its rate.
// Galerkin's method in the modes of a [Space] then gives, for the row vector a of their amplitudes,
//
//	da/dτ + Λa = aΩ + g(τ).
//
// Λ is the diagonal matrix of the modes' rates of decay, and the coupling Ω is zero unless the modes travel or mix.
// The scale of the operator multiplies both. The force g is a sum of loads, each the projection of one [Term] on the
// modes.
//
// A response starts from a known state, or from a lifting, which is the steady state for the boundary data at the
// origin. It is advanced in one of three ways:
//   - by Duhamel's integral in closed form, if Ω = 0, the clock has no rate, and the load is a series;
//   - by the exponential of an augmented matrix, as in Van Loan's method, if Ω ≠ 0 and that matrix is small enough;
//   - otherwise by the exponential collocation of package expint.
package sources
