package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/frap"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/app/stack"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/operators"
)

// A recording is corrected frames, with axes y and x in µm and times in seconds.
type recording struct {
	pestr.Grid
	spacing  r2.Vec   // the spacing of the grid along x and y, in µm
	origin   float64  // the time of the initial state, in seconds
	unit     string   // the unit of the readings, for labels
	files    []string // none if it is simulated
	warnings []string

	bleachFrame int // the number of the first frame after the bleach, from 1; 0 if none was found
}

// frame returns frame f of values, which are laid out like the readings U.
func (r *recording) frame(values []float64, f int) []float64 {
	n := len(r.U) / len(r.T)
	return values[f*n:][:n]
}

// domain returns the rectangle that the frames cover.
func (r *recording) domain(wall operators.Boundary) (axes []operators.Axis) {
	for _, centres := range r.Axes {
		axes = append(axes, operators.Axis{Max: centres[0] + centres[len(centres)-1], Lower: wall, Upper: wall})
	}
	return axes
}

// simulate returns a simulated recording of the paper's experiment, with a fixed seed.
func simulate(o options) *recording {
	e := paper.Experiment
	o.say("Simulating %d frames with D = %g µm²/s.", e.Frames, e.D)
	return &recording{Grid: e.Sample(rand.New(rand.NewPCG(1, 1))), spacing: r2.Vec{X: e.Pixel, Y: e.Pixel},
		unit: "relative intensity"}
}

// correct applies the corrections of the flags to each repeat, and returns their mean.
func (o options) correct(ctx context.Context, repeats []repeat) (_ *recording, err error) {
	c := o.given.Corrections
	if o.flat != nil {
		if c.Flat, err = stack.Read(ctx, o.flat, o.read); err != nil {
			return nil, err
		}
	}
	var stacks []*stack.Stack
	r := &recording{unit: "counts"}
	for _, s := range repeats {
		if s.bleach != nil {
			c.PreBleach, r.bleachFrame = s.bleach.First, o.firstFrame+s.bleach.First+1
			for f := s.bleach.Before; f < s.bleach.First; f++ { // a flash or a long bleach, which is no reference
				floats.AddConst(math.NaN(), s.Frame(f))
			}
		}
		warnings, err := c.Apply(ctx, s.Stack)
		if err != nil {
			return nil, err
		}
		first := repeats[0]
		if o.dt == 0 && o.times == nil && !floats.EqualApprox(s.Times, first.Times, 0.02) || o.pixel == 0 &&
			s.PixelX != first.PixelX {
			return nil, fmt.Errorf("%s and %s differ in their frames, times or pixel size, so they cannot be averaged",
				s.Files[0], first.Files[0])
		}
		s.Warnings, stacks = append(s.Warnings, warnings...), append(stacks, s.Stack)
	}
	if err := frap.Average(stacks); err != nil {
		return nil, err
	}
	s := stacks[0]
	r.files, r.warnings = s.Files, s.Warnings
	if o.flat != nil || c.PreBleach > 0 {
		r.unit = "relative intensity"
	}

	// The times may cover the frames before the bleach, which Apply has removed, so count those frames in again.
	s.Frames += c.PreBleach
	if err := errors.Join(r.setAxes(s, o), r.setTimes(s, o, c.PreBleach)); err != nil {
		return nil, err
	}
	s.Frames -= c.PreBleach
	if o.modes == 0 {
		r.binIfLarge(s, o)
	}
	r.U = s.Pixels
	r.dropBlankFrames()
	return r, nil
}

// binIfLarge bins a stack whose fit in all the modes of its frames would take minutes, and gigabytes.
func (r *recording) binIfLarge(s *stack.Stack, o options) {
	const (
		large     = 8e6 // the pixels, in all the frames together, above which the stack is binned
		wanted    = 2e6 // about how many pixels binning leaves
		leastSide = 64  // the fewest bins along a side of a frame
	)
	side := min(int(math.Ceil(math.Sqrt(float64(len(s.Pixels))/wanted))), min(s.Width, s.Height)/leastSide)
	if len(s.Pixels) <= large || side < 2 {
		return
	}
	s.Bin(side)
	r.Axes = [][]float64{centres(0, s.Height, side, s.PixelY), centres(0, s.Width, side, s.PixelX)}
	r.spacing = r2.Scale(float64(side), r.spacing)
	o.say("The frames are fitted in bins of %d×%[1]d pixels. To fit every pixel, give -modes or -crop.", side)
}

