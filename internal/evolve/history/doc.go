// Package history describes an unknown function of time, such as the flux into a surface, as a Gaussian process:
//
//	h(t) = Σⱼ cⱼ·cos(jπs),  Var cⱼ ∝ (1 + (j/κ)²)^(−ν − 1/2),
//
// where s runs from 0 to 1 over the record and a margin at each end. That is Solin and Särkkä's Hilbert-space
// approximation of a Matérn process. A term is one cosine, the knee κ is the index at which the variances start to
// fall, and ν is the smoothness. The level c₀ has a flat prior. Package marginal learns κ, ν and the size of the
// other coefficients.
package history
