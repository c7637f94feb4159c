//go:build !purego

package kernel

// available lists the instruction sets, the best last. Every arm64 processor has NEON.
func available() []isa { return []isa{portable, neon} }

// tile adds a·panel to one register tile of c, with the micro-kernel of the active instruction set. The arguments are
// described at tileGo.
func tile(depth int, a []float64, rowStep, colStep int, panel, c []float64, ldc int) {
	if active == neon {
		tileNEON(depth, &a[0], rowStep, colStep, &panel[0], &c[0], ldc)
	} else {
		tileGo(depth, a, rowStep, colStep, panel, c, ldc)
	}
}

//go:noescape
func tileNEON(depth int, a *float64, rowStep, colStep int, panel, c *float64, ldc int)

// transposeSIMD has no NEON version. It returns 0, the number of rows done, so that the caller's Go loop does them all.
func transposeSIMD(_ []float64, _ int, _ float64, _ Mat) int { return 0 }

// scaleSIMD has no NEON version. It returns 0, the number of columns done, so that the caller's Go loop does them all.
func scaleSIMD(_ Mat, _ float64, _ Mat) int { return 0 }
