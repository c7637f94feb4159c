// Package tifftest writes TIFF files for the tests of the programs that read them. It shares no code with package tiff,
// so that each checks the other.
//
// A file is a header and a chain of directories, one for each page. A directory is a list of tags. A page's pixels are
// stored in chunks, which are strips or tiles.
package tifftest

import (
	"bytes"
	"cmp"
	"compress/zlib"
	"encoding/binary"
	"maps"
	"math"
	"slices"
)

// File describes a file to write for a test. The zero values give little-endian,
// uncompressed, unsigned 16-bit pages of one strip.
type File struct {
	Width   int         // in pixels
	Height  int         // in pixels
	Samples int         // the samples in a pixel; 0 means 1
	Pages   [][]float64 // the pixels of each page, row by row, with their samples interleaved

	Bits        int // the bits in a sample
	Format      int // 1 for unsigned, 2 for signed, and 3 for floating point
	Compression int // 1 for none, 5 for LZW, 8 for deflate, and 32773 for PackBits
	Predictor   int // 1 for none, 2 for horizontal differences, and 3 for the floating-point predictor
	BigEndian   bool
	Big         bool // write BigTIFF
	Planar      bool // give each sample chunks of its own
	Rows        int  // the height of a strip; 0 means the whole page
	Tile        int  // the side of a tile; 0 means strips

	Description, DateTime string    // written on the first page only
	Resolution            [2]uint64 // pixels per unit, as a fraction

	Preamble []byte               // bytes to put right after the header, for tags to point at
	Tags     func(page int) []Tag // further tags, which replace any of the same number; may be nil
}

// A Tag is an entry of a directory. Count need not match Data, since vendors count values as they please.
type Tag struct {
	Number, Kind, Count uint64
	Data                []byte
}

// The kinds of tag, which are TIFF's field types.
const (
	kindByte     = 1
	kindASCII    = 2
	kindShort    = 3
	kindLong     = 4
	kindRational = 5 // two longs: a numerator and a denominator
)

// The numbers of the tags.
const (
	tagWidth           = 256
	tagHeight          = 257
	tagBits            = 258
	tagCompression     = 259
	tagPhotometric     = 262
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
	tagUIC1            = 33628 // MetaMorph's settings
	tagUIC2            = 33629 // MetaMorph's z and time of each plane
	tagLSM             = 34412 // Zeiss's information block
)

// Text returns a tag that holds text.
func Text(number uint64, text string) Tag {
	return Tag{Number: number, Kind: kindASCII, Count: uint64(len(text) + 1), Data: []byte(text + "\x00")}
}

// tags returns the tags of a page in order of number: the fields that describe its pixels, its texts, and t.Tags.
func (t File) tags(page int, fields map[uint64]field) []Tag {
	tags := map[uint64]Tag{}
	for number, f := range fields {
		tag, size := Tag{Number: number, Kind: f.kind, Count: uint64(len(f.values))}, 4
		switch f.kind {
		case kindShort:
			size = 2
		case kindRational:
			tag.Count /= 2
		}
		for _, v := range f.values {
			tag.Data = t.put(tag.Data, v, size)
		}
		tags[number] = tag
	}
	for number, text := range map[uint64]string{tagDescription: t.Description, tagDateTime: t.DateTime} {
		if text != "" && page == 0 {
			tags[number] = Text(number, text)
		}
	}
	if t.Tags != nil {
		for _, tag := range t.Tags(page) {
			tags[tag.Number] = tag
		}
	}
	return slices.SortedFunc(maps.Values(tags), func(a, b Tag) int { return cmp.Compare(a.Number, b.Number) })
}

// A field is the kind and the values of a numeric tag, before they are encoded. A rational takes two values.
type field struct {
	kind   uint64
	values []uint64
}

// Bytes encodes the file.
func (t File) Bytes() []byte {
	t.Samples = max(t.Samples, 1)
	t.Format = max(t.Format, 1)
	t.Compression = max(t.Compression, 1)
	t.Predictor = max(t.Predictor, 1)
	if t.Bits == 0 {
		t.Bits = 16
	}

	// The header is the byte order, the version, and the offset of the first directory. An offset has word bytes, and a
	// directory's count of tags has countSize.
	out, word, countSize := []byte("II"), 4, 2
	if t.BigEndian {
		out = []byte("MM")
	}
	if t.Big {
		out = t.put(t.put(t.put(out, 43, 2), 8, 2), 0, 2)
		word = 8
		countSize = 8
	} else {
		out = t.put(out, 42, 2)
	}
	link := len(out) // where the offset of the next directory goes
	out = append(t.put(out, 0, word), t.Preamble...)
	for number, page := range t.Pages {
		// Write the pixels, then the values that do not fit in their entries, and then the directory.
		var fields map[uint64]field
		out, fields = t.writePage(out, page)
		tags := t.tags(number, fields)
		directory := t.put(nil, uint64(len(tags)), countSize)
		for _, tag := range tags {
			data := tag.Data
			if len(data) > word {
				data, out = t.put(nil, uint64(len(out)), word), append(out, data...)
			}
			directory = t.put(t.put(t.put(directory, tag.Number, 2), tag.Kind, 2), tag.Count, word)
			directory = append(directory, append(data, make([]byte, word-len(data))...)...)
		}
		copy(out[link:], t.put(nil, uint64(len(out)), word))
		link = len(out) + len(directory)
		out = t.put(append(out, directory...), 0, word)
	}
	return out
}

