// Package frap analyses fluorescence recovery after photobleaching.
//
// [Screen] leaves out what the camera did not see, [FindBleach] finds the frame of the bleach, and [Survey] works out
// the [Experiment]: the cell, the spot, and each frame over the mean of those before the bleach. [Experiment.Fit] fits
//
//	frame(x, t) = g(t)·[1 − φ·b(x) − (1 − φ)·exp(D(t + δ)Δ)·b(x)] + texture(x, t) + noise.
//
// Here b is the pattern of the bleach, φ its immobile fraction, δ the delay of the first frame, and g the fading. The
// pattern has a Gaussian prior that lies where the first frame shows a bleach. The frames are read in spatial patterns,
// which are the modes of the cell. In each of those, texture is an Ornstein–Uhlenbeck process, whose size and memory
// are learned by restricted maximum likelihood. Whitening by that covariance leaves a linear regression for b, in
// which pestr calibrates D and φ.
//
// A recording that starts after its bleach gets [Corrections], a plain fit, and then [FindSpot] and [Stability].
package frap
