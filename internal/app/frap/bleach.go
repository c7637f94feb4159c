package frap

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/app/stack"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/robust"
)

// Bleach is when a recording was bleached, or lit.
type Bleach struct {
	Before int  // the frames that precede it
	First  int  // the first frame after it, from 0. A long bleach or its flash takes those between.
	Lit    bool // the spot got brighter, as in photoactivation
}

// A step is the largest patch that changes one way between two frames.
type step struct {
	patch  raster.Region
	change raster.Image // smoothed, and positive that way
	energy float64      // its sum of squares over the patch
}

// Smoothing by this many pixels leaves a spot of a few, and takes two thirds of the noise.
const smoothing = 1.0

// stepTo returns the step down to a frame from the darker of two earlier ones, so that a bright
// thing that has come and goes again makes none. If lit, it is the step up from the brighter.
func stepTo(frame, last, first raster.Image, lit bool) step {
	const significant = 5 // standard deviations
	s := step{change: frame.Map(func(i int) float64 {
		if lit {
			return frame.Pixels[i] - max(last.Pixels[i], first.Pixels[i])
		}
		return min(last.Pixels[i], first.Pixels[i]) - frame.Pixels[i]
	})}
	level := significant * robust.Scale(frame.Map(func(i int) float64 {
		// Across a pixel's neighbours, a smooth change cancels and noise does not.
		j := min(i+1, len(frame.Pixels)-1)
		return (frame.Pixels[i] - last.Pixels[i] - frame.Pixels[j] + last.Pixels[j]) / math.Sqrt2
	}).Pixels)
	s.patch, s.energy = s.change.Above(level).Heaviest(func(i int) float64 { return math.Pow(s.change.Pixels[i], 2) })
	return s
}

// along returns how far a change between two frames goes on with the step, as a share of it.
func (s step) along(from, to raster.Image, lit bool) float64 {
	sum := 0.0
	for _, i := range s.patch.List() {
		if d := from.Pixels[i] - to.Pixels[i]; !math.IsNaN(d) {
			sum += d * s.change.Pixels[i]
		}
	}
	if lit {
		sum = -sum
	}
	return sum / s.energy
}

// FindBleach looks for one sudden step that stands out from all the others, and reports whether
// there is one. A recording that starts after its bleach has none.
func FindBleach(s *stack.Stack) (Bleach, bool) {
	const side = 128 // pixels, to which the frames are binned
	var frames []raster.Image
	for f := range s.Frames {
		frames = append(frames, s.Image(f).Binned(1+(min(s.Width, s.Height)-1)/side).Blurred(smoothing))
	}
	normal := unflashed(frames)
	frames = indices.Gather(frames, normal)
	dark, darkEnergy := suddenStep(frames, false)
	lit, litEnergy := suddenStep(frames, true)

	// A bleach outranks a bright thing that drifts in, unless it is faint beside that.
	const faint = 0.02
	b := dark
	if darkEnergy < faint*litEnergy {
		b = lit
	}
	if max(darkEnergy, litEnergy) == 0 {
		return Bleach{}, false
	}
	b.Before, b.First = normal[b.Before-1]+1, normal[b.First]
	return b, true
}

// unflashed lists the frames but for a few in a row that the bleaching laser, or a shutter that
// guards against it, has made far brighter or darker than those on both sides.
func unflashed(frames []raster.Image) []int {
	const around, factor = 3, 1.6 // frames; on the mean
	means := make([]float64, len(frames))
	for f, frame := range frames {
		means[f] = Mean(frame.Pixels, nil)
	}
	return indices.Where(len(frames), func(f int) bool {
		if f == 0 || f+around >= len(frames) {
			return true
		}
		sides := []float64{means[max(f-around, 0)], means[f+around]}
		return !(slices.Min(sides) > 0 && (means[f] > factor*slices.Max(sides) || factor*means[f] < slices.Min(sides)))
	})
}

// suddenStep returns the bleach that goes one way and its energy, which is 0 if there is none.
func suddenStep(frames []raster.Image, lit bool) (Bleach, float64) {
	const (
		leastAfter = 3    // frames
		standsOut  = 8    // in energy, over the usual step
		goesOn     = 0.2  // of the step, in the frame before or after
		leastDepth = 0.03 // of the brightness
		recent     = 8    // frames, within which a bright thing may have come
	)
	if len(frames) <= leastAfter {
		return Bleach{}, 0
	}
	var best step
	at, energies := 0, make([]float64, len(frames)-1)
	for f := 1; f < len(frames); f++ {
		s := stepTo(frames[f], frames[f-1], frames[max(f-recent, 0)], lit)
		if energies[f-1] = s.energy; s.energy > best.energy && f <= len(frames)-leastAfter {
			best, at = s, f
		}
	}
	if !(best.energy > standsOut*robust.Quantile(energies, 0.5)) ||
		!(slices.Max(best.patch.Of(best.change)) > leastDepth*Mean(frames[at-1].Pixels, best.patch.Has)) {
		return Bleach{}, 0
	}
	b := Bleach{Before: at, First: at, Lit: lit}
	for b.Before > 1 && best.along(frames[b.Before-2], frames[b.Before-1], lit) > goesOn {
		b.Before--
	}
	for b.First+leastAfter < len(frames) && best.along(frames[b.First], frames[b.First+1], lit) > goesOn {
		b.First++
	}
	// With no quiet frames before it, the step may be the spread of an earlier spot. That would
	// go on, and take from one place about what it gives to another.
	if b.Before == 1 && (b.First > at || at > 1 || !oneWay(frames[0], frames[1], best) ||
		best.along(frames[1], frames[len(frames)-1], lit) > 0) {
		return Bleach{}, 0
	}
	return b, best.energy
}

// oneWay reports whether the change between two frames, around a step, is nearly all in its direction.
func oneWay(from, to raster.Image, s step) bool {
	const nearlyAll = 0.6
	var net, total float64
	for _, i := range s.patch.Dilated(math.Sqrt(float64(s.patch.Count()))).List() {
		if d := from.Pixels[i] - to.Pixels[i]; !math.IsNaN(d) {
			net, total = net+d, total+math.Abs(d)
		}
	}
	return math.Abs(net) > nearlyAll*total
}
