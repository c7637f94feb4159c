//go:build !(amd64 || arm64) || purego

package kernel

// available lists the instruction sets. This build has no assembly.
func available() []isa { return []isa{portable} }

// tile adds a·panel to one register tile of c. The arguments are described at tileGo.
func tile(depth int, a []float64, rowStep, colStep int, panel, c []float64, ldc int) {
	tileGo(depth, a, rowStep, colStep, panel, c, ldc)
}

// Each function below reports that it has processed no elements, so that the caller's Go loop does all the work.

func dotSIMD(_, _ []float64) (float64, int)                { return 0, 0 }
func axpySIMD(_ []float64, _ float64, _ []float64) int     { return 0 }
func mulSIMD(_, _, _ []float64) int                        { return 0 }
func decaySIMD(_, _ []float64, _ float64, _ []float64) int { return 0 }
func rotateSIMD(_, _, _, _ []float64) int                  { return 0 }
func addMulSIMD(_, _, _ []float64) int                     { return 0 }

func transposeSIMD(_ []float64, _ int, _ float64, _ Mat) int { return 0 }

func scaleSIMD(_ Mat, _ float64, _ Mat) int { return 0 }
