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

// The types that begin with ome mirror the XML elements of the OME schema of June 2016, whose defaults apply.

// omePixels gives the dimensions and the scale of an image, the pages that hold it, and the time of each plane.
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

// omeTiffData assigns PlaneCount pages, from the page with the index IFD, to the planes from (FirstC, FirstZ, FirstT)
// on. UUID names the file that holds those pages, and nil means the file with the metadata.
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

// omeImage is one series of planes, such as one position of the stage.
type omeImage struct {
	Name   string `xml:",attr"`
	Pixels omePixels
}

// omeDocument is the root element, whose UUID identifies its own file. With BinaryOnly, the metadata is in another
// file.
type omeDocument struct {
	UUID       string `xml:",attr"`
	Image      []omeImage
	BinaryOnly *struct {
		MetadataFile string `xml:",attr"`
	}
}

// isOME reports whether a page's description is OME's XML.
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

// OMEMetadata returns the OME metadata of a file of size bytes: the description on the first page of a TIFF file, or
// else the whole file, which is then taken for a companion file of XML.
func OMEMetadata(r io.ReaderAt, size int64) (string, error) {
	const largest = 1 << 28 // the most bytes in a companion file: enough for the planes of a million pages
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

// readOME places the pages that the metadata assigns to this file, and drops the others. It sets Set and Members if the
// metadata names several files.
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

	// Take the pages of each image, except those in other files and those recorded during the bleach.
	all := f.Pages
	f.Pages = nil
	for i, role := range doc.roles() {
		p := doc.Image[i].Pixels
		if p.TiffData == nil && len(doc.Image) == 1 {
			p.TiffData = []omeTiffData{{}}
		}
		p.TiffData = slices.DeleteFunc(p.TiffData, func(d omeTiffData) bool { return d.UUID != nil && d.member() != self })
		if role.bleaching {
			continue
		}
		if err := f.placeOME(p, role, all); err != nil {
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

// An imageRole says where an OME image belongs: in which recording, and where within it.
type imageRole struct {
	position   int  // the index of the recording, which is taken for a position of the stage
	phase      int  // the index of the image within that recording
	firstFrame int  // the number of frames in the earlier phases
	bleaching  bool // whether it was taken during the bleach, often of the spot alone
}

// roles returns the role of each image. Each is a position of its own, unless its name says that it continues an image
// that was taken before a bleach.
func (doc omeDocument) roles() (roles []imageRole) {
	next, begun := imageRole{position: -1}, false
	for _, image := range doc.Image {
		name := image.Name[strings.LastIndex(image.Name, "/")+1:]
		before, after := beforeBleach.MatchString(name), afterBleach.MatchString(name)
		switch {
		case begun && after:
			next.phase++
		case begun && !before && duringBleach.MatchString(name):
			roles = append(roles, imageRole{bleaching: true})
			continue
		default:
			next, begun = imageRole{position: next.position + 1}, before
		}
		roles = append(roles, next)
		next.firstFrame += min(max(image.Pixels.SizeT, 1), maxPages)
	}
	return roles
}

// metadataOf reads and parses the OME metadata that is kept in another, named file.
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

// member returns the file that holds the pages. The UUID must not be nil.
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

// findSelf returns the member that is this file. It matches by the UUID, which survives renaming, then by the name, and
// last by being the only member. Failing that, it returns a member that matches no file.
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

// placeOME places the pages of one image, sets their scale and times, and appends them to f.Pages. The slice all holds
// every page of the file.
func (f *File) placeOME(p omePixels, role imageRole, all []*Page) error {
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
			page.Channel, page.Slice, page.Frame = at[0], at[1], role.firstFrame+at[2]
			page.Position, page.Phase = role.position, role.phase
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
