//go:build !purego

package kernel

// available lists the instruction sets, the best last. Every arm64 processor has NEON.
func available() []isa { return []isa{portable, neon} }

// tile adds a·panel to one register tile of c.
func tile(depth int, a []float64, rowStep, colStep int, panel, c []float64, ldc int) {
	if active == neon {
		tileNEON(depth, &a[0], rowStep, colStep, &panel[0], &c[0], ldc)
	} else {
		tileGo(depth, a, rowStep, colStep, panel, c, ldc)
	}
}

//go:noescape
func tileNEON(depth int, a *float64, rowStep, colStep int, panel, c *float64, ldc int)

func transposeHead(_ []float64, _ int, _ float64, _ Mat) int { return 0 }

func scaleHead(_ Mat, _ float64, _ Mat) int { return 0 }
