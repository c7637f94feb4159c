package tiff

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

var (
	micrometres = map[string]float64{
		"µm": 1, "μm": 1, `\u00b5m`: 1, `\u03bcm`: 1, "um": 1, "micron": 1, "micrometer": 1, "micrometre": 1,
		"pm": 1e-6, "å": 1e-4, `\u00c5`: 1e-4, "nm": 1e-3, "nanometer": 1e-3, "nanometre": 1e-3,
		"mm": 1e3, "millimeter": 1e3, "millimetre": 1e3, "cm": 1e4, "centimeter": 1e4, "centimetre": 1e4,
		"m": 1e6, "meter": 1e6, "metre": 1e6, "in": inch, "inch": inch, "inche": inch,
	}
	seconds = map[string]float64{
		"s": 1, "sec": 1, "second": 1, "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "ns": 1e-9,
		"µs": 1e-6, "μs": 1e-6, `\u00b5s`: 1e-6, "us": 1e-6, "usec": 1e-6, "microsecond": 1e-6,
		"min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400,
	}
)

const inch = 25400 // µm

// convert returns a positive value in the units of the table, or 0 if it cannot. The unit may be a plural.
func convert(value float64, unit string, table map[string]float64) float64 {
	unit = strings.ToLower(strings.TrimSpace(unit))
	if v := value * cmp.Or(table[unit], table[strings.TrimSuffix(unit, "s")]); v > 0 && v < math.Inf(1) {
		return v
	}
	return 0
}

// A place is a channel, a slice and a frame.
type place [3]int

// advance steps to the next place, with the axes C, Z and T in some order from the fastest. It
// reports false after the last.
func (at *place) advance(size place, order string) bool {
	for _, axis := range order {
		i := strings.IndexRune("CZT", axis)
		if at[i]++; at[i] < size[i] {
			return true
		}
		at[i] = 0
	}
	return false
}

// interleave places the pages with the channels fastest, then the slices, and then the frames.
func (f *File) interleave(channels, slices int) {
	for i, p := range f.Pages {
		p.Channel, p.Slice, p.Frame = i%channels, i/channels%slices, i/channels/slices
	}
}

// stoppedEarly notes that a file has fewer pages than it should. With too few to be of use, it
// is more likely damaged, and the error comes back.
func (f *File) stoppedEarly(pages int, cause error) error {
	const useful = 3
	if pages < useful {
		return fmt.Errorf("%w; the file is truncated or was edited", cause)
	}
	f.Warning = cmp.Or(f.Warning, fmt.Sprintf("it seems to have stopped early, after %d pages (%v)", pages, cause))
	return nil
}

// repeatFirst adds pages that have no directory, and lie end to end after the only one.
func (f *File) repeatFirst(images int, what string) error {
	p, size := f.Pages[0], uint64(0)
	if len(f.Pages) > 1 || p.compression != uncompressed {
		return nil
	}
	for _, count := range p.counts[:p.chunks()] {
		size += count
	}
	if err := p.in.within(p.offsets[0], uint64(images)*size, fmt.Sprintf("%s of %d images", what, images)); err != nil {
		images = int((p.in.size - p.offsets[0]) / size)
		if err := f.stoppedEarly(min(images, images*int(size)/leastImage), err); err != nil {
			return err
		}
	}
	for i := 1; i < images; i++ {
		next := *p
		next.number, next.shift = i+1, uint64(i)*size
		f.Pages = append(f.Pages, &next)
	}
	return nil
}

// leastImage is the bytes of one that a directory after the last could not pass for.
const leastImage = 512

// describe reads the metadata, and places each page.
func (f *File) describe(directories []*directory, o Options) error {
	first := directories[0]
	for _, text := range first.texts(tagDateTime) {
		// The standard form, and those of Image-Pro and MetaMorph.
		for _, layout := range []string{"2006:01:02 15:04:05", "01/02/2006 03:04:05 PM", metaMorphTime} {
			if t, err := time.Parse(layout, text); err == nil {
				f.Written = t
			}
		}
	}
	descriptions, software := first.texts(tagDescription), first.texts(tagSoftware)
	if first.err != nil {
		return fmt.Errorf("page 1: %w", first.err)
	}
	var err error
	if i := slices.IndexFunc(descriptions, isOME); i >= 0 { // which counts thumbnails among the pages
		f.Metadata, err = "OME", f.readOME(descriptions[i], o)
	}
	f.Pages = slices.DeleteFunc(f.Pages, func(p *Page) bool { return p.thumb })
	switch {
	case err != nil:
		return err
	case len(f.Pages) == 0:
		return errors.New("the file holds only thumbnails")
	case f.Metadata != "":
		return nil
	}
	f.interleave(1, 1)
	startsWith := func(prefix string) int {
		return slices.IndexFunc(descriptions, func(s string) bool { return strings.HasPrefix(s, prefix) })
	}
	switch header := strings.Join(append(software, descriptions...), "\n"); {
	case startsWith("ImageJ=") >= 0:
		f.Metadata, err = "ImageJ", f.readImageJ(descriptions[startsWith("ImageJ=")], first)
	case first.has(tagLSM):
		f.Metadata, err = "LSM", f.readLSM(first)
	case first.has(tagUIC2):
		f.Metadata, err = "STK", f.readSTK(first)
	case startsWith("<MetaData>") >= 0:
		f.Metadata = "MetaMorph"
		f.readMetaSeries(directories)
	case strings.Contains(header, "SI.hChannels.channelSave"):
		f.Metadata = "ScanImage"
		f.readScanImage(header, directories)
	case startsWith(`{"`) >= 0:
		err = f.readShape(descriptions[startsWith(`{"`)])
	}
	return err
}
