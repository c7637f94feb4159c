package quadrature

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
)

// On the reference simplex in d dimensions, ∫ λ₀ᵃ·λ_dᵇ = a!·b!/(a + b + d)!.
func TestRulesIntegratePowersOfTheCoordinates(t *testing.T) {
	factorial := func(n int) float64 { return math.Gamma(float64(n + 1)) }
	for dim := 1; dim <= 3; dim++ {
		for degree, rule := range map[int]Simplex{2: Quadratic(dim), 5: Collapsed(slices.Repeat([]Rule{Gauss(4)}, dim)...)} {
			for a := range degree + 1 {
				b, sum := degree-a, 0.0
				for i, p := range rule.Points {
					sum += rule.Weights[i] * math.Pow(p[0], float64(a)) * math.Pow(p[dim], float64(b))
				}
				assert.InEpsilon(t, factorial(a)*factorial(b)/factorial(degree+dim), sum, 1e-13, "%d dimensions", dim)
			}
		}
	}
}
