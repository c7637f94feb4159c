package tiff

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// readSTK adds the planes of a MetaMorph stack, which has only one directory, and sets their times and scale.
func (f *File) readSTK(first *directory) error {
	// The tag UIC2 has a record for each plane: its z as a fraction, the Julian day and the millisecond at which it was
	// made, and the same for its last change.
	const (
		perPlane      = 24 // the bytes in a record
		dayAt         = 8  // the offset in a record of the day on which the plane was made
		millisecondAt = 12 // the offset of the millisecond of that day
		secondsPerDay = 86400
	)
	planes := first.block(tagUIC2, perPlane)
	if first.err != nil {
		return first.err
	}
	if err := f.addContiguousPages(min(len(planes)/perPlane, maxPages), "the STK stack"); err != nil {
		return err
	}
	f.interleave(1, 1)
	for i, p := range f.Pages[:min(len(f.Pages), len(planes)/perPlane)] {
		day, millisecond := first.order.Uint32(planes[i*perPlane+dayAt:]),
			first.order.Uint32(planes[i*perPlane+millisecondAt:])
		if day > 0 {
			const epoch = 2_450_000 // a Julian day in 1995, from which to count so that the sum keeps its digits
			p.Time = (float64(day)-epoch)*secondsPerDay + float64(millisecond)/1000
		}
	}
	f.readSTKPixel(first)
	return nil
}

// readSTKPixel sets the size of a pixel from the tag UIC1. That is a list of settings, each an identifier and then a
// value, or the offset of a value.
func (f *File) readSTKPixel(first *directory) {
	const (
		perSetting  = 8  // the bytes in a setting
		calibrated  = 3  // identifies the flag that the size was calibrated
		pixelX      = 4  // identifies the width of a pixel, as a fraction
		pixelY      = 5  // identifies the height of a pixel, as a fraction
		unitName    = 6  // identifies the unit, as a length and then text
		longestUnit = 32 // the most bytes of that text to read
	)
	settings := map[uint32]uint64{}
	for setting := range slices.Chunk(first.block(tagUIC1, perSetting), perSetting) {
		settings[first.order.Uint32(setting)] = uint64(first.order.Uint32(setting[4:]))
	}

	// pair returns the two 32-bit numbers to which a setting points, or zeros.
	pair := func(setting uint32) (a, b uint32) {
		if bytes, err := first.bytes(settings[setting], 8, ""); err == nil {
			return first.order.Uint32(bytes), first.order.Uint32(bytes[4:])
		}
		return 0, 0
	}
	length, _ := pair(unitName)
	unit, err := first.bytes(settings[unitName]+4, uint64(min(length, longestUnit)), "")
	if settings[calibrated] == 0 || err != nil {
		return
	}
	size := func(setting uint32) float64 {
		numerator, denominator := pair(setting)
		return convert(float64(numerator)/float64(denominator), decodeText(unit), micrometres)
	}
	scale := f.Pages[0].Scale
	scale.PixelX, scale.PixelY = size(pixelX), cmp.Or(size(pixelY), size(pixelX))
}

// metaMorphTime is the layout of MetaMorph's times, for time.Parse.
const metaMorphTime = "20060102 15:04:05"

// metaProperty captures the name and the value of a property in MetaMorph's XML.
var metaProperty = regexp.MustCompile(`<prop id="([a-z-]+)" type="[a-z]+" value="([^"]*)"`)

// readMetaSeries sets the size of a pixel and the time of each page, from MetaMorph's XML in the page's description.
func (f *File) readMetaSeries(directories []*directory) {
	for _, p := range f.Pages {
		properties := map[string]string{}
		for _, match := range metaProperty.FindAllStringSubmatch(p.description(directories), -1) {
			properties[match[1]] = match[2]
		}
		if t, err := time.Parse(metaMorphTime, properties["acquisition-time-local"]); err == nil {
			p.Time = float64(t.UnixMilli()) / 1000
		}
		size := func(axis string) float64 {
			value, _ := strconv.ParseFloat(properties["spatial-calibration-"+axis], 64)
			return convert(value, properties["spatial-calibration-units"], micrometres)
		}
		if properties["spatial-calibration-state"] == "on" {
			p.PixelX, p.PixelY = size("x"), cmp.Or(size("y"), size("x"))
		}
	}
}

// description returns the page's own descriptions, joined by newlines.
func (p *Page) description(directories []*directory) string {
	return strings.Join(directories[p.number-1].texts(tagDescription), "\n")
}

