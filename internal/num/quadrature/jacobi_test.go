package quadrature_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"gonum.org/v1/gonum/mathext"

	"github.com/pestr/pestr/internal/num/quadrature"
)

func TestJacobiIntegratesPowersAsTheBetaFunctionDoes(t *testing.T) {
	const points = 12
	for _, exponents := range [][2]float64{{0, 0}, {-0.5, -0.5}, {2, 0}, {-0.9, 3.5}} {
		alpha, beta := exponents[0], exponents[1]
		rule := quadrature.Jacobi(points, alpha, beta)
		for power := range 2 * points {
			sum := 0.0
			for i, s := range rule.X {
				sum += rule.W[i] * math.Pow(s, float64(power))
			}
			assert.InEpsilon(t, mathext.Beta(alpha+float64(power)+1, beta+1), sum, 1e-11, "%v, power %d", exponents, power)
		}
	}
}
