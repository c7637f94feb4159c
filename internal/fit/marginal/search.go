package marginal

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/num/minimize"
)

// Approach descends roughly from θ, under a guess and with so many modes. Its fits are only glances.
func (l *Likelihood) Approach(theta []float64, guess Sizes, modes int) (*Point, error) {
	const roughly = 0.5 // a gain in deviance
	start, err := Point{l: l, x: slices.Concat(theta, guess)}.anew(fit.Coarse, modes)
	if err != nil {
		return nil, err
	}
	search := l.Search()
	search.Tolerance = roughly
	m, err := search.Descend(start, indices.Range(len(theta)))
	if err != nil {
		return nil, err
	}
	return Of(m), nil
}

// Resume is Complete, from a point that was found for the same readings under other weights. It returns nil if there
// is no such point, or it is now impossible, or more modes are now to be tried.
func (l *Likelihood) Resume(from *Point) (*minimize.Minimum, error) {
	if from == nil || from.l.Ceiling != l.Ceiling || (from.l.histories == nil) != (l.histories == nil) {
		return nil, nil
	}
	p := *from
	p.l, p.x, p.conclusion = l, slices.Clone(from.x), conclusion{}
	for j, r := range l.Search().Ranges {
		p.x[j] = r.Clamp(p.x[j])
	}
	resumed, err := p.resolved(p.Modes())
	if err != nil || resumed.err != nil {
		return nil, err
	}
	return resumed.Complete()
}

// anew returns the same point with its prior learned from scratch. Later fits of a reaction all start from the one here,
// so that their order does not matter.
func (p Point) anew(effort fit.Effort, modes int) (*Point, error) {
	l := p.l
	p.effort, p.fit = effort, choose.Marginal{Prior: choose.Prior{Modes: modes}}
	p.effort.QRIfIllScaled = !l.leastSquares
	if l.Reacts {
		if p.nearby, p.err = p.model(p.Theta(), l.Selector, effort); p.err != nil {
			p.deviance = math.Inf(1)
			return &p, l.ctx.Err()
		}
	}
	return p.at(p.x, false)
}

// free lists θ, unless it is held, and the sizes of the parts that are present.
func (p *Point) free() (free []int) {
	if !p.holdsTheta {
		free = indices.Range(len(p.l.Ranges))
	}
	for _, part := range p.l.parts {
		if p.fixed == nil && (part.asked || p.sizes()[part.sizes[0]] > 0) {
			for _, size := range part.sizes {
				free = append(free, len(p.l.Ranges)+size)
			}
		}
	}
	return free
}

// Resolved returns the point with fits as accurate as the noise calls for, and a new prior over the first number of modes or more.
func (p *Point) Resolved() (*Point, error) {
	return p.resolved(max(p.Modes(), FirstModes(p.l.Task)))
}

// Finish goes on from a modest minimum, with as many modes as gain.
func Finish(m *minimize.Minimum) (*minimize.Minimum, error) {
	p, err := Of(m).grown(math.MaxInt)
	if err != nil || p == Of(m) {
		return m, err
	}
	return p.settle(math.MaxInt, nil)
}

// SettleModestly descends over θ and the parts that are present, and doubles the modes while that gains. It does so only
// a few times, since the point may be far from the best, where a misfit would raise them without end.
func (p *Point) SettleModestly(rival *minimize.Minimum) (*minimize.Minimum, error) {
	const doublings = 2
	return p.settle(min(p.l.sites(), FirstModes(p.l.Task)<<doublings), rival)
}

// Complete is CompleteModestly and Finish.
func (p *Point) Complete() (*minimize.Minimum, error) {
	m, err := p.CompleteModestly(nil)
	if err != nil {
		return nil, err
	}
	return Finish(m)
}

// CompleteModestly is SettleModestly with every part that the readings may have. It adds none to a long record that
// leaves only white noise.
// If there is a rival, it gives up where it can hardly beat that.
func (p *Point) CompleteModestly(rival *minimize.Minimum) (*minimize.Minimum, error) {
	if !p.l.Correlated && p.sizes()[wander] == 0 {
		m, err := p.SettleModestly(rival)
		if err != nil || p.l.parts == nil || !minimize.Feasible(m) {
			return m, err
		}
		p = Of(m)
		if white, err := p.LeavesWhiteNoise(); white && !p.l.Short() || p.exact() || err != nil {
			return m, err
		}
	}
	seeded, err := p.seeded()
	if err != nil {
		return nil, err
	}
	return seeded.SettleModestly(rival)
}

func (p *Point) settle(mostModes int, rival *minimize.Minimum) (*minimize.Minimum, error) {
	search := p.l.Search()
	search.Rival = rival
	for {
		m, err := search.Descend(p, p.free())
		if err != nil {
			return nil, err
		}
		if p = Of(m); p.stale(p.x) {
			if p, err = p.anchored(p.x); err != nil {
				return nil, err
			}
			if p.effort != Of(m).effort {
				continue
			}
		}
		if p, err = Of(m).grown(mostModes); err != nil || p == Of(m) {
			return m, err
		}
	}
}

// grown returns the point with as many more modes as the readings call for, which may be none.
func (p *Point) grown(mostModes int) (*Point, error) {
	const noEvidence = 2 // a gain in deviance; modes that only alias the earlier ones at the sites gain none
	l := p.l
	for p.err == nil && p.fit.Crowded {
		b, err := l.bind(p.Theta(), p.approach, p.Modes())
		if err != nil {
			return nil, err
		}
		readings, err := p.under(b)
		if err != nil {
			return nil, err
		}
		next := *p
		next.fit.Prior.Modes, err = choose.MoreModes(l.ctx, readings, l.Selector.Scope(), p.Modes())
		if err != nil || next.fit.Prior.Modes == p.Modes() || next.fit.Prior.Modes > mostModes {
			break // the operator may refuse so many
		}
		larger, err := next.at(p.x, false)
		if err != nil || !(larger.deviance < p.deviance-noEvidence) {
			break
		}
		p = larger
	}
	return p, l.ctx.Err()
}

// seeded returns the point with every part present, each at the best of its trials or as it is.
func (p *Point) seeded() (*Point, error) {
	for _, part := range p.l.parts {
		size, best := part.sizes[0], p
		for _, values := range part.trials {
			x := slices.Clone(p.x)
			for i, value := range values {
				x[len(p.l.Ranges)+part.sizes[i]] = p.l.sizeRanges()[part.sizes[i]].Clamp(value)
			}
			trial, err := p.try(x)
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

// try returns the point at very different sizes. A static field and the constants can each take the other's place, and a
// prior that has lost its field never climbs back, so it is then learned anew.
func (p Point) try(x []float64) (*Point, error) {
	if !p.l.Static {
		return p.at(x, false)
	}
	p.x = x
	return p.anew(p.effort, p.Modes())
}
