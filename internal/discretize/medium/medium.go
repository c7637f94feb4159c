// Package medium describes the coefficients and the walls of an operator on a region,
// for packages rbf and fem.
package medium

import (
	"math"

	"gonum.org/v1/gonum/spatial/r2"
)

// Tensor is a symmetric 2×2 matrix.
type Tensor struct{ XX, XY, YY float64 }

// Apply returns t·p.
func (t Tensor) Apply(p r2.Vec) r2.Vec { return r2.Vec{X: t.XX*p.X + t.XY*p.Y, Y: t.XY*p.X + t.YY*p.Y} }

// Mean returns the geometric mean of the eigenvalues.
func (t Tensor) Mean() float64 { return math.Sqrt(t.XX) * math.Sqrt(t.YY-t.XY/t.XX*t.XY) }

// Largest returns the larger eigenvalue.
func (t Tensor) Largest() float64 { return (t.XX+t.YY)/2 + math.Hypot((t.XX-t.YY)/2, t.XY) }

// Solve returns t⁻¹·p.
func (t Tensor) Solve(p r2.Vec) r2.Vec {
	adjugate := Tensor{XX: t.YY, XY: -t.XY, YY: t.XX}
	return r2.Scale(1/t.Mean()/t.Mean(), adjugate.Apply(p))
}

// Whitening returns the columns of a map W, of determinant 1, that makes W·t·Wᵀ isotropic.
func (t Tensor) Whitening() (ex, ey r2.Vec) {
	a := math.Sqrt(t.Mean() / t.XX)
	return r2.Vec{X: a, Y: -t.XY / t.XX / a}, r2.Vec{Y: 1 / a}
}

// Coefficients are those of −∇·(D∇u) + V·∇u + Cu at a point.
type Coefficients struct {
	D Tensor
	V r2.Vec
	C float64
}

// LogGainSlope returns ∇ log 𝓜 = D⁻¹V/2.
func (c Coefficients) LogGainSlope() r2.Vec { return r2.Scale(0.5, c.D.Solve(c.V)) }

// Wall is the condition on an edge: u = 0, or n·D∇u + (n·Dn)Hu = 0, less
// (V·n)u if NoFlux.
type Wall struct {
	Dirichlet, NoFlux bool
	H                 float64
}

// Frequency returns about √λ of mode k of a region, given ∫1/D over it and ∫1/√D along
// its Dirichlet walls. Weyl's law counts (capacity·λ − pinned·√λ)/4π modes below λ.
func Frequency(k int, capacity, pinned float64) float64 {
	const margin = 4 // modes, since the law is poor for the first few
	b := pinned / (2 * capacity)
	return b + math.Sqrt(b*b+4*math.Pi*float64(k+margin)/capacity)
}
