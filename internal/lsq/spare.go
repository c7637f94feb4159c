package lsq

import (
	"math/bits"
	"sync"
)

// A search factors hundreds of small matrices of one size, and fresh memory for each would
// cost as much as factoring it.

// spares holds the memory of recycled matrices, by the bits in their length.
var spares [21]sync.Pool // up to 8 MiB

// zeros returns n of them.
func zeros(n int) []float64 {
	if class := bits.Len(uint(n)); class < len(spares) {
		if spare, _ := spares[class].Get().(*[]float64); spare != nil && len(*spare) == n {
			clear(*spare)
			return *spare
		}
	}
	return make([]float64, n)
}

// Recycle gives up the memory of b, which nothing may refer to any more. b may be nil.
func (b *Band) Recycle() {
	if b == nil || b.Data == nil {
		return
	}
	if class := bits.Len(uint(len(b.Data))); class < len(spares) {
		spares[class].Put(new(b.Data))
	}
	b.Data = nil
}
