package tiff

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

var (
	micrometres = map[string]float64{
		"µm": 1, "μm": 1, `\u00b5m`: 1, `\u03bcm`: 1, "um": 1, "micron": 1, "microns": 1, "micrometer": 1, "micrometre": 1,
		"pm": 1e-6, "å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "meter": 1e6,
	}
	seconds = map[string]float64{
		"s": 1, "sec": 1, "second": 1, "seconds": 1, "ms": 1e-3, "msec": 1e-3, "ns": 1e-9,
		"µs": 1e-6, "μs": 1e-6, `\u00b5s`: 1e-6, "us": 1e-6, "usec": 1e-6,
		"min": 60, "minute": 60, "minutes": 60, "h": 3600, "hr": 3600, "hour": 3600, "hours": 3600, "d": 86400,
	}
)

// convert returns a positive value in the units of the table, or 0 if it cannot.
func convert(value float64, unit string, table map[string]float64) float64 {
	if v := value * table[strings.ToLower(unit)]; v > 0 && v < math.Inf(1) {
		return v
	}
	return 0
}

// describe reads the metadata of the first directory, and places each page.
func (f *File) describe(first *directory, name string) error {
	for _, text := range first.texts(tagDateTime) {
		// The standard form, and that of Image-Pro.
		for _, layout := range []string{"2006:01:02 15:04:05", "01/02/2006 03:04:05 PM"} {
			if t, err := time.Parse(layout, text); err == nil {
				f.Written = t
			}
		}
	}
	descriptions := first.texts(tagDescription)
	if first.err != nil {
		return fmt.Errorf("page 1: %w", first.err)
	}
	isThumb := func(p *Page) bool { return p.thumb }
	var err error
	if i := slices.IndexFunc(descriptions,
		func(s string) bool { return strings.HasPrefix(s, "<") && strings.Contains(s, "OME>") }); i >= 0 {
		f.Metadata, err = "OME", f.readOME(descriptions[i], name)
	}
	f.Pages = slices.DeleteFunc(f.Pages, isThumb)
	if err != nil {
		return err
	} else if len(f.Pages) == 0 {
		return errors.New("the file holds only thumbnails")
	}
	if f.Metadata != "" {
		return nil
	}
	if i := slices.IndexFunc(descriptions, func(s string) bool { return strings.HasPrefix(s, "ImageJ=") }); i >= 0 {
		f.Metadata = "ImageJ"
		return f.readImageJ(descriptions[i], first)
	}
	for i, p := range f.Pages {
		p.Frame = i
	}
	return nil
}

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
	// ImageJ gives a stack over 4 GiB one directory, and lays its images end to end.
	if p, images := f.Pages[0], count("images"); len(f.Pages) == 1 &&
		p.compression == uncompressed && len(p.offsets) == 1 {
		if err := p.in.within(p.offsets[0], uint64(images)*p.counts[0],
			fmt.Sprintf("the ImageJ stack of %d images", images)); err != nil {
			return err
		}
		for i := 1; i < images; i++ {
			next := *p
			next.number = i + 1
			next.offsets = []uint64{p.offsets[0] + uint64(i)*p.counts[0]}
			f.Pages = append(f.Pages, &next)
		}
	}
	channels := count("channels")
	depth := count("slices")
	frames := count("frames")
	if f.Pages[0].Samples == channels && depth*frames == len(f.Pages) {
		channels = 1
	}
	if claimed := max(float64(channels)*float64(depth)*float64(frames), float64(count("images"))); claimed > 1 &&
		claimed != float64(len(f.Pages)) {
		return fmt.Errorf("the ImageJ description claims %.0f images, but there are %d pages; "+
			"the file is truncated or was edited", claimed, len(f.Pages))
	}
	for i, p := range f.Pages {
		p.Channel = i % channels
		p.Slice = i / channels % depth
		p.Frame = i / channels / depth
	}
	interval, _ := strconv.ParseFloat(fields["finterval"], 64)
	f.Interval = convert(interval, cmp.Or(fields["tunit"], "s"), seconds)
	pixel := func(tag uint16, unit string) float64 {
		r := first.numbers(tag)
		if len(r) != 2 {
			return 0
		}
		size := convert(float64(r[1])/float64(r[0]), unit, micrometres)
		for _, dpi := range []float64{72, 96, 100, 150, 300, 600} { // a default resolution that ImageJ converted
			if unit == "cm" && math.Abs(size*dpi/25400-1) < 0.005 {
				return 0
			}
		}
		return size
	}
	f.PixelX = pixel(tagXResolution, fields["unit"])
	f.PixelY = cmp.Or(pixel(tagYResolution, cmp.Or(fields["yunit"], fields["unit"])), f.PixelX)
	return nil
}

