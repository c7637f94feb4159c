package sources

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

// A source goes on acting while the rate is zero, but τ stands still. So the clock of an equation with sources has a
// small constant added to its rate. A whole pause then passes within a tiny interval of τ, so the clock also gets
// breaks there, which keep the time steps from passing over it.

// Each of these is a share of the mean rate.
const (
	rateFloor  = 1e-7 // is added to the rate; the response during a pause is then right to about 1e-4
	pausedRate = 1e-4 // a sample below this means a pause: a rate that touches zero is this low nearby
	slowRate   = 0.02 // below this, a step in τ covers so much time that it may miss a change of the sources
)

// PositiveRate returns a rate that never falls to zero from origin to last, and the breaks with the times that mark
// its pauses added. If the rate has no pause, both are returned unchanged.
func PositiveRate(
	rate func(float64) float64, origin, last float64, breaks []float64,
) (func(float64) float64, []float64) {
	const samples = 8*samplingSteps + 1 // about as many as the nodes of the fewest time steps
	times := floats.Span(make([]float64, samples), origin, last)
	rates := make([]float64, samples)
	for i, t := range times {
		rates[i] = rate(t)
	}
	mean := floats.Sum(rates) / samples
	if !(slices.Min(rates) < pausedRate*mean) {
		return rate, breaks
	}
	p := pausingRate{rate: rate, mean: mean, breaks: slices.Clone(breaks)}
	for i := 1; i < samples; i++ {
		p.addBreaks(times[i-1], times[i], 0)
	}
	return p.floored, p.breaks
}

// A pausingRate is a rate that touches zero, with the breaks found for it so far.
type pausingRate struct {
	rate   func(float64) float64
	mean   float64 // of the rate over the record
	breaks []float64
}

// floored returns the rate plus its floor. A negative rate or NaN is returned as it is, for the clock to report.
func (p *pausingRate) floored(t float64) float64 {
	rate := p.rate(t)
	if rate >= 0 {
		return rate + rateFloor*p.mean
	}
	return rate
}

// addBreaks bisects an interval in which the rate is slow until the rate is fairly even over each part, and adds the
// ends of the slow parts to the breaks.
func (p *pausingRate) addBreaks(from, to float64, depth int) {
	const (
		uneven   = 4  // the largest ratio of two rates within one part
		maxDepth = 20 // the most bisections
	)
	middle := (from + to) / 2
	rates := []float64{p.floored(from), p.floored(middle), p.floored(to)}
	switch least := slices.Min(rates); {
	case math.IsNaN(least) || least < 0 || least > slowRate*p.mean:
	case slices.Max(rates) > uneven*least && depth < maxDepth:
		p.addBreaks(from, middle, depth+1)
		p.addBreaks(middle, to, depth+1)
	default:
		p.breaks = append(p.breaks, from, to)
	}
}
