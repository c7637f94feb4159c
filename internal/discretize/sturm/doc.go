// Package sturm solves Sturm–Liouville problems on the unit interval, whose coordinate is s.
//
// [Waves] gives the modes for constant coefficients in closed form. The rest of the package treats the operator
//
//	𝓛u = (−(ρDu′)′/ρ + vu′ + cu)/C
//
// with diffusivity D, drift v, decay c, capacity C and cross-section ρ. It uses Galerkin's method on spectral elements,
// with the integrated Legendre polynomials of the p-version of the finite element method (Babuška and Szabó). Three
// things are computed from a [Medium], which is the operator cut into smooth pieces:
//
//	Spectrum    the lowest eigenpairs, refined until they converge
//	Carrier     a system a′ + Λa = aΩ + g that follows sources and boundary data
//	Propagator  the evolution of the modes under coefficients that vary in time
//
// In a carrier, a is the row vector of the amplitudes of some orthonormal functions, Λ is the diagonal of their rates,
// the coupling Ω holds any drift, and g is the load.
//
// The substitution u = 𝓜φ makes 𝓛 symmetric. The multiplier 𝓜 = exp ∫v/2D is called the gain, and the range of 2 log 𝓜
// is the Péclet number. A side is 0 for the end at s = 0, and 1 for the end at s = 1.
package sturm
