package discrepancy

import (
	"math"

	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/minimize"
)

// These are the indices of the hyperparameters, which follow θ in the vector that is searched. The forcing, the initial
// state and the static field each give a mode with the scaled eigenvalue x the variance
//
//	v(x) = level·((knee + x)/(knee + 1))^(−slope),   x = (λ − λ₀)/(λ_pivot − λ₀),
//
// where λ₀ is the lowest eigenvalue, and λ_pivot that of a low mode. A level is in units of the variance with which the
// readings of one step measure such a mode. For the forcing, v is the variance that it adds in one step. A law for the
// strength of the forcing itself would tie the size of each mode to its rate, and θ would be biased to make up for any
// error of that law. As it is, θ says only how the field moves.
//
// Only the ratios of the variances count, since the likelihood is taken at their best common factor. In a network the
// white noise has a hyperparameter all the same. Much of the noise may turn out to be drift, and a descent takes one
// variance to zero sooner than all the others to infinity.
const (
	forcingLevel  = iota // the level of the forcing
	forcingSlope         // the slope of the forcing, which is steeper the smoother it is in space
	forcingKnee          // the x below which the spectrum of the forcing is flat
	lowestFactor         // a factor on the forcing of the lowest modes, since a mean often varies unlike the rest
	forcingMemory        // the correlation time of the forcing, in steps
	tailFactor           // a factor on the forcing of the tail, since fine detail may be far weaker than the law

	pastShare    // kalman.Past.Share: how much of the forcing acted before the first reading
	initialLevel // the level of the initial state
	initialSlope // the slope of the initial state
	staticLevel  // the level of the static field
	staticSlope  // the slope of the static field

	whiteVariance    // the variance of the white noise
	driftVariance    // the variance that a site's own drift gains in a step
	driftMemory      // the correlation time of that drift and of the tail of the forcing, in steps
	constantVariance // the variance of a site's own constant
	hyperCount
)

// hyperparameters holds the value of each hyperparameter, at the indices above.
type hyperparameters [hyperCount]float64

// parts is a set of the random parts of the readings. The hyperparameters of an absent part have no effect.
type parts uint16

const (
	forcingPart    parts = 1 << iota // the random forcing of the modes
	memoryPart                       // the forcing is correlated in time
	pastPart                         // the forcing may have acted before the first reading; only the search has this part
	initialPart                      // the initial state is unknown
	staticPart                       // the field has a static part
	staticTailPart                   // in a network, the static part goes on past the fitted modes
	driftPart                        // each site has a drift of its own
	constantPart                     // each site has a constant of its own
	networkPart                      // the record is a network, so the sites can have drifts and constants

	everyPart = ^parts(0)
)

// has reports whether p has any of some parts.
func (p parts) has(some parts) bool { return p&some != 0 }

// A hyperprior is a weak prior on the logarithm of a hyperparameter: Student's t distribution, whose heavy tails let
// the data overrule it.
type hyperprior struct {
	centre float64 // the median of the hyperparameter, and where a search starts
	spread float64 // the scale of its logarithm; 0 means a flat prior
	needs  parts   // the parts that must all be present for the hyperparameter to have an effect
}

// hyperpriors holds the prior of each hyperparameter.
var hyperpriors = [hyperCount]hyperprior{
	forcingLevel:     {1, 0, forcingPart},
	forcingSlope:     {2, 0.7, forcingPart},
	forcingKnee:      {0.3, 2, forcingPart},
	lowestFactor:     {1, 1.5, forcingPart},
	forcingMemory:    {0.3, 0, memoryPart},
	tailFactor:       {1, 1, forcingPart | networkPart},
	pastShare:        {0.5, 0, pastPart | forcingPart | initialPart},
	initialLevel:     {1, 0, initialPart},
	initialSlope:     {2.5, 0.7, initialPart},
	staticLevel:      {1, 0, staticPart},
	staticSlope:      {1.5, 0.7, staticPart},
	whiteVariance:    {1, 0, networkPart},
	driftVariance:    {0.2, 0, driftPart},
	driftMemory:      {2, 1.5, driftPart},
	constantVariance: {0.3, 0, constantPart},
}

// mostRatio bounds each variance, over that of the noise. Past it, the filter's covariance would have no digits left.
const mostRatio = 1e11

