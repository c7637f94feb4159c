package tiff

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
)

// The elements and their defaults are those of the OME schema of June 2016.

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
	SignificantBits   int     `xml:",attr"`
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

type omeImage struct {
	Name   string `xml:",attr"`
	Pixels omePixels
}

type omeDocument struct {
	UUID       string `xml:",attr"`
	Image      []omeImage
	BinaryOnly *struct {
		MetadataFile string `xml:",attr"`
	}
}

func isOME(description string) bool {
	return strings.HasPrefix(description, "<") && strings.Contains(description, "OME>")
}

func parseOME(description string) (doc omeDocument, err error) {
	decoder := xml.NewDecoder(strings.NewReader(description))
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil } // it is UTF-8 by now
	if err := decoder.Decode(&doc); err != nil {
		return doc, fmt.Errorf("the OME metadata on page 1 is damaged: %w", err)
	}
	return doc, nil
}

// OMEMetadata returns that of a TIFF file, or the whole of a companion file of XML.
func OMEMetadata(r io.ReaderAt, size int64) (string, error) {
	const largest = 1 << 28 // bytes: the planes of a million pages
	in := newReader(r, size)
	offset, err := in.header()
	if err != nil && size <= largest {
		text, err := in.bytes(0, in.size, "the metadata")
		return string(text), err
	}
	var first *directory
	if err == nil {
		first, _, err = in.directory(offset)
	}
	if err != nil {
		return "", err
	}
	descriptions := first.texts(tagDescription)
	if i := slices.IndexFunc(descriptions, isOME); i >= 0 {
		return descriptions[i], nil
	}
	return "", cmp.Or(first.err, errors.New("it has no OME metadata"))
}

// readOME places the pages that the metadata assigns to this file.
func (f *File) readOME(description string, o Options) error {
	doc, err := parseOME(description)
	if err != nil {
		return err
	}
	own := doc.UUID
	if doc.BinaryOnly != nil {
		if doc, err = o.metadataOf(doc.BinaryOnly.MetadataFile); err != nil {
			return err
		}
	}
	members := doc.members()
	self := findSelf(members, own, o.Name)
	if len(members) > 1 {
		f.Set = members[0].uuid + members[0].name
		for _, m := range members {
			f.Members = append(f.Members, m.name)
		}
	}
	all := f.Pages
	f.Pages = nil
	for i, part := range doc.parts() {
		p := doc.Image[i].Pixels
		if p.TiffData == nil && len(doc.Image) == 1 {
			p.TiffData = []omeTiffData{{}}
		}
		p.TiffData = slices.DeleteFunc(p.TiffData, func(d omeTiffData) bool { return d.UUID != nil && d.member() != self })
		if part.bleaching {
			continue
		}
		if err := f.placeOME(p, part, all); err != nil {
			return err
		}
	}
	if f.Pages == nil {
		return errors.New("the OME metadata describes no page of this file; export the recording again, as one file")
	}
	return nil
}

// The names that Leica, among others, gives the images of one experiment: "FRAP Pre Series", "FRAP Bleach Series", and
// "FRAP Pb1 Series" and so on for those after the bleach.
var (
	beforeBleach = regexp.MustCompile(`(?i)(?:^|[^a-z])pre(?:[ _-]?bleach[a-z]*)?(?:$|[^a-z])`)
	afterBleach  = regexp.MustCompile(`(?i)(?:^|[^a-z])(?:pb|post(?:[ _-]?bleach[a-z]*)?)(?:$|[^a-z])`)
	duringBleach = regexp.MustCompile(`(?i)(?:^|[^a-z])bleach`)
)

// A part says which recording an image belongs to.
type part struct {
	position, phase int
	firstFrame      int  // the frames of the earlier phases
	bleaching       bool // it was taken during the bleach, often of the spot alone
}

// parts returns the part of each image. Each is a position of its own, unless its name makes it go on from one that
// was taken before a bleach.
func (doc omeDocument) parts() (parts []part) {
	next, begun := part{position: -1}, false
	for _, image := range doc.Image {
		name := image.Name[strings.LastIndex(image.Name, "/")+1:]
		before, after := beforeBleach.MatchString(name), afterBleach.MatchString(name)
		switch {
		case begun && after:
			next.phase++
		case begun && !before && duringBleach.MatchString(name):
			parts = append(parts, part{bleaching: true})
			continue
		default:
			next, begun = part{position: next.position + 1}, before
		}
		parts = append(parts, next)
		next.firstFrame += min(max(image.Pixels.SizeT, 1), maxPages)
	}
	return parts
}

