// Package tifftest writes TIFF files for the tests of the programs that read them.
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
	Width, Height, Samples int
	Pages                  [][]float64 // samples interleaved

	Bits, Format, Compression, Predictor int // as the tags number them
	BigEndian, Big, Planar               bool
	Rows, Tile                           int // the height of a strip, or the side of a tile

	Description, DateTime string
	Resolution            [2]uint64 // pixels per unit, as a fraction

	Preamble []byte               // lies right after the header, for tags to point at
	Tags     func(page int) []Tag // further ones; may be nil
}

// A Tag is an entry of a directory. Vendors count its values as they please.
type Tag struct {
	Number, Kind, Count uint64
	Data                []byte
}

// Text returns a tag that holds some.
func Text(number uint64, text string) Tag {
	return Tag{Number: number, Kind: 2, Count: uint64(len(text) + 1), Data: []byte(text + "\x00")}
}

// tags returns those of a page, in order.
func (t File) tags(page int, fields map[uint64]field) []Tag {
	tags := map[uint64]Tag{}
	for number, f := range fields {
		const short, fraction = 3, 5
		tag, size := Tag{Number: number, Kind: f.kind, Count: uint64(len(f.values))}, 4
		switch f.kind {
		case short:
			size = 2
		case fraction:
			tag.Count /= 2
		}
		for _, v := range f.values {
			tag.Data = t.put(tag.Data, v, size)
		}
		tags[number] = tag
	}
	for number, text := range map[uint64]string{270: t.Description, 306: t.DateTime} {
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
	link := len(out)
	out = append(t.put(out, 0, word), t.Preamble...)
	for number, page := range t.Pages {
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

func (t File) put(dst []byte, v uint64, size int) []byte {
	b := binary.LittleEndian.AppendUint64(nil, v)[:size]
	if t.BigEndian {
		slices.Reverse(b)
	}
	return append(dst, b...)
}

func (t File) writePage(out []byte, page []float64) ([]byte, map[uint64]field) {
	long := func(v int) field { return field{4, []uint64{uint64(v)}} }
	short := func(v, n int) field { return field{3, slices.Repeat([]uint64{uint64(v)}, n)} }
	fields := map[uint64]field{256: long(t.Width), 257: long(t.Height),
		258: short(t.Bits, t.Samples), 259: short(t.Compression, 1),
		262: short(1, 1), 277: short(t.Samples, 1), 317: short(t.Predictor, 1), 339: short(t.Format, t.Samples)}
	if t.Resolution[0] != 0 {
		fields[282] = field{5, t.Resolution[:]}
		fields[283] = field{5, t.Resolution[:]}
	}
	width := t.Width
	height := t.Height
	planes := 1
	where := uint64(273)
	size := uint64(279)
	if t.Tile > 0 {
		width, height, where, size = t.Tile, t.Tile, 324, 325
		fields[322], fields[323] = long(t.Tile), long(t.Tile)
	} else if t.Rows > 0 {
		height, fields[278] = t.Rows, long(t.Rows)
	}
	if t.Planar {
		planes, fields[284] = t.Samples, short(2, 1)
	}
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
	fields[where], fields[size] = field{4, offsets}, field{4, counts}
	return out, fields
}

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
	case t.Predictor == 3:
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

func packWords(words []uint64, bits int) []byte {
	b := make([]byte, (len(words)*bits+7)/8)
	for i := range len(words) * bits {
		b[i/8] |= byte(words[i/bits]>>(bits-1-i%bits)&1) << (7 - i%8)
	}
	return b
}

func (t File) compress(chunk []byte) (out []byte) {
	switch t.Compression {
	case 5: // literal codes only, cleared before they outgrow nine bits
		var codes []uint64
		for i, c := range chunk {
			if i%200 == 0 {
				codes = append(codes, 256)
			}
			codes = append(codes, uint64(c))
		}
		return packWords(append(codes, 257), 9)
	case 8:
		var buffer bytes.Buffer
		w := zlib.NewWriter(&buffer)
		_, _ = w.Write(chunk) // a bytes.Buffer cannot fail
		_ = w.Close()
		return buffer.Bytes()
	case 32773:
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
