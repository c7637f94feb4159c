// Package sparse factors the matrices of meshes, masks and graphs, and finds their lowest eigenpairs.
//
// [Plan] orders the unknowns to limit fill: by nested dissection if the matrix has cliques with positions, and
// otherwise by the approximate minimum degree method of Amestoy, Davis and Duff. A [Factor] is computed by Duff and
// Reid's multifrontal method. [Pencil.Lowest] solves K·x = λ·M·x by block Lanczos, with the shift-and-invert
// transformation.
//
// The files share these terms:
//   - An unknown is the index of a row, and of its column.
//   - A clique is a set of unknowns that are all coupled, such as those of one finite element.
//   - A front is a set of unknowns that are eliminated together, in one dense frontal matrix. Its boundary is the
//     later unknowns that they are coupled to. The fronts form the assembly tree, in which children come first.
//   - A block is a tall dense matrix whose columns are vectors.
//
// gonum has no sparse matrices. The pure Go libraries that do have no fill-reducing order, and solve for one vector
// at a time, where Lanczos wants a block on our kernels.
package sparse
