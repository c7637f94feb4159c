package frap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/app/stack"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/robust"
)

// Corrections turn camera counts into concentration. The zero value does nothing.
type Corrections struct {
	Dark      float64      // the counts without light
	PreBleach int          // how many leading frames come before the bleach
	Flat      *stack.Stack // more frames from before the bleach, or of a uniform sample
	Fade      bool         // hold the mean brightness at that of the first frame
	Mask      bool         // drop saturated pixels and bright specks

	Saturation float64 // the counts at which the camera saturates; 0 means the stack's own level
}

// Apply corrects s in place, removes its pre-bleach frames, and returns warnings. Each frame becomes (counts −
// Dark)/(reference − Dark), where the reference is the mean of the flat and the pre-bleach frames. Without such frames
// there is no division. A pixel that is dropped becomes NaN in all frames, which keeps the fit fast.
func (c Corrections) Apply(ctx context.Context, s *stack.Stack) (warnings []string, err error) {
	if c.PreBleach >= s.Frames {
		return nil, fmt.Errorf("-pre is %d, but there are only %d frames", c.PreBleach, s.Frames)
	}
	var frames [][]float64 // the references, then the recovery
	for f := 0; c.Flat != nil && f < c.Flat.Frames; f++ {
		if c.Flat.Width != s.Width || c.Flat.Height != s.Height {
			return nil, fmt.Errorf(
				"%s is %d×%d pixels, but the frames are %d×%d", c.Flat.Files[0], c.Flat.Width, c.Flat.Height, s.Width, s.Height)
		}
		frames = append(frames, c.Flat.Frame(f))
	}
	references := len(frames) + c.PreBleach
	for f := range s.Frames {
		frames = append(frames, s.Frame(f))
	}
	bad, saturated, err := c.findBad(ctx, frames, s.Width, cmp.Or(c.Saturation, s.Saturation))
	if err != nil {
		return nil, err
	} else if saturated > len(bad)/1000 && !c.Mask {
		warnings = append(warnings,
			fmt.Sprintf("Pixels saturated in some frame: %d. Pass -mask to leave them out.", saturated))
	}
	gain := c.gain(frames[:references], bad)
	if !slices.ContainsFunc(gain, func(g float64) bool { return g > 0 }) {
		return nil, errors.New("no pixel is left after the corrections; check -dark and -saturation")
	}
	s.Pixels = s.Pixels[c.PreBleach*len(bad):]
	s.Frames = s.Frames - c.PreBleach

	// Correct each frame. The mean brightness of the first frame and of the latest one show the fading.
	var first, level float64
	for f, frame := range frames[references:] {
		floats.AddConst(-c.Dark, frame)
		floats.Mul(frame, gain)
		if blank(frame) {
			continue
		}
		level = Mean(frame, nil)
		first = cmp.Or(first, level)
		if c.Fade && !(level > 0) {
			return nil, fmt.Errorf("frame %d is no brighter than the dark level, so -fade cannot scale it", c.PreBleach+f+1)
		} else if c.Fade {
			floats.Scale(first/level, frame)
		}
	}
	if change := level/first - 1; math.Abs(change) > 0.03 && !c.Fade {
		warnings = append(warnings, fmt.Sprintf("The mean brightness changes by %+.0f%%, "+
			"which diffusion inside the frame cannot do. If the dye fades, pass -fade.", 100*change))
	}
	return warnings, nil
}

// gain returns the factor for each pixel, 1/(mean of the references − Dark), or 1 without references. It is NaN for a
// pixel to drop: a dim one, or with Mask a bad one.
func (c Corrections) gain(references [][]float64, bad []bool) []float64 {
	gain := make([]float64, len(bad))
	references = slices.DeleteFunc(slices.Clone(references), blank)
	for _, frame := range references {
		floats.AddScaled(gain, 1/float64(len(references)), frame)
	}
	floats.AddConst(-c.Dark, gain)
	if len(references) == 0 {
		gain = slices.Repeat([]float64{1}, len(bad))
	}
	dim := max(Mean(gain, nil)/10, 0) // below this, division would only magnify noise
	for i, light := range gain {
		gain[i] = 1 / light
		if !(light > dim) || bad[i] && c.Mask {
			gain[i] = math.NaN()
		}
	}
	return gain
}

