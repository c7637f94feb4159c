// Package discrepancy fits an equation that also has an unknown random forcing:
//
//	reading = field + covariates + a drift and a constant of its site + white noise.
//
// The field has a random initial state, a forcing with a memory (a correlation time), and perhaps a static part. In
// each, the variance of a mode is a power law in its eigenvalue. The parameters θ of the equation and the
// hyperparameters of these random parts are estimated together, by maximum marginal likelihood under weak hyperpriors.
// The Kalman filter of package kalman gives the likelihood, its gradient and its average information, with which
// package minimize descends. For the model, the filter whitens the readings, and choose.Shrink fits the coefficients.
//
// The files share these terms:
//
//   - A frame is the readings at one time, and a step is the typical time between frames.
//   - A pass is one run of the filter through some frames.
//   - The deviance is −2 log of the likelihood, up to a constant. A gain is a fall in the deviance.
//   - A network is a record whose sites get local terms: a drift and a constant each.
//   - The tail is the modes past the fitted ones. In a network the power laws go on over the tail, as a covariance
//     between the local terms of the sites.
//   - A binding is what the filter needs at one θ, apart from the variances: the modes, their dynamics and the frames.
//   - A tile is a subset of the frames and the sites. A large record is searched by a composite likelihood, the
//     product of the exact likelihoods of some tiles.
//   - A stage is the search with a fixed number of modes. Stages add modes until that no longer raises the
//     likelihood. A stage that is too costly to search keeps θ and the hyperparameters of the stage before.
//   - A point is the likelihood of a stage at one x, the vector of θ and then the hyperparameters.
//
// Start reading at [Search.Run].
package discrepancy
