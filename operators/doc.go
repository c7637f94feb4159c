// Package operators holds the common operators 𝓛 of u′ + 𝓛u = 0, each with its
// domain and boundary conditions.
//
//   - [Laplacian]: diffusion on an interval, a rectangle or a box.
//   - [AdvectionDiffusion]: the same with constant drift and decay.
//   - [SturmLiouville]: coefficients that vary along an interval, layers, and the radius of a round body.
//   - [TimeVarying]: coefficients that vary in time too.
//   - [Disk], [Ball] and [Sphere]: diffusion on those, in closed form.
//   - [FEM]: all but time dependence, on any plane [Region]; [RBF] on a smooth one.
//   - [Mask]: diffusion on some pixels or voxels.
//   - [Mesh]: diffusion on the caller's network, surface or solid.
//   - [Product]: any of them side by side, as for a cylinder.
//   - [Binding]: any of them, with a pool that is bound and does not move.
//   - [FluxConcentration]: a column, read in its effluent.
//   - [WithFlux]: a line, whose flux is read too.
//
// For an equation of your own, state it as one of these:
//
//   - [Differential]: any linear operator of order 2, 4 or 6 on an interval.
//   - [Matrix]: a graph, a Markov chain, compartments, or your own discretization.
//   - [Coupled]: several fields on any operator, such as a decay chain or a wave.
//
// Each is a plain value: state the physics, and it chooses any discretization. A
// diffusivity left at zero is an error. The modes are orthonormal in the norm of
// [pestr.Integrator], and their order and signs are deterministic.
//
// # Terms and methods
//
// D is the diffusivity, v the velocity of a drift, and c the rate of decay. The Péclet number,
// the range of ∫v/D dx over the domain, measures the strength of a drift.
//
// The substitution u = 𝓜φ, with the multiplier 𝓜 = exp ∫v/2D dx, makes an operator with drift
// self-adjoint, or symmetrises it. It then has real modes, which just decay. The plain norm is
// the one with 𝓜 = 1.
//
// Where a drift is too strong for that, the modes are carried: the modes of an operator with less
// drift, or none, serve only as a basis for the initial state. They are projected on a larger set of
// functions, whose amplitudes a, a row vector, obey the Galerkin system
//
//	a′ + aΛ = aΩ + g.
//
// The diagonal Λ holds the functions' rates of decay, the coupling Ω the drift, and g any
// sources. A matrix exponential solves the system. A [pestr.Carrier] is such a system along one
// axis, and a [pestr.Reduction] is one built for given loads: sources, boundary data or an
// initial state.
//
// A column is a built-in operator of transport along one axis, as through a column of soil.
//
// Modes that have no closed form come from spectral elements (SturmLiouville), the
// Legendre–Galerkin method (Differential), finite elements (FEM and Mesh), radial basis functions
// (RBF) or finite volumes (Mask). The multiplier 𝓜 comes from Sturm–Liouville theory, and is used
// as in Li and Yao, "Physics-encoded Spatio-temporal Regression".
package operators
