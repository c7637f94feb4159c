// Package stack gathers the frames of a recording from TIFF files and folders.
package stack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"image"
	"math"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/pestr/pestr/internal/app/tiff"
)

// Options says which part of the files to read.
type Options struct {
	Channel, Slice int  // from 1; 0 means that there must be only one
	SlicesAreTime  bool // for a time series that ImageJ saved as slices
	Crop           image.Rectangle

	// Notes receives what a user should know, as it is found.
	Notes func(format string, args ...any)
}

// Stack is a sequence of frames.
type Stack struct {
	Width, Height int
	Frames        int
	Pixels        []float64 // frame by frame, each row by row from the top
	Saturation    float64
	Files         []string
	Warnings      []string

	// What the files say of their calibration, in µm and seconds, and where they
	// say it. Each is zero if they do not.
	PixelX, PixelY          float64
	Times                   []float64
	PixelSource, TimeSource string
}

// Frame returns the pixels of frame f.
func (s *Stack) Frame(f int) []float64 { return s.Pixels[f*s.Width*s.Height:][:s.Width*s.Height] }

// maxPixels is 8 GiB of frames.
const maxPixels = 1 << 30

// A plane is a page that belongs to the recording.
type plane struct {
	*tiff.Page
	file *tiff.File
	path string
}

// lazyFile opens its file only while it is read, since a folder may hold thousands.
type lazyFile struct {
	path string
	file *os.File
}

func (l *lazyFile) ReadAt(b []byte, offset int64) (n int, err error) {
	if l.file == nil {
		if l.file, err = os.Open(l.path); err != nil {
			return 0, err
		}
	}
	return l.file.ReadAt(b, offset)
}

func (l *lazyFile) close() {
	if l.file != nil {
		l.file.Close() // it was only read
		l.file = nil
	}
}

// Read reads the files in the order given, and each folder in natural order.
func Read(ctx context.Context, paths []string, o Options) (*Stack, error) {
	files, err := expand(paths, o.Notes)
	if err != nil {
		return nil, err
	}
	s, handles := &Stack{Files: files}, map[string]*lazyFile{}
	var planes []plane
	var written, modified []time.Time
	for _, path := range files {
		info, err := os.Stat(path)
		if err != nil {
			return nil, err
		}
		handles[path] = &lazyFile{path: path}
		f, err := tiff.Open(handles[path], info.Size(), filepath.Base(path))
		handles[path].close()
		var pages []*tiff.Page
		if err == nil {
			pages, err = o.choose(f)
		}
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		for _, p := range pages {
			planes = append(planes, plane{p, f, path})
		}
		written = append(written, f.Written)
		modified = append(modified, info.ModTime())
	}
	crop, err := s.measure(planes, o.Crop)
	if err != nil {
		return nil, err
	}
	s.checkOrder(written, modified, o.Notes)
	s.calibrate(planes, written)
	for i, p := range planes {
		pixels, err := o.read(p.Page)
		err = cmp.Or(err, ctx.Err())
		if err != nil || i == len(planes)-1 || planes[i+1].path != p.path {
			handles[p.path].close()
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", p.path, err)
		}
		if i == min(4, len(planes)-1) { // only once some frames have proved real
			s.Pixels = slices.Grow(s.Pixels, (len(planes)-i)*s.Width*s.Height)
		}
		for y := crop.Min.Y; y < crop.Max.Y; y++ {
			s.Pixels = append(s.Pixels, pixels[y*p.Width+crop.Min.X:][:s.Width]...)
		}
	}
	return s, nil
}

// choose returns the pages of one channel and slice, in order of time.
func (o Options) choose(f *tiff.File) ([]*tiff.Page, error) {
	var channels, depths, frames []int
	for _, p := range f.Pages {
		channels = append(channels, p.Channel)
		depths = append(depths, p.Slice)
		frames = append(frames, p.Frame)
	}
	varies := func(v []int) bool { return slices.Min(v) != slices.Max(v) }
	samples := f.Pages[0].Samples
	switch count := samples * (slices.Max(channels) + 1); {
	case o.Channel == 0 && varies(channels):
		return nil, fmt.Errorf("it has %d channels; choose one with -channel", count)
	case o.SlicesAreTime && varies(depths) && varies(frames):
		return nil, errors.New("it has both slices and frames; choose a slice with -slice, and drop -slices-are-time")
	case o.Slice == 0 && !o.SlicesAreTime && varies(depths):
		return nil, fmt.Errorf("it has %d z slices; choose one with -slice, or pass -slices-are-time if they are "+
			"really frames", slices.Max(depths)+1)
	}
	pages := slices.DeleteFunc(slices.Clone(f.Pages), func(p *tiff.Page) bool {
		return o.Channel > 0 && p.Channel != (o.Channel-1)/samples || o.Slice > 0 && p.Slice != o.Slice-1
	})
	if len(pages) == 0 {
		return nil, fmt.Errorf("it has no such channel or slice: -channel goes up to %d, and -slice to %d",
			samples*(slices.Max(channels)+1), slices.Max(depths)+1)
	}
	slices.SortStableFunc(pages, func(p, q *tiff.Page) int { return cmp.Or(p.Frame-q.Frame, p.Slice-q.Slice) })
	return pages, nil
}

// read returns the chosen colour of a page, or its only one.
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

// measure checks the sizes, and returns the part of a frame to keep.
func (s *Stack) measure(planes []plane, crop image.Rectangle) (image.Rectangle, error) {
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

func (s *Stack) calibrate(planes []plane, written []time.Time) {
	first := planes[0]
	where := fmt.Sprintf("the %s metadata of %s", first.file.Metadata, first.path)
	if first.file.PixelX > 0 {
		s.PixelX = first.file.PixelX
		s.PixelY = first.file.PixelY
		s.PixelSource = where
	}
	// A whole second is too coarse to time a frame, and may be when it was saved.
	precise := len(written) == len(planes) && slices.ContainsFunc(written, func(t time.Time) bool {
		return t.Nanosecond() != 0
	})
	for _, source := range []struct {
		usable bool
		name   string
		time   func(i int) float64
	}{
		{true, "each plane's time in " + where, func(i int) float64 { return planes[i].Time }},
		{first.file.Interval > 0,
			"the interval in " + where, func(i int) float64 { return first.file.Interval * float64(planes[i].Frame) }},
		{first.file.Interval > 0,
			"the interval in " + where, func(i int) float64 { return first.file.Interval * float64(i) }},
		{precise && !slices.ContainsFunc(written, time.Time.IsZero),
			"the files' DateTime tags", func(i int) float64 { return written[i].Sub(written[0]).Seconds() }},
	} {
		var times []float64
		for i := 0; source.usable && i < len(planes) && (i == 0 || source.time(i) > source.time(i-1)); i++ {
			times = append(times, source.time(i)-source.time(0))
		}
		if len(times) == len(planes) && !math.IsNaN(times[0]) {
			s.Times, s.TimeSource = times, source.name
			return
		}
	}
}