type omePixels struct {
	DimensionOrder    string  `xml:",attr"`
	SizeC             int     `xml:",attr"`
	SizeZ             int     `xml:",attr"`
	SizeT             int     `xml:",attr"`
	PhysicalSizeX     float64 `xml:",attr"`
	PhysicalSizeY     float64 `xml:",attr"`
	PhysicalSizeXUnit string  `xml:",attr"`
	PhysicalSizeYUnit string  `xml:",attr"`
	TimeIncrement     float64 `xml:",attr"`
	TimeIncrementUnit string  `xml:",attr"`
	TiffData          []omeTiffData
	Plane             []struct {
		TheC       int      `xml:",attr"`
		TheZ       int      `xml:",attr"`
		TheT       int      `xml:",attr"`
		DeltaT     *float64 `xml:",attr"`
		DeltaTUnit string   `xml:",attr"`
	}
}

type omeTiffData struct {
	IFD        *int `xml:",attr"`
	PlaneCount *int `xml:",attr"`
	FirstC     int  `xml:",attr"`
	FirstZ     int  `xml:",attr"`
	FirstT     int  `xml:",attr"`
	UUID       *struct {
		FileName string `xml:",attr"`
		Value    string `xml:",chardata"`
	}
}

func (f *File) readOME(description, name string) error {
	var doc struct {
		UUID  string `xml:",attr"`
		Image []struct{ Pixels omePixels }
	}
	decoder := xml.NewDecoder(strings.NewReader(description))
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil } // it is UTF-8 by now
	if err := decoder.Decode(&doc); err != nil {
		return fmt.Errorf("the OME metadata on page 1 is damaged: %w", err)
	}
	var here []omePixels
	for _, image := range doc.Image {
		p := image.Pixels
		if p.TiffData == nil {
			p.TiffData = []omeTiffData{{}}
		}
		p.TiffData = slices.DeleteFunc(p.TiffData, func(d omeTiffData) bool {
			return d.UUID != nil && strings.TrimSpace(d.UUID.Value) != doc.UUID && (doc.UUID != "" || d.UUID.FileName != name)
		})
		if len(p.TiffData) > 0 {
			here = append(here, p)
		}
	}
	if len(here) != 1 {
		return fmt.Errorf("the OME metadata on page 1 describes %d images in this file; export one recording, "+
			"with its metadata embedded", len(here))
	}
	return f.placeOME(here[0])
}

func (f *File) placeOME(p omePixels) error {
	f.PixelX = convert(p.PhysicalSizeX, cmp.Or(p.PhysicalSizeXUnit, "µm"), micrometres)
	f.PixelY = cmp.Or(convert(p.PhysicalSizeY, cmp.Or(p.PhysicalSizeYUnit, "µm"), micrometres), f.PixelX)
	f.Interval = convert(p.TimeIncrement, cmp.Or(p.TimeIncrementUnit, "s"), seconds)
	if !slices.Contains([]string{"XYCZT", "XYCTZ", "XYZCT", "XYZTC", "XYTCZ", "XYTZC"}, p.DimensionOrder) {
		return fmt.Errorf("the OME metadata on page 1 has the unknown DimensionOrder %q", p.DimensionOrder)
	}
	const axes = "CZT"
	size := [3]int{max(p.SizeC/max(f.Pages[0].Samples, 1), 1), max(p.SizeZ, 1), max(p.SizeT, 1)}
	times := map[[3]int]float64{}
	for _, plane := range p.Plane {
		if unit := seconds[cmp.Or(plane.DeltaTUnit, "s")]; plane.DeltaT != nil && unit > 0 {
			times[[3]int{plane.TheC, plane.TheZ, plane.TheT}] = *plane.DeltaT * unit
		}
	}
	var pages []*Page
	for _, d := range p.TiffData {
		// With no IFD the block covers every page, and with one, just that page.
		first, count := 0, len(f.Pages)
		if d.IFD != nil {
			first, count = *d.IFD, 1
		}
		if d.PlaneCount != nil {
			count = *d.PlaneCount
		}
		if first < 0 || count < 0 || count > len(f.Pages)-first || count > len(f.Pages)-len(pages) {
			return fmt.Errorf("the OME metadata claims %d pages from page %d, but there are %d; "+
				"the file is truncated or was edited", count, first+1, len(f.Pages))
		}
		at := [3]int{d.FirstC, d.FirstZ, d.FirstT}
		for _, page := range f.Pages[first : first+count] {
			page.Channel, page.Slice, page.Frame = at[0], at[1], at[2]
			if t, ok := times[at]; ok {
				page.Time = t
			}
			pages = append(pages, page)
			wrapped := true
			for _, axis := range p.DimensionOrder[2:] {
				i := strings.IndexRune(axes, axis)
				at[i]++
				if at[i] < size[i] {
					wrapped = false
					break
				}
				at[i] = 0
			}
			if wrapped {
				break
			}
		}
	}
	f.Pages = pages
	return nil
}
