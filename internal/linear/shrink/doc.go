// Package shrink is Bayesian linear regression with a Gaussian prior whose variance falls with the eigenvalue. It works
// on one lsq.Factor, for the selector Shrink of package choose.
//
// The model is U = Zα + Fβ + noise of variance σ². The coefficient αⱼ of a mode whose eigenvalue lies x above the
// lowest, its "excess", has the prior variance σ²Vⱼ, with
//
//	Vⱼ = τ(1 + (x/κ)^q)^(−ν/q).
//
// The lowest mode and the covariates F have a flat prior, so an offset is not shrunk. For a given V the posterior mean
// is a ridge regression, and α, β and σ² can be integrated out in closed form. That leaves the marginal likelihood, or
// "evidence". A "deviance" is −2 times the log of such a density, up to a constant.
//
// The hyperparameters h are a reparametrization of (τ, κ, ν, q). They have a weak hyperprior, a mixture of two
// components. Under each component, Fisher scoring finds the posterior mode of h, and Laplace's method gives the
// evidence. The final estimate is averaged over h by importance sampling around those modes.
package shrink