// setting returns the value on a line "…name = value".
func setting(text, name string) string {
	_, rest, _ := strings.Cut(text, name+" = ")
	value, _, _ := strings.Cut(rest, "\n")
	return strings.TrimSpace(value)
}

// readScanImage places the pages by the numbers of channels and slices in ScanImage's header, and takes the time of
// each page from its description.
func (f *File) readScanImage(header string, directories []*directory) {
	channels := len(strings.FieldsFunc(setting(header, "hChannels.channelSave"), func(r rune) bool {
		return !unicode.IsDigit(r)
	}))
	depth := 1
	if setting(header, "hFastZ.enable") == "true" {
		depth, _ = strconv.Atoi(cmp.Or(setting(header, "hFastZ.numFramesPerVolume"),
			setting(header, "hStackManager.numSlices")))
	}
	f.interleave(max(channels, 1), min(max(depth, 1), maxPages))
	for _, p := range f.Pages {
		if t, err := strconv.ParseFloat(setting(p.description(directories), "frameTimestamps_sec"), 64); err == nil {
			p.Time = t
		}
	}
}

// readShape places the pages by the shape of the array, which tifffile writes as JSON in the description. An axis that
// is not named C, Z or T is taken for time if it is the first and no axis is named T, and otherwise for the channel.
func (f *File) readShape(description string) error {
	var array struct {
		Shape []int
		Axes  string
	}
	if json.Unmarshal([]byte(description), &array) != nil || len(array.Shape) == 0 || slices.Min(array.Shape) < 1 {
		return nil // it is some other JSON
	}
	// The last axes are those within a page.
	outer, within, page := len(array.Shape), 1.0, f.Pages[0]
	for ; outer > 0 && within < float64(page.Width*page.Height*page.Samples); outer-- {
		within *= float64(array.Shape[outer-1])
	}

	// The outer axes run over the pages, from the slowest.
	size, order := place{1, 1, 1}, ""
	for a, length := range array.Shape[:outer] {
		axis := "?"
		if len(array.Axes) == len(array.Shape) {
			axis = array.Axes[a : a+1]
		}
		switch {
		case length == 1:
			continue
		case strings.Contains("CZT", axis):
		case order == "" && !strings.Contains(array.Axes, "T"):
			axis = "T"
		default:
			axis = "C"
		}
		if strings.Contains(order, axis) {
			return fmt.Errorf("its array has the shape %v and the axes %q; save it with the axes T, C and Z", array.Shape,
				array.Axes)
		}
		size[strings.Index("CZT", axis)], order = length, axis+order
	}
	if float64(size[0])*float64(size[1])*float64(size[2]) < float64(len(f.Pages)) {
		return nil // the shape covers only the first pages, and more were appended
	}
	f.Metadata = "tifffile"
	var at place
	for _, p := range f.Pages {
		p.Channel, p.Slice, p.Frame = at[0], at[1], at[2]
		at.advance(size, order)
	}
	return nil
}

// foreignFormat names the microscope format, other than TIFF, that the first bytes of a file show, or returns "".
func foreignFormat(start []byte) string {
	const leicaMarkAt = 8 // the offset of the byte 0x2a in a LIF file
	switch {
	case bytes.HasPrefix(start, []byte("ZISRAWFILE")):
		return "Zeiss CZI"
	case bytes.HasPrefix(start, []byte{0x70, 0, 0, 0}) && len(start) > leicaMarkAt && start[leicaMarkAt] == 0x2a:
		return "Leica LIF"
	case bytes.HasPrefix(start, []byte{0xda, 0xce, 0xbe, 0x0a}):
		return "Nikon ND2"
	}
	return ""
}

// Foreign returns an error that says how to convert a CZI, LIF or ND2 file, or nil for any other file. It goes by the
// first bytes, which may be nil, or else by the extension of the name.
func Foreign(name string, start []byte) error {
	byName := map[string]string{".czi": "Zeiss CZI", ".lif": "Leica LIF", ".nd2": "Nikon ND2"}
	format := cmp.Or(foreignFormat(start), byName[strings.ToLower(filepath.Ext(name))])
	if format == "" {
		return nil
	}
	return fmt.Errorf("this is a %s file; convert it to OME-TIFF, with Bio-Formats' \"bfconvert FILE out.ome.tif\", "+
		"or open it in Fiji and save it as TIFF", format)
}
