// Package evolve says how the field develops in time when the equation is more than u′ + 𝓛u = 0:
//
//	u′ + a(t)𝓛u = f(x, t) + N(u, x, t),
//
// with boundary data, and perhaps a known initial state. By superposition, the field is what the fitted initial state
// becomes, plus responses.
//
// Before a fit, an [Evolution] turns the readings into a problem in the modes: it changes their times to the clock,
// subtracts the known response, and adds the unknown responses as covariates. After the fit, it turns coefficients
// into a [Solution]. Each part of a Solution is a [Field], so a new kind of evolution is a new Field.
//
// The files share these terms:
//   - The record is the span of time from the origin to the last reading.
//   - The clock is τ = ∫a dt from the origin. In τ, the operator is constant.
//   - A response is the solution that a source or a known initial state drives. Package sources computes it.
//   - A history is an unknown function of time that multiplies a source. Package history has its basis and its prior.
//   - The flow is the Galerkin system for the reaction N. Package semilinear solves it.
//   - A carrier is a discretization of one axis whose modes can take any boundary values. A reduction is a small
//     system that the operator builds for the given sources. The responses are expanded in one or the other if
//     possible.
//   - The resolution counts the modes of the responses, and the sampling counts the quadrature nodes that project the
//     sources on those modes.
package evolve
