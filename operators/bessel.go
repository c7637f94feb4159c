package operators

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/quadrature"
	"github.com/pestr/pestr/internal/num/root"
)

// A besselMode is a mode of the unit disk or ball. Its radial part R solves
//
//	−R″ − (dim − 1)R′/r + m(m + dim − 2)R/r² = μR,
//
// and is scaled so that ∫R²·r^(dim−1) dr = 1.
type besselMode struct {
	dim      int     // 2 for a disk, and 3 for a ball
	m        int     // the angular order on a disk, or the degree in a ball
	harmonic int     // which angular function of that m: 0 for cos and 1 for sin on a disk, and 0 to 2m in a ball
	mu       float64 // the eigenvalue μ
	scale    float64 // the factor that normalizes R
}

// maxRoundModes is the most modes of a Disk, a Ball or a Sphere. A request for more gets this many.
const maxRoundModes = 1 << 16

// checkBall returns an error unless the centre of a disk, a ball or a sphere is finite, and its radius positive.
func checkBall(centre []float64, radius float64) error {
	if !fault.Positive(radius) || !fault.Finite(centre...) {
		return invalid("the operator has Center %v and Radius %g; both must be finite, and the radius positive",
			centre, radius)
	}
	return nil
}

// inBall reports whether x lies in a closed disk or ball, allowing for rounding.
func inBall(x, centre []float64, radius float64) bool {
	return len(x) == len(centre) && floats.Distance(x, centre, 2) <= radius*(1+1e-12)+1e-15*floats.Norm(centre, 2)
}

// besselModes returns the k lowest modes of the unit disk or ball, with the condition b scaled from the given
// radius. Modes that share a radial part are consecutive.
func besselModes(
	ctx context.Context, dim int, centre []float64, radius float64, b Boundary, k int,
) ([]besselMode, error) {
	if err := checkBall(centre, radius); err != nil {
		return nil, err
	}
	h := b.coefficient(0) * radius
	if h < -50 {
		return nil, invalid("the Robin coefficient times the radius is %g; the limit is -50", h)
	}
	k = min(k, maxRoundModes)
	var modes []besselMode

	// Collect every mode with √μ below a bound. The first bound is a little above the estimate of Weyl's law for k
	// modes, and it is raised until there are enough.
	for maxWavenumber := float64(dim)*math.Pow(float64(k), 1/float64(dim)) + 4; len(modes) < k; maxWavenumber *= 1.2 {
		modes = modes[:0]
		for m := 0; float64(m) <= maxWavenumber-min(h, 0); m++ {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			harmonicCount := min(2*m+1, 2)
			if dim == 3 {
				harmonicCount = 2*m + 1
			}
			for _, mode := range radialModes(dim, m, h, maxWavenumber) {
				for mode.harmonic = 0; mode.harmonic < harmonicCount; mode.harmonic++ {
					modes = append(modes, mode)
				}
			}
		}
	}
	slices.SortStableFunc(modes, func(p, q besselMode) int { return cmp.Compare(p.mu, q.mu) })
	return modes[:k], nil
}

// besselEigenvalues returns the eigenvalue Dμ/radius² of each mode.
func besselEigenvalues(modes []besselMode, diffusivity, radius float64) []float64 {
	eigenvalues := make([]float64, len(modes))
	for j, mode := range modes {
		eigenvalues[j] = diffusivity * mode.mu / radius / radius
	}
	return eigenvalues
}

// radialRule returns a composite Gauss rule on [0, radius] that resolves products of the modes, and their highest
// m. The weights lack the factor r^(dim−1).
func radialRule(modes []besselMode, radius float64, density int) (radii quadrature.Rule, order int) {
	order = slices.MaxFunc(modes, func(p, q besselMode) int { return p.m - q.m }).m
	wavenumber := math.Sqrt(max(-modes[0].mu, modes[len(modes)-1].mu)) + float64(order)/4
	radii.Append(0, radius, max(density, 1)*(1+int(wavenumber/8)), 16)
	return radii, order
}

