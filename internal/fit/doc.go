// Package fit runs one least-squares fit of an equation to readings.
//
// A [Task] weights its readings by a law of package noise, has an [Estimator] fit them, and has package residual
// inspect the result. Within that, a [Problem] binds the readings to one equation, and offers them to a selector of
// package choose as [Readings], which compute the triangular factor of the least-squares problem for any set of modes.
// The result is a model of package fitted. The linear problem is
//
//	U − (response to the known sources) ≈ Zα + Fβ,
//
// where a column of Z is a mode of the operator, evolved to the time of each reading, and a column of F is a covariate
// or the response to a source of unknown strength. An equation with a reaction is nonlinear in α, and is fitted by the
// Levenberg–Marquardt method of package semilinear.
//
// The files share these terms:
//   - A sample is surveyed once its readings are counted, weighed once the noise law has set its weights, and located
//     once the places outside the domain are marked.
//   - The clock is the time of package evolve, in which the operator is constant. It differs from the caller's time if
//     the equation has a Rate.
//   - A site is a place that is read, such as a sensor. A frame is the readings of all the places at one time.
//   - The cutoff is the number of modes that a selector chooses, and the ceiling is the most that it considers.
//   - A history is the unknown course in time of a source, as a sum of cosine terms.
package fit
