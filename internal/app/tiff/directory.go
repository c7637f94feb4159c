// Package tiff reads TIFF and BigTIFF files as microscopes write them, with the metadata of
// ImageJ, OME, Zeiss, MetaMorph, ScanImage and tifffile. It applies no colour map.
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
	tagResolutionUnit  = 296
	tagSoftware        = 305
	tagDateTime        = 306
	tagPredictor       = 317
	tagTileWidth       = 322
	tagTileHeight      = 323
	tagTileOffsets     = 324
	tagTileByteCounts  = 325
	tagSampleFormat    = 339
	tagUIC1            = 33628
	tagUIC2            = 33629
	tagLSM             = 34412
)

// File is the list of a file's images.
type File struct {
	Pages []*Page

	// Scale is that of the first page.
	Scale

	// Metadata names the kind that it has, or is empty.
	Metadata string

	// Written is the first page's DateTime, or the zero time.
	Written time.Time

	// The files of one OME recording have the same Set, and Members names them all.
	Set     string
	Members []string

	// PlainStack says that its slices may be frames, which ImageJ does not tell apart unless asked.
	PlainStack bool

	Warning string // a reason for doubt, if any
}

// Scale is the size of a pixel in µm, and the seconds between frames. Each is 0 if the
// metadata does not give it.
type Scale struct{ PixelX, PixelY, Interval float64 }

// Options lets a file find itself in an OME set.
type Options struct {
	Name string

	// Metadata returns that of another file of the set, by its name. It may be nil.
	Metadata func(name string) (string, error)
}

type reader struct {
	io.ReaderAt
	size   uint64
	order  binary.ByteOrder
	word   uint64 // the size of an offset: 4, or 8 in BigTIFF
	budget uint64 // how many more bytes of directories may be read
	zeiss  bool   // it is an LSM file, which departs from the standard
}

// entry is a field of a directory.
type entry struct {
	tag, kind uint16
	count     uint64
	inline    []byte
}

var kindSize = map[uint16]uint64{1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 7: 1, 13: 4, 16: 8}

func newReader(r io.ReaderAt, size int64) *reader {
	return &reader{ReaderAt: r, size: uint64(size), budget: 4*uint64(size) + 1<<20}
}

// Open reads the directories of a file of the given size. The pages read from r later.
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
	if err := f.describe(directories, o); err != nil {
		return nil, err
	}
	f.Scale = *f.Pages[0].Scale
	return f, nil
}

// readPages follows the chain of directories, and returns those that were whole.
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
			in.zeiss = in.zeiss || d.has(tagLSM)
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

var errTruncated = errors.New("it is cut short")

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
		return fmt.Errorf("%s needs %d bytes at byte %d, but the file has only %d: %w", what, n, offset, r.size, errTruncated)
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

func (d *directory) has(tag uint16) bool {
	return slices.ContainsFunc(d.entries, func(e entry) bool { return e.tag == tag })
}

// block returns the bytes of a vendor's tag, whose count may be of items of a size of their own.
func (d *directory) block(tag uint16, itemSize uint64) []byte {
	for _, e := range d.entries {
		if e.tag == tag {
			e.count, e.kind = min(e.count, 1<<48)*cmp.Or(itemSize, kindSize[e.kind]), 1
			return d.raw(e)
		}
	}
	return nil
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

// texts returns every occurrence of a tag.
func (d *directory) texts(tag uint16) (texts []string) {
	for _, e := range d.entries {
		if e.tag == tag {
			texts = append(texts, decode(d.raw(e)))
		}
	}
	return texts
}

// decode reads bytes that are not UTF-8 as Latin-1.
func decode(b []byte) string {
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
