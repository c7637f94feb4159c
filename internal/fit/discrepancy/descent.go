package discrepancy

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/minimize"
)

// The tolerances of a descent: gains in deviance that are not worth another step.
const (
	looseTolerance = 2    // for a point from which another descent will start
	tightTolerance = 0.05 // for the final minimum
)

// significantGain is a gain in deviance that an absent part reaches by chance in about one record of twenty.
const significantGain = 5

// The gains in deviance, for each reading, that are worth a larger model. The predictions of the next readings become
// more precise by half of such a gain.
const (
	worthAPart       = 0.002 // for another random part
	worthMoreModes   = 0.01  // for more modes in a network, whose tail holds them already
	worthACostlyPart = 0.02  // for another block of the state in a large network, which triples its time
)

// objective returns the problem of minimizing the deviance over x, to at least the given tolerance.
func (p *point) objective(tolerance float64) minimize.Problem {
	// The tolerance grows with the record. A step is taken before it is judged too small, and leaves about a tenth of its
	// gain, so a large record, whose steps are costly, settles for less.
	const (
		perReading = 4e-4 // deviance for each reading
		most       = 3    // deviance; the cap on that allowance
		trifling   = 1e-5 // deviance for each reading, uncapped: a great many readings detect even a trifling gain
	)
	ranges := hyperRanges(p.steps())
	if p.Offsets {
		ranges[constantVariance].Min = ranges[constantVariance].Unit
	}
	return minimize.Problem{
		Ranges:    slices.Concat(p.Ranges, ranges),
		DOF:       max(p.readings, 1),
		Tolerance: max(tolerance, min(perReading*p.readings, most), trifling*p.readings),
		Workers:   p.Pool.Size(),
		Costly:    true,
	}
}

func pointOf(m *minimize.Minimum) *point { return m.Point.(*point) }

// descend returns the local minimum that a descent from the point reaches.
func (p *point) descend(ctx context.Context, tolerance float64) (*minimize.Minimum, error) {
	return p.objective(tolerance).Descend(ctx, p, p.free())
}

// descendRoughly returns a point near the local minimum, by a descent with a loose tolerance.
func (p *point) descendRoughly(ctx context.Context) (*point, error) {
	m, err := p.descend(ctx, looseTolerance)
	if err != nil {
		return nil, err
	}
	return pointOf(m), nil
}

// scanScale returns the point with the listed hyperparameters multiplied by the best power of ten. It tries larger
// values, and then smaller ones if no larger one was better.
func (p *point) scanScale(ctx context.Context, which ...int) (*point, error) {
	const patience = 2 // trials in a row that are no better, after which a direction is given up
	best, ranges := p, p.objective(0).Ranges
	ranges[len(p.Ranges)+forcingLevel].Max = p.levelOfNoise()
	for _, factor := range []float64{10, 0.1} {
		for trial, worse := p, 0; worse < patience && (best == p || factor > 1); worse++ {
			x := slices.Clone(trial.x)
			for _, i := range which {
				j := len(p.Ranges) + i
				if x[j] = ranges[j].Clamp(factor * x[j]); factor < 1 && x[j] < ranges[j].Unit {
					x[j] = trial.x[j]
				}
			}
			if slices.Equal(x, trial.x) {
				break
			}
			var err error
			if trial, err = trial.movedTo(ctx, x); err != nil {
				return nil, err
			}
			if trial.deviance < best.deviance {
				best, worse = trial, -1
			}
		}
	}
	return best, nil
}

// levelOfNoise returns the forcingLevel at which the tail of the forcing gains, in a step, as much variance at a site
// as the white noise has. Without a tail it returns mostRatio. A search starts no higher, since the sites' own terms
// would be lost beside the tail.
func (p *point) levelOfNoise() float64 {
	if p.tail == nil {
		return mostRatio
	}
	unit := p.tail.covariance(tailKey{p.tiles[0], p.hyper().forcingLaw(), p.binding.span.Len(), math.MaxInt})
	variance := mat.Trace(unit.Dense()) / float64(unit.Rows) / p.binding.information
	return min(1/(variance*p.sites.weight), mostRatio)
}

