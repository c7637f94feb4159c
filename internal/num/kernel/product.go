package kernel

import (
	"slices"
	"sync"
)

// An isa is an instruction set. It fixes the shape of the register tile.
type isa int

const (
	portable isa = iota
	avx2
	avx512
	neon
)

var (
	// active is the instruction set in use: the best that the processor has.
	active = slices.Max(available())

	// tileShape is the shape of the register tile of each instruction set.
	tileShape = [...]struct{ rows, cols int }{portable: {2, 3}, avx2: {4, 12}, avx512: {8, 24}, neon: {4, 12}}
)

const (
	maxTileRows, maxTileCols = 8, 24 // the largest tileShape

	depthBlock = 128 // rows of b in one packed panel, which at 24 KiB stays in the L1 cache
	rowBlock   = 512 // rows of a in one block, which at 512 KiB stays in the L2 cache
)

// A region says which elements of a product are needed.
type region int

const (
	wholeMatrix region = iota
	lowerTriangle
)

// Name names the instruction set in use.
func Name() string { return [...]string{"portable", "AVX2", "AVX-512", "NEON"}[active] }

// Gemm adds alpha·a·b to c, whose rows must be contiguous.
func Gemm(c Mat, alpha float64, a, b Mat) { product(c, alpha, a, b, wholeMatrix) }

// GemmThin adds alpha·a·b to c by vector operations, if the product has so few rows, columns or terms that packing b
// would cost more than multiplying by it. It reports false, and does nothing, for any other product.
func GemmThin(c Mat, alpha float64, a, b Mat) bool {
	const thin = 2 // the most rows, columns or terms of a thin product
	switch {
	case min(a.Rows, b.Cols) <= thin && a.Cols > thin && b.RowStep == 1 && a.ColStep == 1:
		for i := range a.Rows {
			for j := range b.Cols {
				c.Data[i*c.RowStep+j] += alpha * Dot(a.Row(i), b.T().Row(j))
			}
		}
	case min(a.Rows, a.Cols) <= thin && b.ColStep == 1:
		for i := range a.Rows {
			for p := range a.Cols {
				Axpy(c.Row(i), alpha*a.At(i, p), b.Row(p))
			}
		}
	default:
		return false
	}
	return true
}

// Gram adds alpha·a·aᵀ to the lower triangle of c, whose rows must be
// contiguous. It leaves arbitrary values above the diagonal.
func Gram(c Mat, alpha float64, a Mat) { product(c, alpha, a, a.T(), lowerTriangle) }

// Lower adds alpha·a·b to the lower triangle of c, whose rows must be contiguous. It leaves arbitrary values above the
// diagonal.
func Lower(c Mat, alpha float64, a, b Mat) { product(c, alpha, a, b, lowerTriangle) }

// Product returns a·b in a new matrix.
func Product(a, b Mat) Mat {
	c := New(a.Rows, b.Cols)
	Gemm(c, 1, a, b)
	return c
}

// scratch is the workspace of one product. It is pooled, to spare a small product the cost of clearing a new one.
type scratch struct {
	space [depthBlock*maxTileCols + 7]float64 // a packed panel of b, with room to align it
	edgeA [maxTileRows * depthBlock]float64   // the last rows of a block of a, if they are too few for a tile
	edgeC [maxTileRows * maxTileCols]float64  // a tile that would overhang the edge of c
}

var scratchPool = sync.Pool{New: func() any { return new(scratch) }}

