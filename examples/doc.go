// Package examples is a course in pestr, and holds the programs that come with it.
//
// # The course
//
// Each lesson is one of the examples below. It poses a physical question, states the
// equation, and compares its answer with the truth behind its simulated data. It imports
// only public packages, so a copy runs as it is. Read them in order:
//
//  1. FirstFit: how hot was a rod before the first reading?
//  2. ChoosingModes: too few blur a band of dye, and too many amplify the noise.
//  3. Uncertainty: intervals, the error of a diffusivity, and a check of the equation.
//  4. Calibration: the flow, mixing and loss in a canal, from a rough guess.
//  5. Plume: a pollutant traced back to its source.
//  6. Plate: heat in a region that has no formula for its modes.
//  7. OwnOperator: an equation of fourth order, in four methods.
//  8. DrivenGround: measured boundary data, and the diffusivity of soil.
//  9. InvasionFront: a nonlinear front traced back to its start.
//  10. Streaming: more frames than are worth storing.
//  11. Planning: when to take the readings.
//  12. RealNoise: junk, offsets and drift, and an error that allows for them.
//  13. Breakthrough: the speed and dispersion of a tracer, from a column's effluent.
//  14. Surface: a lipid that spreads over a mesh of triangles.
//  15. Gaps: a bay under clouds, when the equation is only nearly right.
//  16. Stations: the dust between the stations of a network, and tomorrow's.
//  17. StatedOperator: beads in an optical trap, from the terms of their equation.
//  18. Network: a gas among rooms, of which only two have sensors.
//  19. CoupledFields: a solvent that nobody measured, from what it breaks down into.
//  20. Wall: the conductivity and the capacity of two layers, from a flux.
//  21. UnknownHeating: the flux into a surface where no sensor would survive.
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
//	uncertainty, plume, plate, custom (lesson 7), ground, invasion, breakthrough, surface, gaps
//
// Studies:
//
//	table1       the paper's Table 1
//	convergence  the paper's Figure 2, and a contest in which no method sees the truth
//	speed        the library against NumPy
package examples
