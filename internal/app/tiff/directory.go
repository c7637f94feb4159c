package tiff

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// The limits on a file.
const (
	maxPages   = 1 << 20 // the most pages in a file
	maxSamples = 1 << 27 // the most samples on one page, which take 1 GiB as float64
)

// The numbers of the tags that are read.
const (
	tagSubfileType     = 254
	tagWidth           = 256
	tagHeight          = 257
	tagBits            = 258
	tagCompression     = 259
	tagPhotometric     = 262
	tagFillOrder       = 266
	tagDescription     = 270
	tagStripOffsets    = 273
	tagSamples         = 277
	tagRowsPerStrip    = 278
	tagStripByteCounts = 279
	tagXResolution     = 282
	tagYResolution     = 283
	tagPlanar          = 284
	tagResolutionUnit  = 296
	tagSoftware        = 305
	tagDateTime        = 306
	tagPredictor       = 317
	tagTileWidth       = 322
	tagTileHeight      = 323
	tagTileOffsets     = 324
	tagTileByteCounts  = 325
	tagSampleFormat    = 339
	tagUIC1            = 33628 // MetaMorph's settings
	tagUIC2            = 33629 // MetaMorph's z and time of each plane
	tagLSM             = 34412 // Zeiss's information block
)

// File is the list of a file's images.
type File struct {
	Pages []*Page

	// Scale is the scale of the first page.
	Scale

	// Metadata names the kind of metadata that was read, such as "OME" or "ImageJ". It is empty if there is none.
	Metadata string

	// Written is the first page's DateTime, or the zero time.
	Written time.Time

	// Set identifies the set to which the file belongs, and is empty if the file stands alone.
	Set     string
	Members []string // the names of all the files of the set

	// PlainStack says that the file's slices may really be frames, which ImageJ does not tell apart unless asked.
	PlainStack bool

	Warning string // a reason for doubt, if any
}

// Scale is the size of a pixel in µm, and the seconds between frames. Each is 0 if the
// metadata does not give it.
type Scale struct{ PixelX, PixelY, Interval float64 }

// Options lets a file find itself in an OME set.
type Options struct {
	Name string // the file's name, without its folder

	// Metadata returns the OME metadata of another file of the set, by its name. It may be nil.
	Metadata func(name string) (string, error)
}

// A reader reads from a file within its bounds, in its byte order.
type reader struct {
	io.ReaderAt
	size   uint64 // the length of the file, in bytes
	order  binary.ByteOrder
	word   uint64 // the bytes in an offset: 4, or 8 in BigTIFF
	budget uint64 // how many more bytes of directories may be read
	isLSM  bool   // whether it is a Zeiss LSM file, which departs from the standard
}

// An entry is a field of a directory.
type entry struct {
	tag    uint16 // what the entry means
	kind   uint16 // the type of its values
	count  uint64 // the number of values
	inline []byte // the values if they fit in a word, and otherwise their offset
}

// The kinds of entry that are read.
const (
	kindByte      = 1
	kindASCII     = 2
	kindShort     = 3
	kindLong      = 4
	kindRational  = 5 // two longs: a numerator and a denominator
	kindUndefined = 7
	kindIFD       = 13 // the offset of a directory
	kindLong8     = 16
)

// kindSize is the bytes in a value of each kind.
var kindSize = map[uint16]uint64{
	kindByte: 1, kindASCII: 1, kindShort: 2, kindLong: 4, kindRational: 8, kindUndefined: 1, kindIFD: 4, kindLong8: 8,
}

func newReader(r io.ReaderAt, size int64) *reader {
	return &reader{ReaderAt: r, size: uint64(size), budget: 4*uint64(size) + 1<<20}
}

