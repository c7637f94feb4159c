package marginal

import (
	"cmp"
	"context"
	"math"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A finalState is what FinalEstimate fixes about a point. Every point that is reached from that point inherits it.
type finalState struct {
	fixed      *tempering // replaces the errors of the sites that the sizes give; nil if none are fixed
	forModel   *Point     // the point with only the significant parts, which Model uses
	untempered *Point     // the point from which the descent under tempered weights started
	holdsPrior bool       // Move does not optimize the prior
	holdsTheta bool       // only the sizes are free
}

// FinalEstimate turns the best minimum over θ and the sizes into the estimate to report. It fixes the errors of the
// sites at their tempered sizes, and descends over θ alone. If the best point is infeasible, it returns the reason.
//
// The estimate of θ allows for every part, however faint, since a few sites cannot show that they have no errors of
// their own. The Model of the result has only the significant parts, and its weights are tempered too, unless the
// caller asked for Correlated.
func (l *Likelihood) FinalEstimate(ctx context.Context, best *minimize.Minimum) (*minimize.Minimum, error) {
	found := Of(best)
	if found.err != nil {
		return nil, found.err
	}
	found, err := found.withoutFalseConstants(ctx)
	if err != nil {
		return nil, err
	}
	m, forModel := best, found
	if found.siteErrors() != nil || l.Static || len(best.Free) > len(l.Ranges) {
		if forModel, err = found.withSignificantParts(ctx); err == nil && !l.Correlated {
			forModel, err = forModel.temperedForModel(ctx)
		}
		if err == nil {
			m, err = found.descendOverTheta(ctx)
		}
		if err != nil {
			return nil, err
		}
	}
	concluded, p := *m, *Of(m)
	concluded.Point, p.forModel, p.holdsPrior = &p, forModel, p.holdsPrior || l.canHoldPrior(m)
	return &concluded, cmp.Or(p.err, forModel.err)
}

// withoutFalseConstants returns the point p of a minimum as it is, unless its constants are an artefact of misfit.
//
// Constants take from θ all the information in the mean of each site, such as what the mean flux through a wall says of
// its resistance. If the equation is not quite right, θ then moves to suit the fast variation, and constants that
// nobody asked for absorb the rest. There are two signs of that. The whitened residuals keep a pattern, which errors of
// the sensors would not leave. And at the θ that is best without constants, their variance is no larger than the
// drift's. If both hold, the result is that θ, with no constants and with the other sizes refitted.
func (p *Point) withoutFalseConstants(ctx context.Context) (*Point, error) {
	if p.l.Data.Offsets != nil || p.l.Correlated || p.sizes()[constant] == 0 || p.sizes()[driftRatio] == 0 {
		return p, nil
	}
	if pattern, err := p.Pattern(ctx); pattern.White() || err != nil {
		return p, err
	}
	without, err := p.at(ctx, p.withSize(constant, 0))
	if err != nil || without.err != nil {
		return p, err
	}
	m, err := without.descendOverTheta(ctx)
	if err != nil {
		return nil, err
	}
	refitted, err := p.descendOverSizes(ctx, Of(m).withSize(constant, p.sizes()[constant]))
	if err != nil || refitted.err != nil {
		return p, err
	}
	if siteErrors := refitted.siteErrors(); siteErrors != nil && siteErrors.Constant > siteErrors.Drift {
		return p, nil
	}
	return refitted.descendOverSizes(ctx, refitted.withSize(constant, 0))
}

// descendOverSizes returns the minimum over the sizes alone, starting from x.
func (p Point) descendOverSizes(ctx context.Context, x []float64) (*Point, error) {
	p.holdsTheta = true
	start, err := p.at(ctx, x)
	if err != nil {
		return nil, err
	}
	m, err := p.l.Minimization().Descend(ctx, start, start.free())
	if err != nil {
		return nil, err
	}
	return Of(m), nil
}

// descendOverTheta fixes the sizes, and descends over θ under tempered weights.
//
// It also lifts the prior from any static field. A short record shows only the product of θ and the evolving part of
// the field, and the prior would resolve that by taking the static and evolving parts as independent. They seldom are:
// after photobleaching, the immobile fraction has the same shape as the mobile one.
func (p *Point) descendOverTheta(ctx context.Context) (_ *minimize.Minimum, err error) {
	if p.l.Static {
		freed := *p
		freed.fit.Prior = p.fit.Prior.WithFreeStatic()
		if p, err = freed.at(ctx, p.x); err != nil {
			return nil, err
		}
	}
	start, err := p.temperedForTheta(ctx)
	if err != nil {
		return nil, err
	}
	// Under tempered weights, a prior that was optimized would take the drift for signal.
	start.untempered, start.holdsPrior = p, start.Tempered()
	return p.l.Minimization().Descend(ctx, start, indices.Range(len(p.l.Ranges)))
}

// canHoldPrior reports whether the prior can be held while θ moves within its errors, which spares most of the work. It
// can if many sites determine the coefficients, θ is known to a few percent, and there is no static field.
func (l *Likelihood) canHoldPrior(m *minimize.Minimum) bool {
	const (
		smallError = 0.03 // the largest standard error of θ, on the natural scale
		manySites  = 64   // the fewest sites
	)
	for j, r := range l.Ranges {
		if !(math.Sqrt(m.Covariance(j, j)) < smallError*r.Slope(m.X()[j])) {
			return false
		}
	}
	return !l.Static && l.Data.Places() >= manySites && (!l.Data.Scattered || l.sites() >= manySites)
}

// withSignificantParts drops each part that the caller did not ask for and that fails a likelihood-ratio test.
func (p *Point) withSignificantParts(ctx context.Context) (*Point, error) {
	const (
		significant = 6  // a gain in deviance that chance gives to one of the parts in about one record of fifty
		ample       = 50 // a gain so large that refitting the other parameters would not take it away
	)
	for _, part := range p.l.parts {
		if part.requested || p.sizes()[part.sizes[0]] == 0 {
			continue
		}
		without, err := p.at(ctx, p.withSize(part.sizes[0], 0))
		if err != nil {
			return nil, err
		}
		if without.deviance < p.deviance+ample {
			m, err := p.l.Minimization().Descend(ctx, without, without.free())
			if err != nil {
				return nil, err
			}
			without = Of(m)
		}
		if without.deviance < p.deviance+significant {
			p = without
		}
	}
	return p, nil
}

// Untempered returns the minimum that a final point came from, before tempering, with the Axes of the listed parameters
// measured there. If the model is right, no estimate has smaller errors.
func (p *Point) Untempered(ctx context.Context, free []int) (*minimize.Minimum, error) {
	search := p.l.Minimization()
	m, err := search.Expand(ctx, p.untempered, free)
	if err != nil {
		return nil, err
	}
	return search.Measure(ctx, m)
}
