package main

import "github.com/pestr/pestr/internal/app/tutorial"

func Example() {
	tutorial.Example(lesson)
	// Output:
	// The simulated spill was at (110, 90) m, and the fit puts it at (111, 90) m.
}
