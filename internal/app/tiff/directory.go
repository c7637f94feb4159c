// Package tiff reads TIFF and BigTIFF files as microscopes write them, with the
// metadata of ImageJ and OME. It returns the stored values, and applies no
// colour map.
package tiff

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
)

// The limits on a file.
const (
	maxPages   = 1 << 20
	maxSamples = 1 << 27 // on one page
)

// The tags that matter here.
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
	tagDateTime        = 306
	tagPredictor       = 317
	tagTileWidth       = 322
	tagTileHeight      = 323
	tagTileOffsets     = 324
	tagTileByteCounts  = 325
	tagSampleFormat    = 339
)

// File is the list of a file's images, and their calibration.
type File struct {
	Pages []*Page

	// Metadata is "ImageJ", "OME" or empty.
	Metadata string

	// PixelX and PixelY are in µm, and Interval in seconds. Each is 0 if the
	// metadata does not give it.
	PixelX, PixelY, Interval float64

	// Written is the first page's DateTime, or the zero time.
	Written time.Time
}

type reader struct {
	io.ReaderAt
	size   uint64
	order  binary.ByteOrder
	word   uint64 // the size of an offset: 4, or 8 in BigTIFF
	budget uint64 // how many more bytes of directories may be read
}

// entry is a field of a directory.
type entry struct {
	tag, kind uint16
	count     uint64
	inline    []byte
}

var kindSize = map[uint16]uint64{1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 7: 1, 13: 4, 16: 8}

// Open reads the directories of a file of the given size. The pages read from r
// later. The name lets a file find itself in the metadata of an OME set.
func Open(r io.ReaderAt, size int64, name string) (*File, error) {
	in := &reader{ReaderAt: r, size: uint64(size), budget: 4*uint64(size) + 1<<20}
	next, err := in.header()
	if err != nil {
		return nil, err
	}
	f := new(File)
	var first *directory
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
		d, next, err = in.directory(next)
		if err == nil {
			page, err = d.page()
		}
		if err != nil {
			return nil, fmt.Errorf("page %d: %w", number, err)
		}
		page.number = number
		if first == nil {
			first = d
		}
		f.Pages = append(f.Pages, page)
	}
	if first == nil {
		return nil, errors.New("the file has no pages")
	}
	if err := f.describe(first, name); err != nil {
		return nil, err
	}
	return f, nil
}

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

func (r *reader) within(offset, n uint64, what string) error {
	if offset > r.size || n > r.size-offset {
		return fmt.Errorf("%s needs %d bytes at byte %d, but the file has only %d; it is truncated or damaged",
			what, n, offset, r.size)
	}
	return nil
}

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

// metadata is bytes within a budget, since directories could share their bytes
// to make a small file take any amount of memory.
func (r *reader) metadata(offset, n uint64, what string) ([]byte, error) {
	b, err := r.bytes(offset, n, what)
	if err == nil && n > r.budget {
		return nil, fmt.Errorf("%s at byte %d overlaps too many others; the file is damaged", what, offset)
	}
	r.budget -= uint64(len(b))
	return b, err
}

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

// A directory holds the fields of one page. Its methods keep their first error.
type directory struct {
	*reader
	entries []entry
	err     error
}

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

// numbers returns a tag's integers. A rational counts as two.
func (d *directory) numbers(tag uint16) (values []uint64) {
	for _, e := range d.entries {
		if size := kindSize[e.kind]; e.tag == tag && size > 0 {
			if e.kind == 5 {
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

// number returns a tag that has one value, perhaps repeated for each sample.
func (d *directory) number(tag uint16, fallback uint64) uint64 {
	values := slices.Compact(d.numbers(tag))
	if len(values) > 1 && d.err == nil {
		d.err = fmt.Errorf("tag %d differs between samples; export one channel", tag)
	}
	return append(values, fallback)[0]
}

// texts returns every occurrence of a tag, reading bytes that are not UTF-8 as Latin-1.
func (d *directory) texts(tag uint16) (texts []string) {
	for _, e := range d.entries {
		if e.tag != tag {
			continue
		}
		b := d.raw(e)
		text := string(b)
		if strings.ToValidUTF8(text, "") != text {
			runes := make([]rune, len(b))
			for i, c := range b {
				runes[i] = rune(c)
			}
			text = string(runes)
		}
		texts = append(texts, strings.Trim(text, "\x00 \r\n\t\ufeff"))
	}
	return texts
}
