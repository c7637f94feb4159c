//go:build !purego

package kernel

import "golang.org/x/sys/cpu"

// available lists the instruction sets of this processor, the best last.
func available() []isa {
	switch {
	case !cpu.X86.HasAVX2 || !cpu.X86.HasFMA:
		return []isa{portable}
	case cpu.X86.HasAVX512F:
		return []isa{portable, avx2, avx512}
	}
	return []isa{portable, avx2}
}

// tile adds a·panel to one register tile of c, with the micro-kernel of the active instruction set. The arguments are
// described at tileGo.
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

//go:noescape
func tileAVX512(depth int, a *float64, rowStep, colStep int, panel, c *float64, ldc int)

//go:noescape
func tileAVX2(depth int, a *float64, rowStep, colStep int, panel, c *float64, ldc int)

// transposeSIMD sets the first four columns of dst, whose rows are nr elements apart, to alpha·rowsᵀ. The matrix rows
// has four rows. It returns how many leading rows of dst it has set, and the caller sets the rest.
func transposeSIMD(dst []float64, nr int, alpha float64, rows Mat) int {
	n := simdLength(rows.Cols, 4)
	if n > 0 {
		transposeAVX2(n, &dst[0], nr, alpha, &rows.Data[0], rows.RowStep)
	}
	return n
}

//go:noescape
func transposeAVX2(n int, dst *float64, nr int, alpha float64, src *float64, rowStep int)

// scaleSIMD sets the leading columns of dst to alpha times the same columns of src. It returns how many columns it has
// set, and the caller sets the rest.
func scaleSIMD(dst Mat, alpha float64, src Mat) int {
	n := simdLength(src.Cols, 4)
	if n > 0 {
		scaleRowsAVX2(src.Rows, n, &dst.Data[0], dst.RowStep, alpha, &src.Data[0], src.RowStep)
	}
	return n
}

//go:noescape
func scaleRowsAVX2(rows, cols int, dst *float64, dstStep int, alpha float64, src *float64, srcStep int)