// dropBlankFrames drops the frames that were left out, which would slow the fit as gaps do.
func (r *recording) dropBlankFrames() {
	kept := indices.Where(len(r.T), func(f int) bool { return !math.IsNaN(frap.Mean(r.frame(r.U, f), nil)) })
	for n, f := range kept {
		copy(r.frame(r.U, n), r.frame(r.U, f))
	}
	r.U, r.T = r.U[:len(r.U)/len(r.T)*len(kept)], indices.Gather(r.T, kept)
}

// centres returns the coordinates of the centres of count bins along an axis. The bins start at the pixel first, each
// is bin pixels wide, and a pixel has the size pixel.
func centres(first, count, bin int, pixel float64) []float64 {
	axis := make([]float64, count)
	for i := range axis {
		axis[i] = (float64(first) + (float64(i)+0.5)*float64(bin)) * pixel
	}
	return axis
}

// setAxes sets the axes from the size of a pixel, which -pixel gives, or else the metadata.
func (r *recording) setAxes(s *stack.Stack, o options) error {
	if o.pixel > 0 {
		s.PixelX, s.PixelY, s.PixelSource = o.pixel, o.pixel, "-pixel"
	} else if s.PixelX == 0 {
		return fmt.Errorf("%s has no pixel size in its metadata, and a resolution in DPI is not one; "+
			"give it with -pixel", s.Files[0])
	}
	o.say("%d frames of %d×%d pixels. A pixel is %.5g × %.5g µm, from %s.", s.Frames,
		s.Width, s.Height, s.PixelX, s.PixelY, s.PixelSource)
	r.Axes = [][]float64{centres(0, s.Height, 1, s.PixelY), centres(0, s.Width, 1, s.PixelX)}
	r.spacing = r2.Vec{X: s.PixelX, Y: s.PixelY}
	return nil
}

// setTimes sets the times of the frames from the index first on, from -dt, -times or the metadata. The list of -times
// may include the earlier frames or not.
func (r *recording) setTimes(s *stack.Stack, o options, first int) error {
	after := s.Frames - first
	switch {
	case o.dt > 0:
		s.Times, s.TimeSource = nil, "-dt"
		for f := range s.Frames {
			s.Times = append(s.Times, float64(f-first)*o.dt)
		}
	case o.times != nil:
		s.Times, s.TimeSource = o.times, "-times"
	case s.Times == nil:
		return fmt.Errorf("the metadata of %s gives no rising frame times; give them with -dt or -times", s.Files[0])
	case s.TimeDoubt != "":
		r.warnings = append(r.warnings, s.TimeDoubt)
	}
	if n := len(s.Times); n != after && n != s.Frames {
		return fmt.Errorf("-times has %d values, but there are %d frames after the bleach", n, after)
	}
	r.T = s.Times[len(s.Times)-after:]
	r.origin = r.T[0]
	for f := 1; f < len(r.T); f++ {
		if r.T[f] <= r.T[f-1] {
			return fmt.Errorf("-times must rise, but %g follows %g; list the files in order of time", r.T[f], r.T[f-1])
		}
	}
	o.say("The frames span %.5g s, from %s.", r.T[len(r.T)-1]-r.T[0], s.TimeSource)
	return nil
}

// showsOutline reports whether the last frame, in which the spot has recovered most, shows a cell on a dark ground.
func (r *recording) showsOutline() bool {
	height, width := len(r.Axes[0]), len(r.Axes[1])
	last := raster.Image{Width: width, Height: height, Pixels: r.frame(r.U, len(r.T)-1)}
	return min(width, height) > 1 && frap.ShowsOutline(last)
}
