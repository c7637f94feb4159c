package kernel

import "sync"

// Fresh memory costs a page fault for every 512 numbers, which for a small matrix takes as long as factoring it. So
// code that makes many matrices of one size takes them from Reuse, and gives them back with Recycle.

// maxPooled is the length of the largest block that is kept for reuse: 8 MiB.
const maxPooled = 1 << 20

// pools holds recycled blocks, by a hash of their length.
var pools [64]sync.Pool

// poolFor returns the pool for blocks of length n, by Fibonacci hashing. Several lengths may share a pool.
func poolFor(n int) *sync.Pool {
	const (
		fibonacci = 0x9e3779b97f4a7c15 // 2⁶⁴ over the golden ratio
		shift     = 58                 // leaves the top six bits, to index the 64 pools
	)
	return &pools[uint64(n)*fibonacci>>shift]
}

// Reuse returns a zero matrix stored by rows, as New does. It takes a recycled block if there is one of that size.
func Reuse(rows, cols int) Mat {
	if block, _ := poolFor(rows * cols).Get().(*[]float64); block != nil && len(*block) == rows*cols {
		clear(*block)
		return Wrap(*block, rows, cols)
	}
	return New(rows, cols)
}

// Recycle offers a block of memory to later calls of Reuse. Nothing may refer to the block any more.
func Recycle(block []float64) {
	if len(block) > 0 && len(block) <= maxPooled {
		poolFor(len(block)).Put(&block)
	}
}
