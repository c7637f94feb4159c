package semilinear

import (
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/lsq"
)

// The damping is the share by which the diagonal of the Gram matrix is raised.
const (
	leastDamping = 1e-6
	heavyDamping = 1e3 // from here on a step is short whatever the slope, so a small gain proves nothing
	mostDamping  = 1e8
	dampingRise  = 8  // after a step that fails
	dampingFall  = 10 // after one that gains at least goodShare of what it promised
	goodShare    = 0.25

	maxIterations = 100 // a dozen are usual
)

// A descent is the state of the Levenberg–Marquardt method.
type descent struct {
	*Search
	it        *Iterate
	damping   float64
	tolerance float64
	lastShare float64 // of the RSS: an undamped step that gains less, as it promised, is the last
}

// Descend is the Levenberg–Marquardt method. It stops once a Gauss–Newton step
// would lower the RSS by less than the given fraction of the noise variance.
func (s *Search) Descend(ctx context.Context, it *Iterate, tolerance float64) (*Iterate, error) {
	return (&descent{Search: s, it: it, tolerance: tolerance}).run(ctx)
}

// Approach is Descend for a caller that will linearize once more, and so take the last step itself.
func (s *Search) Approach(ctx context.Context, it *Iterate) (*Iterate, error) {
	const (
		tolerance = 0.3  // of the noise variance
		lastShare = 0.03 // of the RSS: after a step that gains less, the next would gain a trace of that
	)
	return (&descent{Search: s, it: it, tolerance: tolerance, lastShare: lastShare}).run(ctx)
}

func (d *descent) run(ctx context.Context) (*Iterate, error) {
	s := d.Search
	for range maxIterations {
		stats, err := s.Linearize(ctx, d.it).Stats(ctx, nil)
		if err != nil {
			return nil, err
		}
		s.Iterations++
		converged, err := d.step(ctx, stats)
		if converged || err != nil {
			return d.it, err
		}
	}
	return nil, fault.New(fault.ErrConvergence, "Levenberg–Marquardt was still moving after %d iterations; "+
		"use fewer modes, or add readings near Origin", maxIterations)
}

// floor is what the integrator's own error hides of the RSS.
func (d *descent) floor() float64 {
	const relative = 10 * stateTolerance * stateTolerance
	weight := 0.0
	for r, c := range d.Sample.Readings() {
		weight += d.Sample.Weight(r, c)
	}
	return relative * d.Size * d.Size * weight
}

// step moves the iterate, with more and more damping until that lowers the RSS.
func (d *descent) step(ctx context.Context, stats *lsq.Stats) (converged bool, err error) {
	enough := d.tolerance*d.it.RSS/d.Sample.N + d.floor()
	coef, gain, err := d.propose(ctx, stats, 0)
	if err != nil || gain <= enough {
		return true, err
	}
	for {
		if d.damping > 0 {
			coef, gain, err = d.propose(ctx, stats, d.damping)
			if err != nil || gain <= enough && d.damping < heavyDamping {
				return true, err
			}
		}
		k := len(d.it.Alpha)
		next, err := d.Try(ctx, coef[:k], coef[k:])
		if err == nil && next.RSS < d.it.RSS {
			good := d.it.RSS-next.RSS > goodShare*gain
			last := good && d.damping == 0 && gain < d.lastShare*d.it.RSS
			if good {
				d.damping /= dampingFall
			}
			d.it, err = d.refresh(ctx, next)
			return last, err
		}
		if err := ctx.Err(); err != nil {
			return false, err
		}

		// The step failed. If it promised little, that is the error of the integrator.
		const littleShare, littleFloors = 1e-6, 100
		if gain <= littleShare*d.it.RSS+littleFloors*d.floor() {
			return true, nil
		}
		d.damping = max(dampingRise*d.damping, leastDamping)
		if d.damping > mostDamping {
			return false, fault.New(fault.ErrConvergence, "Levenberg–Marquardt found no step that lowers the RSS "+
				"from %g; check that Reaction is smooth in u, or use fewer modes", d.it.RSS)
		}
	}
}

// propose returns the coefficients after a damped step, and the fall in the RSS
// that the linearization promises.
func (d *descent) propose(
	ctx context.Context, stats *lsq.Stats, damping float64,
) (coef []float64, gain float64, err error) {
	k := len(d.it.Alpha)
	damped := *stats
	damped.Gram = stats.Gram.Clone()
	for j := range k {
		*damped.Gram.Diag(j) *= 1 + damping
	}
	factor, err := damped.Factor(ctx)
	if err != nil {
		return nil, 0, err
	}
	coef = factor.Coefficients(k)
	floats.Add(coef, slices.Concat(d.it.Alpha, d.it.Beta))
	return coef, d.it.RSS - factor.Path()[k], nil
}
