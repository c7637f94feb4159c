package marginal

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
)

// Refining the responses to sources takes most of each fit. A search needs their error only to be well within the
// noise, and the deviance is a smoother function of θ at a fixed resolution. So a point chooses the coarsest resolution
// that will do, and the points near it keep that resolution.

// A tuning is the θ and the noise variance for which a resolution was chosen. It is zero if none was chosen.
type tuning struct {
	theta []float64
	noise float64
}

// withResolution returns the point at fit.Trial effort, with a new prior over the given number of modes. If θ is
// searched and the equation is linear and has responses, it also chooses their resolution.
func (p Point) withResolution(ctx context.Context, modes int) (*Point, error) {
	effort := fit.Trial
	p.tuning = tuning{}
	if p.err == nil && p.fit.Sum > 0 && len(p.l.Ranges) > 0 && !p.l.Reacts && p.evolution.Responds() {
		effort.Refinement, p.tuning = p.sufficientRefinement(), tuning{theta: p.Theta(), noise: p.Noise()}
	}
	return p.withNewPrior(ctx, effort, modes)
}

// sufficientRefinement returns a refinement whose error, even if every reading had it, would move θ by only a small
// share of its standard error. That error is share·σ/√N, and the tolerance is relative to the largest reading.
func (p *Point) sufficientRefinement() evolve.Refinement {
	const share = 0.3 // of a standard error
	data := p.l.Data
	tolerance := share * math.Sqrt(p.Noise()/data.N) / data.LargestStandardized()
	return evolve.Refinement{Tolerance: min(max(tolerance, math.SmallestNonzeroFloat64), 1)}
}

// stale reports whether the point's resolution may no longer do, because x is far from where it was chosen or the noise
// has fallen since.
func (p *Point) stale(x []float64) bool {
	const (
		far     = 0.7 // a distance of θ from the tuning, on the natural scale: a factor of 2
		quieter = 4   // the factor by which the noise variance may fall
	)
	if p.tuning.theta == nil || p.err != nil {
		return false
	}
	distance := 0.0
	for j, r := range p.l.Ranges {
		distance += r.Distance(p.tuning.theta[j], x[j])
	}
	return distance > far || quieter*p.Noise() < p.tuning.noise
}

// retuned returns the point at x, with its resolution chosen there.
func (p Point) retuned(ctx context.Context, x []float64) (*Point, error) {
	p.effort.Refinement, p.tuning = p.sufficientRefinement(), tuning{theta: x[:len(p.l.Ranges)], noise: p.Noise()}
	return p.moved(ctx, x, p.holdsPrior)
}
