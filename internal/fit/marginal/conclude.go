package marginal

import (
	"cmp"
	"math"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A conclusion is what Concluded settles about a point, and about all that are reached from it.
type conclusion struct {
	fixed      *tempering // stands in for the errors that the sizes give; nil if there are none
	evident    *Point     // has just the parts that a model allows for
	untempered *Point
	holdsPrior bool
	holdsTheta bool // only the sizes are free
}

// Concluded returns the minimum over θ alone, with the errors of the sites fixed at the tempered sizes of the best
// minimum, or why that is impossible.
//
// Its θ allows for every part, however faint, since a few sites cannot show that they have no errors of their own. Its
// model has only the parts that are evident, and trusts a drift fully if the caller asked for it.
func (l *Likelihood) Concluded(best *minimize.Minimum) (*minimize.Minimum, error) {
	found := Of(best)
	if found.err != nil {
		return nil, found.err
	}
	found, err := found.withoutFalseConstants()
	if err != nil {
		return nil, err
	}
	m, evident := best, found
	if found.errors() != nil || l.Static || len(best.Free) > len(l.Ranges) {
		if evident, err = found.pruned(); err == nil && !l.Correlated {
			evident, err = evident.padded()
		}
		if err == nil {
			m, err = found.descendOverTheta()
		}
		if err != nil {
			return nil, err
		}
	}
	concluded, p := *m, *Of(m)
	concluded.Point, p.evident, p.holdsPrior = &p, evident, p.holdsPrior || l.pinned(m)
	return &concluded, cmp.Or(p.err, evident.err)
}

// withoutFalseConstants returns a minimum as it is, unless its constants are the work of a misfit.
//
// Constants take from θ all that the mean of each site says, as the mean flux through a wall does of its resistance. If
// the equation is not quite right, θ then moves to suit the fast variation, and constants that nobody asked for hide the
// rest. Two things show that. The whitened residuals keep a pattern, which errors of the sensors would not leave. And at
// the θ that does without constants, they are smaller than the drift. The result is then that θ, with its own sizes.
func (p *Point) withoutFalseConstants() (*Point, error) {
	if p.l.Data.Offsets != nil || p.l.Correlated || p.sizes()[constant] == 0 || p.sizes()[wander] == 0 {
		return p, nil
	}
	if pattern, err := p.Pattern(); pattern.White() || err != nil {
		return p, err
	}
	without, err := p.at(p.with(constant, 0), false)
	if err != nil || without.err != nil {
		return p, err
	}
	m, err := without.descendOverTheta()
	if err != nil {
		return nil, err
	}
	with, err := p.resized(Of(m).with(constant, p.sizes()[constant]))
	if err != nil || with.err != nil {
		return p, err
	}
	if errors := with.errors(); errors != nil && errors.Constant > errors.Drift {
		return p, nil
	}
	return with.resized(with.with(constant, 0))
}

// resized returns the minimum over the sizes alone, from x.
func (p Point) resized(x []float64) (*Point, error) {
	p.holdsTheta = true
	start, err := p.at(x, false)
	if err != nil {
		return nil, err
	}
	m, err := p.l.Search().Descend(start, start.free())
	if err != nil {
		return nil, err
	}
	return Of(m), nil
}

// descendOverTheta fixes the sizes, and descends under tempered weights.
//
// It also frees any static field. A short record shows only the product of θ and the evolving part, and the prior would
// settle that by taking the two parts for unrelated. They seldom are: an immobile fraction has the shape of the bleach.
func (p *Point) descendOverTheta() (_ *minimize.Minimum, err error) {
	if p.l.Static {
		freed := *p
		freed.fit.Prior = p.fit.Prior.WithFreeStatic()
		if p, err = freed.at(p.x, false); err != nil {
			return nil, err
		}
	}
	start, err := p.rescaled()
	if err != nil {
		return nil, err
	}
	// Under tempered weights, a prior that was free would take the drift for signal.
	start.untempered, start.holdsPrior = p, start.Tempered()
	return p.l.Search().Descend(start, indices.Range(len(p.l.Ranges)))
}

// pinned reports whether the prior can be held within the errors of θ, which spares most of the work. That is so if
// many sites determine the coefficients, and θ is known to a few percent.
func (l *Likelihood) pinned(m *minimize.Minimum) bool {
	const (
		sharp     = 0.03 // on the natural scale
		manySites = 64
	)
	for j, r := range l.Ranges {
		if !(math.Sqrt(m.Covariance(j, j)) < sharp*r.Slope(m.X()[j])) {
			return false
		}
	}
	return !l.Static && l.Data.Places() >= manySites && (!l.Data.Scattered || l.sites() >= manySites)
}

// pruned returns the minimum without the parts that the caller did not ask for and the readings do not show.
func (p *Point) pruned() (*Point, error) {
	const (
		evident = 6  // a gain in deviance that chance gives to one of the parts in about one record of fifty
		doubted = 50 // one that the other parameters might take away
	)
	for _, part := range p.l.parts {
		if part.asked || p.sizes()[part.sizes[0]] == 0 {
			continue
		}
		without, err := p.at(p.with(part.sizes[0], 0), false)
		if err != nil {
			return nil, err
		}
		if without.deviance < p.deviance+doubted {
			m, err := p.l.Search().Descend(without, without.free())
			if err != nil {
				return nil, err
			}
			without = Of(m)
		}
		if without.deviance < p.deviance+evident {
			p = without
		}
	}
	return p, nil
}

// Untempered returns the errors that some parameters would have at the minimum that a concluded point came from. No
// estimate has smaller ones, if the model is right.
func (p *Point) Untempered(free []int) (*minimize.Minimum, error) {
	search := p.l.Search()
	m, err := search.Expand(p.untempered, free)
	if err != nil {
		return nil, err
	}
	return search.Measure(m)
}
