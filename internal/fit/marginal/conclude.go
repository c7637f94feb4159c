package marginal

import (
	"cmp"
	"math"

	"github.com/pestr/pestr/internal/num/minimize"
)

// Concluded returns the minimum over θ alone, with the errors of the sites fixed at the tempered sizes of the best
// minimum, or why that is impossible.
//
// Its θ allows for every part, however faint, since a few sites cannot show that they have no errors of their own. Its
// model has only the parts that are evident.
func (l *Likelihood) Concluded(best *minimize.Minimum) (*minimize.Minimum, error) {
	found := Of(best)
	if found.err != nil || found.errors() == nil {
		return best, found.err
	}
	evident, err := found.pruned()
	if err != nil {
		return nil, err
	}
	if evident, err = evident.tempered(); err != nil {
		return nil, err
	}
	start, err := found.tempered()
	if err != nil {
		return nil, err
	}
	start.evident = evident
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

// mostContrast bounds the power of the noise at slow rates, over that at the fastest. What drifts in a real record is
// mostly misfit. Full whitening then puts all the weight on fast variation, where junk and the noise of measured
// boundary data live, and that biases θ.
const mostContrast = 30

// tempered returns the point with its errors fixed, and with as much more white noise as brings their contrast within
// the bound. With the correlation ρ over a step, a drift's power is (1 + ρ)/(1 − ρ) of its variance at slow rates, and
// the inverse at the fastest.
//
// The sum of squares is padded by what that noise would have added, so the noise level stays. The covariance that the
// point assumes is then at least the one that was found, and so are the standard errors that it gives.
func (p Point) tempered() (*Point, error) {
	errors, sum := p.errors(), p.fit.Sum
	if errors == nil {
		return &p, nil
	}
	fast := math.Tanh(errors.Step / errors.Memory / 2)
	errors.White = max(errors.White, errors.Drift*(1/fast-mostContrast*fast)/(mostContrast-1))
	p.fixed = errors
	unpadded, err := p.at(p.x, true)
	if err != nil {
		return nil, err
	}
	errors.Padding = max(sum-unpadded.fit.Sum, 0)
	return p.at(p.x, false)
}
