package main

import "github.com/pestr/pestr/internal/app/tutorial"

func Example() {
	tutorial.Example(lesson)
	// Output:
	// The 95% band of BIC holds 55% of the simulated initial state.
	// The 95% band of Shrink holds 99% of the simulated initial state.
	// D = 0.95 ± 0.03, and the truth is 1.
	// With D = 1, Diagnose warns: false.
	// With D = 4, Diagnose warns: true.
}
