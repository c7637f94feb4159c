package operators

import (
	"cmp"
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/fault"
	"github.com/pestr/pestr/internal/gauss"
	"github.com/pestr/pestr/internal/root"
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
	if !fault.Positive(d.Radius) || !fault.Finite(d.Center[:]...) {
		return nil, invalid(
			"the disk has Center %v and Radius %g; both must be finite, and the radius positive", d.Center, d.Radius)
	}
	h := d.Boundary.coefficient(0) * d.Radius
	if h < -50 {
		return nil, invalid("the Robin coefficient times the radius is %g; the limit is -50", h)
	}
	k = min(k, 1<<16)
	b := diskBasis{Disk: d}
	for reach := 2*math.Sqrt(float64(k)) + 4; len(b.modes) < k; reach *= 1.2 {
		b.modes = b.modes[:0]
		for m := 0; float64(m) <= reach-min(h, 0); m++ {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			for _, mode := range radialModes(m, h, reach) {
				b.modes = append(b.modes, mode)
				mode.sine = true
				if m > 0 {
					b.modes = append(b.modes, mode)
				}
			}
		}
	}
	slices.SortStableFunc(b.modes, func(p, q diskMode) int { return cmp.Compare(p.mu, q.mu) })
	b.modes = b.modes[:k]
	return b, nil
}

// diskMode is a mode of the unit disk, with eigenvalue mu.
type diskMode struct {
	m         int
	sine      bool
	mu, scale float64
}

// bessel0F1 is Jₘ(√μ)·m!/(√μ/2)^m, which has no trouble at or below μ = 0.
func bessel0F1(m int, mu float64) float64 {
	sum := 1.0
	for term, i := 1.0, 1; math.Abs(term) > 1e-17*sum; i++ {
		term *= -mu / float64(4*i*(i+m))
		sum += term
	}
	return sum
}

func (d diskMode) radial(r float64) float64 {
	if d.mu <= 1 {
		return d.scale * math.Pow(r, float64(d.m)) * bessel0F1(d.m, d.mu*r*r)
	}
	return d.scale * math.Jn(d.m, math.Sqrt(d.mu)*r)
}

// radialModes returns the modes of order m with √μ below reach, for R′ + hR = 0.
func radialModes(m int, h, reach float64) (modes []diskMode) {
	order, angular := float64(m), math.Pi
	if m == 0 {
		angular *= 2
	}
	// R′/R + h at the rim falls as μ rises.
	slow := func(mu float64) float64 { return order + h - mu/(2*order+2)*bessel0F1(m+1, mu)/bessel0F1(m, mu) }
	if slow(1) <= 0 {
		mode := diskMode{m: m, scale: 1}
		if order+h < 0 {
			mode.mu = root.Find(slow, -(2-h)*(2-h), 0)
		} else {
			mode.mu = root.Find(slow, 0, 1)
		}
		norm2, rule := 0.0, gauss.Unit(100)
		for i, r := range rule.X {
			norm2 += rule.W[i] * r * mode.radial(r) * mode.radial(r)
		}
		mode.scale = 1 / math.Sqrt(angular*norm2)
		modes = append(modes, mode)
	}
	rim := func(x float64) (value, slope float64) {
		value = math.Jn(m, x)
		return value, order*value - x*math.Jn(m+1, x)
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
			norm2 := (slope*slope + (at*at-order*order)*value*value) / (2 * at * at)
			modes = append(modes, diskMode{m: m, mu: at * at, scale: 1 / math.Sqrt(angular*norm2)})
		}
	}
	return modes
}

type diskBasis struct {
	Disk
	modes []diskMode
}

func (b diskBasis) Dim() int { return 2 }

func (b diskBasis) Eigenvalues() []float64 {
	eigenvalues := make([]float64, len(b.modes))
	for j, mode := range b.modes {
		eigenvalues[j] = b.Diffusivity * mode.mu / b.Radius / b.Radius
	}
	return eigenvalues
}

func (b diskBasis) Contains(x []float64) bool {
	return len(x) == 2 &&
		math.Hypot(x[0]-b.Center[0], x[1]-b.Center[1]) <= b.Radius*(1+1e-12)+1e-15*math.Hypot(b.Center[0], b.Center[1])
}

func (b diskBasis) Eval(dst, x []float64) {
	dx, dy := x[0]-b.Center[0], x[1]-b.Center[1]
	r, theta := math.Hypot(dx, dy)/b.Radius, math.Atan2(dy, dx)
	var radial, sin, cos float64
	for j, mode := range b.modes[:len(dst)] {
		if mode.sine { // it follows its cosine
			dst[j] = radial * sin
			continue
		}
		radial = mode.radial(r) / b.Radius
		sin, cos = math.Sincos(float64(mode.m) * theta)
		dst[j] = radial * cos
	}
}

func (b diskBasis) Quadrature(density int) (*mat.Dense, []float64) {
	order := slices.MaxFunc(b.modes, func(p, q diskMode) int { return p.m - q.m }).m
	wavenumber := math.Sqrt(max(-b.modes[0].mu, b.modes[len(b.modes)-1].mu)) + float64(order)/4
	var radii gauss.Rule
	radii.Append(0, b.Radius, max(density, 1)*(1+int(wavenumber/8)), 16)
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
