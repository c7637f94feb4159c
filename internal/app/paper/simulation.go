// Package paper simulates the experiments of Tongyu Li and Fang Yao, "Physics-encoded Spatio-temporal Regression", for
// the examples and the tests. [Rod] is the model of the paper's section "Simulation", and [FRAP] stands in for the
// recording of its "Real Data Example". [NewR] reproduces the random numbers of R, so that a sample can match the
// authors' own.
package paper

import (
	"math"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/operators"
)

// Rod is a field on [0, 1] that obeys ∂u/∂t − ∂²u/∂x² + 2p·∂u/∂x = 0. It is the sum of modes
//
//	u(x, t) = Σₖ αₖ·exp(−λₖt)·ψₖ(x),   α₁ = 0.3,   αₖ = 4(−1)^(k−1)/k² for k = 2, …, 50.
//
// The zero value is the paper's simulation, with insulated ends: ψ₁ = 1, ψₖ = √2·cos((k−1)πx) and λₖ = (k−1)²π². With a
// drift, ψₖ = √2·exp(px)·sin(kπx) and λₖ = k²π² + p².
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

// Coefficient returns α for mode j, counted from 0, so that k = j + 1.
func Coefficient(j int) float64 {
	switch {
	case j == 0:
		return 0.3
	case j >= Modes:
		return 0
	}
	return float64(4-8*(j%2)) / float64((j+1)*(j+1))
}

// At returns the true field, from the closed form and without the library.
func (r Rod) At(x, t float64) float64 {
	u := 0.0
	for j := range Modes {
		omega := float64(j) * math.Pi
		if r.Drift != 0 {
			omega += math.Pi
		}
		exponent := (omega*omega + r.Drift*r.Drift) * t
		switch {
		case exponent > 45: // this mode and all later ones have decayed below rounding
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

// Sample returns n noisy readings at places and times that are uniform on [0, 1]. It draws the n places, then the n
// times, then n normal errors of standard deviation sigma.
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

// ISE returns the integrated squared error of an estimate of a Rod's initial state, given the estimated coefficients
// α̂. By Parseval's identity it is Σ(α̂ₖ − αₖ)². With a drift, that is the integral with the weight exp(−2px).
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
