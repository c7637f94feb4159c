package frap

import (
	"errors"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/robust"
)

// findSpot sets Spot, spotRadius and the envelope from the first frame after the bleach. The seed is the deepest part
// of the spot's main piece.
func (e *Experiment) findSpot(seed raster.Region) error {
	const (
		leastBins = 16   // the fewest bins for a fit, or for an estimate of the scatter
		tail      = 0.04 // the bleached patches reach down to this share of the depth
		minScore  = 2.5  // they also stop at this many standard deviations of the scatter
	)
	if e.Observed.Count() < leastBins || seed.And(e.Observed).Count() == 0 {
		return errors.New("no pixel is left after the corrections, or too few; check -dark, -saturation and -outline")
	}
	if e.whole {
		e.Spot = e.Observed
		return nil
	}

	// The change is positive in the spot: 1 − frame for a bleach, and the frame itself for a lit spot.
	change := e.Frames[0].Blurred(smoothing)
	if !e.Lit {
		floats.Scale(-1, change.Pixels)
		floats.AddConst(1, change.Pixels)
	}

	// Measure the level and the scatter away from the spot. The lower tail of the change holds no bleach, and its 16th
	// percentile lies one standard deviation below the median.
	elsewhere := e.Observed.And(seed.Dilated(radius(seed)).Not())
	if elsewhere.Count() < leastBins {
		elsewhere = e.Observed.And(seed.Not())
	}
	values := elsewhere.Of(change)
	level := robust.Quantile(values, 0.5)
	scatter := level - robust.Quantile(values, 0.16)
	floats.AddConst(-level, change.Pixels)
	depth := robust.Quantile(seed.And(e.Observed).Of(change), 0.9)
	if !(depth > 0) {
		return errors.New("the spot cannot be told from the rest of the cell; bleach a part of it, or give -spot")
	}

	// patches returns the pieces of the cell in which the change exceeds height. A piece must touch the seed, or have a
	// peak that is significant and above leastPeak.
	patches := func(height, leastPeak float64) raster.Region {
		const significant = 6 // the least peak, in standard deviations of the scatter
		return change.Above(height).And(e.Cell).Keep(func(piece []int) bool {
			return slices.Contains(indices.Gather(seed.Has, piece), true) ||
				raster.Max(indices.Gather(change.Pixels, piece)) > max(leastPeak, significant*scatter)
		})
	}
	if e.Spot = patches(depth/2, 0.75*depth); e.spotGiven || e.Spot.And(e.Observed).Count() == 0 {
		e.Spot = seed
	}
	largest, _ := e.Spot.Heaviest(func(int) float64 { return 1 })
	e.spotRadius = radius(largest)
	e.setEnvelope(change, patches(min(max(tail*depth, minScore*scatter), depth/2), 0.2*depth), depth)
	e.noteSpot(largest)
	return nil
}

// setEnvelope sets the prior standard deviation of the bleach in each bin. The variance is change·depth in the bleached
// patches and 0 elsewhere, blurred so that it takes in the tails that lie below the noise.
func (e *Experiment) setEnvelope(change raster.Image, bleached raster.Region, depth float64) {
	const blur = 0.5 // σ of that blur, in radii of the spot
	squares := change.Map(func(i int) float64 {
		switch {
		case bleached.Has[i]:
			return change.Pixels[i] * depth
		case e.Observed.Has[i]:
			return 0
		}
		return math.NaN()
	})
	e.envelope = squares.Blurred(blur*e.spotRadius + smoothing)
	for i, square := range e.envelope.Pixels {
		if e.envelope.Pixels[i] = 0; square > 0 {
			e.envelope.Pixels[i] = math.Sqrt(square)
		}
	}
}

// refineSpot takes Spot from the fitted first frame, unless the spot was given. The observed frame would pick the bins
// that noise has darkened, and so deepen the start of the recovery curve.
func (e *Experiment) refineSpot(fitted []float64) {
	change := raster.Image{Width: e.Cell.Width, Height: e.Cell.Height, Pixels: slices.Clone(fitted)}
	floats.AddConst(-robust.Quantile(e.Spot.Dilated(e.spotRadius).Not().Of(change), 0.5), change.Pixels)
	if !e.Lit {
		floats.Scale(-1, change.Pixels)
	}
	deep := change.Above(robust.Quantile(e.Spot.Of(change), 0.9) / 2).Keep(func(piece []int) bool {
		return slices.Contains(indices.Gather(e.Spot.Has, piece), true)
	})
	if deep.Count() > 0 && !e.spotGiven {
		e.Spot = deep
	}
}

// noteSpot reports the centre and the radius of the spot's largest piece, in pixels of the frame.
func (e *Experiment) noteSpot(largest raster.Region) {
	x, y := largest.Centre()
	bin := float64(e.Bin)
	e.note("The spot is at (%.0f, %.0f), with a radius of %.1f pixels.",
		float64(e.Window.Min.X)+(x+0.5)*bin-0.5, float64(e.Window.Min.Y)+(y+0.5)*bin-0.5, bin*e.spotRadius)
	if pieces := len(e.Spot.Pieces()); pieces > 1 {
		e.note("It is the largest of %d, which are fitted together.", pieces)
	}
}