// bessel returns Jₘ(x) for a disk, and the spherical jₘ(x) for a ball.
func bessel(dim, m int, x float64) float64 {
	if dim == 2 {
		return math.Jn(m, x)
	}
	if x < 1 { // the series, times xᵐ/(2m + 1)!!
		value := besselSeries(dim, m, x*x)
		for i := 1; i <= m; i++ {
			value *= x / float64(2*i+1)
		}
		return value
	}

	// The recurrence jᵢ₊₁ = (2i + 1)/x·jᵢ − jᵢ₋₁ is stable upward while i ≤ x. Past that turning point, the ratios
	// jᵢ/jᵢ₋₁ come from the same recurrence run downward, as a continued fraction.
	below, value := math.Cos(x)/x, math.Sin(x)/x
	turn := min(m, int(x))
	for i := range turn {
		below, value = value, float64(2*i+1)/x*value-below
	}
	const margin = 30 // extra orders above m, over which the error of starting from a ratio of 0 dies out
	for i, ratio := m+margin+int(3*math.Sqrt(x)), 0.0; i > turn && m > turn; i-- {
		ratio = 1 / (float64(2*i+1)/x - ratio)
		if i <= m {
			value *= ratio
		}
	}
	return value
}

// besselSeries returns bessel(dim, m, √μ) divided by the leading term of its power series:
//
//	1 − μ/(2(2m + dim)) + ….
//
// It is a series in μ, and so holds at and below μ = 0 too.
func besselSeries(dim, m int, mu float64) float64 {
	sum := 1.0
	for term, i := 1.0, 1; math.Abs(term) > 1e-17*sum; i++ {
		term *= -mu / float64(2*i*(2*i+2*m+dim-2))
		sum += term
	}
	return sum
}

// radial returns R(r), for r from 0 to 1.
func (d besselMode) radial(r float64) float64 {
	if d.mu <= 1 {
		return d.scale * math.Pow(r, float64(d.m)) * besselSeries(d.dim, d.m, d.mu*r*r)
	}
	return d.scale * bessel(d.dim, d.m, math.Sqrt(d.mu)*r)
}

// radialModes returns the radial parts of order m that have √μ below maxWavenumber, in ascending order of μ. The
// condition at r = 1 is R′ + hR = 0, or R = 0 if h is +Inf.
func radialModes(dim, m int, h, maxWavenumber float64) (modes []besselMode) {
	order, extra := float64(m), float64(dim-2)

	// robinResidual is R′/R + h at r = 1, by the power series. It falls as μ rises, so there is a mode with μ ≤ 1 if
	// it is not positive at 1. That μ is negative if m + h < 0. The mode is normalized by quadrature.
	robinResidual := func(mu float64) float64 {
		return order + h - mu/float64(2*m+dim)*besselSeries(dim, m+1, mu)/besselSeries(dim, m, mu)
	}
	if robinResidual(1) <= 0 {
		mode := besselMode{dim: dim, m: m, scale: 1}
		if order+h < 0 {
			mode.mu = root.Find(robinResidual, -(2-h)*(2-h), 0)
		} else {
			mode.mu = root.Find(robinResidual, 0, 1)
		}
		norm2, rule := 0.0, quadrature.Gauss(100)
		for i, r := range rule.X {
			norm2 += rule.W[i] * math.Pow(r, 1+extra) * mode.radial(r) * mode.radial(r)
		}
		mode.scale = 1 / math.Sqrt(norm2)
		modes = append(modes, mode)
	}

	// The other modes are R(r) = bessel(dim, m, xr), with x = √μ. atRim returns R(1) and R′(1).
	atRim := func(x float64) (value, slope float64) {
		value = bessel(dim, m, x)
		return value, order*value - x*bessel(dim, m+1, x)
	}
	condition := func(x float64) float64 {
		value, slope := atRim(x)
		if math.IsInf(h, 1) {
			return value
		}
		return slope + h*value
	}

	// Roots in x lie about π apart, so steps of 1 bracket them all. None lies below m, or for a negative h below
	// √(m² − h²), and the scan starts from half of that.
	for x := max(1, math.Floor(math.Sqrt(max(order*order-min(h, 0)*min(h, 0), 0))/2)); x < maxWavenumber; x++ {
		if (condition(x) > 0) == (condition(x+1) > 0) {
			continue
		}
		if at := root.Find(condition, x, x+1); at < maxWavenumber {
			value, slope := atRim(at)
			// Lommel's integral gives ∫R²·r^(dim−1) dr from R and R′ at r = 1.
			norm2 := (slope*slope + extra*slope*value + (at*at-order*(order+extra))*value*value) / (2 * at * at)
			modes = append(modes, besselMode{dim: dim, m: m, mu: at * at, scale: 1 / math.Sqrt(norm2)})
		}
	}
	return modes
}