func (o Options) metadataOf(name string) (omeDocument, error) {
	err := errors.New("it was not given")
	var description string
	if o.Metadata != nil {
		description, err = o.Metadata(name)
	}
	if err != nil {
		return omeDocument{}, fmt.Errorf("its OME metadata is in %q; put that beside it (%w)", name, err)
	}
	return parseOME(description)
}

// A member is a file of an OME set.
type member struct{ uuid, name string }

func (d omeTiffData) member() member {
	return member{uuid: strings.TrimSpace(d.UUID.Value), name: d.UUID.FileName}
}

// members lists the files that a document names.
func (doc omeDocument) members() (members []member) {
	seen := map[member]bool{}
	for _, image := range doc.Image {
		for _, d := range image.Pixels.TiffData {
			if d.UUID != nil && !seen[d.member()] {
				seen[d.member()] = true
				members = append(members, d.member())
			}
		}
	}
	return members
}

// findSelf picks a file among the members: by its UUID, which a new name leaves as it was, then
// by its name, and last as the only one.
func findSelf(members []member, uuid, name string) member {
	for _, matches := range []func(member) bool{
		func(m member) bool { return uuid != "" && m.uuid == uuid },
		func(m member) bool { return m.name == name },
		func(member) bool { return len(members) == 1 },
	} {
		if i := slices.IndexFunc(members, matches); i >= 0 {
			return members[i]
		}
	}
	return member{uuid: "none"}
}

// placeOME takes the pages of one image from all those of the file.
func (f *File) placeOME(p omePixels, of part, all []*Page) error {
	if !slices.Contains([]string{"XYCZT", "XYCTZ", "XYZCT", "XYZTC", "XYTCZ", "XYTZC"}, p.DimensionOrder) {
		return fmt.Errorf("the OME metadata on page 1 has the unknown DimensionOrder %q", p.DimensionOrder)
	}
	scale := &Scale{PixelX: convert(p.PhysicalSizeX, cmp.Or(p.PhysicalSizeXUnit, "µm"), micrometres)}
	scale.PixelY = cmp.Or(convert(p.PhysicalSizeY, cmp.Or(p.PhysicalSizeYUnit, "µm"), micrometres), scale.PixelX)
	scale.Interval = convert(p.TimeIncrement, cmp.Or(p.TimeIncrementUnit, "s"), seconds)
	size := place{max(p.SizeC/max(all[0].Samples, 1), 1), max(p.SizeZ, 1), max(p.SizeT, 1)}
	times := map[place]float64{}
	for _, plane := range p.Plane {
		if unit := seconds[cmp.Or(plane.DeltaTUnit, "s")]; plane.DeltaT != nil && unit > 0 {
			times[place{plane.TheC, plane.TheZ, plane.TheT}] = *plane.DeltaT * unit
		}
	}
	for _, d := range p.TiffData {
		// With no IFD the block covers every page, and with one, just that page.
		first, count := 0, len(all)
		if d.IFD != nil {
			first, count = *d.IFD, 1
		}
		if d.PlaneCount != nil {
			count = *d.PlaneCount
		}
		claim := fmt.Errorf("the OME metadata claims %d pages from page %d, but there are %d", count, first+1, len(all))
		if first < 0 || count < 0 || min(count, len(all)-first) > len(all)-len(f.Pages) {
			return fmt.Errorf("%w; the file was edited", claim)
		}
		if count > len(all)-first {
			if err := f.stoppedEarly(len(all), claim); err != nil {
				return err
			}
			first, count = min(first, len(all)), max(len(all)-first, 0)
		}
		at := place{d.FirstC, d.FirstZ, d.FirstT}
		for _, page := range all[first : first+count] {
			page.Channel, page.Slice, page.Frame = at[0], at[1], of.firstFrame+at[2]
			page.Position, page.Phase = of.position, of.phase
			page.Scale, page.significant = scale, p.SignificantBits
			if t, ok := times[at]; ok {
				page.Time = t
			}
			f.Pages = append(f.Pages, page)
			if !at.advance(size, p.DimensionOrder[2:]) {
				break
			}
		}
	}
	return nil
}
