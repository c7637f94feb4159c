package main

import "github.com/pestr/pestr/internal/app/tutorial"

func Example() {
	tutorial.Example(lesson)
	// Output:
	// D = 0.0300 m²/day, and the readings were simulated with 0.03.
}
