package tifftest

import (
	"encoding/binary"
	"math"
	"slices"
)

// preambleAt is the offset of File.Preamble, which is the size of the header unless the file is a BigTIFF.
const preambleAt = 8

// words encodes the values in little-endian order.
func words(values ...uint32) (b []byte) {
	for _, v := range values {
		b = binary.LittleEndian.AppendUint32(b, v)
	}
	return b
}

// onFirst returns a function for File.Tags that puts the tags on the first page alone.
func onFirst(tags ...Tag) func(int) []Tag {
	return func(page int) []Tag {
		if page > 0 {
			return nil
		}
		return tags
	}
}

// AsLSM returns t with Zeiss's metadata, for the size of a pixel in µm and the time of each page in seconds.
func AsLSM(t File, pixel float64, times []float64) File {
	// The information block starts with its magic number, its size, and the counts along x, y, z, channels and time. The
	// pixel's size in metres is at bytes 40 and 48, and the offset of the time stamps at byte 132.
	info := make([]byte, 512)
	copy(info, words(0x0400494c, 512, uint32(t.Width), uint32(t.Height), 1, 1, uint32(len(times))))
	binary.LittleEndian.PutUint64(info[40:], math.Float64bits(pixel*1e-6))
	binary.LittleEndian.PutUint64(info[48:], math.Float64bits(pixel*1e-6))
	copy(info[132:], words(preambleAt))
	t.Preamble = words(uint32(8+8*len(times)), uint32(len(times)))
	for _, time := range times {
		t.Preamble = binary.LittleEndian.AppendUint64(t.Preamble, math.Float64bits(time))
	}
	t.Tags = onFirst(Tag{Number: tagLSM, Kind: kindByte, Count: uint64(len(info)), Data: info})
	return t
}

// AsSTK returns t as a MetaMorph stack, which puts all the planes under one directory. The size of a pixel is in µm,
// and the time of each plane in seconds. The samples must have 16 bits.
func AsSTK(t File, pixel float64, times []float64) File {
	const (
		day            = 2_460_000  // the Julian day of the time 0
		beforeMidnight = 86_399_000 // its millisecond in that day: so late that the times run into the next day
	)
	var planes []byte
	for _, time := range times {
		ms := beforeMidnight + uint32(math.Round(1000*time))
		planes = append(planes, words(0, 1, day+ms/86_400_000, ms%86_400_000, 0, 0)...)
	}

	// Write the planes as one tall page, whose tags then claim only the first. The preamble holds the pixel's size as a
	// fraction, and its unit. UIC1 says that it is calibrated (3), and points to its sizes (4, 5) and its unit (6).
	height := uint32(t.Height)
	t.Height, t.Pages = t.Height*len(t.Pages), [][]float64{slices.Concat(t.Pages...)}
	t.Preamble = append(words(uint32(math.Round(1000*pixel)), 1000, 3), "um\x00\x00"...)
	t.Tags = onFirst(
		Tag{Number: tagHeight, Kind: kindLong, Count: 1, Data: words(height)},
		Tag{Number: tagStripByteCounts, Kind: kindLong, Count: 1, Data: words(2 * uint32(t.Width) * height)},
		Tag{Number: tagUIC1, Kind: kindLong, Count: 4, Data: words(3, 1, 4, preambleAt, 5, preambleAt, 6, preambleAt+8)},
		Tag{Number: tagUIC2, Kind: kindRational, Count: uint64(len(times)), Data: planes},
	)
	return t
}
