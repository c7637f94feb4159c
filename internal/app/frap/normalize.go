package frap

import (
	"errors"
	"math"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/robust"
)

// normalize sets the frames against the mean of those before the bleach, and picks the bins to fit.
func (e *Experiment) normalize(before raster.Image, seed raster.Region) {
	const dim = 0.3 // of the spot before the bleach: below this, division magnifies noise and blur
	light, smooth := robust.Quantile(seed.Of(before), 0.5), before.Blurred(smoothing)
	lit := robust.Quantile(seed.Of(e.Frames[0]), 0.9) - light
	e.Observed = e.Cell.Where(func(i int) bool {
		return e.Cell.Has[i] && (e.Lit || min(before.Pixels[i], smooth.Pixels[i]) > dim*light)
	})
	if !e.Lit {
		// What the rim cuts off from the spot is a piece of a neighbour.
		rim, weights := e.blurredRim(before), seed.Image().Pixels
		body, _ := e.Cell.And(rim.Not()).Heaviest(func(i int) float64 { return weights[i] })
		e.Observed = e.Observed.And(body)
	}
	for _, frame := range e.Frames {
		for i, v := range frame.Pixels {
			if frame.Pixels[i] = v / before.Pixels[i]; e.Lit {
				frame.Pixels[i] = (v - before.Pixels[i]) / lit
			}
			e.Observed.Has[i] = e.Observed.Has[i] && fault.Finite(frame.Pixels[i])
		}
	}
	e.blankUnobserved()
	if !e.Lit {
		e.dropIntruders()
	}
}

func (e *Experiment) blankUnobserved() {
	unobserved := e.Observed.Not().List()
	for _, frame := range e.Frames {
		for _, i := range unobserved {
			frame.Pixels[i] = math.NaN()
		}
	}
}

// blurredRim returns the bins near the outline at which the cell falls off steeply. There the
// least movement, or haze from outside, changes a frame more than the bleach does.
func (e *Experiment) blurredRim(before raster.Image) raster.Region {
	const near, steep = 3, 0.88 // bins; of the brightest neighbour
	return e.Cell.Not().Dilated(near).And(before.Where(func(i int) bool {
		x, y := i%before.Width, i/before.Width
		return before.Pixels[i] < steep*max(before.At(x-1, y), before.At(x+1, y), before.At(x, y-1), before.At(x, y+1))
	}))
}

// dropIntruders leaves out where something much brighter than the cell passes, such as a vesicle.
func (e *Experiment) dropIntruders() {
	const brighter, significant, margin, most = 0.3, 6, 2, 0.15 // of the level; its scatter; bins; of the cell
	intruded := e.Observed.Where(func(int) bool { return false })
	for _, frame := range e.Frames {
		smooth := frame.Blurred(smoothing)
		values := e.Observed.Of(smooth)
		level := robust.Quantile(values, 0.75)
		limit := level + max(brighter*level, significant*(robust.Quantile(values, 0.9)-level))
		for _, i := range smooth.Above(limit).And(e.Observed).List() {
			intruded.Has[i] = true
		}
	}
	intruded = intruded.Dilated(margin).And(e.Observed)
	if n := intruded.Count(); n > 0 && float64(n) < most*float64(e.Observed.Count()) {
		e.Observed = e.Observed.And(intruded.Not())
		e.blankUnobserved()
		e.note("%d pixels are left out, where something bright passes.", n*e.Bin*e.Bin)
	}
}

// findSpot sets the spot and its reach from the first frame.
func (e *Experiment) findSpot(seed raster.Region, given bool) error {
	const (
		tail, significant = 0.04, 2.5 // of the depth; of the scatter elsewhere
		margin, blur      = 0.35, 1.5 // of the radius; bins
		leastBins         = 16
	)
	if e.Observed.Count() < leastBins || seed.And(e.Observed).Count() == 0 {
		return errors.New("no pixel is left after the corrections, or too few; check -dark, -saturation and -outline")
	}
	change := e.Frames[0].Blurred(smoothing)
	if !e.Lit {
		floats.Scale(-1, change.Pixels)
	}
	elsewhere := e.Observed.And(seed.Dilated(radius(seed)).Not())
	if elsewhere.Count() < leastBins {
		elsewhere = e.Observed.And(seed.Not())
	}
	values := elsewhere.Of(change)
	level := robust.Quantile(values, 0.5)
	scatter := level - robust.Quantile(values, 0.16)
	depth := robust.Quantile(seed.And(e.Observed).Of(change), 0.9) - level
	if !(depth > 0) {
		return errors.New("the spot cannot be told from the rest of the cell; bleach a part of it, or give -spot")
	}
	weights := seed.Image().Pixels
	patch := func(height float64) raster.Region {
		part, _ := change.Above(level + height).And(e.Cell).Heaviest(func(i int) float64 { return weights[i] })
		return part
	}
	if e.Spot = patch(depth / 2); given || e.Spot.Count() == 0 {
		e.Spot = seed
	}
	tails := patch(min(max(tail*depth, significant*scatter), depth/2))
	e.reach = tails.Where(func(i int) bool {
		return tails.Has[i] || e.Spot.Has[i]
	}).Dilated(margin*radius(e.Spot) + blur).And(e.Cell)
	x, y := e.Spot.Centre()
	bin := float64(e.Bin)
	e.note("The spot is at (%.0f, %.0f), with a radius of %.1f pixels.",
		float64(e.Window.Min.X)+(x+0.5)*bin-0.5, float64(e.Window.Min.Y)+(y+0.5)*bin-0.5, bin*radius(e.Spot))
	return nil
}
