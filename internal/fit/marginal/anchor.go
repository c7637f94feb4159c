package marginal

import (
	"math"

	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
)

// Refining the responses to sources takes most of each fit. A search needs them only well within the noise, and is
// smoother at one resolution. So a point chooses the coarsest that will do, and its neighbours keep that.

// An anchor is the θ and the variance of the noise at which a resolution was chosen. It is zero if none was.
type anchor struct {
	theta []float64
	noise float64
}

// resolved returns the point with a new prior over so many modes, and with an anchor if it has responses.
func (p Point) resolved(modes int) (*Point, error) {
	effort := fit.Trial
	if p.anchor = (anchor{}); p.err == nil && p.fit.Sum > 0 && len(p.l.Ranges) > 0 && !p.l.Reacts && p.evolution.Responds() {
		effort.Refinement, p.anchor = p.sufficient(), anchor{theta: p.Theta(), noise: p.Noise()}
	}
	return p.anew(effort, modes)
}

// sufficient returns the refinement whose error, even if every reading had it, would move θ by a small
// share of its standard error.
func (p *Point) sufficient() evolve.Refinement {
	const share = 0.3
	data := p.l.Data
	tolerance := share * math.Sqrt(p.Noise()/data.N) / data.LargestStandardized()
	return evolve.Refinement{Tolerance: min(max(tolerance, math.SmallestNonzeroFloat64), 1)}
}

// stale reports whether the resolution of the point may not suit x, or the noise that is now left.
func (p *Point) stale(x []float64) bool {
	const far, quieter = 0.7, 4 // on the natural scale: a factor of 2; a ratio of variances
	if p.anchor.theta == nil || p.err != nil {
		return false
	}
	distance := 0.0
	for j, r := range p.l.Ranges {
		distance += r.Distance(p.anchor.theta[j], x[j])
	}
	return distance > far || quieter*p.Noise() < p.anchor.noise
}

// anchored returns the point at x, with its resolution chosen there.
func (p Point) anchored(x []float64) (*Point, error) {
	p.effort.Refinement, p.anchor = p.sufficient(), anchor{theta: x[:len(p.l.Ranges)], noise: p.Noise()}
	return p.at(x, p.holdsPrior)
}
