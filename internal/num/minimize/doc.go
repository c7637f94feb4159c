// Package minimize finds the least deviance (−2 log likelihood) over a few bounded parameters, and reads their
// uncertainty from the shape of the deviance.
//
// [Problem.Scan] searches a grid for a starting point. [Problem.Descend] goes from there to a local minimum.
// [Problem.Measure] gives the covariance from the Hessian, and [Problem.Profile] traces the profile likelihood of one
// parameter.
//
// The descent is a trust-region method on a quadratic model, whose Hessian comes from a [Scorer], from the Gauss–Newton
// approximation or from finite differences, with BFGS updates (Nocedal and Wright, Numerical Optimization, 2nd edition,
// 2006). gonum's methods do not suit: they take no bounds, cannot use residuals, and take a gradient at each trial of a
// line search, where each trial here is a whole fit.
//
// The files share these terms:
//   - The natural scale of a parameter x is log|x| if its [Range] excludes zero, and otherwise asinh(x/Unit). A step of
//     1 on that scale is a large change. Steps, radii and distances are on that scale.
//   - The rise from one point to another is DOF·(exp(Δdeviance/DOF) − 1): the growth of the sum of squares, in noise
//     variances. It is 1 at one standard error from a minimum. A gain is a negative rise.
//   - A point is infeasible if its deviance is +Inf, as where the model cannot be fitted.
//   - A probe is an evaluation for a finite difference, with any nuisance parameters held.
//   - The axes of a minimum are the columns of a square root A of its covariance AAᵀ.
package minimize
