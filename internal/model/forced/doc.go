// Package forced evaluates the part of a fitted field that a discrepancy, a random forcing, adds to the solution of
// the equation. Package discrepancy learns that part, package kalman smooths its state, and a fitted.Model holds it:
//
//	forced part(x, τ) = Σₖ aₖ(τ)ψₖ(x) + local detail(x, τ),
//
// where aₖ is the forced amplitude of the fitted mode ψₖ. The time τ counts from the origin by the equation's clock,
// which runs unevenly if the equation has a Rate. Variances are in units of the variance of the white noise.
//
// Only a [Network], a set of sites that are read repeatedly, has local detail. Each site has up to two local terms in
// the state, a drift and a constant. They hold the tail, which is the modes past the fitted ones, and what is peculiar
// to the site. At any other place the local detail is predicted from the local terms by simple kriging. The remainder
// is the error of that prediction, of which no reading tells anything.
//
// A footprint identifies a site: its coordinates, or for a reading that is a mean over an area, the coordinates and the
// weight of each node of that mean.
package forced
