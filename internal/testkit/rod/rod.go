// Package rod is diffusion on the insulated unit rod, in closed form, for the tests
// of the stages of a fit, which cannot import package operators.
package rod

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
)

// Cosine returns the orthonormal mode j at x: 1 for j = 0, and otherwise √2·cos(jπx).
func Cosine(j int, x float64) float64 {
	if j == 0 {
		return 1
	}
	return math.Sqrt2 * math.Cos(float64(j)*math.Pi*x)
}

// Decayed returns mode j at x after the time t, at the diffusivity d.
func Decayed(j int, d, x, t float64) float64 {
	return Cosine(j, x) * math.Exp(-d*float64(j*j)*math.Pi*math.Pi*t)
}

// Operator returns the rod with the diffusivity d.
func Operator(d float64) modal.Operator {
	return modal.Operator{
		Eigenpairs: func(_ context.Context, k int) (*modal.Basis, error) { return Basis(d, k), nil },
		Carriers:   func(context.Context, int) ([]modal.Carrier, error) { return nil, nil },
	}
}

// Basis returns the first k modes of the rod with the diffusivity d.
func Basis(d float64, k int) *modal.Basis {
	eval := func(dst, x []float64) {
		for j := range dst {
			dst[j] = Cosine(j, x[0])
		}
	}
	modes := &modal.Modes{Dim: 1, Rates: make([]float64, k), Eval: modal.Pointwise(eval)}
	for j := range k {
		modes.Rates[j] = d * float64(j*j) * math.Pi * math.Pi
	}
	// The midpoint rule is exact for products of cosines.
	rule := func(density int) modal.Quadrature {
		n := 2 * k * density
		return modal.Quadrature{
			Nodes:   kernel.Wrap(Centres(n), n, 1),
			Weights: slices.Repeat([]float64{1 / float64(n)}, n),
		}
	}
	return &modal.Basis{Modes: modes, Rule: rule, Contains: func(x []float64) bool { return 0 <= x[0] && x[0] <= 1 }}
}

// Centres returns the centres of n equal cells of the unit interval.
func Centres(n int) []float64 {
	x := make([]float64, n)
	for i := range x {
		x[i] = (float64(i) + 0.5) / float64(n)
	}
	return x
}

// Field returns the solution that starts with the given coefficients.
func Field(d float64, alpha ...float64) func(x, t float64) float64 {
	return func(x, t float64) (u float64) {
		for j, a := range alpha {
			u += a * Decayed(j, d, x, t)
		}
		return u
	}
}

// Read returns readings of a field, with Gaussian noise of the given standard deviation. The sites are the centres of
// equal cells, and the times are evenly spaced from 0 to 1. The sample is not yet surveyed.
func Read(field func(x, t float64) float64, sites, times int, noise float64) *design.Sample {
	s := &design.Sample{Sites: kernel.Wrap(Centres(sites), sites, 1), T: floats.Span(make([]float64, times), 0, 1)}
	u, rng := kernel.New(times, sites), testkit.Rand(1)
	for f, t := range s.T {
		for i, x := range s.Sites.Data {
			u.Set(f, i, field(x, t)+noise*rng.NormFloat64())
		}
	}
	return s.WithU(u)
}
