package tiff

import (
	"bytes"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"math"
	"math/bits"
	"slices"

	"golang.org/x/image/tiff/lzw"
)

// Page is one image of a file.
type Page struct {
	Width, Height int
	Samples       int // the samples in a pixel: 3 for RGB

	// Channel, Slice, Frame and Position place the page in the recording, each from 0. Without metadata, each page is the
	// next frame.
	Channel, Slice, Frame, Position int

	// Scale is shared by the pages of one image.
	*Scale

	// Phase is the index of the page's part of the recording, where each part has a clock of its own, such as the series
	// before and after a bleach.
	Phase int

	// Time is when the page was recorded, in seconds, or NaN if unknown.
	Time float64

	in          *reader
	number      int  // the page's number in the file, from 1
	bits        int  // the bits in a sample
	format      int  // unsigned, signed or floating
	compression int  // the value of the Compression tag
	predictor   int  // 1 for none, 2 for horizontal differences, and 3 for the floating-point predictor
	planes      int  // Samples if each sample has chunks of its own, and 1 if they are interleaved
	reversed    bool // whether the bits of each byte are stored in reverse order
	tiled       bool // whether the chunks are tiles, and not strips
	thumbnail   bool // whether the page is a reduced copy of another

	// The image is cut into chunks, which are strips or tiles.
	chunkWidth, chunkHeight int
	offsets                 []uint64 // where each chunk starts in the file
	counts                  []uint64 // the stored bytes of each chunk
	shift                   uint64   // added to each offset, for a page that shares the first page's directory

	// A stored value v means the brightness offset + gain·v, after any inversion.
	inverted     bool // whether 0 is white
	offset, gain float64
	significant  int // the bits that the camera fills, or 0 if the metadata does not say
}

// The values of the Compression tag.
const (
	uncompressed = 1
	lzwCoded     = 5
	deflate      = 8
	packBits     = 32773
	oldDeflate   = 32946
)

// The values of the SampleFormat tag. The value 4, which is undefined, is read as unsigned.
const (
	unsigned = 1
	signed   = 2
	floating = 3
)

// expansion is the greatest ratio of decompressed to stored bytes, for each supported compression.
var expansion = map[int]uint64{uncompressed: 1, lzwCoded: 2600, deflate: 1040, oldDeflate: 1040, packBits: 64}

// page returns the page that the directory describes, or an error if it is damaged or cannot be decoded.
func (d *directory) page() (*Page, error) {
	// intOf returns a tag's value, capped so that it fits an int.
	intOf := func(tag uint16, fallback int) int { return int(min(d.number(tag, uint64(fallback)), 1<<30)) }
	p := &Page{
		in: d.reader, Time: math.NaN(), planes: 1, gain: 1, inverted: intOf(tagPhotometric, 1) == 0,
		Width: intOf(tagWidth, 0), Height: intOf(tagHeight, 0), Samples: intOf(tagSamples, 1),
		bits: d.bitsPerSample(), format: intOf(tagSampleFormat, unsigned),
		compression: intOf(tagCompression, uncompressed), predictor: max(intOf(tagPredictor, 1), 1),
		reversed: intOf(tagFillOrder, 1) == 2, thumbnail: intOf(tagSubfileType, 0)&1 != 0,
	}
	if intOf(tagPlanar, 1) == 2 {
		p.planes = p.Samples
	}
	p.chunkWidth, p.chunkHeight = p.Width, min(intOf(tagRowsPerStrip, p.Height), p.Height)
	p.offsets = d.numbers(tagStripOffsets)
	p.counts = d.numbers(tagStripByteCounts)
	p.tiled = intOf(tagTileWidth, 0) > 0
	if p.tiled {
		p.chunkWidth, p.chunkHeight = intOf(tagTileWidth, 0), intOf(tagTileHeight, 0)
		if offsets := d.numbers(tagTileOffsets); offsets != nil {
			p.offsets, p.counts = offsets, d.numbers(tagTileByteCounts)
		}
	}
	if p.compression == uncompressed || p.compression == packBits && p.predictor > 3 {
		p.predictor = 1 // a predictor means nothing here, so a stray tag is ignored
	}
	isYCbCr := intOf(tagPhotometric, 1) == 6
	wholeWords := p.bits == 8 || p.bits == 16 || p.bits == 32 || p.bits == 64
	switch {
	case d.err != nil:
		return nil, d.err
	case p.thumbnail:
		return p, nil
	case min(p.Width, p.Height, p.Samples, p.chunkWidth, p.chunkHeight) == 0:
		return nil, errors.New("a dimension is missing or zero; the file is damaged")
	case expansion[p.compression] == 0 || isYCbCr:
		return nil, fmt.Errorf("compression %d or its colour space is not supported; save it uncompressed, or with LZW, "+
			"deflate or PackBits", p.compression)
	case p.format == floating && p.bits != 32 && p.bits != 64, p.format != floating &&
		(p.bits < 1 || p.bits > 32), p.format < unsigned || p.format > 4:
		return nil, fmt.Errorf("%d-bit samples of format %d are not supported; save integers of up to 32 bits, "+
			"or 32-bit floats", p.bits, p.format)
	case p.predictor > 3 || p.predictor > 1 && !wholeWords:
		return nil, fmt.Errorf(
			"predictor %d on %d-bit samples is not supported; save it without a predictor", p.predictor, p.bits)
	case float64(max(p.Width, p.chunkWidth))*float64(max(p.Height, p.chunkHeight))*float64(p.Samples) > maxSamples:
		return nil, fmt.Errorf("the header claims %d×%d×%d samples, and the limit is %d; the file is damaged, "+
			"or needs cropping", p.Width, p.Height, p.Samples, maxSamples)
	}
	return p, p.checkChunks()
}

