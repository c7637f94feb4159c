package frap

import (
	"cmp"
	"context"
	"fmt"
	"image"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/num/robust"
)

// tryOpenEdges refits t in other domains, and keeps the best. In one, dye crosses the edges of the window. In another,
// dye reaches a scanned line from its sides. Open edges are taken without a comparison if the user asked for them, or
// if the frame shows that the cell goes on.
func (t *trialFit) tryOpenEdges(ctx context.Context) error {
	if t.Edges == Closed {
		return nil
	}
	alternative := *t
	if margin := t.marginToOpen(); margin > 0 {
		wide, err := t.newDomain(ctx, t.Settings, t.grownWindow(margin), t.modesWithin(margin))
		if err != nil {
			return err
		}
		alternative = t.in(wide)
		alternative.edges = fmt.Sprintf(
			"Dye crosses the edge of what is fitted, and is followed for up to %d pixels past it.", margin*t.Bin)
		if t.Edges == Open || t.cellContinues() {
			*t = alternative
			if err := t.refit(ctx); err != nil {
				return err
			}
		} else {
			t.alternatives = append(t.alternatives, alternative)
		}
	}
	if min(t.Cell.Width, t.Cell.Height) == 1 {
		alternative.spotVariance = math.Pow(t.lineWidth()*t.closed.binSize(), 2)
		alternative.edges = "Dye reaches the line from its sides, so the spot is taken to be round."
		t.alternatives = append(t.alternatives, alternative)
	}
	return t.chooseDomain(ctx)
}

// cellContinues reports whether the frame shows that the cell goes on past every edge of the window that it reaches.
func (e *Experiment) cellContinues() bool {
	return e.grownWindow(1).Add(e.corner).In(image.Rect(0, 0, e.wholeCell.Width, e.wholeCell.Height))
}

// chooseDomain refits the kinetics of t in the domain of each alternative. The fit with the least deviance becomes t,
// and the others its alternatives.
func (t *trialFit) chooseDomain(ctx context.Context) error {
	all := []trialFit{*t}
	for _, alternative := range t.alternatives {
		alternative.kinetics, alternative.free = t.kinetics, t.free
		alternative.bands, alternative.reduced = t.bands, t.reduced
		if err := alternative.refit(ctx); err != nil {
			return err
		}
		all = append(all, alternative)
	}
	slices.SortStableFunc(all, func(a, b trialFit) int { return cmp.Compare(a.deviance, b.deviance) })
	*t = all[0]
	t.alternatives = all[1:]
	return nil
}

// warnOfCutSpot warns if the spot runs out of the frame on one side, into a sample that goes on. A stripe that crosses
// the whole frame can be continued straight on, but the rest of a spot is only a guess.
func (t *trialFit) warnOfCutSpot(r *Recovery) {
	spot, window := t.Spot.Bounds(), t.closed.bounds
	cut := (spot.Min.X == 0) != (spot.Max.X == window.Max.X) || (spot.Min.Y == 0) != (spot.Max.Y == window.Max.Y)
	if cut && t.edges != "" && !t.cellContinues() {
		r.warn("The edge of the frame cuts the spot. " +
			"What was bleached beyond it is a guess, so D may be off by a tenth or more.")
	}
}

// marginToOpen returns how many bins beyond the window the walls of an open domain should lie. It is 0 if the cell does
// not reach the edge of the window, or if the bleach does not spread so far and open edges were not asked for.
func (t *trialFit) marginToOpen() int {
	const (
		reaches = 3.5 // how far the bleach spreads, in diffusion lengths √(2Dt) at the last frame
		beyond  = 1.5 // how far past the window the walls go, in diffusion lengths
		widest  = 1.5 // the greatest margin, over the window's longer side; farther walls change only the level
	)
	window := t.closed.bounds
	diffusionLength := math.Sqrt(2*t.kinetics[diffusivity]*t.times[len(t.times)-1]) / t.closed.binSize()
	diffusionLength = min(diffusionLength, widest/beyond*float64(max(window.Dx(), window.Dy())))
	reachesEdge := !t.Spot.Bounds().Inset(-int(reaches * diffusionLength)).Intersect(t.grownWindow(1)).In(window)
	if t.grownWindow(1) == window || !reachesEdge && t.Edges != Open {
		return 0
	}

	// Narrow the margin until its modes are affordable.
	margin, maxModes := int(beyond*diffusionLength)+2, 1200
	if !rectangular(t.cellWithin(t.grownWindow(margin))) {
		maxModes = 450 // fewer, since they take an eigensolver
	}
	for margin > 2 && t.modesWithin(margin) > maxModes {
		margin--
	}
	return margin
}

// modesWithin returns how many modes a domain needs to resolve as much as the closed domain does, if its walls lie
// margin bins beyond the window. The number grows in proportion to the area.
func (s *projection) modesWithin(margin int) int {
	return len(s.closed.basis.Eigenvalues()) * s.cellWithin(s.grownWindow(margin)).Count() / s.Cell.Count()
}

// lineWidth returns the width σ, in bins, of the bleach f in the first frame of a line scan. It takes f for a Gaussian,
// for which (∫f)²/∫f² = 2√π·σ.
func (s *projection) lineWidth() float64 {
	const tails = 2 // how far past the spot the integrals reach, in radii of the spot
	first, near := s.Frames[0], s.Spot.Dilated(tails*s.spotRadius)
	profile := near.And(s.Observed).Of(first)
	floats.AddConst(-robust.Quantile(s.Spot.Not().Of(first), 0.5), profile)
	return math.Pow(floats.Sum(profile), 2) / floats.Dot(profile, profile) / (2 * math.SqrtPi)
}
