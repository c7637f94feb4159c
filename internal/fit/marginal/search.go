package marginal

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/num/minimize"
)

// DescendCoarsely descends over θ alone, with the sizes held at a guess and the prior over the given number of modes.
// It uses fit.Coarse effort and a loose tolerance, to find a start for a finer search.
func (l *Likelihood) DescendCoarsely(ctx context.Context, theta []float64, guess Sizes, modes int) (*Point, error) {
	const roughly = 0.5 // the gain in deviance at which the descent stops
	start, err := Point{l: l, x: slices.Concat(theta, guess)}.withNewPrior(ctx, fit.Coarse, modes)
	if err != nil {
		return nil, err
	}
	search := l.Minimization()
	search.Tolerance = roughly
	m, err := search.Descend(ctx, start, indices.Range(len(theta)))
	if err != nil {
		return nil, err
	}
	return Of(m), nil
}

// Resume runs DescendAllParts from a point that was found for the same readings under other weights. It returns nil if
// from is nil or has become infeasible, if the ceiling has changed, or if the sites can have errors in only one of the
// two likelihoods.
func (l *Likelihood) Resume(ctx context.Context, from *Point) (*minimize.Minimum, error) {
	if from == nil || from.l.Ceiling != l.Ceiling || (from.l.siteSeries == nil) != (l.siteSeries == nil) {
		return nil, nil
	}
	p := *from
	p.l, p.x, p.finalState = l, slices.Clone(from.x), finalState{}
	for j, r := range l.Minimization().Ranges {
		p.x[j] = r.Clamp(p.x[j])
	}
	resumed, err := p.withResolution(ctx, p.Modes())
	if err != nil || resumed.err != nil {
		return nil, err
	}
	return resumed.DescendAllParts(ctx)
}

// withNewPrior returns the point at the given effort, with a prior over the given number of modes learned from scratch.
// With a reaction it also fits a model here. The fits at all later points start from that one model, so the order in
// which they run does not matter.
func (p Point) withNewPrior(ctx context.Context, effort fit.Effort, modes int) (*Point, error) {
	l := p.l
	p.effort, p.fit = effort, choose.Marginal{Prior: choose.Prior{Modes: modes}}
	p.effort.QRIfIllScaled = !l.leastSquares
	if l.Reacts {
		if p.nearby, p.err = p.model(ctx, p.Theta(), l.Selector, effort); p.err != nil {
			p.deviance = math.Inf(1)
			return &p, ctx.Err()
		}
	}
	return p.at(ctx, p.x)
}

// free returns the indices of the parameters that a descent may move: θ unless it is held, and the sizes of the parts
// that are present unless the errors are fixed.
func (p *Point) free() (free []int) {
	if !p.holdsTheta {
		free = indices.Range(len(p.l.Ranges))
	}
	for _, part := range p.l.parts {
		if p.fixed == nil && (part.requested || p.sizes()[part.sizes[0]] > 0) {
			for _, size := range part.sizes {
				free = append(free, len(p.l.Ranges)+size)
			}
		}
	}
	return free
}

// Resolved returns the point with fits as accurate as the noise calls for, and with a new prior over at least
// FirstModes modes.
func (p *Point) Resolved(ctx context.Context) (*Point, error) {
	return p.withResolution(ctx, max(p.Modes(), FirstModes(p.l.Task)))
}

// GrowModes continues from a minimum that was found with limited modes. It adds modes and descends again for as long as
// that lowers the deviance.
func GrowModes(ctx context.Context, m *minimize.Minimum) (*minimize.Minimum, error) {
	most := math.MaxInt
	if l := Of(m).l; l.Pilot {
		most = l.limitedModes()
	}
	p, err := Of(m).withMoreModes(ctx, most)
	if err != nil || p == Of(m) {
		return m, err
	}
	return p.descendAndGrow(ctx, most, nil)
}

// limitedModes returns the most modes for a point that may be far from the best.
func (l *Likelihood) limitedModes() int {
	const doublings = 2 // of FirstModes
	return FirstModes(l.Task) << doublings
}

// DescendLimited descends over θ and the parts that are present, and doubles the modes while that gains. It limits the
// modes, since the point may be far from the best, where a misfit would raise them without end.
//
// incumbent, if not nil, is the best minimum so far. The descent gives up where it can hardly beat that.
func (p *Point) DescendLimited(ctx context.Context, incumbent *minimize.Minimum) (*minimize.Minimum, error) {
	return p.descendAndGrow(ctx, min(p.l.sites(), p.l.limitedModes()), incumbent)
}

