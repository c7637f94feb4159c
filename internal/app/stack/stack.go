// Package stack gathers the frames of a recording from TIFF files and folders. It picks one channel, z slice and
// position of the stage, puts the frames in order of time, and takes the size of a pixel and the times from the
// metadata.
//
// A plane is one page of a file. A set is the files among which OME-TIFF has split one recording. A run is the planes
// of one file or one set. A stamp is the time that the metadata gives to a plane.
package stack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"image"
	"math"
	"slices"
	"time"

	"gonum.org/v1/gonum/floats/scalar"

	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/app/tiff"
	"github.com/pestr/pestr/internal/base/indices"
)

// Options says which part of the files to read.
type Options struct {
	// Channel, Slice and Position choose a channel, a z slice and a position of the stage, each from 1. Zero means that
	// the files must have only one.
	Channel, Slice, Position int
	SlicesAreTime            bool            // take slices for frames, for a time series that ImageJ saved as slices
	Crop                     image.Rectangle // the pixels to keep; empty means all
	Alone                    bool            // do not look for the other files of a file's set

	// Notes receives what a user should know, as it is found. It must not be nil.
	Notes func(format string, args ...any)
}

// Stack is a sequence of frames.
type Stack struct {
	Width, Height int
	Frames        int
	Pixels        []float64 // frame by frame, each row by row from the top
	Saturation    float64   // the greatest value that the camera can give, as far as the files say
	Files         []string  // the paths of the files that the frames came from
	Warnings      []string  // reasons to doubt the files, in words

	// The calibration, as the metadata gives it. Each field is zero if the metadata does not.
	PixelX      float64   // the width of a pixel, in µm
	PixelY      float64   // the height of a pixel, in µm
	Times       []float64 // the time of each frame in seconds, from the first that was read
	PixelSource string    // where the size of a pixel came from, in words
	TimeSource  string    // where the times came from, in words
	Guessed     []int     // the frames whose stamps were bad, and whose times are interpolated
	TimeDoubt   string    // a warning, if the stated interval contradicts the stamps
}

// Frame returns the pixels of frame f.
func (s *Stack) Frame(f int) []float64 { return s.Pixels[f*s.Width*s.Height:][:s.Width*s.Height] }

// Image returns frame f as an image, which shares its pixels with the stack.
func (s *Stack) Image(f int) raster.Image {
	return raster.Image{Width: s.Width, Height: s.Height, Pixels: s.Frame(f)}
}

// Keep drops the frames outside [from, to).
func (s *Stack) Keep(from, to int) { s.keep(indices.Range(to)[from:]) }

// RowsAsFrames takes each row for a frame of its own, as in a line scan. Their times are unknown.
func (s *Stack) RowsAsFrames() {
	s.Frames, s.Height, s.Times, s.Guessed = s.Frames*s.Height, 1, nil, nil
}

// Bin replaces each square of side×side pixels by its mean. It leaves PixelX and PixelY as they were.
func (s *Stack) Bin(side int) {
	var binned raster.Image
	var pixels []float64
	for f := range s.Frames {
		binned = s.Image(f).Binned(side)
		pixels = append(slices.Grow(pixels, (s.Frames-f)*len(binned.Pixels)), binned.Pixels...)
	}
	s.Width, s.Height, s.Pixels = binned.Width, binned.Height, pixels
}

// maxPixels is the most pixels in all the frames together, which take 8 GiB.
const maxPixels = 1 << 30

// ErrPlainStack is wrapped in the error for a file with several slices that are probably frames.
var ErrPlainStack = errors.New("pass -slices-are-time if they are really frames")

// A plane is a page that belongs to the recording.
type plane struct {
	*tiff.Page
	file *source // the file that holds the page
	path string  // the path of that file
}

// Read reads the files in the order given, and each folder in natural order.
func Read(ctx context.Context, paths []string, o Options) (*Stack, error) {
	files, err := Expand(paths, o.Notes)
	if err != nil {
		return nil, err
	}
	s := new(Stack)
	sources, err := s.openAll(ctx, files, o)
	if err != nil {
		return nil, err
	}
	if sources, o, err = o.chooseFiles(sources); err != nil {
		return nil, err
	}
	planes, declared, err := o.choosePlanes(sources)
	if err != nil {
		return nil, err
	}
	crop, err := s.setSize(planes, o.Crop)
	if err != nil {
		return nil, err
	}
	s.setMetadata(planes, o.Notes)

	// If the metadata declares no channels, read every page, and then see whether the pages alternate.
	channel := o.Channel
	if !declared {
		o.Channel = 0
	}
	if err := s.readPixels(ctx, planes, crop, o); err != nil || declared {
		return s, err
	}
	return s, s.separate(channel)
}

