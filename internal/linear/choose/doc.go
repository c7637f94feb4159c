// Package choose is the stage that decides how many modes a fit uses, and estimates their coefficients. It sees the
// readings only as a [Source] of least-squares factors, so a [Selector] works alike on data, on an accumulator and on a
// linearization. Its result is a [Choice], from which package fitted makes a model.
//
// [Minimize] truncates the modes where an information criterion is least. With [BIC], that is the estimator of Li and
// Yao, "Physics-encoded Spatio-temporal Regression". [AxisBIC] truncates each axis separately, [Shrink] keeps every
// mode under a Gaussian prior, and [Fixed] and [None] search for nothing.
//
// The files share these terms:
//
//   - A factor is an lsq.Factor, which gives the residual sum of squares (RSS) for any number of leading columns.
//     But the factors of a basis are the bases, in fewer dimensions, of which it is the tensor product.
//   - A cutoff k keeps the k lowest modes. It should not split a cluster, a run of equal eigenvalues.
//   - A ceiling is the most modes that one round of a search tries. Unless the caller set it, it is raised until the
//     choice lies well below it.
//   - A mode is visible if it has not decayed to rounding error by the first reading, and usable if the readings can
//     tell it from the earlier modes.
//   - A flat mode or column is one that Shrink does not shrink, since its prior is flat.
package choose
