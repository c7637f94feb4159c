//go:build (amd64 || arm64) && !purego

package kernel

import "math"

// Each function named …SIMD does the work of the exported function of that name on the leading elements that fill
// whole SIMD steps. It returns the number of those elements, and the caller finishes the rest in Go.

// simdLength returns n rounded down to a multiple of step, which is a power of two. It returns 0 if no SIMD instruction
// set is active.
func simdLength(n, step int) int {
	if active == portable {
		return 0
	}
	return n &^ (step - 1)
}

func dotSIMD(x, y []float64) (sum float64, n int) {
	n = simdLength(len(x), 16)
	if n > 0 {
		sum = dotLoop(n, &x[0], &y[0])
	}
	return sum, n
}

func axpySIMD(dst []float64, alpha float64, x []float64) int {
	n := simdLength(len(dst), 4)
	if n > 0 {
		axpyLoop(n, &dst[0], alpha, &x[0])
	}
	return n
}

func mulSIMD(dst, x, y []float64) int {
	n := simdLength(len(dst), 4)
	if n > 0 {
		mulLoop(n, &dst[0], &x[0], &y[0])
	}
	return n
}

func addMulSIMD(dst, x, y []float64) int {
	n := simdLength(len(dst), 4)
	if n > 0 {
		addMulLoop(n, &dst[0], &x[0], &y[0])
	}
	return n
}

func decaySIMD(dst, x []float64, rate float64, t []float64) int {
	n := simdLength(len(dst), 4)
	if n > 0 {
		decayLoop(n, &dst[0], &x[0], -rate, &t[0], &expTable)
	}
	return n
}

func rotateSIMD(x, y, c, s []float64) int {
	n := simdLength(len(x), 4)
	if n > 0 {
		rotateLoop(n, &x[0], &y[0], &c[0], &s[0])
	}
	return n
}

// expTable holds the constants of decayLoop, which computes e^x as 2ⁿ·e^r with
// |r| ≤ ½ ln 2 and a Taylor polynomial for e^r.
var expTable = [...]float64{
	-Extinct,     // the exponent below which the result is zero
	math.Log2E,   // n is x·log₂e, rounded
	3<<51 + 1023, // adding it rounds to an integer, and leaves n's biased exponent in the low bits
	ln2High,      // r = x − n·ln 2 is taken in two parts, so that it keeps its digits
	math.Ln2 - ln2High,

	// The Taylor coefficients 1/13!, 1/12!, …, 1/1!, in the order of Horner's rule.
	1. / 6227020800, 1. / 479001600, 1. / 39916800, 1. / 3628800, 1. / 362880, 1. / 40320,
	1. / 5040, 1. / 720, 1. / 120, 1. / 24, 1. / 6, 1. / 2, 1,
}

// ln2High is ln 2 cut to 32 bits, so that n·ln2High is exact.
const ln2High = 0x1.62e42feep-1

// The loops below are written in AVX2 or NEON assembly, and check no bounds. The length n must be a positive multiple
// of the loop's step, which is 16 for dotLoop and 4 for the others.

//go:noescape
func dotLoop(n int, x, y *float64) float64

//go:noescape
func axpyLoop(n int, dst *float64, alpha float64, x *float64)

//go:noescape
func mulLoop(n int, dst, x, y *float64)

//go:noescape
func addMulLoop(n int, dst, x, y *float64)

// decayLoop sets dst[i] to x[i]·e^(slope·t[i]). The table is expTable.
//
//go:noescape
func decayLoop(n int, dst, x *float64, slope float64, t *float64, table *[18]float64)

//go:noescape
func rotateLoop(n int, x, y, c, s *float64)