// hyperRanges returns the range of each hyperparameter, for a record of the given length in steps. Each Unit is about
// the least value that would show in the readings.
func hyperRanges(steps float64) []minimize.Range {
	variance, slopes := minimize.Range{Max: mostRatio, Unit: 0.1}, minimize.Range{Min: 0.02, Max: 50}
	steps = max(steps, 2)
	return []minimize.Range{
		forcingLevel:     {Max: mostRatio, Unit: 1 / (steps * steps)},
		forcingSlope:     slopes,
		forcingKnee:      {Min: 1e-5, Max: 1e4},
		lowestFactor:     {Min: 1e-8, Max: 1e8},
		tailFactor:       {Min: 1e-8, Max: 100},
		forcingMemory:    {Max: steps, Unit: 0.3},
		pastShare:        {Max: 1, Unit: 1},
		initialLevel:     variance,
		initialSlope:     slopes,
		staticLevel:      {Max: mostRatio, Unit: 1 / steps},
		staticSlope:      slopes,
		whiteVariance:    {Max: 1e6, Unit: 0.5},
		driftVariance:    {Max: mostRatio, Unit: 0.1},
		driftMemory:      {Min: 0.1, Max: steps}, // a longer memory would only mimic a constant
		constantVariance: {Max: mostRatio, Unit: 1 / steps},
	}
}

// noise returns the variance of the white noise, which stays a little above zero.
func (h *hyperparameters) noise() float64 {
	const least = 0.01
	return least + (1-least)*h[whiteVariance]
}

// ratio returns hyperparameter i, a variance, over the variance of the white noise.
func (h *hyperparameters) ratio(i int) float64 { return h[i] / h.noise() }

// hyperpriorDOF is the degrees of freedom of each hyperprior's t distribution.
const hyperpriorDOF = 4

// standardized returns log(h[i]/centre)/spread, or 0 under a flat prior.
func (h *hyperparameters) standardized(i int) float64 {
	if hyperpriors[i].spread == 0 {
		return 0
	}
	return math.Log(h[i]/hyperpriors[i].centre) / hyperpriors[i].spread
}

// penalty returns −2 log of the density of the hyperpriors, less its least value.
func (h *hyperparameters) penalty() (sum float64) {
	for i := range h {
		sum += (hyperpriorDOF + 1) * math.Log1p(math.Pow(h.standardized(i), 2)/hyperpriorDOF)
	}
	return sum
}

// penaltyCurvature returns a second derivative of the penalty, in units of the step to other, which differs from h in
// one element. It is the curvature of the parabola that touches the penalty from above, and so is never negative.
func (h *hyperparameters) penaltyCurvature(other *hyperparameters) (sum float64) {
	for i := range h {
		z := h.standardized(i)
		sum += 2 * (hyperpriorDOF + 1) * math.Pow(other.standardized(i)-z, 2) / (hyperpriorDOF + z*z)
	}
	return sum
}

// pivotMode is the index of the mode at which a power law equals its level. It is low enough to be seen in any record
// that shows a forcing.
const pivotMode = 6

// scaledEigenvalues returns x = (λ − λ₀)/(λ_pivot − λ₀) for the first count modes. The pivot is pivotMode, or the last
// of the k fitted modes if that is lower, but lies above the lowest cluster. The modes of a cluster get exactly the
// same x, so that no rotation of the cluster is favoured, and those of the lowest cluster get zero.
func scaledEigenvalues(s *modal.Spectrum, k, count int) []float64 {
	lambda, x := s.Eigenvalues(), make([]float64, count)
	flat := 1
	for flat < count && s.Tied(flat) {
		flat++
	}
	pivot := min(max(min(pivotMode, k-1), flat), count-1)
	for j := flat; j < count; j++ {
		if x[j] = x[j-1]; !s.Tied(j) {
			x[j] = (lambda[j] - lambda[0]) / (lambda[pivot] - lambda[0])
		}
	}
	return x
}

// A spectralLaw is the shape of the power law v(x), without its level.
type spectralLaw struct{ knee, slope float64 }

// forcingLaw returns the shape of the forcing's spectrum.
func (h *hyperparameters) forcingLaw() spectralLaw {
	return spectralLaw{h[forcingKnee], h[forcingSlope]}
}

// initialLaw returns the shape of the initial state's spectrum. Its knee is fixed, since one draw of a field is too
// little to estimate it from.
func (h *hyperparameters) initialLaw() spectralLaw { return spectralLaw{1, h[initialSlope]} }

// staticLaw returns the shape of the static field's spectrum, whose knee is fixed for the same reason.
func (h *hyperparameters) staticLaw() spectralLaw {
	return spectralLaw{hyperpriors[forcingKnee].centre, h[staticSlope]}
}

// variances returns v(x) at each of the scaled eigenvalues, for a level.
func (l spectralLaw) variances(level float64, scaled []float64) []float64 {
	v := make([]float64, len(scaled))
	for k, x := range scaled {
		v[k] = level * math.Exp(-l.slope*math.Log((l.knee+x)/(l.knee+1))) // thrice as quick as math.Pow
	}
	return v
}
