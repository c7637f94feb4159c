package tiff

import (
	"cmp"
	"encoding/binary"
	"errors"
	"math"
	"slices"
)

// readLSM places the pages of a Zeiss file, and sets their scale and times, from its information block.
func (f *File) readLSM(first *directory) error {
	// The layout of the block, in bytes. Its fields are little-endian. In older files it ends before positionsAt.
	const (
		sizeAt      = 4   // the length of the block
		depthAt     = 16  // the number of z slices
		pixelXAt    = 40  // the width of a pixel in metres, as a float64
		pixelYAt    = 48  // the height of a pixel, likewise
		intervalAt  = 112 // the seconds between frames, as a float64
		stampsAt    = 132 // the offset in the file of the time stamps, or 0
		leastSize   = 136 // the shortest block that holds all the fields above
		positionsAt = 264 // the number of positions of the stage
		tilesAt     = 268 // the number of tiles in a mosaic
	)
	info := first.block(tagLSM, 0)
	if len(info) < leastSize {
		return cmp.Or(first.err, errors.New("the LSM information on page 1 is cut short; the file is damaged"))
	}
	number := func(b []byte) float64 { return math.Float64frombits(binary.LittleEndian.Uint64(b)) }

	// count returns the count at an offset, held between 1 and the number of pages, or 1 if the block ends before it.
	count := func(at int) int {
		if at+4 > min(len(info), int(min(binary.LittleEndian.Uint32(info[sizeAt:]), maxPages))) {
			return 1
		}
		return int(min(max(binary.LittleEndian.Uint32(info[at:]), 1), uint32(len(f.Pages))))
	}
	scale := f.Pages[0].Scale
	scale.PixelX = convert(number(info[pixelXAt:]), "m", micrometres)
	scale.PixelY = cmp.Or(convert(number(info[pixelYAt:]), "m", micrometres), scale.PixelX)
	scale.Interval = convert(number(info[intervalAt:]), "s", seconds)
	f.interleave(1, count(depthAt))

	// The frames of each position, or tile of a mosaic, follow those of the one before.
	volumes := f.Pages[len(f.Pages)-1].Frame + 1
	frames := max(volumes/count(positionsAt)/count(tilesAt), 1)

	// If the stamps are missing or too few, the pages get no times, and the interval has to serve.
	const (
		header = 8 // the bytes before the first stamp: the size of the list, and its count
		stamp  = 8 // the bytes in a stamp, which is a float64 in seconds
	)
	at := uint64(binary.LittleEndian.Uint32(info[stampsAt:]))
	stamps, err := first.bytes(at, uint64(header+stamp*frames), "the time stamps")
	stamped := at != 0 && err == nil && binary.LittleEndian.Uint32(stamps[header/2:]) >= uint32(frames)
	for _, p := range f.Pages {
		if p.Position, p.Frame = p.Frame/frames, p.Frame%frames; stamped {
			p.Time = number(stamps[header+stamp*p.Frame:])
		}
	}
	return nil
}

// lsmBits returns the bits per sample of a page of a Zeiss file. Where the two values of two channels would fit in the
// entry, Zeiss still writes their offset there. It may also list more values than there are channels.
func (d *directory) lsmBits() int {
	values, samples := d.numbers(tagBits), d.number(tagSamples, 1)
	if len(values) == 2 && (values[0] != values[1] || values[0] > 64) {
		if stored, err := d.bytes(values[0]|values[1]<<16, 4, ""); err == nil {
			values = []uint64{d.uint(stored[:2]), d.uint(stored[2:])}
		}
	}
	values = slices.Compact(values[:min(uint64(len(values)), samples)])
	if len(values) > 1 {
		d.err = cmp.Or(d.err, errors.New("its channels differ in depth; export one channel"))
	}
	return int(min(append(values, 1)[0], math.MaxUint16))
}
