package marginal

import (
	"cmp"
	"math"

	"github.com/pestr/pestr/internal/num/minimize"
)

// A conclusion is what Concluded settles about a point, and about all that are reached from it.
type conclusion struct {
	fixed      *tempering // stands in for the errors that the sizes give; nil if there are none
	evident    *Point     // has just the parts that a model allows for
	untempered *Point
	holdsPrior bool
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
	if found.errors() == nil {
		held, m := *found, *best
		held.holdsPrior, m.Point = l.pinned(best), &held
		return &m, nil
	}
	evident, err := found.pruned()
	if err == nil && !l.Correlated {
		evident, err = evident.padded()
	}
	if err != nil {
		return nil, err
	}
	start, err := found.rescaled()
	if err != nil {
		return nil, err
	}
	// Under tempered weights, a prior that was free would take the drift for signal.
	start.evident, start.untempered, start.holdsPrior = evident, found, start.Tempered() || l.pinned(best)
	m, err := l.Search().Descend(start, start.free())
	if err != nil {
		return nil, err
	}
	return m, cmp.Or(Of(m).err, evident.err)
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
	return l.Data.Places() >= manySites && (!l.Data.Scattered || l.sites() >= manySites)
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

// DriftDOF returns about how many independent values of its drift a record has, from which its size is known.
func (p *Point) DriftDOF() float64 {
	h := p.l.histories
	return float64(h.Sites) * (1 + (p.l.Data.Last-p.l.Data.First)/(2*p.sizes()[memory]*h.Step))
}
