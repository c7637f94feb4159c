// Package marginal is the marginal likelihood of the parameters θ of an equation and of the sizes of the random parts
// of its readings:
//
//	reading = field + covariates + a constant of its site + a drift of its site + white noise.
//
// The coefficients α of the field are integrated out under the Gaussian prior of package shrink, and those of a
// source's unknown history under the prior of package history. Maximizing what is left is empirical Bayes, and for the
// coefficients with a flat prior it is Patterson and Thompson's restricted maximum likelihood.
//
// Package design whitens the errors of the sites, whose covariance is C. That leaves a least-squares problem with the
// Gram matrix G, to which the prior adds the variances V. With the noise level profiled out, the deviance is
//
//	n·log(RSS + αᵀV⁻¹α) + log det(G + V⁻¹) + log det V + log det C − log det G₀,
//
// for n degrees of freedom. G₀ is the Gram matrix of the columns with a flat prior, before any whitening. Without that
// term, a θ that merely shortened those columns would gain.
//
// Package minimize searches θ and the sizes together. The hyperparameters of V have an exact gradient and need no pass
// over the readings, so they are optimized within each point of that search, as nuisance parameters.
//
// The files share these terms:
//   - A part is a variance component: the constants of the sites, their drifts, or one history.
//   - The sizes are the parameters of the parts, such as variances and a correlation time; see [Sizes].
//   - A step is the median time between successive readings of a site.
//   - The prior, unless it is said to be another, is V. It covers a number of modes, which a search doubles for as long
//     as the deviance falls.
//   - Weights are tempered if they assume more white noise than was found, which moves generalized least squares toward
//     ordinary least squares. The final estimate uses such weights; see temper.go.
package marginal
