package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/cli"
	"github.com/pestr/pestr/internal/app/frap"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/app/stack"
	"github.com/pestr/pestr/operators"
)

// A recording is corrected frames, with axes y and x in µm and times in seconds.
type recording struct {
	pestr.Grid
	domain   []operators.Axis
	origin   float64
	unit     string
	files    []string // none if it is simulated
	warnings []string
}

func (r *recording) frame(values []float64, f int) []float64 {
	n := len(r.U) / len(r.T)
	return values[f*n:][:n]
}

func load(ctx context.Context, o options, stderr io.Writer) (*recording, error) {
	fallback := "neumann"
	if o.paths == nil {
		fallback = "periodic"
	}
	wall, err := cli.Boundary(cmp.Or(o.boundary, fallback))
	if err != nil {
		return nil, err
	}
	o.read.Notes = func(format string, args ...any) { fmt.Fprintf(stderr, format+"\n", args...) }
	r := &recording{unit: "relative intensity"}
	if o.paths == nil {
		o.read.Notes("Simulating %d frames with D = %g µm²/s.", paper.Experiment.Frames, paper.Experiment.D)
		r.Grid = paper.Experiment.Sample(rand.New(rand.NewPCG(1, 1)))
	} else if err := r.read(ctx, o); err != nil {
		return nil, err
	}
	for _, centres := range r.Axes {
		r.domain = append(r.domain, operators.Axis{Max: centres[0] + centres[len(centres)-1], Lower: wall, Upper: wall})
	}
	return r, nil
}

func (r *recording) read(ctx context.Context, o options) (err error) {
	groups := [][]string{o.paths}
	if o.average {
		groups = slices.Collect(slices.Chunk(o.paths, 1))
	}
	var repeats []*stack.Stack
	for _, paths := range groups {
		s, err := stack.Read(ctx, paths, o.read)
		if err == nil && o.flat != nil && o.corrections.Flat == nil {
			o.corrections.Flat, err = stack.Read(ctx, o.flat, o.read)
		}
		if err != nil {
			return err
		}
		warnings, err := o.corrections.Apply(ctx, s)
		if err != nil {
			return err
		}
		if first := append(repeats, s)[0]; o.dt == 0 && o.times == nil &&
			!floats.EqualApprox(s.Times, first.Times, 0.02) || o.pixel == 0 && s.PixelX != first.PixelX {
			return fmt.Errorf("%s and %s differ in their frames, times or pixel size, so they cannot be averaged",
				s.Files[0], first.Files[0])
		}
		s.Warnings, repeats = append(s.Warnings, warnings...), append(repeats, s)
	}
	if err := frap.Average(repeats); err != nil {
		return err
	}
	s := repeats[0]
	r.U, r.files, r.warnings = s.Pixels, s.Files, s.Warnings
	if o.flat == nil && o.corrections.PreBleach == 0 {
		r.unit = "counts"
	}
	if err := errors.Join(r.setAxes(s, o), r.setTimes(s, o)); err != nil {
		return err
	}
	r.origin = r.T[0]
	return nil
}

func (r *recording) setAxes(s *stack.Stack, o options) error {
	if o.pixel > 0 {
		s.PixelX, s.PixelY, s.PixelSource = o.pixel, o.pixel, "-pixel"
	} else if s.PixelX == 0 {
		return fmt.Errorf("%s has no pixel size in ImageJ or OME metadata, and a resolution in DPI is not one; "+
			"give it with -pixel", s.Files[0])
	}
	o.read.Notes("%d frames of %d×%d pixels. A pixel is %.5g × %.5g µm, from %s.", s.Frames,
		s.Width, s.Height, s.PixelX, s.PixelY, s.PixelSource)
	r.Axes = [][]float64{make([]float64, s.Height), make([]float64, s.Width)}
	for a, size := range []float64{s.PixelY, s.PixelX} {
		for i := range r.Axes[a] {
			r.Axes[a][i] = (float64(i) + 0.5) * size
		}
	}
	return nil
}

// setTimes accepts a list of times with or without the pre-bleach frames.
func (r *recording) setTimes(s *stack.Stack, o options) error {
	switch {
	case o.dt > 0:
		s.Times, s.TimeSource = nil, "-dt"
		for f := range s.Frames {
			s.Times = append(s.Times, float64(f)*o.dt)
		}
	case o.times != nil:
		s.Times, s.TimeSource = o.times, "-times"
	case s.Times == nil:
		return fmt.Errorf("the metadata of %s gives no rising frame times; give them with -dt or -times", s.Files[0])
	}
	if n := len(s.Times); n != s.Frames && n != s.Frames+o.corrections.PreBleach {
		return fmt.Errorf("-times has %d values, but there are %d frames after the bleach", n, s.Frames)
	}
	r.T = s.Times[len(s.Times)-s.Frames:]
	for f := 1; f < len(r.T); f++ {
		if r.T[f] <= r.T[f-1] {
			return fmt.Errorf("-times must rise, but %g follows %g; list the files in order of time", r.T[f], r.T[f-1])
		}
	}
	o.read.Notes("The frames span %.5g s, from %s.", r.T[len(r.T)-1]-r.T[0], s.TimeSource)
	return nil
}
