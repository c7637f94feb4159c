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

// A film is the frames of a stack that show the sample, binned, smoothed and without their fading.
type film struct {
	frames  []raster.Image
	numbers []int        // the index of each in the stack
	scatter raster.Image // the standard deviation of each pixel's usual change from one frame to the next
}

// The sides, in bins, of the films in which to look for a bleach. A coarse one shows a faint bleach, and a fine one a
// small spot in a large frame.
const coarseSide, fineSide = 128, 384

// binFor returns the size of the bins that leave the frames of a stack at most some side.
func binFor(s *stack.Stack, side int) int { return 1 + (min(s.Width, s.Height)-1)/side }

func newFilm(s *stack.Stack, side int) film {
	var all film
	for f := range s.Frames {
		if !blank(s.Frame(f)) {
			all.frames, all.numbers = append(all.frames, s.Image(f).Binned(binFor(s, side)).Blurred(smoothing)), append(all.numbers, f)
		}
	}
	normal := unflashed(all.frames)
	m := film{frames: indices.Gather(all.frames, normal), numbers: indices.Gather(all.numbers, normal)}
	if len(m.frames) > leastAfter {
		m.unfade()
		m.measureScatter()
	}
	return m
}

// measureScatter sets the scatter from a low quantile of the changes, which a bleach and its recovery do not reach even
// in a short film.
func (m *film) measureScatter() {
	const (
		quantile, ofNormal = 0.3, 0.385 // and its value for the size of a standard normal
		most, around       = 32, 4      // changes to look at; pixels to smooth over
	)
	changes := make([]float64, min(len(m.frames)-1, most))
	m.scatter = m.frames[0].Map(func(i int) float64 {
		for n := range changes {
			f := n * (len(m.frames) - 1) / len(changes)
			changes[n] = math.Abs(m.frames[f+1].Pixels[i] - m.frames[f].Pixels[i])
		}
		return robust.Quantile(changes, quantile) / ofNormal
	}).Blurred(around)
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

// A step is the largest patch that changes one way between two frames.
type step struct {
	patch  raster.Region
	change raster.Image // smoothed, and positive that way
	energy float64      // its sum of squares over the patch
}

// Smoothing by this many pixels leaves a spot of a few, and takes two thirds of the noise.
const smoothing = 1.0

// stepTo returns the step down to frame f from the darker of the frame before and an earlier one, so that a bright
// thing that has come and goes again makes none. If lit, it is the step up from the brighter.
func (m film) stepTo(f int, lit bool) step {
	const recent = 8 // frames, within which a bright thing may have come
	return m.step(m.frames[f], m.frames[f-1], m.frames[max(f-recent, 0)], lit)
}

// step returns the step to a frame from two earlier ones.
func (m film) step(frame, last, first raster.Image, lit bool) step {
	const significant = 2.5 // standard deviations
	s := step{change: frame.Map(func(i int) float64 {
		if lit {
			return frame.Pixels[i] - max(last.Pixels[i], first.Pixels[i])
		}
		return min(last.Pixels[i], first.Pixels[i]) - frame.Pixels[i]
	})}
	changed := frame.Where(func(i int) bool { return s.change.Pixels[i] > significant*m.scatter.Pixels[i] })
	s.patch, s.energy = changed.Heaviest(func(i int) float64 { return math.Pow(s.change.Pixels[i], 2) })
	return s
}

// significance returns how many standard deviations a step is from chance. Smoothing by σ leaves one independent
// value in 4πσ² pixels.
func (m film) significance(s step) float64 {
	scores := floats.DivTo(make([]float64, s.patch.Count()), s.patch.Of(s.change), s.patch.Of(m.scatter))
	area := 4 * math.Pi * smoothing * smoothing
	if min(s.patch.Width, s.patch.Height) == 1 {
		area = math.Sqrt(area)
	}
	return floats.Norm(scores, 2) / math.Sqrt(area)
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
