// Package modal is the first stage of a fit. It describes the eigenfunctions of an operator 𝓛, and which of them a fit
// uses. A solution of u′ + 𝓛u = 0 is Σ αⱼ e^(−λⱼt) ψⱼ(x), as in Li and Yao, "Physics-encoded Spatio-temporal
// Regression". A "mode" is an eigenfunction ψⱼ, and its "rate" is the eigenvalue λⱼ.
//
// An [Operator] gives a [Basis], and a [Spectrum] is a basis whose eigenvalues have been checked. A selector picks a
// [Span] of modes from it, and the span's [Columns] are the columns of the design matrix. [Modes] is the form in which
// every later stage evaluates functions.
//
// The files share these terms:
//
//   - A cutoff k keeps the k lowest modes.
//   - A cluster is a run of modes with equal eigenvalues. Any rotation of them is as good a basis.
//   - The height of an eigenvalue is λⱼ − λ₀.
//   - A factor is one of the bases, in fewer dimensions, whose tensor product makes up a basis.
//   - A static column is ψⱼ(x) without its decay. Such columns model a background that is constant in time.
package modal
