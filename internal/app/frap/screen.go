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
// also lowers the stack's level of saturation to where the values pile up. It returns what it found, in words that
// number the stack's first frame as given.
func Screen(s *stack.Stack, firstNumber int) (findings []string) {
	if margin := alignedMargin(s).List(); margin != nil {
		for f := range s.Frames {
			for _, i := range margin {
				s.Frame(f)[i] = math.NaN()
			}
		}
		findings = append(findings, fmt.Sprintf("%d pixels at the edge are left out, as zeros that alignment has left.", len(margin)))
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

// blank reports whether a frame was left out.
func blank(frame []float64) bool {
	return !slices.ContainsFunc(frame, func(v float64) bool { return !math.IsNaN(v) })
}

// alignedMargin returns the pixels that are in a margin of zeros in any frame, or beside one, where interpolation has
// mixed zeros in. Such a margin leaves a rectangle, or one that is a little turned. The zeros of a photon counter or of
// a masked background leave something else.
func alignedMargin(s *stack.Stack) raster.Region {
	const fills, fringe = 0.9, 2 // of its bounding box; pixels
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
		for _, i := range zeros.Keep(func(piece []int) bool { return len(piece) >= min(box.X, box.Y)/2 && zeros.OnEdge(piece) }).List() {
			margin.Has[i] = true
		}
	}
	return margin.Dilated(fringe)
}

// blankDarkFrames sets to NaN the frames that have next to none of the light of those on both sides, and lists them.
func blankDarkFrames(s *stack.Stack) []int {
	const (
		around = 5    // frames, which is the longest run of dark ones
		faint  = 0.12 // of the light around
		sudden = 8    // the drop, over the usual step between frames
	)
	if s.Frames <= leastAfter {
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
	if len(dark) > 0 && dark[0] == 0 {
		if _, found := FindBleach(s); !found && slices.Min(first) != slices.Max(first) { // it precedes a photoactivation
			copy(s.Frame(0), first)
			dark = dark[1:]
		}
	}
	if len(dark) == 0 {
		return nil
	}
	return dark
}

// pileUp returns the greatest value of a stack, and whether far more pixels have that than any of those just below.
// That is saturation below what the file can store, as of a 12-bit camera.
func pileUp(s *stack.Stack) (level float64, found bool) {
	const near, least, farMore = 0.02, 20, 5 // of the level; pixels; a ratio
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
	return level, noisy && top >= max(least, farMore*next)
}
