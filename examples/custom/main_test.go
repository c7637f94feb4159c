package main

import "github.com/pestr/pestr/internal/app/tutorial"

func Example() {
	tutorial.Example(lesson)
	// Output:
	// B = 2.05e-06 ± 5e-08, and the readings were simulated with 2e-06.
}
