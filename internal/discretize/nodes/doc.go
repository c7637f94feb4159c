// Package nodes solves M·u′ + K·u = 0 for the values u at finitely many nodes, for operators.Matrix. M is the mass
// matrix, which is symmetric and positive definite, and K is the stiffness matrix.
//
// If K is symmetric, or a weight wᵢ for each row makes it so, the system has real modes, which package sparse finds.
// Otherwise the modes of the symmetric part of K are a basis for the initial state, and the caller evolves them by the
// matrix exponential of a [Reduction]. That is either the whole system, or its Galerkin projection on a rational Krylov
// space (Ruhe's method).
package nodes
