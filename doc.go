// Package pestr fits a field that obeys a known equation to noisy readings of it.
//
// Heat, a dye or a pollutant follows u′ + 𝓛u = 0 for some operator 𝓛. With the
// eigenpairs (λₖ, ψₖ) of 𝓛, every solution is
//
//	u(x, t) = Σ αₖ e^(−λₖt) ψₖ(x),
//
// so fitting the field is least squares in α, and the fit obeys the equation and
// its boundary conditions exactly. The method is that of Li and Yao,
// "Physics-encoded Spatio-temporal Regression", which these pages call the paper.
//
// Each ψₖ is a mode, and the number K of modes in a fit is its cutoff. The initial state is
// the field at [Regressor.Origin], which is t = 0 above. RSS is the residual sum of squares.
//
// # Fitting
//
// Take an [Operator] from package operators, or write one. Put the readings in
// [Points], a [Series] or a [Grid], or in [Averages] if each is a mean over an area or a
// period. Then [Regressor.Fit] returns a [Model], with the initial state, predictions
// at any place and time, and their intervals.
//
// Package [github.com/pestr/pestr/examples] is a course of worked examples.
//
// A [Selector] decides how many modes to use. The default is [BIC], as in the
// paper; [Shrink] is more accurate, and has honest intervals.
//
// # Going further
//
//   - [Regressor.Calibrate] and [Regressor.CalibrateScale] estimate the operator's
//     parameters, and [Model.Diagnose] checks that it suits the data.
//   - [Regressor.Noise], [Regressor.Offsets] and [Regressor.Correlated] are for outliers, counts,
//     and sensors that are biased or drift.
//   - [Regressor.Discrepancy] is for an equation that is only nearly right: it fills gaps, and forecasts.
//   - [Equation] adds sources, boundary data, a known start, a varying rate and a reaction.
//   - [Accumulator] fits data of any length in batches. It and a Model can be saved.
//   - [Regressor.Plan] and [Theory] say what an experiment can reveal.
//
// # Conventions
//
// Use any units, consistently: no result depends on them. No result depends on
// the number of threads either. NaN in U marks a missing reading, and is an error
// anywhere else. The data is never changed or kept.
//
// Bad input gives an error that names the cause and the remedy. Test for its kind
// with [errors.Is], and for a [DataError] or a [RankError] with [errors.As]. A fit
// that succeeds but deserves doubt has [Model.Warnings].
package pestr
