// Package spline is the estimator with which Li and Yao compare theirs, in the section "Simulation" of "Physics-encoded
// Spatio-temporal Regression": penalised least squares with splines.
//
// The field is a sum of tensor products of cubic B-splines in time and space, with the coefficients c. The fit to the
// readings u minimises
//
//	‖u − Zc‖² + λ₀·cᵀP₀c + λ₁·cᵀP₁c.
//
// The design matrix Z holds the value of each spline at each reading, and ZᵀZ is the Gram matrix. The penalty cᵀP₀c is
// the integral of the squared residual of u′ − DΔu + v·∇u = 0, and cᵀP₁c is the integral of the squared residual of the
// boundary conditions. The weights can be chosen by the generalised cross-validation (GCV) of Craven and Wahba.
package spline
