// Package frap analyses fluorescence recovery after photobleaching (FRAP): a spot in a cell is bleached, and the way in
// which dye returns to it gives the diffusivity D.
//
// [Screen] leaves out what the camera did not see, and [FindBleach] finds the frame of the bleach. [NewExperiment]
// finds the cell and the spot, and divides each frame by the mean of the reference frames, which precede the bleach.
// [Experiment.Fit] then fits
//
//	frame(x, t) = g(t)·[1 − φ·b(x) − (1 − φ)·exp(D(t + δ)Δ)·b(x)] + texture(x, t) + noise.
//
// Here t runs from the first frame after the bleach, b is the bleached share of the dye, φ its immobile fraction, δ the
// delay from the bleach to that first frame, and g the fading. Texture is whatever else moves in the cell.
//
// # Method
//
// The frames are projected on spatial patterns, which are the cell's modes made orthonormal over the observed bins. In
// each pattern, the texture is a second-order Gauss–Markov process, whose variance and rates are estimated by
// restricted maximum likelihood (Patterson and Thompson). A Kalman filter whitens the readings under that covariance.
// What remains is a linear regression for b, whose Gaussian prior is concentrated where the first frame shows a bleach.
// In that regression, pestr calibrates D and φ.
//
// A recording that starts after its bleach gets [Corrections], a plain fit by pestr, and then [FindSpot] and
// [Stability].
//
// # Terms
//
// The window is the rectangle of the frame that is fitted, and a bin is a square of its pixels, averaged. A mode is an
// eigenfunction of −Δ in the cell. A band is a run of patterns that share one covariance in time. The seed is the
// deepest part of the spot, from which the spot and the cell are found. A spot is lit if it was made brighter, as in
// photoactivation. A deviance is −2 log likelihood, up to a constant. NaN marks a missing pixel, and an unknown result.
package frap
