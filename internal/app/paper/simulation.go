// Package paper simulates the experiments of Li and Yao, "Physics-encoded
// Spatio-temporal Regression", for the examples and the tests.
package paper

import (
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// Rod is a field on [0, 1] that obeys u′ − u″ + 2p·u_x = 0, with coefficients
// α₁ = 0.3 and αₖ = 4(−1)^(k−1)/k² up to k = 50. The zero value is the paper's
// simulation, with insulated ends.
type Rod struct {
	// Drift is p. If it is not zero, the ends are absorbing.
	Drift float64
}

// Modes is the number of modes in a Rod.
const Modes = 50

// Operator returns the operator of the rod.
func (r Rod) Operator() pestr.Operator {
	axis := operators.Axis{Max: 1}
	if r.Drift != 0 {
		axis.Lower, axis.Upper = operators.Dirichlet(), operators.Dirichlet()
	}
	return operators.AdvectionDiffusion{Axes: []operators.Axis{axis}, Diffusivity: 1, Velocity: []float64{2 * r.Drift}}
}

// Coefficient returns the coefficient of mode j, counted from 0.
func Coefficient(j int) float64 {
	switch {
	case j == 0:
		return 0.3
	case j >= Modes:
		return 0
	}
	return float64(4-8*(j%2)) / float64((j+1)*(j+1))
}

// At returns the true field. It is written out, and does not use the library.
func (r Rod) At(x, t float64) float64 {
	u := 0.0
	for j := range Modes {
		omega := float64(j) * math.Pi
		if r.Drift != 0 {
			omega += math.Pi
		}
		exponent := (omega*omega + r.Drift*r.Drift) * t
		switch {
		case exponent > 45:
			return u
		case r.Drift != 0:
			u += Coefficient(j) * math.Sqrt2 * math.Exp(r.Drift*x-exponent) * math.Sin(omega*x)
		case j == 0:
			u += Coefficient(j)
		default:
			u += Coefficient(j) * math.Sqrt2 * math.Exp(-exponent) * math.Cos(omega*x)
		}
	}
	return u
}

// Initial returns the true initial state.
func (r Rod) Initial(x []float64) float64 { return r.At(x[0], 0) }

// Sample draws n places, then n times, then n errors of standard deviation sigma.
func (r Rod) Sample(src Source, n int, sigma float64) pestr.Points {
	x, t, u := make([]float64, n), make([]float64, n), make([]float64, n)
	for _, uniform := range [][]float64{x, t} {
		for i := range uniform {
			uniform[i] = src.Float64()
		}
	}
	for i := range u {
		u[i] = r.At(x[i], t[i]) + sigma*src.NormFloat64()
	}
	return pestr.Points{X: mat.NewDense(n, 1, x), T: t, U: u}
}

// ISE returns the error of an estimate of a Rod's coefficients, by Parseval's
// identity.
func ISE(coefficients []float64) float64 {
	sum := 0.0
	for j := range max(Modes, len(coefficients)) {
		d := Coefficient(j)
		if j < len(coefficients) {
			d -= coefficients[j]
		}
		sum += d * d
	}
	return sum
}