// bitsPerSample returns the bits in each sample of the page.
func (d *directory) bitsPerSample() int {
	if d.isLSM {
		return d.lsmBits()
	}
	return int(min(d.number(tagBits, 1), math.MaxUint16))
}

// across returns the number of chunks across the page.
func (p *Page) across() int { return (p.Width + p.chunkWidth - 1) / p.chunkWidth }

// down returns the number of chunks down the page.
func (p *Page) down() int { return (p.Height + p.chunkHeight - 1) / p.chunkHeight }

// chunks returns the number of chunks in all the planes of the page.
func (p *Page) chunks() int { return p.across() * p.down() * p.planes }

// rowBytes returns the bytes in one row of a decompressed chunk. Each row is padded to a whole byte.
func (p *Page) rowBytes() int {
	return int((int64(p.chunkWidth*(p.Samples/p.planes))*int64(p.bits) + 7) / 8)
}

// rows returns how many rows chunk i stores: tiles are padded, and strips are not.
func (p *Page) rows(i int) int {
	if p.tiled {
		return p.chunkHeight
	}
	return min(p.chunkHeight, p.Height-i%p.down()*p.chunkHeight)
}

// checkChunks makes sure that the file can hold what the header claims, before anything is allocated for it. It also
// corrects the counts of bytes, where they are missing or known to be wrong.
func (p *Page) checkChunks() error {
	n := p.chunks()
	if len(p.offsets) < n || len(p.counts) < n && (p.counts != nil || p.compression != uncompressed) {
		return fmt.Errorf("the header claims %d×%d pixels in %d pieces, but locates only %d; the file is damaged",
			p.Width, p.Height, n, min(len(p.offsets), len(p.counts)))
	}
	if p.counts == nil {
		p.counts = slices.Repeat([]uint64{math.MaxUint64}, n)
	}
	least := uint64(0) // the fewest bytes in which the chunks so far could be stored
	for i := range n {
		need := uint64(p.rows(i)) * uint64(p.rowBytes())
		if p.compression == uncompressed {
			p.counts[i] = min(p.counts[i], need)
		} else if p.in.isLSM && p.offsets[i] < p.in.size {
			// Zeiss states the size before compression. LZW takes at most 12 bits for a byte, and the decoder stops once the
			// chunk is full, so reading too much is harmless.
			p.counts[i] = min(2*need+16, p.in.size-p.offsets[i])
		}
		if err := p.in.within(p.offsets[i], p.counts[i], "the image data"); err != nil {
			return err
		}
		least += need / expansion[p.compression]
		if need > p.counts[i]*expansion[p.compression] || least > p.in.size {
			return fmt.Errorf("the header claims %d×%d pixels, more than the data at byte %d can hold; the file is damaged",
				p.Width, p.Height, p.offsets[i])
		}
	}
	return nil
}

// Saturation returns the largest value that the camera can give, as far as the file says.
func (p *Page) Saturation() float64 {
	if p.significant > 0 && p.significant < p.bits && p.format == unsigned {
		return p.offset + p.gain*(math.Ldexp(1, p.significant)-1)
	}
	return p.Ceiling()
}

// Ceiling returns the largest brightness that the page can store.
func (p *Page) Ceiling() float64 { return p.offset + p.gain*p.largest() }

// largest returns the largest stored value, before any offset and gain. It is +Inf for floats.
func (p *Page) largest() float64 {
	switch p.format {
	case floating:
		return math.Inf(1)
	case signed:
		return math.Ldexp(1, p.bits-1) - 1
	}
	return math.Ldexp(1, p.bits) - 1
}

// brightness returns the brightness that a stored value means.
func (p *Page) brightness(stored float64) float64 {
	if p.inverted && p.format == unsigned {
		stored = p.largest() - stored
	}
	return p.offset + p.gain*stored
}

