//go:build !(amd64 || arm64) || purego

package kernel

func available() []isa { return []isa{portable} }

func tile(depth int, a []float64, rowStep, colStep int, panel, c []float64, ldc int) {
	tileGo(depth, a, rowStep, colStep, panel, c, ldc)
}

func dotHead(_, _ []float64) (float64, int)                { return 0, 0 }
func axpyHead(_ []float64, _ float64, _ []float64) int     { return 0 }
func mulHead(_, _, _ []float64) int                        { return 0 }
func decayHead(_, _ []float64, _ float64, _ []float64) int { return 0 }
func rotateHead(_, _, _, _ []float64) int                  { return 0 }
func addMulHead(_, _, _ []float64) int                     { return 0 }

func transposeHead(_ []float64, _ int, _ float64, _ Mat) int { return 0 }

func scaleHead(_ Mat, _ float64, _ Mat) int { return 0 }
