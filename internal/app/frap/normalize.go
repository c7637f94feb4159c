package frap

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/robust"
)

// normalize divides every frame by the mean reference frame, and sets Observed and the weights. For a lit spot, it
// subtracts that mean instead, and divides by the rise at the seed.
func (e *Experiment) normalize(seed raster.Region) {
	before := raster.Mean(e.Reference)
	rise := robust.Quantile(seed.Of(e.Frames[0]), 0.9) - robust.Quantile(seed.Of(before), 0.5)
	e.Observed, e.baseline = e.brightBins(before, seed), before.Like()
	if e.Lit {
		floats.ScaleTo(e.baseline.Pixels, 1/rise, before.Pixels)
	}
	for _, frame := range slices.Concat(e.Reference, e.Frames) {
		for i, v := range frame.Pixels {
			if frame.Pixels[i] = v / before.Pixels[i]; e.Lit {
				frame.Pixels[i] = v/rise - e.baseline.Pixels[i]
			}
			e.Observed.Has[i] = e.Observed.Has[i] && fault.Finite(frame.Pixels[i])
		}
	}
	e.blankUnobserved()
	if e.weights = e.Observed.Image(); e.Lit || e.whole { // there, what grows bright is the signal
		return
	}
	e.dropBrightObjects(seed)
	e.weigh(before.Blurred(smoothing))
}

// brightBins returns the bins of the cell that are bright enough to divide by, in the mean reference frame. For a lit
// spot, which needs no division, that is all of them.
func (e *Experiment) brightBins(before raster.Image, seed raster.Region) raster.Region {
	const dim = 0.3 // the least brightness of a fitted bin, over the seed's; below it, division magnifies noise and blur
	light, smooth := robust.Quantile(seed.Of(before), 0.5), before.Blurred(smoothing)
	return e.Cell.Where(func(i int) bool {
		return e.Cell.Has[i] && (e.Lit || min(before.Pixels[i], smooth.Pixels[i]) > dim*light)
	})
}

// blankUnobserved sets the bins outside Observed to NaN, in every frame.
func (e *Experiment) blankUnobserved() {
	unobserved := e.Observed.Not().List()
	for _, frame := range slices.Concat(e.Reference, e.Frames) {
		for _, i := range unobserved {
			frame.Pixels[i] = math.NaN()
		}
	}
}

// weigh sets the weight of each bin to the inverse of its variance, scaled to a mean of 1, from its light L before the
// bleach. Shot noise gives a variance in proportion to 1/L. At the rim of the cell, a small movement s adds
// (s·|∇L|/L)², which is often far more. Further in, movement counts as texture.
func (e *Experiment) weigh(light raster.Image) {
	const (
		movement   = 0.25  // s, in bins
		rimWidth   = 4     // how far the rim reaches into the cell, in bins
		leastNoise = 0.005 // the least standard deviation of the noise, as a share of the light
	)
	rim, last := e.Cell.Not().Dilated(rimWidth), len(e.Frames)-1
	steps := floats.SubTo(make([]float64, len(light.Pixels)), e.Frames[last].Pixels, e.Frames[last-1].Pixels)
	noise, usual := max(robust.Scale(steps)/math.Sqrt2, leastNoise), robust.Quantile(e.Observed.Of(light), 0.5)
	for _, i := range e.Observed.List() {
		own, slope := light.Pixels[i], light.Slope(i)
		if math.IsNaN(slope) || !rim.Has[i] {
			slope = 0
		}
		e.weights.Pixels[i] = 1 / (noise*noise*usual/own + math.Pow(movement*slope/own, 2))
	}
	floats.Scale(1/Mean(e.weights.Pixels, e.Observed.Has), e.weights.Pixels)
}

// dropBrightObjects removes from Observed the bins through which something much brighter than the cell passes, such as
// a vesicle, or warns if they are too many. The level of the cell is the upper quartile of each frame. The reference
// frames count too, since an object in them leaves a hole in every later frame once they are divided.
func (e *Experiment) dropBrightObjects(seed raster.Region) {
	const (
		minExcess  = 0.3 // the least excess of an object over the level, as a share of the level
		minSpreads = 6   // the least excess, in units of the distance from the level to the 90th percentile
		margin     = 2   // bins dropped around an object
		maxShare   = 0.5 // the share of the observed bins past which none is dropped
		maxOfSeed  = 0.8 // likewise of the seed, whose surroundings show the recovery too
	)
	bright := e.Observed.Where(func(int) bool { return false })
	for _, frame := range slices.Concat(e.Reference, e.Frames) {
		smooth := frame.Blurred(smoothing)
		values := e.Observed.Of(smooth)
		level := robust.Quantile(values, 0.75)
		limit := level + max(minExcess*level, minSpreads*(robust.Quantile(values, 0.9)-level))
		for _, i := range smooth.Above(limit).And(e.Observed).List() {
			bright.Has[i] = true
		}
	}
	bright = bright.Dilated(margin).And(e.Observed)
	covered := bright.Image().Pixels
	switch {
	case Mean(covered, e.Observed.Has) > maxShare || Mean(covered, seed.And(e.Observed).Has) > maxOfSeed:
		e.Warnings = append(e.Warnings, "Bright things such as vesicles pass through most of the cell or of the spot, "+
			"so they cannot be left out. They count as texture, but any that linger in the spot shift the results. "+
			"Look at frap.png, and compare repeats.")
	case bright.Count() > 0:
		e.Observed = e.Observed.And(bright.Not())
		e.blankUnobserved()
		e.note("Pixels left out, where something bright passes: %d.", bright.Count()*e.Bin*e.Bin)
	}
}
