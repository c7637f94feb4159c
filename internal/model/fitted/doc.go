// Package fitted holds the result of a fit, a [Model], and predicts from it. A model joins a choice of modes and their
// estimated coefficients to the evolution of an equation. Package infer says how far to trust it, and package store
// saves it.
//
// The files share these terms:
//
//   - A column is a mode's initial amplitude, which evolves, or its static amplitude, which does not.
//   - A sample holds places and times, and perhaps readings, which are its matrix U.
//   - τ is the time since the origin by the equation's clock, which runs unevenly if the equation has a Rate.
//   - A discrepancy is a random forcing of the equation. Package forced evaluates what it adds to the field.
//   - A neighbour is the same fit with the calibrated parameters moved by one standard error.
//   - A variance is in units of the noise variance, the square of [Model.Noise], unless it says otherwise.
package fitted
