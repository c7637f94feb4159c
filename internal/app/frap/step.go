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

// A smoothedStack is the frames of a stack, prepared for finding the bleach: binned, blurred, and corrected for fading.
// Blank frames and flashes are left out.
type smoothedStack struct {
	frames  []raster.Image
	numbers []int        // the index of each frame in the stack
	scatter raster.Image // the standard deviation of each pixel's usual change from one frame to the next
}

// The greatest length, in bins, of the shorter side of a smoothedStack.
const (
	coarseSide = 128 // has little noise, and so shows a faint bleach
	fineSide   = 384 // shows a small spot in a large frame
)

// binFor returns the least size of bin, in pixels, that leaves at most side bins along the shorter side of a frame.
func binFor(s *stack.Stack, side int) int { return 1 + (min(s.Width, s.Height)-1)/side }

// newSmoothedStack smooths a stack, with at most side bins along the shorter side of a frame.
func newSmoothedStack(s *stack.Stack, side int) smoothedStack {
	var all smoothedStack
	for f := range s.Frames {
		if !blank(s.Frame(f)) {
			all.frames = append(all.frames, s.Image(f).Binned(binFor(s, side)).Blurred(smoothing))
			all.numbers = append(all.numbers, f)
		}
	}
	normal := withoutFlashes(all.frames)
	m := smoothedStack{frames: indices.Gather(all.frames, normal), numbers: indices.Gather(all.numbers, normal)}
	if len(m.frames) > minFramesAfter {
		m.unfade()
		m.measureScatter()
	}
	return m
}

// measureScatter sets scatter from a low quantile of each pixel's absolute changes between frames. A bleach and its
// recovery do not reach that quantile, even in a short recording.
func (m *smoothedStack) measureScatter() {
	const (
		quantile       = 0.3   // the quantile of the absolute changes that is used
		normalQuantile = 0.385 // the same quantile of |z|, for a standard normal z
		maxChanges     = 32    // the most pairs of frames to look at
		blur           = 4     // σ in pixels of the blur that pools neighbouring estimates
	)
	changes := make([]float64, min(len(m.frames)-1, maxChanges))
	m.scatter = m.frames[0].Map(func(i int) float64 {
		for n := range changes {
			f := n * (len(m.frames) - 1) / len(changes)
			changes[n] = math.Abs(m.frames[f+1].Pixels[i] - m.frames[f].Pixels[i])
		}
		return robust.Quantile(changes, quantile) / normalQuantile
	}).Blurred(blur)
}

// unfade scales each frame to the one before, by the median ratio of their pixels. A ratio far from the usual one is a
// bleach of most of the frame, which must be kept, so the usual ratio is applied instead.
func (m smoothedStack) unfade() {
	const flicker = 0.08 // how far a ratio may differ from the usual one, and still be the lamp's doing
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

// medianRatio returns the median of a[i]/b[i], or 1 if that median is not positive and finite.
func medianRatio(a, b []float64) float64 {
	if ratio := robust.Quantile(floats.DivTo(make([]float64, len(a)), a, b), 0.5); ratio > 0 && !math.IsInf(ratio, 0) {
		return ratio
	}
	return 1
}

// withoutFlashes returns the indices of the frames, except those that are far brighter or darker than the frames on
// both sides. The bleaching laser, or a shutter that guards against it, does that to a few frames in a row.
func withoutFlashes(frames []raster.Image) []int {
	const (
		lag    = 3   // how many frames away the two frames for comparison lie
		factor = 1.6 // the ratio of mean brightness that marks a flash
	)
	means := make([]float64, len(frames))
	for f, frame := range frames {
		means[f] = Mean(frame.Pixels, nil)
	}
	return indices.Where(len(frames), func(f int) bool {
		if f == 0 || f+lag >= len(frames) {
			return true
		}
		sides := []float64{means[max(f-lag, 0)], means[f+lag]}
		return !(slices.Min(sides) > 0 && (means[f] > factor*slices.Max(sides) || factor*means[f] < slices.Min(sides)))
	})
}

// A direction is the way in which the brightness of the spot changes at the bleach.
type direction int

const (
	darkening   direction = iota // as in photobleaching
	brightening                  // as in photoactivation
)

// opposite returns the other direction.
func (d direction) opposite() direction {
	if d == darkening {
		return brightening
	}
	return darkening
}

// A step is a change of brightness, in one direction, from earlier frames to a later one.
type step struct {
	patch  raster.Region // the connected patch of significant change that has the most energy
	change raster.Image  // the change of every pixel, positive in the step's direction
	energy float64       // the sum of the squared changes over the patch
}

// smoothing is σ, in pixels, of the Gaussian blur that precedes a threshold or a gradient. It keeps a spot of a few
// pixels, and removes two thirds of the noise.
const smoothing = 1.0

// stepTo returns the step to frame f from the frame before it and from a somewhat earlier one. Comparing with both
// means that a bright object which comes and goes again makes no step.
func (m smoothedStack) stepTo(f int, dir direction) step {
	const recent = 8 // how many frames back the earlier frame lies
	return m.step(m.frames[f], m.frames[f-1], m.frames[max(f-recent, 0)], dir)
}

// step returns the step to a frame from two earlier frames, last and first. At each pixel, a darkening is measured from
// the darker of the two, and a brightening from the brighter.
func (m smoothedStack) step(frame, last, first raster.Image, dir direction) step {
	s := step{change: frame.Map(func(i int) float64 {
		if dir == brightening {
			return frame.Pixels[i] - max(last.Pixels[i], first.Pixels[i])
		}
		return min(last.Pixels[i], first.Pixels[i]) - frame.Pixels[i]
	})}
	s.patch, s.energy = m.significant(s.change).Heaviest(func(i int) float64 { return math.Pow(s.change.Pixels[i], 2) })
	return s
}

// significant returns the pixels whose change is too great for the usual scatter between frames.
func (m smoothedStack) significant(change raster.Image) raster.Region {
	const minScore = 2.5 // in standard deviations
	return change.Where(func(i int) bool { return change.Pixels[i] > minScore*m.scatter.Pixels[i] })
}

// significance returns the norm of a step's standardised changes, allowing for their correlation, as a z-score. A blur
// of σ leaves one independent value in 4πσ² pixels, or in the square root of that along a line.
func (m smoothedStack) significance(s step) float64 {
	scores := floats.DivTo(make([]float64, s.patch.Count()), s.patch.Of(s.change), s.patch.Of(m.scatter))
	area := 4 * math.Pi * smoothing * smoothing
	if min(s.patch.Width, s.patch.Height) == 1 {
		area = math.Sqrt(area)
	}
	return floats.Norm(scores, 2) / math.Sqrt(area)
}

// along projects the change between two frames on the step, whose direction is dir. The result is a share of the step:
// positive if the change continues the step, and negative if it undoes the step.
func (s step) along(from, to raster.Image, dir direction) float64 {
	sum := 0.0
	for _, i := range s.patch.List() {
		if d := from.Pixels[i] - to.Pixels[i]; !math.IsNaN(d) {
			sum += d * s.change.Pixels[i]
		}
	}
	if dir == brightening {
		sum = -sum
	}
	return sum / s.energy
}

// surroundings returns the ring around the patch, as wide as the square root of the patch's area.
func (s step) surroundings() raster.Region {
	return s.patch.Dilated(math.Sqrt(float64(s.patch.Count()))).And(s.patch.Not())
}
