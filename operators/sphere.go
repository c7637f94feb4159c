package operators

import (
	"cmp"
	"context"
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/num/quadrature"
)

// Sphere is diffusion, 𝓛u = −DΔu, on the surface of a sphere. Its modes are the real
// spherical harmonics, by degree, and then by order: 0, the cosine and the sine of 1, and
// so on. It resolves up to 65,536 of them.
//
// A point within 5% of the radius from the surface stands for the nearest one on it.
type Sphere struct {
	Center              [3]float64
	Radius, Diffusivity float64
}

// Eigenpairs returns the k lowest eigenpairs.
func (s Sphere) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := cmp.Or(checkRequest(ctx, k), checkDiffusivity(s.Diffusivity),
		checkBall(s.Center[:], s.Radius)); err != nil {
		return nil, err
	}
	return sphereBasis{s, min(k, maxRoundModes)}, nil
}

// A sphereBasis is the first k real spherical harmonics on a Sphere.
type sphereBasis struct {
	Sphere
	k int
}

// degreeOf returns the degree l of harmonic j. The 2l + 1 harmonics of degree l have the indices from l² on.
func degreeOf(j int) int { return int(math.Sqrt(float64(j))) }

func (b sphereBasis) Dim() int { return 3 }

func (b sphereBasis) Eigenvalues() []float64 {
	eigenvalues := make([]float64, b.k)
	for j := range eigenvalues {
		eigenvalues[j] = b.Diffusivity * float64(degreeOf(j)*(degreeOf(j)+1)) / b.Radius / b.Radius
	}
	return eigenvalues
}

func (b sphereBasis) Contains(x []float64) bool {
	const reach = 0.05 // how far off the surface a point may lie, as a share of the radius
	return len(x) == 3 && math.Abs(floats.Distance(x, b.Center[:], 2)/b.Radius-1) <= reach
}

func (b sphereBasis) Eval(dst, x []float64) {
	floats.ScaleTo(dst, 1/b.Radius, harmonics(degreeOf(max(len(dst)-1, 0)), x, b.Center)[:len(dst)])
}

func (b sphereBasis) Quadrature(density int) (*mat.Dense, []float64) {
	return shellRule(b.Center, quadrature.Rule{X: []float64{b.Radius}, W: []float64{1}}, degreeOf(b.k-1), density)
}

// harmonics returns the real spherical harmonics up to a degree, in the direction of x from the centre, in the
// order given for Sphere. They are orthonormal on the unit sphere.
//
// For each order m, the normalized associated Legendre functions P(l, m) of the colatitude θ start at the
// degree l = m, and rise in l by a three-term recurrence:
//
//	P(m, m)   = √(1 + 1/2m)·sin θ·P(m−1, m−1),
//	P(l+1, m) = g(l+1)·(cos θ·P(l, m) − P(l−1, m)/g(l)),   g(l) = √((4l² − 1)/(l² − m²)).
func harmonics(degree int, x []float64, centre [3]float64) []float64 {
	dx, dy, dz := x[0]-centre[0], x[1]-centre[1], x[2]-centre[2]
	sin, cos := math.Sincos(math.Atan2(math.Hypot(dx, dy), dz))
	longitude := math.Atan2(dy, dx)
	all := make([]float64, (degree+1)*(degree+1))
	diagonal := 1 / math.Sqrt(4*math.Pi)
	for order := range degree + 1 {
		m := float64(order)
		if order > 0 {
			diagonal *= sin * math.Sqrt(1+1/(2*m))
		}
		sine, cosine := math.Sincos(m * longitude)
		before, value, lastGain := 0.0, diagonal, 1.0
		for l := order; l <= degree; l++ {
			if order == 0 {
				all[l*l] = value
			} else {
				all[l*l+2*order-1], all[l*l+2*order] = math.Sqrt2*value*cosine, math.Sqrt2*value*sine
			}
			next := float64(l + 1)
			gain := math.Sqrt((4*next*next - 1) / (next*next - m*m))
			before, value, lastGain = value, gain*(cos*value-before/lastGain), gain
		}
	}
	return all
}

// shellRule returns a quadrature on concentric spheres for products of harmonics up to a degree. It is the product
// of the rule radii with the factor r², Gauss's rule in cos θ, and the trapezoidal rule in the longitude.
func shellRule(centre [3]float64, radii quadrature.Rule, degree, density int) (*mat.Dense, []float64) {
	var heights quadrature.Rule
	heights.Append(-1, 1, 1, max(density, 1)*(degree+4))
	angles := 2 * len(heights.X)
	var nodes, weights []float64
	for i, r := range radii.X {
		for j, z := range heights.X {
			for a := range angles {
				sin, cos := math.Sincos(2 * math.Pi * float64(a) / float64(angles))
				across := r * math.Sqrt(1-z*z)
				nodes = append(nodes, centre[0]+across*cos, centre[1]+across*sin, centre[2]+r*z)
				weights = append(weights, radii.W[i]*r*r*heights.W[j]*2*math.Pi/float64(angles))
			}
		}
	}
	return mat.NewDense(len(weights), 3, nodes), weights
}

// Ball is diffusion, 𝓛u = −DΔu, in a solid ball. Its modes are spherical Bessel functions
// of the radius times the harmonics of [Sphere]. It resolves up to 65,536 of them.
type Ball struct {
	Center      [3]float64
	Radius      float64
	Boundary    Boundary
	Diffusivity float64
}

// Eigenpairs returns the k lowest eigenpairs.
func (b Ball) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	if err := cmp.Or(checkRequest(ctx, k), checkDiffusivity(b.Diffusivity), b.Boundary.checkWall()); err != nil {
		return nil, err
	}
	modes, err := besselModes(ctx, 3, b.Center[:], b.Radius, b.Boundary, k)
	if err != nil {
		return nil, err
	}
	return ballBasis{b, modes}, nil
}

// A ballBasis holds the modes of a Ball.
type ballBasis struct {
	Ball
	modes []besselMode
}

func (b ballBasis) Dim() int { return 3 }
func (b ballBasis) Eigenvalues() []float64 {
	return besselEigenvalues(b.modes, b.Diffusivity, b.Radius)
}
func (b ballBasis) Contains(x []float64) bool { return inBall(x, b.Center[:], b.Radius) }

func (b ballBasis) Eval(dst, x []float64) {
	degree := 0
	for _, mode := range b.modes[:len(dst)] {
		degree = max(degree, mode.m)
	}
	angular, r := harmonics(degree, x, b.Center), floats.Distance(x, b.Center[:], 2)/b.Radius
	var radial float64
	for j, mode := range b.modes[:len(dst)] {
		if mode.harmonic == 0 { // the modes that share a radial part are consecutive
			radial = mode.radial(r) / b.Radius / math.Sqrt(b.Radius)
		}
		dst[j] = radial * angular[mode.m*mode.m+mode.harmonic]
	}
}

func (b ballBasis) Quadrature(density int) (*mat.Dense, []float64) {
	radii, degree := radialRule(b.modes, b.Radius, density)
	return shellRule(b.Center, radii, degree, density)
}