// scanTheta returns the point at the best θ of a grid, with the hyperparameters held.
func (p *point) scanTheta(ctx context.Context) (*point, error) {
	h := p.hyper()
	deviance := func(theta []float64) (float64, error) {
		if slices.Equal(theta, p.theta()) {
			return p.deviance, nil
		}
		trial, err := p.movedTo(ctx, slices.Concat(theta, h[:]))
		return trial.deviance, err
	}
	problem := minimize.Problem{Ranges: p.Ranges, Costly: true, Workers: p.Pool.Size()}
	theta, err := problem.Scan(ctx, p.theta(), 1, deviance, nil)
	if err != nil || slices.Equal(theta, p.theta()) {
		return p, err
	}
	return p.movedTo(ctx, slices.Concat(theta, h[:]))
}

// explore returns a point near the minimum: it scales the variances, and descends. If scans is set, it also scans the
// whole range of θ before the descent and after it. Under a wrong θ the forcing is large, which smooths the likelihood
// of θ for the earlier scan. The later scan has the hyperparameters at their best.
func (p *point) explore(ctx context.Context, scans bool) (_ *point, err error) {
	if scans && p.err != nil { // the start is impossible, so first find a θ that is not
		p, err = p.scanTheta(ctx)
	}
	for _, which := range [][]int{{forcingLevel, initialLevel, staticLevel, constantVariance}, {forcingLevel}} {
		if err == nil && p.err == nil {
			p, err = p.scanScale(ctx, which...)
		}
	}
	if err == nil && scans {
		p, err = p.scanTheta(ctx)
	}
	if err == nil {
		p, err = p.descendRoughly(ctx)
	}
	// A record so large that the tiles hold only part of it has a clear minimum, and each scan takes long.
	if err != nil || !scans || p.readings < p.Data.N {
		return p, err
	}
	scanned, err := p.scanTheta(ctx)
	if err != nil || !(scanned.deviance < p.deviance-looseTolerance) {
		return p, err
	}
	return scanned.descendRoughly(ctx)
}

// without returns the point with some parts left out. Their hyperparameters keep their values, except that any with a
// hyperprior go to its centre, where they add no penalty. driftMemory stays if the tail of the forcing still uses it.
func (p point) without(ctx context.Context, absent parts) (*point, error) {
	p.present &^= absent
	p.x = slices.Clone(p.x)
	for i, prior := range hyperpriors {
		if absent.has(prior.needs) && prior.spread > 0 && (i != driftMemory || !p.present.has(forcingPart)) {
			p.hyper()[i] = prior.centre
		}
	}
	return p.evaluated(ctx)
}

// finalMinimum descends closely from the point. It leaves the forcing out unless that gains significantly: a forcing
// that is fitted to chance harms the estimate of the initial state more than a faint one that is missed.
func (p *point) finalMinimum(ctx context.Context) (*minimize.Minimum, error) {
	const doubtfulGain = 50 // a gain of the forcing that refitting the other parameters might take away
	with, err := p.descend(ctx, tightTolerance)
	if err != nil || p.err != nil {
		return with, err
	}
	unforced, err := pointOf(with).without(ctx, forcingPart|memoryPart)
	if err != nil || !(unforced.deviance < with.Deviance()+doubtfulGain) {
		return with, err
	}
	without, err := unforced.descend(ctx, tightTolerance)
	if err != nil || without.Deviance() < with.Deviance()+significantGain {
		return without, err
	}
	return with, nil
}

// significantParts returns the random parts that the model keeps, by backward elimination. The estimate of θ still
// allows for all the parts, however faint, since a short record cannot show that a part is absent. Each block of the
// state stays or goes as a whole, so the drift of the sites stays with any forcing.
func (p *point) significantParts(ctx context.Context) (parts, error) {
	worth := worthAPart
	if p.sites.count() > largestPatch {
		worth = worthACostlyPart
	}
	least := p.deviance + max(significantGain, worth*p.readings)
	for _, part := range []parts{memoryPart, driftPart, staticTailPart | constantPart} {
		needed := part == driftPart && (p.Correlated || p.present.has(forcingPart)) ||
			part.has(constantPart) && (p.Offsets || p.Correlated)
		if !p.present.has(part) || needed {
			continue
		}
		smaller, err := p.without(ctx, part)
		if err != nil {
			return 0, err
		}
		if smaller.deviance < least {
			p = smaller
		}
	}
	return p.present, nil
}
