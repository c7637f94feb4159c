package frap

import (
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/app/stack"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/robust"
)

// Screen sets to NaN what the camera did not see: dark frames, and the margins that alignment has filled with zeros. It
// also lowers s.Saturation to where the values pile up. It returns what it found, in sentences that give the stack's
// first frame the number firstNumber.
func Screen(s *stack.Stack, firstNumber int) (findings []string) {
	if margin := alignedMargin(s).List(); margin != nil {
		for f := range s.Frames {
			for _, i := range margin {
				s.Frame(f)[i] = math.NaN()
			}
		}
		findings = append(findings,
			fmt.Sprintf("%d pixels at the edge are left out, as zeros that alignment has left.", len(margin)))
	}
	if dark := blankDarkFrames(s); dark != nil {
		for n := range dark {
			dark[n] += firstNumber
		}
		findings = append(findings, fmt.Sprintf("These frames are dark, and are left out: %v.", dark))
	}
	if level, found := pileUp(s); found && level < s.Saturation {
		s.Saturation = level
		findings = append(findings, fmt.Sprintf("The values pile up at %g, which is taken for saturation.", level))
	}
	return findings
}

// blank reports whether a frame was left out, so that all its pixels are NaN.
func blank(frame []float64) bool {
	return !slices.ContainsFunc(frame, func(v float64) bool { return !math.IsNaN(v) })
}

// alignedMargin returns the pixels that lie in a margin of zeros in any frame, or beside one, where interpolation has
// mixed zeros in. Inside such a margin is a rectangle, perhaps a little turned. If the nonzero pixels of a frame have
// another shape, as with a photon counter or a masked background, the result is empty.
func alignedMargin(s *stack.Stack) raster.Region {
	const (
		fills  = 0.9 // the least share of their bounding box that the nonzero pixels must fill
		fringe = 2   // how many pixels beside the margin are dropped too
	)
	margin := s.Image(0).Where(func(int) bool { return false })
	for f := 0; f < s.Frames && min(s.Width, s.Height) > 4*fringe; f++ {
		frame := s.Image(f)
		if !slices.Contains(frame.Pixels, 0) {
			continue
		}
		zeros := frame.Where(func(i int) bool { return frame.Pixels[i] == 0 })
		seen := zeros.Not()
		box, count := seen.Bounds().Size(), seen.Count()
		if 4*count < len(frame.Pixels) { // it is a dark frame, or mostly background
			continue
		} else if float64(count) < fills*float64(box.X*box.Y) {
			return raster.Region{}
		}
		isMargin := func(piece []int) bool { return len(piece) >= min(box.X, box.Y)/2 && zeros.OnEdge(piece) }
		for _, i := range zeros.Keep(isMargin).List() {
			margin.Has[i] = true
		}
	}
	return margin.Dilated(fringe)
}

// blankDarkFrames sets to NaN the frames that have almost none of the light of the frames on both sides, and returns
// their indices.
func blankDarkFrames(s *stack.Stack) []int {
	const (
		around = 5    // how many frames on each side are compared, and so the longest run of dark frames
		faint  = 0.12 // the most light in a dark frame, as a share of the light around it, both above the floor
		sudden = 8    // the least drop in light, over the usual step between frames
	)
	if s.Frames <= minFramesAfter {
		return nil
	}
	floor, levels := math.Inf(1), make([]float64, s.Frames)
	for f := range levels {
		frame := s.Image(f).Binned(binFor(s, coarseSide))
		floor, levels[f] = min(floor, robust.Quantile(frame.Pixels, 0.05)), Mean(frame.Pixels, nil)
	}
	step := robust.Scale(floats.SubTo(make([]float64, s.Frames-1), levels[1:], levels[:s.Frames-1]))
	dark := indices.Where(s.Frames, func(f int) bool {
		light := math.Inf(1)
		for _, side := range [][]float64{levels[max(f-around, 0):f], levels[f+1 : min(f+1+around, s.Frames)]} {
			if len(side) > 0 {
				light = min(light, raster.Max(side))
			}
		}
		return levels[f]-floor < faint*(light-floor) && light-levels[f] > sudden*step
	})
	first := slices.Clone(s.Frame(0))
	for _, f := range dark {
		floats.AddConst(math.NaN(), s.Frame(f))
	}

	// If no bleach is found without a dark first frame, that frame may precede a photoactivation. Restore it, unless it is
	// uniform.
	if len(dark) > 0 && dark[0] == 0 {
		if _, found := FindBleach(s); !found && slices.Min(first) != slices.Max(first) {
			copy(s.Frame(0), first)
			dark = dark[1:]
		}
	}
	if len(dark) == 0 {
		return nil
	}
	return dark
}

// pileUp returns the greatest value in a stack, and whether far more pixels have that value than any value just below
// it. That shows saturation below what the file can store, as with a 12-bit camera.
func pileUp(s *stack.Stack) (level float64, found bool) {
	const (
		near     = 0.02 // how far below the greatest value the others are counted, as a share of it
		minCount = 20   // the fewest pixels in a pile
		minRatio = 5    // the least ratio of their number to the count of any value just below
	)
	level = raster.Max(s.Pixels)
	counts := map[float64]int{}
	for _, v := range s.Pixels {
		if v > (1-near)*level {
			counts[v]++
		}
	}
	top, next := counts[level], 0
	delete(counts, level)
	for _, count := range counts {
		next = max(next, count)
	}
	// Without noise, as in a simulation, the unbleached level piles up too.
	noisy := s.Frames > 1 && !slices.Equal(s.Frame(0), s.Frame(1))
	return level, noisy && top >= max(minCount, minRatio*next)
}
