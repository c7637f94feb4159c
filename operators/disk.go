package operators

import (
	"cmp"
	"context"
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
)

// Disk is diffusion, 𝓛u = −DΔu, on a disk. Its modes are Bessel functions of the
// radius times cos mθ and then sin mθ. It resolves up to 65,536 of them.
type Disk struct {
	Center      [2]float64
	Radius      float64
	Boundary    Boundary
	Diffusivity float64
}

// Eigenpairs returns the k lowest eigenpairs.
func (d Disk) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := cmp.Or(checkRequest(ctx, k), checkDiffusivity(d.Diffusivity), d.Boundary.checkWall()); err != nil {
		return nil, err
	}
	modes, err := besselModes(ctx, 2, d.Center[:], d.Radius, d.Boundary, k)
	if err != nil {
		return nil, err
	}
	return diskBasis{d, modes}, nil
}

// Reduce makes the operator [pestr.Reducible] for boundary data, on [pestr.Edge] 0 or
// [pestr.AllEdges]. Finite elements carry its response.
func (d Disk) Reduce(ctx context.Context, n int, loads []pestr.Load) (*pestr.Reduction, error) {
	if !hasBoundaryData(loads) {
		return nil, nil
	}
	region := Ellipse{Center: d.Center, A: d.Radius, B: d.Radius}
	return FEM{Region: region, Boundary: d.Boundary, Diffusivity: d.Diffusivity, Tolerance: 1e-6}.Reduce(ctx, n, loads)
}

// A diskBasis holds the modes of a Disk.
type diskBasis struct {
	Disk
	modes []besselMode
}

func (b diskBasis) Dim() int { return 2 }

func (b diskBasis) Eigenvalues() []float64 {
	return besselEigenvalues(b.modes, b.Diffusivity, b.Radius)
}

func (b diskBasis) Contains(x []float64) bool { return inBall(x, b.Center[:], b.Radius) }

func (b diskBasis) Eval(dst, x []float64) {
	dx, dy := x[0]-b.Center[0], x[1]-b.Center[1]
	r, theta := math.Hypot(dx, dy)/b.Radius, math.Atan2(dy, dx)
	var radial, sin, cos float64
	for j, mode := range b.modes[:len(dst)] {
		// A sine mode directly follows its cosine mode, and reuses the radial part and the angle.
		if mode.harmonic > 0 {
			dst[j] = radial * sin
			continue
		}
		// Normalize over the disk: cos² mθ integrates to π, or to 2π for m = 0.
		radial = mode.radial(r) / b.Radius / math.Sqrt(math.Pi)
		if mode.m == 0 {
			radial /= math.Sqrt2
		}
		sin, cos = math.Sincos(float64(mode.m) * theta)
		dst[j] = radial * cos
	}
}

// Quadrature is Gauss's rule along the radius times the trapezoidal rule in the angle. That has over twice as many
// angles as the highest order m, so it is exact for the angular part of a product of modes.
func (b diskBasis) Quadrature(density int) (*mat.Dense, []float64) {
	radii, order := radialRule(b.modes, b.Radius, density)
	angles := max(density, 1) * (2*order + 8)
	var nodes, weights []float64
	for i, r := range radii.X {
		for a := range angles {
			sin, cos := math.Sincos(2 * math.Pi * float64(a) / float64(angles))
			nodes = append(nodes, b.Center[0]+r*cos, b.Center[1]+r*sin)
			weights = append(weights, radii.W[i]*r*2*math.Pi/float64(angles))
		}
	}
	return mat.NewDense(len(weights), 2, nodes), weights
}
