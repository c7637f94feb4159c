package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"image"
	"image/png"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"gonum.org/v1/gonum/floats/scalar"
	"gonum.org/v1/gonum/spatial/r2"

	"github.com/pestr/pestr/internal/app/frap"
	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/app/report"
	"github.com/pestr/pestr/internal/app/stack"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/operators"
)

// fitExperiment finds the cell and the spot of a recording that contains its bleach, and fits the recovery.
func fitExperiment(ctx context.Context, o options, s *stack.Stack, bleach frap.Bleach) (_ *analysis, err error) {
	given := o.given
	if given.Outline, err = o.readOutline(ctx, s); err != nil {
		return nil, err
	}
	e, err := frap.NewExperiment(ctx, s, bleach, given)
	if err != nil {
		return nil, err
	}
	rec := &recording{unit: "relative intensity", files: s.Files, warnings: slices.Concat(s.Warnings, e.Warnings)}
	if err := errors.Join(rec.setAxes(s, o), rec.setTimes(s, o, bleach.First)); err != nil {
		return nil, err
	}
	o.list(e.Findings)
	times := timesOf(e.Numbers, rec.T, s)
	rec.T = times[len(e.Reference):]
	settings := frap.Settings{
		Pixel:   r2.Vec{X: s.PixelX, Y: s.PixelY},
		Times:   times,
		Skipped: doubtfulFrames(s, e.Numbers),
		D:       o.d,
		Modes:   o.modes,
		Wall:    o.wall,
		Edges:   o.edges,
		Static:  o.static || !o.set["static"],
		NoFade:  o.set["fade"] && !given.Fade,
		Binding: o.binding,
	}
	if o.set["boundary"] && o.edges == "" {
		settings.Edges = frap.Closed
	}
	recovery, err := e.Fit(ctx, settings)
	if err != nil {
		return nil, err
	}
	o.list(recovery.Findings)

	// From here on the recording is the binned window that was fitted, with its fading undone.
	rec.U, rec.bleachFrame = recovery.Observed, o.firstFrame+bleach.First+1
	rec.Axes = [][]float64{
		centres(e.Window.Min.Y, e.Cell.Height, e.Bin, s.PixelY),
		centres(e.Window.Min.X, e.Cell.Width, e.Bin, s.PixelX),
	}
	rec.spacing = r2.Scale(float64(e.Bin), settings.Pixel)
	a := &analysis{
		options: o, recording: rec,
		fitted: recovery.Fitted, spotCurve: recovery.SpotCurve, spot: e.Spot, outline: e.Cell,
	}
	a.result, a.noD = newResult(recovery, e.Observed.Count()*e.Bin*e.Bin), recovery.NoD
	return a, nil
}

// timesOf returns the times of the listed frames of a stack, given the times of all the frames after its bleach. If the
// stack has no rising times for the earlier frames, they are spaced by the first step after the bleach.
func timesOf(frames []int, after []float64, s *stack.Stack) (times []float64) {
	first := s.Frames - len(after)
	known := len(s.Times) == s.Frames && slices.IsSorted(s.Times) &&
		len(slices.Compact(slices.Clone(s.Times))) == s.Frames
	for _, f := range frames {
		switch {
		case f >= first:
			times = append(times, after[f-first])
		case known:
			times = append(times, s.Times[f])
		default:
			times = append(times, after[0]-float64(first-f)*(after[1]-after[0]))
		}
	}
	return times
}

// doubtfulFrames returns the indices, in frames, of the frames whose times were interpolated where the pace changes.
// Such a time may be far off.
func doubtfulFrames(s *stack.Stack, frames []int) []int {
	const tolerance = 0.02 // the relative difference up to which the steps on both sides count as equal
	step := func(to int) float64 { to = min(max(to, 1), s.Frames-1); return s.Times[to] - s.Times[to-1] }
	return indices.Where(len(frames), func(n int) bool {
		f := frames[n]
		return slices.Contains(s.Guessed, f) && !scalar.EqualWithinRel(step(f-1), step(f+2), tolerance)
	})
}

// newResult returns the report of a recovery that was fitted to the given number of pixels.
func newResult(recovery *frap.Recovery, pixels int) *report.Result {
	r := report.Blank(unit)
	r.D, r.StdErr = report.Number(recovery.D), report.Number(recovery.StdErr)
	r.Halves, r.Bands = report.Numbers(recovery.Halves), report.Numbers(recovery.Bands)
	r.Immobile, r.HalfTime = report.Number(recovery.Immobile), report.Number(recovery.HalfTime)
	r.K, r.Pixels = recovery.Modes, report.Number(pixels)
	if rates := recovery.Rates; rates != nil {
		r.On, r.OnErr = report.Number(rates.On), report.Number(rates.OnErr)
		r.Off, r.OffErr = report.Number(rates.Off), report.Number(rates.OffErr)
	}
	r.N = int64(len(slices.DeleteFunc(slices.Clone(recovery.Observed), math.IsNaN)))
	square := meanSquare(recovery.Observed, recovery.Fitted)
	r.RSS, r.Noise = report.Number(float64(r.N)*square), report.Number(math.Sqrt(square))
	r.Warnings = append(r.Warnings, recovery.Warnings...)
	return r
}

// readOutline returns the cell that -outline gives, cropped like the frames. It is the whole frame for "none", and by
// default for periodic walls. Otherwise, without the flag, it is the zero Region.
func (o options) readOutline(ctx context.Context, s *stack.Stack) (raster.Region, error) {
	switch {
	case o.outline == "none" || o.outline == "" && o.wall == operators.Periodic():
		return s.Image(0).Where(func(int) bool { return true }), nil
	case o.outline == "":
		return raster.Region{}, nil
	}
	mask, err := readMask(ctx, o.outline)
	if err != nil {
		return raster.Region{}, fmt.Errorf("-outline: %w", err)
	}
	if crop := o.read.Crop; !crop.Empty() && crop.In(image.Rect(0, 0, mask.Width, mask.Height)) {
		mask = mask.Part(crop)
	}
	return mask.Above(0), nil
}

// readMask reads a PNG, as the brightest colour of each pixel, or else the first page of a TIFF.
func readMask(ctx context.Context, path string) (raster.Image, error) {
	const mostPixels = 1 << 27 // bounds the memory that a PNG's header can claim
	if !strings.EqualFold(filepath.Ext(path), ".png") {
		s, err := stack.Read(ctx, []string{path},
			stack.Options{Channel: 1, SlicesAreTime: true, Notes: func(string, ...any) {}})
		if err != nil {
			return raster.Image{}, err
		}
		return s.Image(0), nil
	}
	file, err := os.ReadFile(path)
	if err != nil {
		return raster.Image{}, err
	}
	if size, err := png.DecodeConfig(bytes.NewReader(file)); err == nil && size.Width > mostPixels/size.Height {
		return raster.Image{}, fmt.Errorf("%s has %d×%d pixels, and the limit is %d", path, size.Width, size.Height,
			mostPixels)
	}
	picture, err := png.Decode(bytes.NewReader(file))
	if err != nil {
		return raster.Image{}, fmt.Errorf("%s: %w", path, err)
	}
	m := raster.Image{Width: picture.Bounds().Dx(), Height: picture.Bounds().Dy()}
	for i := range m.Width * m.Height {
		r, g, b, _ := picture.At(i%m.Width, i/m.Width).RGBA()
		m.Pixels = append(m.Pixels, float64(max(r, g, b)))
	}
	return m, nil
}
