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

// tryOpenEdges lets dye cross the edges of the window, and reach a scanned line from its sides, where either fits better.
func (t *trial) tryOpenEdges(ctx context.Context) error {
	if t.Edges == Closed {
		return nil
	}
	rival := *t
	if margin := t.marginToOpen(); margin > 0 {
		wide, err := t.newDomain(ctx, t.Settings, t.cutEdges(margin), t.modesWithin(margin))
		if err != nil {
			return err
		}
		rival = t.in(wide)
		rival.edges = fmt.Sprintf("Dye crosses the edge of what is fitted, so the sample goes on %d pixels past it.", margin*t.Bin)
		if t.Edges == Open || t.cutsCell() {
			*t = rival
			if err := t.refit(ctx); err != nil {
				return err
			}
		} else {
			t.rivals = append(t.rivals, rival)
		}
	}
	if min(t.Cell.Width, t.Cell.Height) == 1 {
		rival.sideways = math.Pow(t.lineWidth()*t.closed.binSize(), 2)
		rival.edges = "Dye reaches the line from its sides, so the spot is taken to be round."
		t.rivals = append(t.rivals, rival)
	}
	return t.chooseDomain(ctx)
}

// cutsCell reports whether the frame shows that the cell goes on past every edge of the window that it reaches.
func (e *Experiment) cutsCell() bool {
	return e.cutEdges(1).Add(e.corner).In(image.Rect(0, 0, e.wholeCell.Width, e.wholeCell.Height))
}

// chooseDomain fits the kinetics of the trial in the domain of each rival, and keeps the best.
func (t *trial) chooseDomain(ctx context.Context) error {
	all := []trial{*t}
	for _, rival := range t.rivals {
		rival.kinetics, rival.free, rival.bands, rival.reduced = t.kinetics, t.free, t.bands, t.reduced
		if err := rival.refit(ctx); err != nil {
			return err
		}
		all = append(all, rival)
	}
	slices.SortStableFunc(all, func(a, b trial) int { return cmp.Compare(a.deviance, b.deviance) })
	*t = all[0]
	t.rivals = all[1:]
	return nil
}

// warnOfCutSpot warns if the spot runs out of the frame on one side, into a sample that goes on. A stripe that crosses
// the whole frame can be carried straight on, but the rest of a spot is only a guess.
func (t *trial) warnOfCutSpot(r *Recovery) {
	spot, window := t.Spot.Bounds(), t.closed.bounds
	cut := (spot.Min.X == 0) != (spot.Max.X == window.Max.X) || (spot.Min.Y == 0) != (spot.Max.Y == window.Max.Y)
	if cut && t.edges != "" && !t.cutsCell() {
		r.warn("The edge of the frame cuts the spot. What was bleached beyond it is a guess, so D may be off by a tenth or more.")
	}
}

// marginToOpen returns how many bins beyond the window the walls of an open domain go. It is 0 if the cell does not
// reach the edge of the window, or the bleach does not spread so far.
func (t *trial) marginToOpen() int {
	const (
		reaches = 3.5 // standard deviations of the spread, beyond which an edge sees none of it
		beyond  = 1.5 // the same, to where the walls go
		widest  = 1.5 // of the window, in which farther walls change only the level
	)
	window := t.closed.bounds
	spread := math.Sqrt(2*t.kinetics[diffusivity]*t.times[len(t.times)-1]) / t.closed.binSize()
	spread = min(spread, widest/beyond*float64(max(window.Dx(), window.Dy())))
	felt := !t.Spot.Bounds().Inset(-int(reaches * spread)).Intersect(t.cutEdges(1)).In(window)
	if t.cutEdges(1) == window || !felt && t.Edges != Open {
		return 0
	}
	margin, most := int(beyond*spread)+2, 1200 // modes
	if !rectangular(t.cellWithin(t.cutEdges(margin))) {
		most = 450 // which take an eigensolver
	}
	for margin > 2 && t.modesWithin(margin) > most {
		margin--
	}
	return margin
}

// modesWithin returns how many modes are as fine as those of the closed domain, when the walls are some bins beyond that.
func (s *study) modesWithin(margin int) int {
	return len(s.closed.basis.Eigenvalues()) * s.cellWithin(s.cutEdges(margin)).Count() / s.Cell.Count()
}

// lineWidth returns the σ in bins of a Gaussian like the first frame of a line: (∫f)²/∫f² is 2√π·σ.
func (s *study) lineWidth() float64 {
	const tails = 2 // radii of the spot
	first, near := s.Frames[0], s.Spot.Dilated(tails*s.spotRadius)
	profile := near.And(s.Observed).Of(first)
	floats.AddConst(-robust.Quantile(s.Spot.Not().Of(first), 0.5), profile)
	return math.Pow(floats.Sum(profile), 2) / floats.Dot(profile, profile) / (2 * math.SqrtPi)
}
