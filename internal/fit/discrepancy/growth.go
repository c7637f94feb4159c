package discrepancy

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/num/minimize"
)

// A growth takes a search through stages of more and more modes. Its point is in the current stage, on coarse tiles.
type growth struct {
	*point
	full []*tile // the tiles of the final descent

	gain    float64 // in deviance by the current stage, scaled up to the whole record
	done    bool    // no later stage is to be tried
	atLimit bool    // growth ended because no larger stage was possible, not because one failed to gain
}

// A stageRule says how a stage with more modes gets its θ and hyperparameters.
type stageRule int

const (
	searchEachStage  stageRule = iota // by a descent from the values of the stage before
	inheritEachStage                  // from the stage before, with no descent
)

// grow moves on to larger stages for as long as they gain enough deviance. Under searchEachStage, it stops before a
// stage that is too costly to search.
func (g *growth) grow(ctx context.Context, rule stageRule) error {
	const negligible = 2 // a gain in deviance that is no evidence for more modes
	worth := 0.0
	if g.sites != nil {
		worth = worthMoreModes
	}
	for !g.done {
		k, err := g.nextModes(ctx, g.gain)
		if err != nil {
			return err
		}
		if k == 0 {
			g.done, g.atLimit = true, true
			return nil
		}
		if rule == searchEachStage && k > g.searchable(g.binding.kind()) {
			return nil
		}
		larger, err := g.withModes(ctx, k)
		if err != nil {
			return err
		}
		gain := g.deviance - larger.deviance
		if !(gain > max(negligible, worth*g.readings)) { // also if the operator refused k modes
			g.done = true
			return nil
		}
		g.gain = gain * g.Data.N / g.readings
		if rule == searchEachStage {
			if larger, err = larger.onTiles(ctx, g.coarseTiles(g.full, larger.binding.Record, k)); err == nil {
				larger, err = larger.descendRoughly(ctx)
			}
		} else {
			larger, err = larger.inherit(ctx, g.point)
		}
		if err != nil {
			return err
		}
		g.point = larger
	}
	return nil
}

// withModes returns the point at the same x in a new stage with k modes. The stage's tail is that of the point's θ.
func (p point) withModes(ctx context.Context, k int) (*point, error) {
	p.stage = &stage{Search: p.Search, k: k}
	if b, err := p.bindingAt(ctx, p.theta()); err == nil {
		if p.tail, err = p.newTail(ctx, b); err != nil {
			return nil, err
		}
	}
	return p.evaluated(ctx)
}

// onTiles returns the point at the same x, with the likelihood of other tiles.
func (p *point) onTiles(ctx context.Context, tiles []*tile) (*point, error) {
	if slices.Equal(tiles, p.tiles) {
		return p, nil
	}
	other := *p
	other.tiles = tiles
	return other.recorded(ctx)
}

// inherit returns the point with its levels adjusted for a stage that is not searched; from is the point of the stage
// before. The new modes take detail out of the noise, which lowers the RSS. The levels are relative to the noise, so
// they rise by that ratio to keep the random parts the same size.
func (p *point) inherit(ctx context.Context, from *point) (*point, error) {
	// The finer detail is not white, but strongest just past the last mode. Unless the modes are orthogonal, it leaks into
	// them by more than its variance says, so take only the square root of the ratio.
	ratio := from.RSS / p.RSS
	if !p.binding.diagonal() {
		ratio = math.Sqrt(ratio)
	}
	x := slices.Clone(p.x)
	_, h := p.split(x)
	for _, i := range []int{forcingLevel, initialLevel, staticLevel} {
		h[i] *= ratio
	}
	return p.movedTo(ctx, x)
}

// minimizeOnFullTiles returns the final minimum of the current stage, on the full tiles. It first renews the tail if θ
// has changed the shapes of the modes.
func (g *growth) minimizeOnFullTiles(ctx context.Context) (_ *minimize.Minimum, err error) {
	p := *g.point
	if p.tiles = p.splitInTime(g.full); p.tail != nil && !slices.Equal(p.tail.probe, p.binding.probe) {
		if p.tail, err = p.newTail(ctx, p.binding); err != nil {
			return nil, err
		}
	}
	onFull, err := p.recorded(ctx)
	if err != nil {
		return nil, err
	}
	if onFull.err != nil {
		return nil, onFull.err
	}
	return onFull.finalMinimum(ctx)
}

// adopt makes a minimum the current point, with only its significant parts, and back on the coarse tiles.
func (g *growth) adopt(ctx context.Context, minimum *point) (err error) {
	p := *minimum
	if p.present, err = minimum.significantParts(ctx); err != nil {
		return err
	}
	if p.tiles = g.tiles; g.done {
		g.point = &p // no stage follows, so its likelihood is not needed again
		return nil
	}
	g.point, err = p.evaluated(ctx)
	return err
}
