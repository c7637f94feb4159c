package semilinear

import (
	"context"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/lsq"
)

// The damping is Marquardt's: the share by which the diagonal of the Gram matrix JᵀJ is raised.
const (
	leastDamping = 1e-6 // the damping after an undamped step fails
	heavyDamping = 1e3  // from here on a step is short whatever the slope, so a small predicted fall proves nothing
	mostDamping  = 1e8  // the search fails if it needs more
	dampingRise  = 8    // multiplies the damping after a step that fails
	dampingFall  = 10   // divides the damping after a good step
	goodShare    = 0.25 // a step is good if the RSS falls by more than this share of the predicted fall

	maxIterations = 100 // the most linearizations; a dozen are usual
)

// A levenbergMarquardt is the state of one run of the Levenberg–Marquardt method.
type levenbergMarquardt struct {
	*Search
	it        *Iterate // the best so far
	damping   float64  // 0 gives a Gauss–Newton step
	tolerance float64  // stop if the predicted fall in the RSS is below this share of the noise variance
	lastShare float64  // stop after a good undamped step whose predicted fall is below this share of the RSS
}

// Descend minimizes the RSS from an iterate by the Levenberg–Marquardt method. It stops once a Gauss–Newton step
// would lower the RSS by less than tolerance times the noise variance.
func (s *Search) Descend(ctx context.Context, it *Iterate, tolerance float64) (*Iterate, error) {
	return (&levenbergMarquardt{Search: s, it: it, tolerance: tolerance}).run(ctx)
}

// Approach is Descend with looser tests of convergence, for a caller that will linearize once more, and so take the
// last step itself.
func (s *Search) Approach(ctx context.Context, it *Iterate) (*Iterate, error) {
	const (
		tolerance = 0.3  // the predicted fall in the RSS that counts as converged, in noise variances
		lastShare = 0.03 // of the RSS; after a step that gains less, the next would gain almost nothing
	)
	return (&levenbergMarquardt{Search: s, it: it, tolerance: tolerance, lastShare: lastShare}).run(ctx)
}

// run linearizes and steps until it converges.
func (d *levenbergMarquardt) run(ctx context.Context) (*Iterate, error) {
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

// rssFloor returns the change in the RSS that the error of the time steps could hide: 10·(stateTolerance·Size)² times
// the sum of the weights.
func (d *levenbergMarquardt) rssFloor() float64 {
	const relative = 10 * stateTolerance * stateTolerance // the squared error of the solution, in units of Size²
	weight := 0.0
	for r, c := range d.Sample.Readings() {
		weight += d.Sample.Weight(r, c)
	}
	return relative * d.Size * d.Size * weight
}

// step moves the iterate, with more and more damping until the step lowers the RSS. stats is the normal equations of
// the linearization at the iterate.
func (d *levenbergMarquardt) step(ctx context.Context, stats *lsq.Stats) (converged bool, err error) {
	// The search has converged if even the Gauss–Newton step predicts little. RSS/N estimates the noise variance.
	enough := d.tolerance*d.it.RSS/d.Sample.N + d.rssFloor()
	coef, predicted, err := d.dampedStep(ctx, stats, 0)
	if err != nil || predicted <= enough {
		return true, err
	}
	for {
		if d.damping > 0 {
			coef, predicted, err = d.dampedStep(ctx, stats, d.damping)
			if err != nil || predicted <= enough && d.damping < heavyDamping {
				return true, err
			}
		}
		k := len(d.it.Alpha)
		next, err := d.Try(ctx, coef[:k], coef[k:])
		if err == nil && next.RSS < d.it.RSS {
			good := d.it.RSS-next.RSS > goodShare*predicted
			last := good && d.damping == 0 && predicted < d.lastShare*d.it.RSS
			if good {
				d.damping /= dampingFall
			}
			d.it, err = d.rebuildIfInaccurate(ctx, next)
			return last, err
		}
		if err := ctx.Err(); err != nil {
			return false, err
		}

		// The step failed. If it predicted little, the error of the time steps is to blame, and the search is done.
		const (
			littleShare  = 1e-6 // a predicted fall is little up to this share of the RSS
			littleFloors = 100  // a further allowance, in multiples of rssFloor
		)
		if predicted <= littleShare*d.it.RSS+littleFloors*d.rssFloor() {
			return true, nil
		}
		d.damping = max(dampingRise*d.damping, leastDamping)
		if d.damping > mostDamping {
			return false, fault.New(fault.ErrConvergence, "Levenberg–Marquardt found no step that lowers the RSS "+
				"from %g; check that Reaction is smooth in u, or use fewer modes", d.it.RSS)
		}
	}
}

// dampedStep solves (JᵀJ + damping·diag JᵀJ)δ = Jᵀr, with only the amplitudes damped. It returns the coefficients
// after the step δ, α and then β, and the fall in the RSS that the damped linearization predicts.
func (d *levenbergMarquardt) dampedStep(
	ctx context.Context, stats *lsq.Stats, damping float64,
) (coef []float64, predicted float64, err error) {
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
