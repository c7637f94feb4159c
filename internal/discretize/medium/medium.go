// Package medium describes the operator 𝓛u = −∇·(D∇u) + V·∇u + Cu on a plane region, for packages rbf and fem: its
// coefficients at a point, and the condition on each wall, which is an edge of the boundary.
//
// If the drift V has a potential, the substitution u = 𝓜φ makes 𝓛 symmetric. The multiplier 𝓜, with ∇ log 𝓜 = D⁻¹V/2,
// is called the gain.
package medium

import (
	"math"

	"gonum.org/v1/gonum/spatial/r2"
)

// Tensor is a symmetric positive definite 2×2 matrix, such as a diffusivity.
type Tensor struct{ XX, XY, YY float64 }

// Apply returns t·p.
func (t Tensor) Apply(p r2.Vec) r2.Vec { return r2.Vec{X: t.XX*p.X + t.XY*p.Y, Y: t.XY*p.X + t.YY*p.Y} }

// Mean returns the geometric mean of the eigenvalues, √det t.
func (t Tensor) Mean() float64 { return math.Sqrt(t.XX) * math.Sqrt(t.YY-t.XY/t.XX*t.XY) }

// Largest returns the larger eigenvalue.
func (t Tensor) Largest() float64 { return (t.XX+t.YY)/2 + math.Hypot((t.XX-t.YY)/2, t.XY) }

// Solve returns t⁻¹·p.
func (t Tensor) Solve(p r2.Vec) r2.Vec {
	adjugate := Tensor{XX: t.YY, XY: -t.XY, YY: t.XX}
	return r2.Scale(1/t.Mean()/t.Mean(), adjugate.Apply(p))
}

// Whitening returns the columns of a matrix W, of determinant 1, for which W·t·Wᵀ is a multiple of the identity.
func (t Tensor) Whitening() (ex, ey r2.Vec) {
	a := math.Sqrt(t.Mean() / t.XX)
	return r2.Vec{X: a, Y: -t.XY / t.XX / a}, r2.Vec{Y: 1 / a}
}

// Coefficients holds the coefficients of −∇·(D∇u) + V·∇u + Cu at a point.
type Coefficients struct {
	D Tensor  // the diffusivity
	V r2.Vec  // the velocity of the drift
	C float64 // the rate of decay
}

// LogGainSlope returns ∇ log 𝓜 = D⁻¹V/2, the gradient of the log of the gain.
func (c Coefficients) LogGainSlope() r2.Vec { return r2.Scale(0.5, c.D.Solve(c.V)) }

// Wall is the boundary condition on one edge, whose outward normal is n. The zero value is Neumann's condition.
type Wall struct {
	Dirichlet bool    // u = 0
	NoFlux    bool    // n·D∇u − (V·n)u = 0
	H         float64 // the Robin coefficient in n·D∇u + (n·Dn)Hu = 0, if neither flag is set
}

// Frequency estimates √λ of mode k of a region, given A = ∫1/D over the region and L = ∫1/√D along its Dirichlet walls.
// By Weyl's law about (Aλ − L√λ)/4π modes lie below λ, which is a quadratic in √λ.
func Frequency(k int, scaledArea, scaledLength float64) float64 {
	const margin = 4 // extra modes, since the law is poor for the first few
	b := scaledLength / (2 * scaledArea)
	return b + math.Sqrt(b*b+4*math.Pi*float64(k+margin)/scaledArea)
}
