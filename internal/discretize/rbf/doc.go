// Package rbf finds the lowest modes of 𝓛u = −∇·(D∇u) + V·∇u + Cu on a plane region of about unit size, by the
// Rayleigh–Ritz method with radial basis functions, for operators.RBF.
//
// The trial functions are Gaussians on hexagonal lattices, and singular functions r^ν·cos(νθ − phase) at corners. The
// lattice of level 0 covers the region. Each further level halves the spacing, and covers only the small features that
// need it. A singular function is multiplied by a Gaussian window, so that it vanishes before the branch cut of θ
// enters the region again.
//
// The functions satisfy no boundary condition: Robin walls are natural, and Nitsche's method imposes Dirichlet walls.
// They are nearly dependent. A ridge at the level of rounding error makes up for that, and since it only raises the
// energy, it cannot bring in a spurious mode.
//
// A drift is removed by the substitution u = 𝓜φ, where the gain 𝓜 has ∇ log 𝓜 = D⁻¹V/2. [Operator.Solve] samples the
// coefficients, fits log 𝓜, plans where the functions go, and then shrinks all the spacings until the eigenvalues
// converge.
package rbf
