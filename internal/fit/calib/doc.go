// Package calib estimates the parameters θ of an equation, by maximizing the likelihood of package marginal, or of
// package discrepancy if the fit has a random forcing.
//
// A calibration takes these steps:
//  1. It descends from the caller's start or, if that does not plainly succeed, from the best points of a grid
//
// (search.go, scan.go).
//  2. It takes the covariance of θ from the Hessian of the deviance. It corrects that by the sandwich estimator of
//
// Huber and White, and checks it by a delete-a-group jackknife (stderr.go, sandwich.go, jackknife.go).
//  3. It decides from the profile likelihood of each parameter whether the readings identify it (profiles.go).
//  4. It fits the model at the estimate, and at the neighbours one standard error away, through which the model's
//
// intervals include the error of θ.
//
// The natural scale, the axes of a minimum and infeasible points are as package minimize defines them. The sizes, the
// parts and tempered weights are as package marginal does. The measured axes are those from the Hessian, and in units
// of them its covariance is the identity.
package calib
