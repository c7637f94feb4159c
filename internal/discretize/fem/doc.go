// Package fem finds the lowest modes of 𝓛u = −∇·(D∇u) + v·∇u + cu by finite elements, on segments, triangles or
// tetrahedra in up to three dimensions. [Solve] works on the caller's mesh, for operators.Mesh. [Region.Solve] meshes a
// plane region adaptively with package geometry, for operators.FEM. Package sparse does the algebra.
//
// Galerkin's method gives M·u′ + (K + B)·u = 0, with the mass M, the symmetric stiffness K, and the drift matrix B. The
// modes solve K·x = λM·x. If the drift has a potential, a weight in the inner product moves some or all of it from B
// into K. Any drift left in B, and any sources, are followed by a [Reduction]: a projection of the system on the modes
// and a rational Krylov space.
//
// The elements are hierarchical: the shape functions of a lower order are among those of a higher order. So one
// assembly serves both orders, Xu and Zhou's two-grid method takes the modes from the lower to the higher, and their
// change estimates the error.
//
// A cell is a simplex of the mesh, and a facet is one of its ends, sides or faces. A wall is a numbered part of the
// boundary, with its condition. An unknown is the coefficient of one basis function, and is free unless a Dirichlet
// wall fixes it.
package fem
