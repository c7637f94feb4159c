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
	Samples       int // to a pixel: 3 for RGB

	// Channel, Slice and Frame place the page in a hyperstack, from 0. Without
	// metadata, each page is the next frame.
	Channel, Slice, Frame, Position int
	*Scale

	// Phase counts the parts of one recording that have a clock each, such as before and after a bleach.
	Phase int

	// Time is when the page was recorded, in seconds, or NaN if unknown.
	Time float64

	in                     *reader
	number                 int
	bits, format           int
	compression, predictor int
	planes                 int // 1 if samples are interleaved
	reversed, tiled, thumb bool

	// The image is cut into chunks, which are strips or tiles.
	chunkWidth, chunkHeight int
	offsets, counts         []uint64
	shift                   uint64 // adds to each offset

	// A stored value v means offset + gain·v, after any inversion.
	inverted     bool
	offset, gain float64
	significant  int // bits, if the metadata says
}

const (
	uncompressed = 1
	lzwCoded     = 5
	deflate      = 8
	packBits     = 32773
	oldDeflate   = 32946

	unsigned = 1
	signed   = 2
	floating = 3
)

// expansion is the most that each compression can expand its input.
var expansion = map[int]uint64{uncompressed: 1, lzwCoded: 2600, deflate: 1040, oldDeflate: 1040, packBits: 64}

func (d *directory) page() (*Page, error) {
	small := func(tag uint16, fallback int) int { return int(min(d.number(tag, uint64(fallback)), 1<<30)) }
	p := &Page{
		in: d.reader, Time: math.NaN(), planes: 1, gain: 1, inverted: small(tagPhotometric, 1) == 0,
		Width: small(tagWidth, 0), Height: small(tagHeight, 0), Samples: small(tagSamples, 1),
		bits: d.bitsPerSample(), format: small(tagSampleFormat, unsigned),
		compression: small(tagCompression, uncompressed), predictor: max(small(tagPredictor, 1), 1),
		reversed: small(tagFillOrder, 1) == 2, thumb: small(tagSubfileType, 0)&1 != 0,
	}
	if small(tagPlanar, 1) == 2 {
		p.planes = p.Samples
	}
	p.chunkWidth, p.chunkHeight = p.Width, min(small(tagRowsPerStrip, p.Height), p.Height)
	p.offsets = d.numbers(tagStripOffsets)
	p.counts = d.numbers(tagStripByteCounts)
	p.tiled = small(tagTileWidth, 0) > 0
	if p.tiled {
		p.chunkWidth, p.chunkHeight = small(tagTileWidth, 0), small(tagTileHeight, 0)
		if offsets := d.numbers(tagTileOffsets); offsets != nil {
			p.offsets, p.counts = offsets, d.numbers(tagTileByteCounts)
		}
	}
	if p.compression == uncompressed || p.compression == packBits && p.predictor > 3 {
		p.predictor = 1 // it belongs to a compression
	}
	luma := small(tagPhotometric, 1) == 6
	whole := p.bits == 8 || p.bits == 16 || p.bits == 32 || p.bits == 64
	switch {
	case d.err != nil:
		return nil, d.err
	case p.thumb:
		return p, nil
	case min(p.Width, p.Height, p.Samples, p.chunkWidth, p.chunkHeight) == 0:
		return nil, errors.New("a dimension is missing or zero; the file is damaged")
	case expansion[p.compression] == 0 || luma:
		return nil, fmt.Errorf("compression %d or its colour space is not supported; save it uncompressed, or with LZW, "+
			"deflate or PackBits", p.compression)
	case p.format == floating && p.bits != 32 && p.bits != 64, p.format != floating &&
		(p.bits < 1 || p.bits > 32), p.format < unsigned || p.format > 4:
		return nil, fmt.Errorf("%d-bit samples of format %d are not supported; save integers of up to 32 bits, "+
			"or 32-bit floats", p.bits, p.format)
	case p.predictor > 3 || p.predictor > 1 && !whole:
		return nil, fmt.Errorf(
			"predictor %d on %d-bit samples is not supported; save it without a predictor", p.predictor, p.bits)
	case float64(max(p.Width, p.chunkWidth))*float64(max(p.Height, p.chunkHeight))*float64(p.Samples) > maxSamples:
		return nil, fmt.Errorf("the header claims %d×%d×%d samples, and the limit is %d; the file is damaged, "+
			"or needs cropping", p.Width, p.Height, p.Samples, maxSamples)
	}
	return p, p.checkChunks()
}

// bitsPerSample returns the depth of a page.
func (d *directory) bitsPerSample() int {
	if d.zeiss {
		return d.lsmBits()
	}
	return int(min(d.number(tagBits, 1), math.MaxUint16))
}

func (p *Page) across() int { return (p.Width + p.chunkWidth - 1) / p.chunkWidth }
func (p *Page) chunks() int { return p.across() * p.down() * p.planes }
func (p *Page) down() int   { return (p.Height + p.chunkHeight - 1) / p.chunkHeight }

// rowBytes is the length of a chunk's row, which ends on a whole byte.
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

// checkChunks makes sure that the file can hold what the header claims, before
// anything is allocated for it.
func (p *Page) checkChunks() error {
	n := p.chunks()
	if len(p.offsets) < n || len(p.counts) < n && (p.counts != nil || p.compression != uncompressed) {
		return fmt.Errorf("the header claims %d×%d pixels in %d pieces, but locates only %d; the file is damaged",
			p.Width, p.Height, n, min(len(p.offsets), len(p.counts)))
	}
	if p.counts == nil {
		p.counts = slices.Repeat([]uint64{math.MaxUint64}, n)
	}
	least := uint64(0)
	for i := range n {
		need := uint64(p.rows(i)) * uint64(p.rowBytes())
		if p.compression == uncompressed {
			p.counts[i] = min(p.counts[i], need)
		} else if p.in.zeiss && p.offsets[i] < p.in.size {
			// Zeiss states the size before compression. LZW takes at most 12 bits for a byte, and stops when it has all.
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

// Ceiling returns the largest that the page can store.
func (p *Page) Ceiling() float64 { return p.offset + p.gain*p.largest() }

func (p *Page) largest() float64 {
	switch p.format {
	case floating:
		return math.Inf(1)
	case signed:
		return math.Ldexp(1, p.bits-1) - 1
	}
	return math.Ldexp(1, p.bits) - 1
}

// meaning returns the brightness of a stored value.
func (p *Page) meaning(stored float64) float64 {
	if p.inverted && p.format == unsigned {
		stored = p.largest() - stored
	}
	return p.offset + p.gain*stored
}

// Read returns one sample of each pixel, row by row from the top.
func (p *Page) Read(sample int) ([]float64, error) {
	var pixels []float64
	chunks, step := p.across()*p.down(), p.Samples/p.planes
	first := sample % p.planes * chunks
	for c := range chunks {
		data, err := p.inflate(first + c)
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
				pixels[y*p.Width+x] = p.meaning(p.value(words[(x-x0)*step+sample%step]))
			}
		}
	}
	return pixels, nil
}

func (p *Page) inflate(chunk int) ([]byte, error) {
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

// unpack splits a row into its samples' bit patterns, and undoes the predictor.
// A pixel has step samples.
func (p *Page) unpack(words []uint64, row []byte, step int) {
	size := p.bits / 8
	switch {
	case p.predictor == 3: // bytes are differenced, after grouping them from the most significant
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
			if p.in.order.Uint16([]byte{1, 0}) == 1 {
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

// value interprets the low bits of a word.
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
