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
	// micrometres is the size in µm of each unit of length. ImageJ writes some letters as escapes, and "inche" is what
	// convert leaves of "inches".
	micrometres = map[string]float64{
		"µm": 1, "μm": 1, `\u00b5m`: 1, `\u03bcm`: 1, "um": 1, "micron": 1, "micrometer": 1, "micrometre": 1,
		"pm": 1e-6, "å": 1e-4, `\u00c5`: 1e-4, "nm": 1e-3, "nanometer": 1e-3, "nanometre": 1e-3,
		"mm": 1e3, "millimeter": 1e3, "millimetre": 1e3, "cm": 1e4, "centimeter": 1e4, "centimetre": 1e4,
		"m": 1e6, "meter": 1e6, "metre": 1e6, "in": inch, "inch": inch, "inche": inch,
	}

	// seconds is the length in seconds of each unit of time.
	seconds = map[string]float64{
		"s": 1, "sec": 1, "second": 1, "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "ns": 1e-9,
		"µs": 1e-6, "μs": 1e-6, `\u00b5s`: 1e-6, "us": 1e-6, "usec": 1e-6, "microsecond": 1e-6,
		"min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400,
	}
)

const inch = 25400 // µm

// convert converts a value from the named unit, which may be a plural, to the base unit of the table. It returns 0 if
// the unit is unknown, or the result is not positive and finite.
func convert(value float64, unit string, table map[string]float64) float64 {
	unit = strings.ToLower(strings.TrimSpace(unit))
	if v := value * cmp.Or(table[unit], table[strings.TrimSuffix(unit, "s")]); v > 0 && v < math.Inf(1) {
		return v
	}
	return 0
}

// A place holds the indices of a channel, a slice and a frame, in that order. As a size, it holds their counts.
type place [3]int

// advance steps to the next place among size. The order names the axes from the fastest, as in "CZT". After the last
// place, it wraps around and reports false.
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

// stoppedEarly handles a file that has only the given number of pages, and should have more, as cause says. It sets a
// warning and returns nil. If the pages are too few to use, the file is more likely damaged, and it returns an error.
func (f *File) stoppedEarly(pages int, cause error) error {
	const minPages = 3 // the fewest pages that are worth reading
	if pages < minPages {
		return fmt.Errorf("%w; the file is truncated or was edited", cause)
	}
	f.Warning = cmp.Or(f.Warning, fmt.Sprintf("it seems to have stopped early, after %d pages (%v)", pages, cause))
	return nil
}

// addContiguousPages extends a file of one uncompressed page to the given number of images, which have no directories,
// and lie end to end from the first. It leaves any other file alone. Any error calls the stack by the name in what.
func (f *File) addContiguousPages(images int, what string) error {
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

// leastImage is the fewest bytes that count as one image, when judging whether enough of a truncated stack is left.
// Bytes that seem to be a few smaller images could be just a directory that follows the data.
const leastImage = 512

// readMetadata finds out which program's metadata the file has, and from that places each page and sets its scale and
// its time. It drops the thumbnails.
func (f *File) readMetadata(directories []*directory, o Options) error {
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
	if i := slices.IndexFunc(descriptions, isOME); i >= 0 { // OME's page numbers include the thumbnails
		f.Metadata, err = "OME", f.readOME(descriptions[i], o)
	}
	f.Pages = slices.DeleteFunc(f.Pages, func(p *Page) bool { return p.thumbnail })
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