// Open reads the directories and the metadata of a file of size bytes. The pages read their pixels from r later.
func (o Options) Open(r io.ReaderAt, size int64) (*File, error) {
	in := newReader(r, size)
	next, err := in.header()
	if err != nil {
		start, _ := in.bytes(0, min(in.size, 16), "")
		return nil, cmp.Or(Foreign(o.Name, start), err)
	}
	f := new(File)
	directories, err := f.readPages(in, next)
	if errors.Is(err, errTruncated) {
		err = f.stoppedEarly(len(f.Pages), err)
	}
	switch {
	case err != nil:
		return nil, err
	case directories == nil:
		return nil, errors.New("the file has no pages")
	}
	if err := f.readMetadata(directories, o); err != nil {
		return nil, err
	}
	f.Scale = *f.Pages[0].Scale
	return f, nil
}

// readPages follows the chain of directories from the offset next, and adds a page for each. It returns the
// directories. If one cannot be read, it returns those before it along with the error.
func (f *File) readPages(in *reader, next uint64) (directories []*directory, err error) {
	scale := new(Scale)
	for seen := map[uint64]bool{}; next != 0; {
		number := len(f.Pages) + 1
		if seen[next] {
			return nil, fmt.Errorf("page %d: the pages form a loop at byte %d; the file is damaged", number, next)
		}
		seen[next] = true
		if number > maxPages {
			return nil, fmt.Errorf("more than %d pages; split the file", maxPages)
		}
		var d *directory
		var page *Page
		if d, next, err = in.directory(next); err == nil {
			in.isLSM = in.isLSM || d.has(tagLSM)
			page, err = d.page()
		}
		if err != nil {
			return directories, fmt.Errorf("page %d: %w", number, err)
		}
		page.number, page.Scale = number, scale
		f.Pages, directories = append(f.Pages, page), append(directories, d)
	}
	return directories, nil
}

// errTruncated is wrapped in the error for a read past the end of the file.
var errTruncated = errors.New("it is cut short")

// header sets the byte order and the size of a word, and returns the offset of the first directory. The version that
// follows the mark of the byte order is 42 for TIFF, and 43 for BigTIFF.
func (r *reader) header() (firstDirectory uint64, err error) {
	h, err := r.bytes(0, min(r.size, 16), "the header")
	if err != nil {
		return 0, err
	}
	if len(h) >= 8 {
		r.order = map[string]binary.ByteOrder{"II": binary.LittleEndian, "MM": binary.BigEndian}[string(h[:2])]
	}
	switch {
	case r.order == nil:
	case r.order.Uint16(h[2:]) == 42:
		r.word = 4
		return r.uint(h[4:8]), nil
	case r.order.Uint16(h[2:]) == 43 && len(h) == 16 && r.order.Uint16(h[4:]) == 8:
		r.word = 8
		return r.uint(h[8:]), nil
	}
	return 0, errors.New("byte 0: this is not a TIFF file; export the images as TIFF")
}

// within returns an error unless the file has n bytes at offset. The error calls those bytes by the name in what.
func (r *reader) within(offset, n uint64, what string) error {
	if offset > r.size || n > r.size-offset {
		return fmt.Errorf("%s needs %d bytes at byte %d, but the file has only %d: %w",
			what, n, offset, r.size, errTruncated)
	}
	return nil
}

// bytes reads n bytes at offset. Any error calls them by the name in what.
func (r *reader) bytes(offset, n uint64, what string) ([]byte, error) {
	if err := r.within(offset, n, what); err != nil {
		return nil, err
	}
	b := make([]byte, n)
	if got, err := r.ReadAt(b, int64(offset)); got < len(b) {
		return nil, fmt.Errorf("reading %s at byte %d: %w", what, offset, err)
	}
	return b, nil
}

// metadata is like bytes, but charges the read to the budget. Without that limit, directories could share their bytes,
// and so make a small file take any amount of memory.
func (r *reader) metadata(offset, n uint64, what string) ([]byte, error) {
	b, err := r.bytes(offset, n, what)
	if err == nil && n > r.budget {
		return nil, fmt.Errorf("%s at byte %d overlaps too many others; the file is damaged", what, offset)
	}
	r.budget -= uint64(len(b))
	return b, err
}