// Read returns the brightness of one sample of each pixel, row by row from the top. Samples are counted from 0.
func (p *Page) Read(sample int) ([]float64, error) {
	var pixels []float64

	// The sample either has a plane of chunks to itself, or is one of step samples that are interleaved.
	chunks, step := p.across()*p.down(), p.Samples/p.planes
	first := sample % p.planes * chunks
	for c := range chunks {
		data, err := p.decompress(first + c)
		if err != nil {
			return nil, fmt.Errorf("page %d: the image data at byte %d is damaged: %w", p.number, p.offsets[first+c], err)
		}
		if pixels == nil {
			pixels = make([]float64, p.Width*p.Height)
		}
		x0, y0 := c%p.across()*p.chunkWidth, c/p.across()*p.chunkHeight
		words := make([]uint64, p.chunkWidth*step)
		for y := y0; y < min(y0+p.chunkHeight, p.Height); y++ {
			p.unpack(words, data[(y-y0)*p.rowBytes():][:p.rowBytes()], step)
			for x := x0; x < min(x0+p.chunkWidth, p.Width); x++ {
				pixels[y*p.Width+x] = p.brightness(p.value(words[(x-x0)*step+sample%step]))
			}
		}
	}
	return pixels, nil
}

// decompress returns the decompressed bytes of a chunk.
func (p *Page) decompress(chunk int) ([]byte, error) {
	src, err := p.in.bytes(p.offsets[chunk]+p.shift, p.counts[chunk], "the image data")
	if err != nil {
		return nil, err
	}
	for i := 0; p.reversed && i < len(src); i++ {
		src[i] = bits.Reverse8(src[i])
	}
	if p.compression == uncompressed {
		return src, nil
	}
	dst := make([]byte, p.rows(chunk)*p.rowBytes())
	switch p.compression {
	case packBits:
		return dst, unpackBits(dst, src)
	case lzwCoded:
		_, err = io.ReadFull(lzw.NewReader(bytes.NewReader(src), lzw.MSB, 8), dst)
		return dst, err
	}
	r, err := zlib.NewReader(bytes.NewReader(src))
	if err == nil {
		_, err = io.ReadFull(r, dst)
	}
	if err == nil { // reach the checksum, past any padding
		_, err = io.Copy(io.Discard, io.LimitReader(r, int64(p.chunkHeight*p.rowBytes())))
	}
	return dst, err
}

// unpackBits fills dst from the PackBits code in src. A signed byte n ≥ 0 is followed by n + 1 literal bytes, and n < 0
// by one byte that is repeated 1 − n times. The byte −128 is skipped.
func unpackBits(dst, src []byte) error {
	for len(dst) > 0 {
		if len(src) < 2 {
			return io.ErrUnexpectedEOF
		}
		n := int(int8(src[0]))
		switch src = src[1:]; {
		case n >= 0:
			n = copy(dst, src[:min(n+1, len(src))])
			dst, src = dst[n:], src[n:]
		case n > -128:
			dst, src = dst[copy(dst, bytes.Repeat(src[:1], 1-n)):], src[1:]
		}
	}
	return nil
}

// unpack sets words to the bit patterns of the samples in a row, and undoes the predictor. It may overwrite the row. A
// pixel has step samples. Only the low p.bits bits of each word count.
func (p *Page) unpack(words []uint64, row []byte, step int) {
	size := p.bits / 8
	switch {
	case p.predictor == 3: // the bytes were grouped by significance, the highest first, and then differenced
		for i := step; i < len(row); i++ {
			row[i] += row[i-step]
		}
		clear(words)
		for i, b := range row {
			words[i%len(words)] = words[i%len(words)]<<8 | uint64(b)
		}
	case p.bits == 24:
		for i := range words {
			b := row[3*i:]
			words[i] = uint64(b[1]) << 8
			if p.in.order.Uint16([]byte{1, 0}) == 1 { // little-endian
				words[i] |= uint64(b[2])<<16 | uint64(b[0])
			} else {
				words[i] |= uint64(b[0])<<16 | uint64(b[2])
			}
		}
	case p.bits%8 == 0:
		for i := range words {
			words[i] = p.in.uint(row[i*size:][:size])
		}
	default: // packed from the most significant bit, in either byte order
		var held uint64
		for i, n := 0, 0; i < len(words); i++ {
			for ; n < p.bits; n += 8 {
				held, row = held<<8|uint64(row[0]), row[1:]
			}
			n -= p.bits
			words[i] = held >> n
		}
	}
	for i := step; p.predictor == 2 && i < len(words); i++ {
		words[i] += words[i-step]
	}
}

// value returns the number that the low p.bits bits of a word encode, in the page's format.
func (p *Page) value(word uint64) float64 {
	spare := 64 - p.bits
	switch {
	case p.format == floating && p.bits == 32:
		return float64(math.Float32frombits(uint32(word)))
	case p.format == floating:
		return math.Float64frombits(word)
	case p.format == signed:
		return float64(int64(word<<spare) >> spare)
	}
	return float64(word << spare >> spare)
}
