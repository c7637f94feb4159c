// Package shrink is Bayesian regression with a Gaussian prior whose variance
// falls with the eigenvalue. It works on one factor, for the selector of package
// choose.
//
// The coefficient of a mode whose eigenvalue lies x above the lowest has the
// variance σ²τ(1 + (x/κ)^q)^(−ν/q). The lowest mode and the covariates have a flat
// prior, so an offset is not shrunk. The noise σ² is integrated out, and the
// result is averaged over (τ, κ, ν, q) by their marginal likelihood.
package shrink

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/num/kernel"
)

// Prior describes the columns of a problem.
type Prior struct {
	Excess []float64 // each column's eigenvalue less the lowest; 0 means a flat prior
	Dim    int

	// The columns of each field have hyperparameters of their own, and so do its static ones.
	Static []bool
	Field  []int // nil if there is only one

	// Pivot is the excess of a mode that the data determines. It only
	// parametrizes the search.
	Pivot float64
}

// fields returns how many fields the columns have.
func (p Prior) fields() int {
	if p.Field == nil {
		return 1
	}
	return slices.Max(p.Field) + 1
}

func (p Prior) field(column int) int {
	if p.Field == nil {
		return 0
	}
	return p.Field[column]
}

// sets returns how many sets of hyperparameters there are: one for each field, and then one for each static field.
func (p Prior) sets() int {
	if slices.Contains(p.Static, true) {
		return 2 * p.fields()
	}
	return p.fields()
}

// The hyperparameters of a set of columns: the log of the variance at the pivot,
// the log of its slope against log x there, log (κ/pivot)^q, and log q. They are
// far less correlated than τ, κ, ν and q.
const (
	level = iota
	logSlope
	logKnee
	logPower
	perSet
)

// These keep the exponentials of the search within floating point.
const (
	maxExponent = 300
	maxDrop     = 200
)

// logVariances returns log(variance/σ²) of each column, and its derivatives, one
// hyperparameter to a row. With w = (x/pivot)^q, the log lies
//
//	drop = slope·(knee + 1)/q · log((knee + w)/(knee + 1))
//
// below the level.
func (s *search) logVariances(h []float64) ([]float64, kernel.Mat) {
	logV := make([]float64, len(s.Excess))
	jacobian := kernel.New(len(h), len(s.Excess))
	for set := 0; set < len(h); set += perSet {
		slope := math.Exp(h[set+logSlope])
		knee := math.Exp(h[set+logKnee])
		q := math.Exp(h[set+logPower])
		var last, w, fall float64 // a cluster shares them
		for j, x := range s.Excess {
			if x == 0 || s.set[j]*perSet != set {
				continue
			}
			if x != last {
				last = x
				w = math.Exp(min(q*s.logExcess[j], maxExponent))
				fall = math.Log((knee + w) / (knee + 1))
			}
			drop := slope * (knee + 1) / q * fall
			logV[j] = h[set+level] - min(max(drop, -maxDrop), maxDrop)
			jacobian.Set(set+level, j, 1)
			if math.Abs(drop) < maxDrop {
				jacobian.Set(set+logSlope, j, -drop)
				jacobian.Set(set+logKnee, j, -slope*knee/q*(fall+(1-w)/(knee+w)))
				jacobian.Set(set+logPower, j, drop-slope*(knee+1)*w*s.logExcess[j]/(knee+w))
			}
		}
	}
	return logV, jacobian
}

// A belief is a weak prior on the shape of the spectrum. It matters only when the
// data sees too few modes to show how they fall off.
type belief int

const (
	// kinked is centred on a field with a kink: a power law from the first mode on.
	kinked belief = iota
	// smooth is centred on a Gaussian blob: an exponential fall in the eigenvalue.
	smooth
)

// spreads has the standard deviation of each hyperparameter under each belief.
// The level is left all but free.
var spreads = [...][perSet]float64{
	kinked: {level: 30, logSlope: 0.3, logKnee: 0.6, logPower: 0.15},
	smooth: {level: 30, logSlope: 1, logKnee: 1, logPower: 0.5},
}

// oddsAgainstSmooth are long, since to be wrongly sure of it narrows the intervals.
const oddsAgainstSmooth = 20

// centre returns the hyperparameters at the centre of the belief.
func (s *search) centre() (h []float64) {
	// For a smooth field, a knee far above the pivot makes the fall exponential.
	shape := [perSet]float64{logSlope: math.Log(2), logKnee: 3, logPower: 0}
	if s.belief == kinked {
		// With q = ½ the law is one of the wavenumber. A kink along a surface gives
		// coefficients that fall as its power (3 + d)/2.
		knee := s.firstLogExcess / 2
		nu := 1.5 + float64(s.Dim)/2
		shape = [perSet]float64{logSlope: math.Log(nu / (1 + math.Exp(knee))), logKnee: knee, logPower: -math.Ln2}
	}
	for _, neutral := range s.neutral {
		shape[level] = neutral
		h = append(h, shape[:]...)
	}
	return h
}

// hyperprior returns residuals whose squares, with the constant, sum to −2 log of
// the density of the belief.
func (s *search) hyperprior(h []float64) (residuals []float64, constant float64) {
	if s.belief == smooth {
		constant = 2 * math.Log(oddsAgainstSmooth)
	}
	centre, spread := s.centre(), spreads[s.belief]
	for p, v := range h {
		kind := p % perSet
		distance := v - centre[p]
		if kind == logSlope && s.belief == kinked { // the belief is about ν = slope·(1 + knee)
			distance += math.Log1p(math.Exp(h[p-logSlope+logKnee])) - math.Log1p(math.Exp(centre[logKnee]))
		}
		residuals = append(residuals, heavyTailed(distance/spread[kind]))
		constant += 2 * math.Log(spread[kind])
	}
	return residuals, constant
}

// heavyTailed maps a Student variable to one whose square is −2 log of its
// density, so that data can overrule the prior.
func heavyTailed(z float64) float64 {
	const dof = 4
	return math.Copysign(math.Sqrt((dof+1)*math.Log1p(z*z/dof)), z)
}

// clamp keeps the variances within floating point. The bounds are far past any
// shape that a field has.
func (s *search) clamp(h []float64) []float64 {
	for set, neutral := range s.neutral {
		lowest := [perSet]float64{level: neutral - 60, logSlope: -8, logKnee: -12, logPower: -2}
		highest := [perSet]float64{level: neutral + highestLevel, logSlope: 4, logKnee: 8, logPower: 2}
		for kind, v := range h[set*perSet:][:perSet] {
			h[set*perSet+kind] = min(max(v, lowest[kind]), highest[kind])
		}
	}
	return h
}

// highestLevel is above neutral by the ratio of signal to noise of exact data.
const highestLevel = 80