// uint decodes an unsigned integer of 1, 2, 4 or 8 bytes.
func (r *reader) uint(b []byte) uint64 {
	switch len(b) {
	case 1:
		return uint64(b[0])
	case 2:
		return uint64(r.order.Uint16(b))
	case 4:
		return uint64(r.order.Uint32(b))
	}
	return r.order.Uint64(b)
}

// A directory holds the entries of one page. The methods that read its values leave their first error in err.
type directory struct {
	*reader
	entries []entry
	err     error
}

// directory reads the directory at offset, and returns the offset of the next, which is 0 after the last. A directory
// is a count, that many entries, and that offset. An entry is a tag and a kind of 2 bytes each, and two words.
func (r *reader) directory(offset uint64) (d *directory, next uint64, err error) {
	countSize, entrySize := uint64(2), 4+2*r.word
	if r.word == 8 {
		countSize = 8
	}
	b, err := r.metadata(offset, countSize, "the directory")
	if err != nil {
		return nil, 0, err
	}
	n := min(r.uint(b), 1<<32)
	if b, err = r.metadata(offset+countSize, n*entrySize+r.word, "the directory"); err != nil {
		return nil, 0, err
	}
	d = &directory{reader: r}
	for e := range slices.Chunk(b[:n*entrySize], int(entrySize)) {
		d.entries = append(d.entries,
			entry{r.order.Uint16(e), r.order.Uint16(e[2:]), r.uint(e[4 : 4+r.word]), e[4+r.word:]})
	}
	return d, r.uint(b[n*entrySize:]), nil
}

// raw returns the bytes of an entry's values, from the entry itself or from where it points.
func (d *directory) raw(e entry) []byte {
	n := min(e.count, 1<<56) * kindSize[e.kind]
	if n <= d.word {
		return e.inline[:n]
	}
	if d.err != nil {
		return nil
	}
	var b []byte
	b, d.err = d.metadata(d.uint(e.inline), n, fmt.Sprintf("tag %d", e.tag))
	return b
}

func (d *directory) has(tag uint16) bool {
	return slices.ContainsFunc(d.entries, func(e entry) bool { return e.tag == tag })
}

// block returns the bytes of a vendor's tag, or nil. A vendor may count items of its own, of itemSize bytes each. An
// itemSize of 0 means the size of the entry's kind.
func (d *directory) block(tag uint16, itemSize uint64) []byte {
	for _, e := range d.entries {
		if e.tag == tag {
			e.count, e.kind = min(e.count, 1<<48)*cmp.Or(itemSize, kindSize[e.kind]), kindByte
			return d.raw(e)
		}
	}
	return nil
}

// numbers returns a tag's integers. A rational counts as two.
func (d *directory) numbers(tag uint16) (values []uint64) {
	for _, e := range d.entries {
		if size := kindSize[e.kind]; e.tag == tag && size > 0 {
			if e.kind == kindRational {
				size = 4
			}
			for b := range slices.Chunk(d.raw(e), int(size)) {
				values = append(values, d.uint(b))
			}
			break
		}
	}
	return values
}

// number returns the one value of a tag, which may be repeated for each sample, or fallback if the tag is absent.
func (d *directory) number(tag uint16, fallback uint64) uint64 {
	values := slices.Compact(d.numbers(tag))
	if len(values) > 1 && d.err == nil {
		d.err = fmt.Errorf("tag %d differs between samples; export one channel", tag)
	}
	return append(values, fallback)[0]
}

// texts returns the text of every occurrence of a tag.
func (d *directory) texts(tag uint16) (texts []string) {
	for _, e := range d.entries {
		if e.tag == tag {
			texts = append(texts, decodeText(d.raw(e)))
		}
	}
	return texts
}

// decodeText returns bytes as text, without padding or a byte order mark. It takes them for Latin-1 if they are not
// UTF-8.
func decodeText(b []byte) string {
	text := string(b)
	if !utf8.Valid(b) {
		runes := make([]rune, len(b))
		for i, c := range b {
			runes[i] = rune(c)
		}
		text = string(runes)
	}
	return strings.Trim(text, "\x00 \r\n\t\ufeff")
}
