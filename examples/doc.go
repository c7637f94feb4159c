// Package examples is a course in pestr, and holds the programs that come with it.
//
// # The course
//
// Each lesson is one of the examples below. It poses a physical question, states the
// equation, and compares its answer with the truth behind its simulated data. It imports
// only public packages, so a copy runs as it is.
//
// The first five are all that most work needs:
//
//  1. FirstFit: how hot was a rod before the first reading?
//  2. Uncertainty: intervals, the error of a diffusivity, and a check of the equation.
//  3. Calibration: the flow, mixing and loss in a canal, from a rough guess.
//  4. StatedOperator: beads in an optical trap, from the terms of their equation.
//  5. RealNoise: junk, offsets and drift, and an error that allows for them.
//
// The rest stand alone. For initial states, maps and forecasts:
//
//  6. ChoosingModes: too few blur a band of dye, and too many amplify the noise.
//  7. Plume: a pollutant traced back to its source.
//  8. Gaps: a bay under clouds, when the equation is only nearly right.
//  9. Stations: the dust between the stations of a network, and tomorrow's.
//
// For boundary data, sources and reactions:
//
//  10. DrivenGround: measured boundary data, and the diffusivity of soil.
//  11. Breakthrough: the speed and dispersion of a tracer, from a column's effluent.
//  12. Wall: the conductivity and the capacity of two layers, from a flux.
//  13. UnknownHeating: the flux into a surface where no sensor would survive.
//  14. InvasionFront: a nonlinear front traced back to its start.
//
// For other domains and equations:
//
//  15. Plate: heat in a region that has no formula for its modes.
//  16. Surface: a lipid that spreads over a mesh of triangles.
//  17. Network: a gas among rooms, of which only two have sensors.
//  18. CoupledFields: a solvent that nobody measured, from what it breaks down into.
//  19. OwnOperator: an equation of fourth order, in four methods.
//
// For an experiment yet to be made, and a very long one:
//
//  20. Planning: when to take the readings.
//  21. Streaming: more frames than are worth storing.
//
// In a clone, the lessons are the files examples/lesson*_test.go, and this runs one:
//
//	go test ./examples -run Plume -v
//
// # Programs
//
// Run each from the root of the repository, as in go run ./examples/plume. Pictures go
// to the folder out.
//
// For your own files:
//
//	frap         a recovery after photobleaching, from TIFF stacks
//	fitcsv       diffusion, from a table of readings
//
// Lessons, with a picture:
//
//	uncertainty, plume, plate, custom (lesson 19), ground, invasion, breakthrough, surface, gaps
//
// Studies:
//
//	table1       the paper's Table 1
//	convergence  the paper's Figure 2, and a contest in which no method sees the truth
//	speed        the library against NumPy
package examples