// chooseFiles keeps the files whose names mark the chosen position, channel and slice, and returns the options for what
// is left to choose within each file. It keeps all the files of a set, whose metadata places their pages.
func (o Options) chooseFiles(sources []*source) (_ []*source, rest Options, err error) {
	if sources[0].Set != "" {
		return sources, o, nil
	}
	var files []string
	for _, s := range sources {
		files = append(files, s.handle.path)
	}
	files, rest, err = o.byName(files)
	kept := map[string]bool{}
	for _, path := range files {
		kept[path] = true
	}
	return slices.DeleteFunc(sources, func(s *source) bool { return !kept[s.handle.path] }), rest, err
}

// choosePlanes returns the chosen planes of each run, in order, and whether the metadata declares several channels.
func (o Options) choosePlanes(sources []*source) (chosen []plane, declared bool, err error) {
	var all []plane
	for _, s := range sources {
		for _, p := range s.Pages {
			all = append(all, plane{p, s, s.handle.path})
			declared = declared || p.Channel > 0 || p.Samples > 1
		}
	}
	if !declared {
		o.Channel = 0
	}
	for _, r := range runsOf(all) {
		path := r.planes[0].path
		planes, err := o.choose(r.planes)
		if err != nil {
			return nil, false, fmt.Errorf("%s: %w", path, err)
		}
		chosen = append(chosen, planes...)
	}
	return chosen, declared, nil
}

// choose returns the planes of one position, channel and slice in a run, in order of time. It fails if the run has
// several of any of them, and the options do not choose. Each colour sample of a page counts as a channel.
func (o Options) choose(planes []plane) ([]plane, error) {
	var positions, channels, depths, frames []int
	for _, p := range planes {
		positions, channels = append(positions, p.Position), append(channels, p.Channel)
		depths, frames = append(depths, p.Slice), append(frames, p.Frame)
	}
	varies := func(v []int) bool { return slices.Min(v) != slices.Max(v) }
	samples := planes[0].Samples
	count, depth := samples*(slices.Max(channels)+1), slices.Max(depths)+1
	switch {
	case o.Position == 0 && varies(positions):
		return nil, fmt.Errorf("it has %d positions; choose one with -position", slices.Max(positions)+1)
	case o.Channel == 0 && varies(channels):
		return nil, fmt.Errorf("it has %d channels; choose one with -channel", count)
	case o.SlicesAreTime && varies(depths) && varies(frames):
		return nil, errors.New("it has both slices and frames; choose a slice with -slice, and drop -slices-are-time")
	case o.Slice > 0 || o.SlicesAreTime || !varies(depths):
	case planes[0].file.PlainStack:
		return nil, fmt.Errorf("it has %d z slices; choose one with -slice, or %w", depth, ErrPlainStack)
	default:
		return nil, fmt.Errorf("it has %d z slices; choose one with -slice, or %v", depth, ErrPlainStack)
	}
	planes = slices.DeleteFunc(planes, func(p plane) bool {
		return o.Channel > 0 && p.Channel != (o.Channel-1)/samples || o.Slice > 0 && p.Slice != o.Slice-1 ||
			o.Position > 0 && p.Position != o.Position-1
	})
	if len(planes) == 0 {
		return nil, fmt.Errorf("it has no such channel or slice: -channel goes up to %d, -slice to %d, and -position to %d",
			count, depth, slices.Max(positions)+1)
	}
	slices.SortStableFunc(planes, func(p, q plane) int { return cmp.Or(p.Frame-q.Frame, p.Slice-q.Slice) })
	return planes, nil
}