// product adds alpha·a·b to the needed region of c. Its loops are blocked for the caches: for each block of rows of a,
// a panel of b is packed once, and multiplied into every tile of those rows.
func product(c Mat, alpha float64, a, b Mat, need region) {
	if c.Rows != a.Rows || c.Cols != b.Cols || a.Cols != b.Rows {
		panic("kernel: shapes do not match")
	}
	if a.Rows == 0 || a.Cols == 0 || b.Cols == 0 {
		return
	}
	_, _ = a.At(a.Rows-1, a.Cols-1), c.Row(c.Rows-1) // the assembly checks no bounds
	s := scratchPool.Get().(*scratch)
	defer scratchPool.Put(s)
	panel := aligned(s.space[:])
	mr, nr := tileShape[active].rows, tileShape[active].cols // the rows and columns of a tile
	for i0 := 0; i0 < a.Rows; i0 += rowBlock {
		i1 := min(i0+rowBlock, a.Rows)
		tiledEnd := i1 - (i1-i0)%mr // the end of the rows that fill whole tiles
		for p := 0; p < a.Cols; p += depthBlock {
			depth := min(depthBlock, a.Cols-p)
			s.copyEdge(a.Slice(tiledEnd, i1, p, p+depth))
			for j := 0; j < b.Cols && (need == wholeMatrix || j < i1); j += nr {
				width := min(nr, b.Cols-j)
				pack(panel[:depth*nr], nr, alpha, b.Slice(p, p+depth, j, j+width))
				first := i0
				if need == lowerTriangle { // skip the tiles that lie wholly above the diagonal
					first = max(i0, j-j%mr)
				}
				for i := first; i < i1; i += mr {
					src := a.Data[i*a.RowStep+p*a.ColStep:]
					rowStep := a.RowStep
					colStep := a.ColStep
					if i < tiledEnd && width == nr {
						tile(depth, src, rowStep, colStep, panel, c.Data[i*c.RowStep+j:], c.RowStep)
						continue
					}

					// The tile overhangs c. Compute it in scratch space, and add the part that lies inside c.
					if i == tiledEnd {
						src, rowStep, colStep = s.edgeA[:], depthBlock, 1
					}
					clear(s.edgeC[:mr*nr])
					tile(depth, src, rowStep, colStep, panel, s.edgeC[:], nr)
					for r := range min(mr, i1-i) {
						Axpy(c.Data[(i+r)*c.RowStep+j:][:width], 1, s.edgeC[r*nr:])
					}
				}
			}
		}
	}
}

// copyEdge copies the given rows, fewer than a tile has, to edgeA. The other rows of edgeA keep stale values, whose
// products are discarded.
func (s *scratch) copyEdge(rows Mat) {
	for i := range rows.Rows {
		src := rows.Data[i*rows.RowStep:]
		dst := s.edgeA[i*depthBlock:][:rows.Cols]
		for q := range dst {
			dst[q] = src[q*rows.ColStep]
		}
	}
}

// pack copies alpha·b to dst in rows of length nr, padded with zeros.
func pack(dst []float64, nr int, alpha float64, b Mat) {
	if b.Cols < nr {
		clear(dst)
	}
	j := 0
	switch {
	case b.ColStep == 1:
		Wrap(dst, b.Rows, nr).ColRange(0, b.Cols).setScaled(alpha, b)
		return
	case b.RowStep == 1: // b is stored by columns, so transpose four of them at a time
		for t := b.T(); j+4 <= b.Cols; j += 4 {
			b0 := t.Row(j)
			b1 := t.Row(j + 1)[:len(b0)]
			b2 := t.Row(j + 2)[:len(b0)]
			b3 := t.Row(j + 3)[:len(b0)]
			for p := transposeSIMD(dst[j:], nr, alpha, t.RowRange(j, j+4)); p < len(b0); p++ {
				d := dst[p*nr+j:][:4]
				d[0] = alpha * b0[p]
				d[1] = alpha * b1[p]
				d[2] = alpha * b2[p]
				d[3] = alpha * b3[p]
			}
		}
	}

	// Copy any columns that are left, element by element.
	for p := 0; p < b.Rows && j < b.Cols; p++ {
		src, step := b.Data[p*b.RowStep:], b.ColStep
		for k := j; k < b.Cols; k++ {
			dst[p*nr+k] = alpha * src[k*step]
		}
	}
}

// tileGo is the portable micro-kernel: it adds a·panel to a 2×3 tile of c. Element (i, p) of a is
// a[i*rowStep+p*colStep], for p < depth. The panel is depth×3 and packed by rows, and the rows of c are ldc apart.
//
// The compiler forms all the products of a step before it adds any, so on amd64 a larger tile spills a sum, which
// halves the speed on some processors. The loop is written so that only one check of bounds is left in it.
func tileGo(depth int, a []float64, rowStep, colStep int, panel, c []float64, ldc int) {
	var c00, c01, c02, c10, c11, c12 float64
	secondRow, at := a[rowStep:], 0
	a, panel = a[:len(secondRow)], panel[:3*depth]
	for p := 0; p < len(panel)-2; p += 3 {
		a0, a1 := a[at], secondRow[at]
		b0, b1, b2 := panel[p], panel[p+1], panel[p+2]
		at += colStep
		c00 += a0 * b0
		c10 += a1 * b0
		c01 += a0 * b1
		c11 += a1 * b1
		c02 += a0 * b2
		c12 += a1 * b2
	}
	r0, r1 := c[:3], c[ldc:][:3]
	r0[0], r0[1], r0[2] = r0[0]+c00, r0[1]+c01, r0[2]+c02
	r1[0], r1[1], r1[2] = r1[0]+c10, r1[1]+c11, r1[2]+c12
}
