//go:build !purego

package kernel

import (
	"math"

	"golang.org/x/sys/cpu"
)

func best() isa {
	switch {
	case !cpu.X86.HasAVX2 || !cpu.X86.HasFMA:
		return portable
	case cpu.X86.HasAVX512F:
		return avx512
	}
	return avx2
}

// tile adds a·panel to one register tile of c.
func tile(depth int, a []float64, rowStep, colStep int, panel, c []float64, ldc int) {
	switch active {
	case avx512:
		tileAVX512(depth, &a[0], rowStep, colStep, &panel[0], &c[0], ldc)
	case avx2:
		tileAVX2(depth, &a[0], rowStep, colStep, &panel[0], &c[0], ldc)
	default:
		tileGo(depth, a, rowStep, colStep, panel, c, ldc)
	}
}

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
		sum = dotAVX2(n, &x[0], &y[0])
	}
	return sum, n
}

func axpyHead(dst []float64, alpha float64, x []float64) int {
	n := head(len(dst), 4)
	if n > 0 {
		axpyAVX2(n, &dst[0], alpha, &x[0])
	}
	return n
}

func mulHead(dst, x, y []float64) int {
	n := head(len(dst), 4)
	if n > 0 {
		mulAVX2(n, &dst[0], &x[0], &y[0])
	}
	return n
}

func addMulHead(dst, x, y []float64) int {
	n := head(len(dst), 4)
	if n > 0 {
		addMulAVX2(n, &dst[0], &x[0], &y[0])
	}
	return n
}

func decayHead(dst, x []float64, rate float64, t []float64) int {
	n := head(len(dst), 4)
	if n > 0 {
		decayAVX2(n, &dst[0], &x[0], -rate, &t[0], &expTable)
	}
	return n
}

func rotateHead(x, y, c, s []float64) int {
	n := head(len(x), 4)
	if n > 0 {
		rotateAVX2(n, &x[0], &y[0], &c[0], &s[0])
	}
	return n
}

// expTable holds the constants of decayAVX2, which computes e^x as 2ⁿ·e^r with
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

//go:noescape
func tileAVX512(depth int, a *float64, rowStep, colStep int, panel, c *float64, ldc int)

//go:noescape
func tileAVX2(depth int, a *float64, rowStep, colStep int, panel, c *float64, ldc int)

//go:noescape
func dotAVX2(n int, x, y *float64) float64

//go:noescape
func axpyAVX2(n int, dst *float64, alpha float64, x *float64)

//go:noescape
func mulAVX2(n int, dst, x, y *float64)

//go:noescape
func addMulAVX2(n int, dst, x, y *float64)

//go:noescape
func decayAVX2(n int, dst, x *float64, slope float64, t *float64, table *[18]float64)

//go:noescape
func rotateAVX2(n int, x, y, c, s *float64)
