// Package differential discretizes a linear differential operator of even order p = 2q on [0, 1],
//
//	𝓛u = Σ aₖ(s)·u⁽ᵏ⁾,
//
// with separated boundary conditions, by the Legendre–Galerkin method. The trial functions are piecewise polynomials
// that meet every condition and have p − 1 continuous derivatives. So 𝓛 applies to them as it stands, and no
// coefficient is ever differentiated.
//
// 𝓛 can be self-adjoint only in the weight w = P/|aₚ|, where P = exp ∫ aₚ₋₁/(q·aₚ) is the integrating factor. If the
// Galerkin matrix in that weight is symmetric, 𝓛 has real modes. Otherwise the modes of a simpler operator describe the
// initial state, and a Galerkin system, the [Carrier], evolves them.
//
// [New] checks a [Definition], [Operator.Medium] cuts it into smooth pieces, [Medium.SelfAdjoint] tries the weight w,
// and [Medium.Spectrum] or [Medium.Carrier] solves it. A side is 0 for the end at s = 0, and 1 for the end at s = 1. An
// end is singular if aₚ vanishes or diverges there, or if a lower coefficient outgrows aₚ without bound.
package differential
