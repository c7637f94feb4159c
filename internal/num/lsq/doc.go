// Package lsq solves linear least-squares problems from their sufficient statistics. Package design computes the
// statistics, this package factors them, and package choose reads the factor.
//
// The problem is U ≈ Zα + Fβ, for n readings U. The k "columns" are those of the design matrix Z, which is n×k. The p
// "covariates" are the columns of F. A fit keeps a leading set of the columns, and all the covariates. The "values" are
// the m = p + 1 columns of V = [F U], so value p is U.
//
// [Stats] holds the cross products of [Z V], and a [Factor] is their lower triangular root. It comes from Cholesky's
// method on the normal equations, with iterative refinement, or from Householder's QR of the rows, which keeps twice
// the digits. One factor gives the fit and the residual sum of squares (RSS) for every number of leading columns.
//
// A "centre" is a trial fit, α then β, that has been subtracted from U so that the RSS does not cancel.
package lsq
