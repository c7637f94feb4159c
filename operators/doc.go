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
package operators
