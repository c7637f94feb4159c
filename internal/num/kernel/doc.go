// Package kernel holds the float64 loops that dominate a fit: a matrix product, the Gram update built on it, and a few
// vector operations. They work on [Mat], a strided view of a matrix.
//
// The product is blocked for the caches in the manner of Goto and van de Geijn. A panel of the right-hand factor is
// packed into contiguous memory, and a micro-kernel multiplies it into a tile, a block of the result that is small
// enough to stay in registers.
//
// Each loop has a portable Go version and, on amd64 and arm64, a SIMD version in assembly that is chosen at run time.
// The purego build tag leaves the assembly out.
package kernel
