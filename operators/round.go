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

// A roundMode is the radial part of a mode of the unit disk or ball, with eigenvalue mu.
// Its square integrates to 1 with the weight r^(dim−1).
type roundMode struct {
	dim, m    int // m is its angular order
	twin      int // which of the modes with this radial part it is
	mu, scale float64
}

const maxRoundModes = 1 << 16

func checkRound(centre []float64, radius float64) error {
	if !fault.Positive(radius) || !fault.Finite(centre...) {
		return invalid("the operator has Center %v and Radius %g; both must be finite, and the radius positive",
			centre, radius)
	}
	return nil
}

func inRound(x, centre []float64, radius float64) bool {
	return len(x) == len(centre) && floats.Distance(x, centre, 2) <= radius*(1+1e-12)+1e-15*floats.Norm(centre, 2)
}

// roundModes returns the k lowest.
func roundModes(
	ctx context.Context, dim int, centre []float64, radius float64, b Boundary, k int,
) ([]roundMode, error) {
	if err := checkRound(centre, radius); err != nil {
		return nil, err
	}
	h := b.coefficient(0) * radius
	if h < -50 {
		return nil, invalid("the Robin coefficient times the radius is %g; the limit is -50", h)
	}
	k = min(k, maxRoundModes)
	var modes []roundMode
	for reach := float64(dim)*math.Pow(float64(k), 1/float64(dim)) + 4; len(modes) < k; reach *= 1.2 {
		modes = modes[:0]
		for m := 0; float64(m) <= reach-min(h, 0); m++ {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			twins := min(2*m+1, 2)
			if dim == 3 {
				twins = 2*m + 1
			}
			for _, mode := range radialModes(dim, m, h, reach) {
				for mode.twin = 0; mode.twin < twins; mode.twin++ {
					modes = append(modes, mode)
				}
			}
		}
	}
	slices.SortStableFunc(modes, func(p, q roundMode) int { return cmp.Compare(p.mu, q.mu) })
	return modes[:k], nil
}

func roundEigenvalues(modes []roundMode, diffusivity, radius float64) []float64 {
	eigenvalues := make([]float64, len(modes))
	for j, mode := range modes {
		eigenvalues[j] = diffusivity * mode.mu / radius / radius
	}
	return eigenvalues
}

// radialRule returns a rule along the radius, and the highest angular order.
func radialRule(modes []roundMode, radius float64, density int) (radii quadrature.Rule, order int) {
	order = slices.MaxFunc(modes, func(p, q roundMode) int { return p.m - q.m }).m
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
	// The recurrence is stable upward as far as x. Past that, the ratios are a continued fraction.
	below, value := math.Cos(x)/x, math.Sin(x)/x
	turn := min(m, int(x))
	for i := range turn {
		below, value = value, float64(2*i+1)/x*value-below
	}
	const margin = 30 // orders, over which a wrong start fades
	for i, ratio := m+margin+int(3*math.Sqrt(x)), 0.0; i > turn && m > turn; i-- {
		ratio = 1 / (float64(2*i+1)/x - ratio)
		if i <= m {
			value *= ratio
		}
	}
	return value
}

// besselSeries is that function at √μ, over its leading power, which has no trouble at or below μ = 0.
func besselSeries(dim, m int, mu float64) float64 {
	sum := 1.0
	for term, i := 1.0, 1; math.Abs(term) > 1e-17*sum; i++ {
		term *= -mu / float64(2*i*(2*i+2*m+dim-2))
		sum += term
	}
	return sum
}

func (d roundMode) radial(r float64) float64 {
	if d.mu <= 1 {
		return d.scale * math.Pow(r, float64(d.m)) * besselSeries(d.dim, d.m, d.mu*r*r)
	}
	return d.scale * bessel(d.dim, d.m, math.Sqrt(d.mu)*r)
}

// radialModes returns the modes of order m with √μ below reach, for R′ + hR = 0.
func radialModes(dim, m int, h, reach float64) (modes []roundMode) {
	order, extra := float64(m), float64(dim-2)
	// R′/R + h at the rim falls as μ rises.
	slow := func(mu float64) float64 {
		return order + h - mu/float64(2*m+dim)*besselSeries(dim, m+1, mu)/besselSeries(dim, m, mu)
	}
	if slow(1) <= 0 {
		mode := roundMode{dim: dim, m: m, scale: 1}
		if order+h < 0 {
			mode.mu = root.Find(slow, -(2-h)*(2-h), 0)
		} else {
			mode.mu = root.Find(slow, 0, 1)
		}
		norm2, rule := 0.0, quadrature.Gauss(100)
		for i, r := range rule.X {
			norm2 += rule.W[i] * math.Pow(r, 1+extra) * mode.radial(r) * mode.radial(r)
		}
		mode.scale = 1 / math.Sqrt(norm2)
		modes = append(modes, mode)
	}
	rim := func(x float64) (value, slope float64) {
		value = bessel(dim, m, x)
		return value, order*value - x*bessel(dim, m+1, x)
	}
	condition := func(x float64) float64 {
		value, slope := rim(x)
		if math.IsInf(h, 1) {
			return value
		}
		return slope + h*value
	}
	// Roots lie about π apart, and none below √(m² − h²).
	for x := max(1, math.Floor(math.Sqrt(max(order*order-min(h, 0)*min(h, 0), 0))/2)); x < reach; x++ {
		if (condition(x) > 0) == (condition(x+1) > 0) {
			continue
		}
		if at := root.Find(condition, x, x+1); at < reach {
			value, slope := rim(at)
			norm2 := (slope*slope + extra*slope*value + (at*at-order*(order+extra))*value*value) / (2 * at * at)
			modes = append(modes, roundMode{dim: dim, m: m, mu: at * at, scale: 1 / math.Sqrt(norm2)})
		}
	}
	return modes
}
