package main

import "github.com/pestr/pestr/internal/app/tutorial"

func Example() {
	tutorial.Example(lesson)
	// Output:
	// The lowest eigenvalue is 9.63972 D, against the published 9.63972 D.
	// From simulated readings with noise of 0.5 K, the initial state is off by 0.2 K.
}
