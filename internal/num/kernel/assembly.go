//go:build (amd64 || arm64) && !purego

package kernel

import "math"

// head returns how many of n elements a vector loop of the given step covers.
// The functions below process those and return their number.
func head(n, step int) int {
	if active == portable {
		return 0
	}
	return n &^ (step - 1)
}

func dotHead(x, y []float64) (sum float64, n int) {
	n = head(len(x), 16)
	if n > 0 {
		sum = dotLoop(n, &x[0], &y[0])
	}
	return sum, n
}

func axpyHead(dst []float64, alpha float64, x []float64) int {
	n := head(len(dst), 4)
	if n > 0 {
		axpyLoop(n, &dst[0], alpha, &x[0])
	}
	return n
}

func mulHead(dst, x, y []float64) int {
	n := head(len(dst), 4)
	if n > 0 {
		mulLoop(n, &dst[0], &x[0], &y[0])
	}
	return n
}

func addMulHead(dst, x, y []float64) int {
	n := head(len(dst), 4)
	if n > 0 {
		addMulLoop(n, &dst[0], &x[0], &y[0])
	}
	return n
}

func decayHead(dst, x []float64, rate float64, t []float64) int {
	n := head(len(dst), 4)
	if n > 0 {
		decayLoop(n, &dst[0], &x[0], -rate, &t[0], &expTable)
	}
	return n
}

func rotateHead(x, y, c, s []float64) int {
	n := head(len(x), 4)
	if n > 0 {
		rotateLoop(n, &x[0], &y[0], &c[0], &s[0])
	}
	return n
}

// expTable holds the constants of decayLoop, which computes e^x as 2ⁿ·e^r with
// |r| ≤ ½ ln 2 and a Taylor polynomial for e^r.
var expTable = [...]float64{
	-Extinct,
	math.Log2E,
	3<<51 + 1023, // adding it rounds to an integer, and leaves n's biased exponent in the low bits
	ln2High,
	math.Ln2 - ln2High,
	1. / 6227020800, 1. / 479001600, 1. / 39916800, 1. / 3628800, 1. / 362880, 1. / 40320,
	1. / 5040, 1. / 720, 1. / 120, 1. / 24, 1. / 6, 1. / 2, 1,
}

const ln2High = 0x1.62e42feep-1 // ln 2 cut short, so that n·ln2High is exact

// These are in AVX2 or in NEON, and take a positive multiple of their step for n.

//go:noescape
func dotLoop(n int, x, y *float64) float64

//go:noescape
func axpyLoop(n int, dst *float64, alpha float64, x *float64)

//go:noescape
func mulLoop(n int, dst, x, y *float64)

//go:noescape
func addMulLoop(n int, dst, x, y *float64)

//go:noescape
func decayLoop(n int, dst, x *float64, slope float64, t *float64, table *[18]float64)

//go:noescape
func rotateLoop(n int, x, y, c, s *float64)