// findBad marks the pixels that are saturated in any frame, and with Mask those that are a speck in any frame. It also
// counts the saturated pixels.
func (c Corrections) findBad(
	ctx context.Context, frames [][]float64, width int, saturation float64,
) (bad []bool, saturated int, err error) {
	bad = make([]bool, len(frames[0]))
	for _, frame := range frames {
		for i, v := range frame {
			if v >= saturation && !bad[i] {
				bad[i], saturated = true, saturated+1
			}
		}
	}
	if !c.Mask {
		return bad, saturated, nil
	}
	return bad, saturated, parallel.Run(ctx, parallel.Pool{}, len(frames), func(found *[]int, f int) error {
		*found = specks(frames[f], width)
		return nil
	}, func(found *[]int, _ int) {
		for _, i := range *found {
			bad[i] = true
		}
	})
}

// specks returns the indices of the pixels that stand far above the median of a ring around them, of radius 4 pixels.
// Unlike a mean, that median follows the edge of a bleach.
func specks(frame []float64, width int) (found []int) {
	m := raster.Image{Width: width, Height: len(frame) / width, Pixels: frame}
	ring := m.Map(func(i int) float64 {
		var around [8]float64
		for n, d := range [8][2]int{{4, 0}, {3, 3}, {0, 4}, {-3, 3}, {-4, 0}, {-3, -3}, {0, -4}, {3, -3}} {
			around[n] = m.At(i%width+d[0], i/width+d[1])
		}
		return robust.Median(around[:])
	})
	excess := floats.SubTo(make([]float64, len(frame)), frame, ring.Pixels)

	// The noise is measured in the bright pixels, which are the noisiest. The noise of a dark background would make every
	// bright pixel a speck.
	const (
		minScore  = 6    // the least height of a speck, in standard deviations of the noise
		minShare  = 0.05 // the least height of a speck, as a share of the mean brightness
		brightest = 0.99 // the quantile of the rings' medians that is taken for the brightness of the cell
	)
	top, bottom := robust.Quantile(ring.Pixels, brightest), robust.Quantile(ring.Pixels, 1-brightest)
	bright := indices.Where(len(frame), func(i int) bool { return ring.Pixels[i] >= (top+bottom)/2 })
	threshold := max(minScore*robust.Scale(indices.Gather(excess, bright)), minShare*math.Abs(Mean(frame, nil)))

	// On the rim of a cell, the ring is mostly outside. A speck stands above the cell, or above all of its ring.
	return indices.Where(len(frame), func(i int) bool {
		return excess[i] > threshold && (frame[i] > top+threshold || exceedsRing(m, i, threshold))
	})
}

// exceedsRing reports whether pixel i is brighter, by at least height, than each of eight pixels around it.
func exceedsRing(m raster.Image, i int, height float64) bool {
	const distance = 4 // how far those pixels lie along each axis
	for _, d := range [8][2]int{{1, 0}, {1, 1}, {0, 1}, {-1, 1}, {-1, 0}, {-1, -1}, {0, -1}, {1, -1}} {
		if m.At(i%m.Width+distance*d[0], i/m.Width+distance*d[1]) > m.Pixels[i]-height {
			return false
		}
	}
	return true
}

// Mean returns the mean of the pixels that are in the region and are not NaN. A nil region means all the pixels.
func Mean(pixels []float64, region []bool) float64 {
	var sum, n float64
	for i, v := range pixels {
		if v == v && (region == nil || region[i]) {
			sum, n = sum+v, n+1
		}
	}
	return sum / n
}

// Average replaces the first recording by the mean of all, which are repeats of
// one experiment. Where one has NaN, the others make up the mean.
func Average(repeats []*stack.Stack) error {
	s := repeats[0]
	for _, r := range repeats[1:] {
		if r.Width != s.Width || r.Height != s.Height || r.Frames != s.Frames {
			return fmt.Errorf("%s has %d frames of %d×%d, but %s has %d of %d×%d; repeats must match", r.Files[0],
				r.Frames, r.Width, r.Height, s.Files[0], s.Frames, s.Width, s.Height)
		}
		s.Files = append(s.Files, r.Files...)
		s.Warnings = append(s.Warnings, r.Warnings...)
	}
	values := make([]float64, len(repeats))
	for i := 0; len(repeats) > 1 && i < len(s.Pixels); i++ {
		for n, r := range repeats {
			values[n] = r.Pixels[i]
		}
		s.Pixels[i] = Mean(values, nil)
	}
	return nil
}
