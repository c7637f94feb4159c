// Package design turns readings into the sufficient statistics of least squares, and coefficients into predictions,
// without ever holding the design matrix Z. It takes the columns of Z from package modal, and hands the statistics to
// package lsq. A row of Z belongs to a reading at (x, t), and holds e^(−λⱼt)ψⱼ(x) for each mode j, as in Li and Yao,
// "Physics-encoded Spatio-temporal Regression".
//
// There are three ways to the statistics. Any readings can go through blocks of rows of Z (rows.go). If the same places
// are read at each time, ZᵀZ is the Hadamard product of a spatial and a temporal Gram matrix (frames.go). On a grid,
// the spatial part separates again, by axis (grid.go).
//
// The files share these terms:
//
//   - The values are the covariates and then the readings U. Each is a value matrix, times×places, or one row if the
//     readings are scattered. A reading's number is its flat index in that matrix.
//   - A place is a column of a value matrix. A site is a distinct location, which scattered places may share.
//   - A frame is the readings of all the places at one time: a row of a value matrix.
//   - The terms of a reading are its values, and then its row of Z.
//   - The rectangle is the frames and the places that have most of their readings. Its holes are the readings that it
//     lacks, and the extras are the readings outside it. Only sums over the rectangle separate into space and time.
//   - A centre is a trial fit that is subtracted from U, so that the residual sum of squares does not cancel.
//   - To survey a sample is to count its readings and find the missing ones. Most functions need that done first.
package design
