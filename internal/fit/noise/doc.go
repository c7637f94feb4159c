// Package noise describes how readings scatter about the field. The later stages know only weighted least squares, so a
// [Law] turns a sample into a weighted one, whose least-squares fit is the estimate under that law. It finds the
// weights by iteratively reweighted least squares, and the fits along the way are called pilot fits.
//
//   - [Gaussian] leaves the sample as it is.
//   - [Poisson] maximizes the likelihood of counts by Fisher scoring, as for Nelder and Wedderburn's generalized linear
//     models, with the identity link.
//   - [Robust] is Huber's skipped mean: it discounts outliers, that is, treats them as missing.
//   - [Leveled] wraps another law, and estimates a separate noise level for each of several coupled fields.
//
// A reading is identified by its row r and column c in the matrix U of a sample, or by the flat index r·Places() + c.
// Its leverage h is the variance of its fitted value, over the variance of its noise. A standardized residual is scaled
// to the noise of a reading of weight 1.
package noise
