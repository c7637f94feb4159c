package history

import (
	"math"

	"gonum.org/v1/gonum/floats"
)

const (
	FirstTerms = 32  // the number of terms with which a fit starts
	MostTerms  = 512 // the number of terms past which a fit does not double them
)

// margin is the share of the record by which the cosines reach past each end. It frees the slope at the ends, and
// allows a short forecast.
const margin = 1. / 8

// The range of the smoothness ν.
const (
	// Roughest is the least ν. At ½, which is a random walk, the error on a triangular pulse is a tenth larger. At 1,
	// the 95% intervals cover only 87% of a source that is switched on and off.
	Roughest = 0.75

	// Smoothest is the greatest ν, at which the process is close to its infinitely smooth limit.
	Smoothest = 8
)

// Basis is the first few cosines over a record. Each is taken as linear between knots, so that the response
// to it is exact.
type Basis struct {
	Origin, End float64 // the times of the initial state and of the last reading
	Terms       int     // the number of cosines, including the constant

	// Fine asks for more knots. It is set when a flux is read, which shows each kink that the field smooths over.
	Fine bool
}

// intervals returns the number of intervals between the knots. It gives the fastest cosine more than four intervals
// to a period.
func (b Basis) intervals() int {
	const leastFine = 512 // the fewest intervals of a Fine basis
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
	knots[b.intervals()] = b.Horizon() // exactly, whatever the rounding of Span
	return knots
}

// cosine returns cos(term·π·s) at the knot with the given index.
func (b Basis) cosine(term, knot int) float64 {
	s := (margin + (1+margin)*float64(knot)/float64(b.intervals())) / (1 + 2*margin)
	return math.Cos(float64(term) * math.Pi * s)
}

// Series returns the values of one term at all the knots.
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

// At returns the value of every term at a time from Origin to the Horizon, by linear interpolation between knots.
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

// Penalty returns −2 log of the prior density of ν, which is exponential, up to a constant. Readings seldom see the
// fine detail of a history, and would take it for smoother than it is. So ν leaves its least value only on clear
// evidence, as from a flux read at the same face.
func (p Prior) Penalty() float64 {
	const perUnit = 12 // the fall in deviance that it takes to raise ν by 1
	return perUnit * (p.Smoothness - Roughest)
}

// Precisions returns σ²/Var cⱼ for each term, where σ² is the variance of the noise, given each ‖zⱼ‖². The precision
// of the level is 0.
func (p Prior) Precisions(squaredNorms []float64) []float64 {
	precisions, signal := make([]float64, len(squaredNorms)), 0.0
	for term := 1; term < len(precisions); term++ {
		precisions[term] = math.Pow(1+math.Pow(float64(term)/p.Knee, 2), p.Smoothness+0.5)
		signal += squaredNorms[term] / precisions[term]
	}
	floats.Scale(signal/p.Size, precisions)
	return precisions
}

// Tail bounds the variance that the terms past the last would add to h(t), in units of the noise variance. Their
// variances fall at least as j^(−2ν − 1) for the least ν, and a cosine has a mean square of ½. So the sum is at most
// the last variance times the number of terms, over 4ν.
func Tail(precisions []float64) float64 {
	return float64(len(precisions)) / (4 * Roughest) / precisions[len(precisions)-1]
}
