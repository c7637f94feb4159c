// Package transport fits diffusion, drift and decay to the readings of package record, for the program fitcsv. The
// equation is
//
//	u′ = D∇²u − v·∇u − c(u − ambient),
//
// with the diffusivity D, the velocity v and the decay rate c, and optionally a bound pool. L is the length of the
// domain, and vL/D is the Péclet number.
//
// A [Statement] is the user's description of the experiment. [Pose] screens the readings, and sets the domain and the
// boundary data. [Experiment.Fit] then estimates the unknown coefficients by the library's likelihood. If the residuals
// show a misfit, it compares the statement with alternatives that each change one assumption, by Schwarz's Bayesian
// information criterion (BIC). The manual is docs/csv.md.
//
// The files share these terms:
//
//   - An end is one of the two boundaries of a line: side 0 is the lower end, and side 1 the upper. An end is measured
//     if a sensor's readings are its boundary data.
//   - A level is a value of the field, in the units of the readings.
//   - The origin is the time of the initial state, which is also called the start.
//   - A history is the readings of one sensor in order of time, and a step is the absolute difference between two
//     consecutive readings.
//   - Junk is readings that come from a faulty or handled sensor, and not from the field.
//   - A rough fit is a quick least-squares fit with no standard errors.
package transport
