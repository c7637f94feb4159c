package main

import "github.com/pestr/pestr/internal/app/tutorial"

func Example() {
	tutorial.Example(lesson)
	// Output:
	// With diffusion alone, the residuals are 0.13; the simulated noise is 0.02.
	// With the reaction, the residuals are 0.02; the simulated noise is 0.02.
}
