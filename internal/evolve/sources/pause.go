package sources

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

// A source goes on acting while the rate is zero, but the clock stands still. So a
// clock for sources never quite stops, and marks the times at which it crawls, since
// a whole pause then passes within a sliver of τ.

const (
	crawl  = 1e-7 // the least rate, over the mean; the response during a pause is right to about 1e-4
	paused = 1e-4 // of the mean: a rate that touches zero is this low at the nearest sample
	slow   = 0.02 // a rate, over the mean, at which a step in τ may miss what happens
)

// Unpaused returns a rate that never falls to zero from origin to last, and the
// breaks with the times that mark its pauses. A rate that has none is unchanged.
func Unpaused(rate func(float64) float64, origin, last float64, breaks []float64) (func(float64) float64, []float64) {
	const samples = 8*samplingSteps + 1
	times := floats.Span(make([]float64, samples), origin, last)
	rates := make([]float64, samples)
	for i, t := range times {
		rates[i] = rate(t)
	}
	mean := floats.Sum(rates) / samples
	if !(slices.Min(rates) < paused*mean) {
		return rate, breaks
	}
	p := pauses{rate: rate, mean: mean, marks: slices.Clone(breaks)}
	for i := 1; i < samples; i++ {
		p.mark(times[i-1], times[i], 0)
	}
	return p.crawling, p.marks
}

type pauses struct {
	rate  func(float64) float64
	mean  float64
	marks []float64
}

// crawling is the rate, kept above zero. A value that is an error stays one.
func (p *pauses) crawling(t float64) float64 {
	rate := p.rate(t)
	if rate >= 0 {
		return rate + crawl*p.mean
	}
	return rate
}

// mark halves a slow stretch of time until the rate is fairly even over each part.
func (p *pauses) mark(from, to float64, depth int) {
	const uneven, maxDepth = 4, 20
	middle := (from + to) / 2
	rates := []float64{p.crawling(from), p.crawling(middle), p.crawling(to)}
	switch least := slices.Min(rates); {
	case math.IsNaN(least) || least < 0 || least > slow*p.mean:
	case slices.Max(rates) > uneven*least && depth < maxDepth:
		p.mark(from, middle, depth+1)
		p.mark(middle, to, depth+1)
	default:
		p.marks = append(p.marks, from, to)
	}
}
