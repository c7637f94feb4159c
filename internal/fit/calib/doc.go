// Package calib estimates the parameters θ of an equation, by maximizing the likelihood of package marginal, or of
// package discrepancy if the fit has a random forcing.
//
// A calibration takes these steps:
//  1. It descends from the caller's start or, if that does not plainly succeed, from the best points of a grid
//     (search.go, scan.go).
//  2. It takes the covariance of θ from the Hessian of the deviance. It corrects that by the sandwich estimator of
//     Huber and White, and checks it by a delete-a-group jackknife (stderr.go, sandwich.go, jackknife.go).
//  3. It decides from the profile likelihood of each parameter whether the readings identify it (profiles.go).
//  4. It fits the model at the estimate, and at the neighbours one standard error away, through which the model's
//     intervals include the error of θ.
//
// The files share these terms:
//   - The deviance is −2 log likelihood. A θ at which the equation cannot be fitted is infeasible.
//   - The natural scale of a parameter is its logarithm, or an asinh if its range includes zero.
//   - The axes of a minimum are the columns of a square root of its covariance. The measured axes come from the
//     Hessian, whose covariance is the identity in units of them.
//   - The sizes are the variances and correlation times of the random parts, such as the constants and the drifts of
//     the sites. A guess is a starting value of all the sizes.
//   - Tempered weights assume more white noise than was found, and so are nearer to ordinary least squares.
package calib
