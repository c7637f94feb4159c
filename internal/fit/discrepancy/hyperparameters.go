package discrepancy

import (
	"math"

	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/minimize"
)

// The sizes of the random parts, which follow θ in the vector that is searched. Three of the parts give a mode whose
// eigenvalue lies x pivots above the lowest the variance
//
//	v(x) = level·((knee + x)/(knee + 1))^(−slope),
//
// where a pivot is how far a low mode lies above. A level is in units of the variance with which the readings of a
// typical step measure such a mode. For the forcing, v is what it adds over that step. A law for the forcing itself would
// tie the size of each mode to its rate, and θ would bend to mend that law. As it is, θ says only how the field moves.
//
// Only the ratios of the variances count, since the likelihood is taken at their best common factor. In a network the white
// noise varies all the same. Much of it may turn out to be drift, and it reaches zero sooner than all the rest could grow.
const (
	level      = iota // of the forcing
	slope             // how smooth the forcing is
	knee              // below which its spectrum is flat
	lowest            // a factor for the lowest mode, since a mean often has a life of its own
	memory            // of the forcing, in steps
	tailFactor        // for the modes past the last, since a field may have far less fine detail than the law says

	past // the share of the initial variance that an earlier forcing would have left
	initialLevel
	initialSlope
	staticLevel
	staticSlope

	white       // the variance of the white noise
	drift       // the variance that the own drift of a site gains in a step
	driftMemory // in steps; the tail of the forcing has it too
	constant    // the variance of the own constant of a site
	sizeCount
)

// sizes holds one value of each.
type sizes [sizeCount]float64

// A part is a random part of the readings, and parts is a set of them. The sizes of one that is absent do not count.
type parts uint16

const (
	forcingPart parts = 1 << iota
	memoryPart        // of the forcing
	pastPart          // the forcing may have acted before the first reading; only the search has this part
	initialPart
	staticPart
	staticTailPart // in a network
	driftPart
	constantPart
	networkPart // the sites can have the last two

	everyPart = ^parts(0)
)

// has reports whether p has any of some parts.
func (p parts) has(some parts) bool { return p&some != 0 }

// A hyperprior is a weak belief about the logarithm of a size: a Student law that the data can overrule. It is flat if
// it has no spread, and its centre is then only where a search starts.
type hyperprior struct {
	centre, spread float64
	of             parts // all of which it needs
}

var hyperpriors = [sizeCount]hyperprior{
	level:        {1, 0, forcingPart},
	slope:        {2, 0.7, forcingPart},
	knee:         {0.3, 2, forcingPart},
	lowest:       {1, 1.5, forcingPart},
	memory:       {0.3, 0, memoryPart},
	tailFactor:   {1, 1, forcingPart | networkPart},
	past:         {0.5, 0, pastPart | forcingPart | initialPart},
	initialLevel: {1, 0, initialPart},
	initialSlope: {2.5, 0.7, initialPart},
	staticLevel:  {1, 0, staticPart},
	staticSlope:  {1.5, 0.7, staticPart},
	white:        {1, 0, networkPart},
	drift:        {0.2, 0, driftPart},
	driftMemory:  {2, 1.5, driftPart},
	constant:     {0.3, 0, constantPart},
}

// mostRatio bounds each variance, over that of the noise. Past it, the covariance of a filter would have no digits left.
const mostRatio = 1e11

// sizeRanges returns the range of each size, for a record of so many steps. Each Unit is about the least size that
// would show.
func sizeRanges(steps float64) []minimize.Range {
	variance, slopes := minimize.Range{Max: mostRatio, Unit: 0.1}, minimize.Range{Min: 0.02, Max: 50}
	steps = max(steps, 2)
	return []minimize.Range{
		level:        {Max: mostRatio, Unit: 1 / (steps * steps)},
		slope:        slopes,
		knee:         {Min: 1e-5, Max: 1e4},
		lowest:       {Min: 1e-8, Max: 1e8},
		tailFactor:   {Min: 1e-8, Max: 100},
		memory:       {Max: steps, Unit: 0.3},
		past:         {Max: 1, Unit: 1},
		initialLevel: variance,
		initialSlope: slopes,
		staticLevel:  {Max: mostRatio, Unit: 1 / steps},
		staticSlope:  slopes,
		white:        {Max: 1e6, Unit: 0.5},
		drift:        {Max: mostRatio, Unit: 0.1},
		driftMemory:  {Min: 0.1, Max: steps}, // a longer one adds a constant
		constant:     {Max: mostRatio, Unit: 1 / steps},
	}
}

// noise returns the variance of the white noise, which stays a little above zero.
func (h *sizes) noise() float64 {
	const least = 0.01
	return least + (1-least)*h[white]
}

// ratio returns variance i over that of the white noise.
func (h *sizes) ratio(i int) float64 { return h[i] / h.noise() }

// hyperpriorDOF is the degrees of freedom of each Student law.
const hyperpriorDOF = 4

// standardized returns how many spreads size i lies from its centre.
func (h *sizes) standardized(i int) float64 {
	if hyperpriors[i].spread == 0 {
		return 0
	}
	return math.Log(h[i]/hyperpriors[i].centre) / hyperpriors[i].spread
}

// penalty returns −2 log of the density of the hyperpriors, less its least value.
func (h *sizes) penalty() (sum float64) {
	for i := range h {
		sum += (hyperpriorDOF + 1) * math.Log1p(math.Pow(h.standardized(i), 2)/hyperpriorDOF)
	}
	return sum
}

// penaltyCurvature returns a second derivative of the penalty, in units of the step to sizes that differ in one element.
// It is the curvature of the parabola which lies above the penalty, and so is never negative.
func (h *sizes) penaltyCurvature(other *sizes) (sum float64) {
	for i := range h {
		z := h.standardized(i)
		sum += 2 * (hyperpriorDOF + 1) * math.Pow(other.standardized(i)-z, 2) / (hyperpriorDOF + z*z)
	}
	return sum
}

// pivotMode is low enough to be seen in any record that shows a forcing.
const pivotMode = 6

// heights returns how many pivots each of so many eigenvalues lies above the lowest. The pivot is one of the first k.
// Those of a cluster are exactly equal, so that no turn of it is favoured, and those of the lowest cluster are zero.
func heights(s *modal.Spectrum, k, count int) []float64 {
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

// A law is the shape of v(x), with a level of 1.
type law struct{ knee, slope float64 }

func (h *sizes) forcingLaw() law { return law{h[knee], h[slope]} }

// The initial and the static field are each one draw, which cannot show a knee as well.
func (h *sizes) initialLaw() law { return law{1, h[initialSlope]} }
func (h *sizes) staticLaw() law  { return law{hyperpriors[knee].centre, h[staticSlope]} }

// variances returns v at some heights, for a level.
func (l law) variances(level float64, heights []float64) []float64 {
	v := make([]float64, len(heights))
	for k, x := range heights {
		v[k] = level * math.Exp(-l.slope*math.Log((l.knee+x)/(l.knee+1))) // thrice as quick as math.Pow
	}
	return v
}
