// Package history describes an unknown function of time, such as the flux into a surface, as a Gaussian process:
//
//	h(t) = Σⱼ cⱼ·cos(jπs),  Var cⱼ ∝ (1 + (j/κ)²)^(−ν − 1/2),
//
// where s runs from 0 to 1 over the record and a margin at each end. That is the Hilbert-space approximation of a Matérn
// process. The level c₀ has a flat prior. The size of the rest, κ and ν are learned by package marginal.
package history

import (
	"math"

	"gonum.org/v1/gonum/floats"
)

// The numbers of terms with which a fit starts, and past which it does not double them.
const (
	FirstTerms = 32
	MostTerms  = 512
)

// margin is the share of the record by which the cosines reach past each end. It frees the slope at the ends, and
// allows a short forecast.
const margin = 1. / 8

// The range of the smoothness ν. A random walk has ½, and errs a tenth more on a triangle. At 1, the 95% intervals
// cover only 87% of a source that is switched on and off.
const Roughest, Smoothest = 0.75, 8

// Basis is the first few cosines over a record. Each is taken as linear between knots, so that the response
// to it is exact.
type Basis struct {
	Origin, End float64 // the times of the initial state and of the last reading
	Terms       int

	// Fine asks for more knots, since a flux is read. That shows each kink, where the field smooths it over.
	Fine bool
}

// intervals returns the number of those between knots, which gives the fastest cosine over four to a period.
func (b Basis) intervals() int {
	const leastFine = 512
	if b.Fine {
		return max(4*b.Terms, leastFine)
	}
	return 2 * b.Terms
}

// Horizon returns the last time that the basis covers.
func (b Basis) Horizon() float64 { return b.End + margin*(b.End-b.Origin) }

// Knots returns evenly spaced times from Origin to the Horizon.
func (b Basis) Knots() []float64 {
	knots := floats.Span(make([]float64, b.intervals()+1), b.Origin, b.Horizon())
	knots[b.intervals()] = b.Horizon() // to the last bit
	return knots
}

// cosine returns a term at a knot.
func (b Basis) cosine(term, knot int) float64 {
	s := (margin + (1+margin)*float64(knot)/float64(b.intervals())) / (1 + 2*margin)
	return math.Cos(float64(term) * math.Pi * s)
}

// Series returns a term at all the knots.
func (b Basis) Series(term int) []float64 {
	values := make([]float64, b.intervals()+1)
	for knot := range values {
		values[knot] = b.cosine(term, knot)
	}
	return values
}

// Sum returns the sum of the terms times their coefficients, at all the knots.
func (b Basis) Sum(coef []float64) []float64 {
	sum := make([]float64, b.intervals()+1)
	for term, c := range coef {
		floats.AddScaled(sum, c, b.Series(term))
	}
	return sum
}

// Typical returns a series at the knots that has every term, and is as rough as a random walk.
func (b Basis) Typical() []float64 {
	coef := make([]float64, b.Terms)
	for term := range coef {
		coef[term] = math.Sin(float64(1+term*term)) / float64(1+term) // with irregular signs
	}
	return b.Sum(coef)
}

// At returns every term at a time from Origin to the Horizon.
func (b Basis) At(t float64) []float64 {
	position := (t - b.Origin) / (b.Horizon() - b.Origin) * float64(b.intervals())
	knot := min(int(position), b.intervals()-1)
	share, values := position-float64(knot), make([]float64, b.Terms)
	for term := range values {
		values[term] = (1-share)*b.cosine(term, knot) + share*b.cosine(term, knot+1)
	}
	return values
}

// Prior is the hyperparameters of one history.
type Prior struct {
	// Size is Σ Var cⱼ·‖zⱼ‖² over the variance of the noise, where zⱼ is the response to term j at the readings.
	// So it has no unit, and hardly changes with the parameters of the equation.
	Size       float64
	Knee       float64 // κ
	Smoothness float64 // ν
}

// Penalty returns −2 log of the prior of ν. Readings seldom see the fine detail of a history, and would take it for
// smoother than it is. So ν leaves its least value only on clear evidence, as from a flux read at the same face.
func (p Prior) Penalty() float64 {
	const perUnit = 12
	return perUnit * (p.Smoothness - Roughest)
}

// Precisions returns the variance of the noise over that of each coefficient, given each ‖zⱼ‖². That of the level is 0.
func (p Prior) Precisions(squaredNorms []float64) []float64 {
	precisions, signal := make([]float64, len(squaredNorms)), 0.0
	for term := 1; term < len(precisions); term++ {
		precisions[term] = math.Pow(1+math.Pow(float64(term)/p.Knee, 2), p.Smoothness+0.5)
		signal += squaredNorms[term] / precisions[term]
	}
	floats.Scale(signal/p.Size, precisions)
	return precisions
}

// Tail returns the variance that the terms past the last would add to h(t), over that of the noise. Their variances
// fall at least as j^(−2ν − 1) for the least ν, and a cosine has a mean square of ½. So it is at most the last variance
// times the number of terms, over 4ν.
func Tail(precisions []float64) float64 {
	return float64(len(precisions)) / (4 * Roughest) / precisions[len(precisions)-1]
}