// setMetadata sets the files, the size of a pixel, the times and the warnings from the metadata of the planes.
func (s *Stack) setMetadata(planes []plane, notes func(string, ...any)) {
	var written, modified []time.Time
	for i, p := range planes {
		if i > 0 && p.file == planes[i-1].file {
			continue
		}
		s.Files = append(s.Files, p.path)
		written, modified = append(written, p.file.Written), append(modified, p.file.modified)
		if p.file.Warning != "" {
			s.Warnings = append(s.Warnings, fmt.Sprintf("%s: %s.", p.path, p.file.Warning))
		}
		if first := planes[0]; p.PixelX > 0 && first.PixelX > 0 && !scalar.EqualWithinRel(p.PixelX, first.PixelX, 1e-3) {
			s.Warnings = append(s.Warnings, fmt.Sprintf("%s has pixels of %.4g µm, but %s of %.4g µm, so they are "+
				"hardly one recording.", p.path, p.PixelX, first.path, first.PixelX))
		}
	}
	if first := planes[0]; first.PixelX > 0 {
		s.PixelX, s.PixelY = first.PixelX, first.PixelY
		s.PixelSource = fmt.Sprintf("the %s metadata of %s", first.file.Metadata, first.path)
	}
	if planes[0].file.Set == "" {
		s.checkOrder(written, modified, notes)
	}
	s.setTimes(planes, notes)
}

// readPixels decodes and crops the planes into s.Pixels. It closes each file after its last plane.
func (s *Stack) readPixels(ctx context.Context, planes []plane, crop image.Rectangle, o Options) error {
	for i, p := range planes {
		pixels, err := o.read(p.Page)
		err = cmp.Or(err, ctx.Err())
		if err != nil || i == len(planes)-1 || planes[i+1].file != p.file {
			p.file.handle.close()
		}
		if err != nil {
			return fmt.Errorf("%s: %w", p.path, err)
		}
		if i == min(4, len(planes)-1) { // a damaged header may lie, so reserve memory only after a few frames
			s.Pixels = slices.Grow(s.Pixels, (len(planes)-i)*s.Width*s.Height)
		}
		for y := crop.Min.Y; y < crop.Max.Y; y++ {
			s.Pixels = append(s.Pixels, pixels[y*p.Width+crop.Min.X:][:s.Width]...)
		}
	}

	// Some cameras put their significant bits at the top of the word, and so exceed the level that the bits imply.
	if slices.ContainsFunc(s.Pixels, func(v float64) bool { return v > s.Saturation }) {
		s.Saturation = planes[0].Ceiling()
	}
	return nil
}

// read returns the chosen colour sample of a page, with NaN for infinite values. If no channel is chosen, the page must
// be grey: its first three samples must be equal.
func (o Options) read(p *tiff.Page) ([]float64, error) {
	pixels, err := p.Read(max(o.Channel-1, 0) % p.Samples)
	for sample := 1; o.Channel == 0 && err == nil && sample < min(p.Samples, 3); sample++ {
		var other []float64
		other, err = p.Read(sample)
		if err == nil && !slices.Equal(pixels, other) {
			err = fmt.Errorf("it has %d colour channels; choose one with -channel", p.Samples)
		}
	}
	for i, v := range pixels {
		if math.IsInf(v, 0) { // as from a division by zero
			pixels[i] = math.NaN()
		}
	}
	return pixels, err
}

// setSize sets the stack's dimensions and its level of saturation, and returns the part of a frame to keep. It checks
// that all the planes have one size, and that together they are within maxPixels.
func (s *Stack) setSize(planes []plane, crop image.Rectangle) (image.Rectangle, error) {
	first := planes[0]
	for _, p := range planes {
		if p.Width != first.Width || p.Height != first.Height {
			return crop, fmt.Errorf(
				"%s: frame %d is %d×%d pixels, but the first, in %s, is %d×%d; all frames must have one size",
				p.path, p.Frame+1, p.Width, p.Height, first.path, first.Width, first.Height)
		}
	}
	whole := image.Rect(0, 0, first.Width, first.Height)
	if crop.Empty() {
		crop = whole
	} else if !crop.In(whole) {
		return crop, fmt.Errorf("%s: -crop reaches outside its %d×%d pixels", first.path, first.Width, first.Height)
	}
	s.Width = crop.Dx()
	s.Height = crop.Dy()
	s.Frames = len(planes)
	s.Saturation = first.Saturation()
	if float64(s.Width)*float64(s.Height)*float64(s.Frames) > maxPixels {
		return crop, fmt.Errorf("%s: %d frames of %d×%d are over the limit of %d pixels; use -crop, or fewer frames",
			first.path, s.Frames, s.Width, s.Height, maxPixels)
	}
	return crop, nil
}
