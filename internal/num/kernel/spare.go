package kernel

import "sync"

// Fresh memory costs a page fault for every 512 numbers, which is as much as factoring a
// small matrix. So work that makes many of one size gives them back.

const mostSpare = 1 << 20 // numbers in one block

// spares holds recycled blocks, by a hash of their length.
var spares [64]sync.Pool

func sparesOf(n int) *sync.Pool {
	const fibonacci, shift = 0x9e3779b97f4a7c15, 58
	return &spares[uint64(n)*fibonacci>>shift]
}

// Reuse is New, in recycled memory if there is any.
func Reuse(rows, cols int) Mat {
	if spare, _ := sparesOf(rows * cols).Get().(*[]float64); spare != nil && len(*spare) == rows*cols {
		clear(*spare)
		return Wrap(*spare, rows, cols)
	}
	return New(rows, cols)
}

// Recycle gives up a block, which nothing may refer to any more.
func Recycle(block []float64) {
	if len(block) > 0 && len(block) <= mostSpare {
		sparesOf(len(block)).Put(&block)
	}
}
