// Package eigen finds a few eigenpairs of dense symmetric matrices, and of pencils A·x = λ·M·x with a mass matrix M.
// Vectors are the rows of a matrix.
//
// A matrix is reduced to tridiagonal form by Householder reflections. The implicit QL or QR method then gives its
// eigenvalues, and inverse iteration the eigenvectors that are wanted. A pencil is reduced to a matrix by a Cholesky
// factor, and if it is large, is first projected by block Lanczos.
//
// gonum has no solver for pencils, and its EigenSym computes every eigenvector and cannot be cancelled.
// BenchmarkLargest compares the two.
package eigen
