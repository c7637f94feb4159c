package frap

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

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

// surroundings returns the pixels around the patch, as far as it is wide.
func (s step) surroundings() raster.Region {
	return s.patch.Dilated(math.Sqrt(float64(s.patch.Count()))).And(s.patch.Not())
}

// leastAfter is the frames that must follow a bleach.
const leastAfter = 3

// A film is the frames of a stack that show the sample, coarse, smoothed and without their fading.
type film struct {
	frames  []raster.Image
	numbers []int // the index of each in the stack
}

// coarse returns a frame in bins that still show a spot.
func coarse(m raster.Image) raster.Image {
	const side = 128 // bins
	return m.Binned(1 + (min(m.Width, m.Height)-1)/side)
}

func newFilm(s *stack.Stack) film {
	var all film
	for f := range s.Frames {
		if !blank(s.Frame(f)) {
			all.frames, all.numbers = append(all.frames, coarse(s.Image(f)).Blurred(smoothing)), append(all.numbers, f)
		}
	}
	normal := unflashed(all.frames)
	m := film{frames: indices.Gather(all.frames, normal), numbers: indices.Gather(all.numbers, normal)}
	m.unfade()
	return m
}

// unfade scales each frame to the one before, by the median ratio of their pixels. A ratio far from the usual one is a
// bleach of most of the frame, and is left in.
func (m film) unfade() {
	const flicker = 0.08
	var ratios []float64
	for f := 1; f < len(m.frames); f++ {
		ratios = append(ratios, medianRatio(m.frames[f-1].Pixels, m.frames[f].Pixels))
	}
	usual, gain := robust.Quantile(ratios, 0.5), 1.0
	for f, ratio := range ratios {
		if math.Abs(ratio-usual) > flicker {
			ratio = usual
		}
		gain *= ratio
		floats.Scale(gain, m.frames[f+1].Pixels)
	}
}

// medianRatio returns that of a to b, pixel by pixel, or 1 if that is not positive.
func medianRatio(a, b []float64) float64 {
	if ratio := robust.Quantile(floats.DivTo(make([]float64, len(a)), a, b), 0.5); ratio > 0 && !math.IsInf(ratio, 0) {
		return ratio
	}
	return 1
}

// stepTo returns the step of the film to frame f.
func (m film) stepTo(f int, lit bool) step {
	const recent = 8 // frames, within which a bright thing may have come
	return stepTo(m.frames[f], m.frames[f-1], m.frames[max(f-recent, 0)], lit)
}

// faint is the energy of a bleach, over that of a lit step, below which the latter counts. Otherwise a bleach outranks
// a bright thing that drifts in.
const faint = 0.02

// FindBleach looks for one sudden step that stands out from all the others, and reports whether
// there is one. A recording that starts after its bleach has none.
func FindBleach(s *stack.Stack) (Bleach, bool) {
	m := newFilm(s)
	dark, darkEnergy := m.suddenStep(false)
	lit, litEnergy := m.suddenStep(true)
	b := dark
	if darkEnergy < faint*litEnergy {
		b = lit
	}
	if max(darkEnergy, litEnergy) == 0 {
		return Bleach{}, false
	}
	b.Before, b.First = m.numbers[b.Before-1]+1, m.numbers[b.First]
	return b, true
}

// BleachAfter returns the bleach of a stack whose first pre frames are said to precede it, however faint. It reports
// false if the next frame does not step from those at all. If that frame only goes on with the recovery from an earlier
// bleach, which may be the zero value, the frames before the earlier one stay the reference.
func BleachAfter(s *stack.Stack, pre int, earlier Bleach) (Bleach, bool) {
	m := newFilm(s)
	at, _ := slices.BinarySearch(m.numbers, pre)
	if at == 0 || at+leastAfter > len(m.frames) {
		return Bleach{}, false
	}
	dark, lit := m.stepTo(at, false).energy, m.stepTo(at, true).energy
	if earlier.First > 0 && earlier.First < pre {
		const lesser = 0.1 // of its energy
		was, _ := slices.BinarySearch(m.numbers, earlier.First)
		if m.stepTo(at, earlier.Lit).energy < lesser*m.stepTo(was, earlier.Lit).energy {
			earlier.First = m.numbers[at]
			return earlier, true
		}
	}
	return Bleach{Before: m.numbers[at-1] + 1, First: m.numbers[at], Lit: lit > 4*dark}, max(dark, lit) > 0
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
func (m film) suddenStep(lit bool) (Bleach, float64) {
	const (
		standsOut  = 8    // in energy, over the usual step
		goesOn     = 0.2  // of the step, in the frame before or after
		leastDepth = 0.03 // of the brightness
	)
	frames := m.frames
	if len(frames) <= leastAfter {
		return Bleach{}, 0
	}
	var best step
	at, energies := 0, make([]float64, len(frames)-1)
	for f := 1; f < len(frames); f++ {
		s := m.stepTo(f, lit)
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
	// With no quiet frames before it, the step may be the spread of an earlier spot. That would go on, and take from one
	// place about what it gives to another.
	if b.Before == 1 && (b.First > at || at > 1 || !m.oneWay(best) || !m.recovers(best, lit)) ||
		b.Before > 1 && m.earlyRecovery(b.Before) > best.energy {
		return Bleach{}, 0
	}
	return b, best.energy
}

// oneWay reports whether the change between the first two frames, around a step, is nearly all in its direction.
func (m film) oneWay(s step) bool {
	const nearlyAll = 0.6
	var net, total float64
	for _, i := range slices.Concat(s.patch.List(), s.surroundings().List()) {
		if d := m.frames[0].Pixels[i] - m.frames[1].Pixels[i]; !math.IsNaN(d) {
			net, total = net+d, total+math.Abs(d)
		}
	}
	return math.Abs(net) > nearlyAll*total
}

// recovers reports whether the patch of a step to the second frame has gone back by the last, beside its surroundings.
func (m film) recovers(s step, lit bool) bool {
	const least = 0.05 // of the step
	second, last, around := m.frames[1], m.frames[len(m.frames)-1], s.surroundings()
	gain := medianRatio(around.Of(second), around.Of(last))
	return s.along(second, last.Map(func(i int) float64 { return gain * last.Pixels[i] }), lit) < -least
}

// earlyRecovery returns the energy with which a hole in the first frame fills within the next few, up to some number.
// That is how a recording begins that starts after its bleach.
func (m film) earlyRecovery(frames int) float64 {
	const few, hole = 3, 0.5 // frames; of its rise, by which it lay below its surroundings
	first := m.frames[0]
	s := stepTo(m.frames[min(few, frames-1)], first, first, true)
	below := robust.Quantile(s.surroundings().Of(first), 0.5) - Mean(first.Pixels, s.patch.Has)
	if below > hole*Mean(s.change.Pixels, s.patch.Has) {
		return s.energy
	}
	return 0
}
