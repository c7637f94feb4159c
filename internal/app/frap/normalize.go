package frap

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/robust"
)

// normalize sets the frames against the mean of those before the bleach, and picks and weighs the bins to fit.
func (e *Experiment) normalize(seed raster.Region) {
	const dim = 0.3 // of the spot before the bleach: below this, division magnifies noise and blur
	before := raster.Mean(e.Reference)
	light, smooth := robust.Quantile(seed.Of(before), 0.5), before.Blurred(smoothing)
	lit := robust.Quantile(seed.Of(e.Frames[0]), 0.9) - light
	e.Observed = e.Cell.Where(func(i int) bool {
		return e.Cell.Has[i] && (e.Lit || min(before.Pixels[i], smooth.Pixels[i]) > dim*light)
	})
	for _, frame := range slices.Concat(e.Reference, e.Frames) {
		for i, v := range frame.Pixels {
			if frame.Pixels[i] = v / before.Pixels[i]; e.Lit {
				frame.Pixels[i] = (v - before.Pixels[i]) / lit
			}
			e.Observed.Has[i] = e.Observed.Has[i] && fault.Finite(frame.Pixels[i])
		}
	}
	e.blankUnobserved()
	if e.weights = e.Observed.Image(); !e.Lit {
		e.dropIntruders()
		e.weigh(smooth)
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

// weigh sets the weight of each bin to the inverse of its variance, with a mean of 1, from its light L before the
// bleach. Shot noise gives a variance in proportion to 1/L. At the rim of the cell, a small movement s adds
// (s·|∇L|/L)², which is often far more. Further in, that is part of the texture.
func (e *Experiment) weigh(light raster.Image) {
	const movement, near, leastNoise = 0.25, 4, 0.005 // bins; bins; of the light
	rim, last := e.Cell.Not().Dilated(near), len(e.Frames)-1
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
