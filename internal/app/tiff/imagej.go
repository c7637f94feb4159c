package tiff

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/pestr/pestr/internal/base/fault"
)

// readImageJ places the pages and sets their scale from ImageJ's description, which is lines of key=value. It follows
// ImageJ's FileOpener and TiffDecoder.
func (f *File) readImageJ(description string, first *directory) error {
	fields := map[string]string{}
	for line := range strings.Lines(description) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		fields[key] = value
	}
	count := func(key string) int {
		n, _ := strconv.Atoi(fields[key])
		return min(max(n, 1), maxPages)
	}
	// ImageJ gives a stack over 4 GiB one directory.
	if err := f.addContiguousPages(count("images"), "the ImageJ stack"); err != nil {
		return err
	}
	channels, depth, frames := count("channels"), count("slices"), count("frames")
	if f.Pages[0].Samples == channels && depth*frames == len(f.Pages) {
		channels = 1 // the channels are the samples of a pixel, and not pages
	}
	claimed := max(float64(channels)*float64(depth)*float64(frames), float64(count("images")))
	claim := fmt.Errorf("the ImageJ description claims %.0f images, but there are %d pages", claimed, len(f.Pages))
	switch {
	case claimed > 1 && claimed < float64(len(f.Pages)):
		return fmt.Errorf("%w; the file was edited", claim)
	case claimed > float64(len(f.Pages)):
		if err := f.stoppedEarly(len(f.Pages), claim); err != nil {
			return err
		}
	}
	f.interleave(channels, depth)
	f.PlainStack = frames == 1 && fields["spacing"] == ""

	interval, _ := strconv.ParseFloat(fields["finterval"], 64)
	scale := f.Pages[0].Scale
	scale.Interval = convert(interval, cmp.Or(fields["tunit"], "s"), seconds)
	scale.PixelX = imageJPixel(first, tagXResolution, fields["unit"])
	scale.PixelY = cmp.Or(imageJPixel(first, tagYResolution, cmp.Or(fields["yunit"], fields["unit"])), scale.PixelX)
	f.calibrateValues(fields)
	return nil
}

// imageJPixel returns the size of a pixel in µm, from a resolution tag in pixels per unit. It returns 0 if the tag is
// missing, or holds one of the usual resolutions for print, which say nothing of the sample.
func imageJPixel(first *directory, tag uint16, unit string) float64 {
	const perCentimetre = 3 // the value of ResolutionUnit for centimetres, which outranks the description's "um"
	r := first.numbers(tag)
	if len(r) != 2 {
		return 0
	}
	if unit == "um" && first.number(tagResolutionUnit, 0) == perCentimetre {
		unit = "cm"
	}
	size := convert(float64(r[1])/float64(r[0]), unit, micrometres)
	forPrint := func(dpi float64) bool { return math.Abs(size*dpi/inch-1) < 0.005 }
	usual := []float64{1, 72, 96, 100, 120, 144, 150, 200, 240, 300, 400, 600, 1200}
	if convert(1, unit, micrometres) >= micrometres["cm"] && slices.ContainsFunc(usual, forPrint) {
		return 0
	}
	return size
}

// calibrateValues gives the pages of integers ImageJ's calibration c0 + c1·v, if it is a rising straight line. That is
// how ImageJ stores signed integers. It also cancels any inversion, which to ImageJ concerns only the display.
func (f *File) calibrateValues(fields map[string]string) {
	const straightLine = "0" // the code of that function in the field cf
	offset, badOffset := strconv.ParseFloat(fields["c0"], 64)
	gain, badGain := strconv.ParseFloat(fields["c1"], 64)
	linear := fields["cf"] == straightLine && badOffset == nil && badGain == nil && fault.Finite(offset) &&
		fault.Positive(gain)
	if !linear && fields["cf"] != "" {
		f.Warning = cmp.Or(f.Warning, "its calibration of the values is no rising straight line, so the stored ones are used")
	}
	for _, p := range f.Pages {
		if p.inverted = false; linear && p.format != floating {
			p.offset, p.gain = offset, gain
		}
	}
}