// put appends the low size bytes of v to dst, in the file's byte order.
func (t File) put(dst []byte, v uint64, size int) []byte {
	b := binary.LittleEndian.AppendUint64(nil, v)[:size]
	if t.BigEndian {
		slices.Reverse(b)
	}
	return append(dst, b...)
}

// writePage appends the chunks of a page to out, and returns the fields that describe them, by tag.
func (t File) writePage(out []byte, page []float64) ([]byte, map[uint64]field) {
	long := func(v int) field { return field{kindLong, []uint64{uint64(v)}} }
	short := func(v, n int) field { return field{kindShort, slices.Repeat([]uint64{uint64(v)}, n)} }
	fields := map[uint64]field{
		tagWidth:        long(t.Width),
		tagHeight:       long(t.Height),
		tagBits:         short(t.Bits, t.Samples),
		tagCompression:  short(t.Compression, 1),
		tagPhotometric:  short(1, 1), // 0 is black
		tagSamples:      short(t.Samples, 1),
		tagPredictor:    short(t.Predictor, 1),
		tagSampleFormat: short(t.Format, t.Samples),
	}
	if t.Resolution[0] != 0 {
		fields[tagXResolution] = field{kindRational, t.Resolution[:]}
		fields[tagYResolution] = field{kindRational, t.Resolution[:]}
	}

	// Choose the width and the height of a chunk, and the tags that locate the chunks.
	width := t.Width
	height := t.Height
	planes := 1
	where := uint64(tagStripOffsets)
	size := uint64(tagStripByteCounts)
	if t.Tile > 0 {
		width, height, where, size = t.Tile, t.Tile, tagTileOffsets, tagTileByteCounts
		fields[tagTileWidth], fields[tagTileHeight] = long(t.Tile), long(t.Tile)
	} else if t.Rows > 0 {
		height, fields[tagRowsPerStrip] = t.Rows, long(t.Rows)
	}
	if t.Planar {
		planes, fields[tagPlanar] = t.Samples, short(2, 1)
	}

	// Tiles are padded with zeros past the edges of the page, and the last strip is cut short.
	var offsets, counts []uint64
	for plane := range planes {
		for y0 := 0; y0 < t.Height; y0 += height {
			for x0 := 0; x0 < t.Width; x0 += width {
				var chunk []byte
				for y := y0; y < y0+height && (y < t.Height || t.Tile > 0); y++ {
					step := t.Samples / planes
					row := make([]float64, width*step)
					for i := range row {
						if x := x0 + i/step; x < t.Width && y < t.Height {
							row[i] = page[(y*t.Width+x)*t.Samples+plane+i%step]
						}
					}
					chunk = append(chunk, t.encodeRow(row, step)...)
				}
				chunk = t.compress(chunk)
				offsets = append(offsets, uint64(len(out)))
				counts = append(counts, uint64(len(chunk)))
				out = append(out, chunk...)
			}
		}
	}
	fields[where], fields[size] = field{kindLong, offsets}, field{kindLong, counts}
	return out, fields
}

// encodeRow returns the bytes of a row of samples, after the predictor. A pixel has step samples.
func (t File) encodeRow(row []float64, step int) (b []byte) {
	words := make([]uint64, len(row))
	for i, v := range row {
		words[i] = uint64(int64(math.Round(v)))
		if t.Format == 3 && t.Bits == 32 {
			words[i] = uint64(math.Float32bits(float32(v)))
		} else if t.Format == 3 {
			words[i] = math.Float64bits(v)
		}
	}
	for i := len(words) - 1; t.Predictor == 2 && i >= step; i-- {
		words[i] -= words[i-step]
	}
	switch {
	case t.Predictor == 3: // group the bytes by significance, the highest first, and difference them
		for shift := t.Bits - 8; shift >= 0; shift -= 8 {
			for _, w := range words {
				b = append(b, byte(w>>shift))
			}
		}
		for i := len(b) - 1; i >= step; i-- {
			b[i] -= b[i-step]
		}
	case t.Bits%8 != 0:
		return packWords(words, t.Bits)
	default:
		for _, w := range words {
			b = t.put(b, w, t.Bits/8)
		}
	}
	return b
}

// packWords packs the low bits of each word end to end, from the most significant bit, and pads to a whole byte.
func packWords(words []uint64, bits int) []byte {
	b := make([]byte, (len(words)*bits+7)/8)
	for i := range len(words) * bits {
		b[i/8] |= byte(words[i/bits]>>(bits-1-i%bits)&1) << (7 - i%8)
	}
	return b
}

// compress encodes a chunk validly in the file's compression, with little effort to make it small.
func (t File) compress(chunk []byte) (out []byte) {
	switch t.Compression {
	case 5: // LZW of literals only: 256 clears the table before the codes outgrow nine bits, and 257 ends the data
		var codes []uint64
		for i, c := range chunk {
			if i%200 == 0 {
				codes = append(codes, 256)
			}
			codes = append(codes, uint64(c))
		}
		return packWords(append(codes, 257), 9)
	case 8: // deflate
		var buffer bytes.Buffer
		w := zlib.NewWriter(&buffer)
		_, _ = w.Write(chunk) // a bytes.Buffer cannot fail
		_ = w.Close()
		return buffer.Bytes()
	case 32773: // PackBits, three bytes at a time: 0xfe repeats the next byte three times
		for run := range slices.Chunk(chunk, 3) {
			if len(run) == 3 && run[0] == run[1] && run[1] == run[2] {
				out = append(out, 0xfe, run[0])
			} else {
				out = append(append(out, byte(len(run)-1)), run...)
			}
		}
		return out
	}
	return chunk
}