// DescendAllParts is DescendAllPartsLimited followed by GrowModes.
func (p *Point) DescendAllParts(ctx context.Context) (*minimize.Minimum, error) {
	m, err := p.DescendAllPartsLimited(ctx, nil)
	if err != nil {
		return nil, err
	}
	return GrowModes(ctx, m)
}

// DescendAllPartsLimited is DescendLimited with every part that the readings may have. If no drift is present or
// requested, it first descends as it is. It adds no part if that fit is exact, or leaves only white noise in a record
// long enough to tell.
func (p *Point) DescendAllPartsLimited(ctx context.Context, incumbent *minimize.Minimum) (*minimize.Minimum, error) {
	if !p.l.Correlated && p.sizes()[driftRatio] == 0 {
		m, err := p.DescendLimited(ctx, incumbent)
		if err != nil || p.l.parts == nil || !minimize.Feasible(m) {
			return m, err
		}
		p = Of(m)
		if white, err := p.LeavesWhiteNoise(ctx); white && !p.l.ShortRecord() || p.exact() || err != nil {
			return m, err
		}
	}
	withAllParts, err := p.withAllParts(ctx)
	if err != nil {
		return nil, err
	}
	return withAllParts.DescendLimited(ctx, incumbent)
}

// descendAndGrow descends to a minimum. It descends again whenever the minimum calls for another resolution, or for
// more modes, up to mostModes.
func (p *Point) descendAndGrow(
	ctx context.Context, mostModes int, incumbent *minimize.Minimum,
) (*minimize.Minimum, error) {
	search := p.l.Minimization()
	search.Incumbent = incumbent
	for {
		m, err := search.Descend(ctx, p, p.free())
		if err != nil {
			return nil, err
		}
		if p = Of(m); p.stale(p.x) {
			if p, err = p.retuned(ctx, p.x); err != nil {
				return nil, err
			}
			if p.effort != Of(m).effort {
				continue
			}
		}
		if p, err = Of(m).withMoreModes(ctx, mostModes); err != nil || p == Of(m) {
			return m, err
		}
	}
}

// withMoreModes raises the number of modes, up to mostModes, for as long as their upper half is in use and the deviance
// falls clearly. It returns p itself if it adds none.
func (p *Point) withMoreModes(ctx context.Context, mostModes int) (*Point, error) {
	const noEvidence = 2 // a gain in deviance too small to count; modes that only alias earlier ones gain none
	l := p.l
	for p.err == nil && p.fit.NeedsMoreModes {
		b, err := l.bind(ctx, p.Theta(), p.fitOptions, p.Modes())
		if err != nil {
			return nil, err
		}
		readings, err := p.withRandomParts(b)
		if err != nil {
			return nil, err
		}
		next := *p
		next.fit.Prior.Modes, err = choose.MoreModes(ctx, readings, l.Selector.Scope(), p.Modes())
		if err != nil || next.fit.Prior.Modes == p.Modes() || next.fit.Prior.Modes > mostModes {
			break // the operator may refuse that many modes
		}
		larger, err := next.at(ctx, p.x)
		if err != nil || !(larger.deviance < p.deviance-noEvidence) {
			break
		}
		p = larger
	}
	return p, ctx.Err()
}

// withAllParts returns the point with every part present. Each part in turn takes the best of its trials, or keeps its
// sizes if it is present and they are better.
func (p *Point) withAllParts(ctx context.Context) (*Point, error) {
	for _, part := range p.l.parts {
		size, best := part.sizes[0], p
		for _, values := range part.trials {
			x := slices.Clone(p.x)
			for i, value := range values {
				x[len(p.l.Ranges)+part.sizes[i]] = p.l.sizeRanges()[part.sizes[i]].Clamp(value)
			}
			trial, err := p.atTrial(ctx, x)
			if err != nil {
				return nil, err
			}
			if trial.deviance < best.deviance || best.sizes()[size] == 0 {
				best = trial
			}
		}
		p = best
	}
	return p, nil
}

// atTrial returns the point at x, whose sizes may be very different. With a static field the prior is learned from
// scratch: that field and the constants can each take the other's place, and a prior that has shrunk the field to
// nothing never recovers by local steps.
func (p Point) atTrial(ctx context.Context, x []float64) (*Point, error) {
	if !p.l.Static {
		return p.at(ctx, x)
	}
	p.x = x
	return p.withNewPrior(ctx, p.effort, p.Modes())
}
