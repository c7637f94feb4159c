package marginal

import (
	"cmp"

	"github.com/pestr/pestr/internal/num/minimize"
)

// Concluded returns the minimum over θ alone, with the errors of the sites fixed at the tempered sizes of the best
// minimum, or why that is impossible.
//
// Its θ allows for every part, however faint, since a few sites cannot show that they have no errors of their own. Its
// model has only the parts that are evident, and trusts a drift fully if the caller asked for it.
func (l *Likelihood) Concluded(best *minimize.Minimum) (*minimize.Minimum, error) {
	found := Of(best)
	if found.err != nil || found.errors() == nil {
		return best, found.err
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
	start.evident, start.untempered = evident, found
	m, err := l.Search().Descend(start, start.free())
	if err != nil {
		return nil, err
	}
	return m, cmp.Or(Of(m).err, evident.err)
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
