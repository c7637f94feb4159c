package discrepancy

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/num/minimize"
)

// A growth is a point on its way to more modes. Its tiles are rough ones.
type growth struct {
	*point
	whole []*tile

	gain    float64 // in deviance by the last stage, as if on the whole record
	done    bool    // no later stage is to be tried
	crowded bool    // one that could not be tried might have helped
}

// grow goes through the stages that gain. If it searches, it stops before one in which it cannot afford to.
func (g *growth) grow(searches bool) error {
	const negligible = 2 // a gain in deviance that is no evidence
	worth := 0.0
	if g.sites != nil {
		worth = worthMany
	}
	for !g.done {
		k, err := g.next(g.gain)
		if err != nil {
			return err
		}
		if k == 0 {
			g.done, g.crowded = true, true
			return nil
		}
		if searches && k > g.searchable(g.binding.diagonal()) {
			return nil
		}
		larger, err := g.withModes(k)
		if err != nil {
			return err
		}
		gain := g.deviance - larger.deviance
		if !(gain > max(negligible, worth*g.readings)) { // or the operator has refused so many
			g.done = true
			return nil
		}
		g.gain = gain * g.Data.N / g.readings
		if searches {
			if larger, err = larger.on(g.roughTiles(g.whole, larger.binding.Record, k)); err == nil {
				larger, err = larger.descendRoughly()
			}
		} else {
			larger, err = larger.inherit(g.point)
		}
		if err != nil {
			return err
		}
		g.point = larger
	}
	return nil
}

// withModes returns the point in a stage with k modes, whose tail is taken at its θ.
func (p point) withModes(k int) (*point, error) {
	p.stage = &stage{Search: p.Search, k: k}
	if b, err := p.at(p.theta()); err == nil {
		if p.tail, err = p.newTail(b); err != nil {
			return nil, err
		}
	}
	return p.evaluated()
}

// on returns the point on some tiles.
func (p *point) on(tiles []*tile) (*point, error) {
	if slices.Equal(tiles, p.tiles) {
		return p, nil
	}
	other := *p
	other.tiles = tiles
	return other.recorded()
}

// inherit returns the point of a stage that cannot be searched. The forcing keeps its size, while the noise loses the
// detail that the new modes take.
func (p *point) inherit(from *point) (*point, error) {
	// The finer detail is not white, but strongest just past the last mode. Unless the modes are
	// orthogonal, it leaks into them by more than its variance says, so go only half the way.
	ratio := from.RSS / p.RSS
	if !p.binding.diagonal() {
		ratio = math.Sqrt(ratio)
	}
	x := slices.Clone(p.x)
	_, h := p.split(x)
	for _, i := range []int{level, initialLevel, staticLevel} {
		h[i] *= ratio
	}
	return p.movedTo(x)
}

// concludeOnWhole returns the minimum of the whole tiles, with a tail for about its θ.
func (g *growth) concludeOnWhole() (_ *minimize.Minimum, err error) {
	p := *g.point
	if p.tiles = p.stretches(g.whole); p.tail != nil && !slices.Equal(p.tail.probe, p.binding.probe) {
		if p.tail, err = p.newTail(p.binding); err != nil {
			return nil, err
		}
	}
	whole, err := p.recorded()
	if err != nil {
		return nil, err
	}
	if whole.err != nil {
		return nil, whole.err
	}
	return whole.conclude()
}

// adopt takes on the θ and the sizes of a minimum, and the parts that are evident there.
func (g *growth) adopt(minimum *point) (err error) {
	p := *minimum
	if p.present, err = minimum.evidentParts(); err != nil {
		return err
	}
	if p.tiles = g.tiles; g.done {
		g.point = &p // whose likelihood is not needed again
		return nil
	}
	g.point, err = p.evaluated()
	return err
}
