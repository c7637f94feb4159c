package tifftest

import (
	"encoding/binary"
	"math"
	"slices"
)

const preambleAt = 8 // in a classic file

func words(values ...uint32) (b []byte) {
	for _, v := range values {
		b = binary.LittleEndian.AppendUint32(b, v)
	}
	return b
}

// onFirst returns Tags for the first page alone.
func onFirst(tags ...Tag) func(int) []Tag {
	return func(page int) []Tag {
		if page > 0 {
			return nil
		}
		return tags
	}
}

// AsLSM marks a file as Zeiss does, with its pixel in µm and the time of each page in seconds.
func AsLSM(t File, pixel float64, times []float64) File {
	info := make([]byte, 512)
	copy(info, words(0x0400494c, 512, uint32(t.Width), uint32(t.Height), 1, 1, uint32(len(times))))
	binary.LittleEndian.PutUint64(info[40:], math.Float64bits(pixel*1e-6))
	binary.LittleEndian.PutUint64(info[48:], math.Float64bits(pixel*1e-6))
	copy(info[132:], words(preambleAt))
	t.Preamble = words(uint32(8+8*len(times)), uint32(len(times)))
	for _, time := range times {
		t.Preamble = binary.LittleEndian.AppendUint64(t.Preamble, math.Float64bits(time))
	}
	t.Tags = onFirst(Tag{Number: 34412, Kind: 1, Count: uint64(len(info)), Data: info})
	return t
}

// AsSTK does the same as MetaMorph, which puts all the planes under one directory. They have 16 bits.
func AsSTK(t File, pixel float64, times []float64) File {
	const day, beforeMidnight = 2_460_000, 86_399_000 // a Julian one; milliseconds
	var planes []byte
	for _, time := range times {
		ms := beforeMidnight + uint32(math.Round(1000*time))
		planes = append(planes, words(0, 1, day+ms/86_400_000, ms%86_400_000, 0, 0)...)
	}
	height := uint32(t.Height)
	t.Height, t.Pages = t.Height*len(t.Pages), [][]float64{slices.Concat(t.Pages...)}
	t.Preamble = append(words(uint32(math.Round(1000*pixel)), 1000, 3), "um\x00\x00"...)
	t.Tags = onFirst(
		Tag{Number: 257, Kind: 4, Count: 1, Data: words(height)},
		Tag{Number: 279, Kind: 4, Count: 1, Data: words(2 * uint32(t.Width) * height)},
		Tag{Number: 33628, Kind: 4, Count: 4, Data: words(3, 1, 4, preambleAt, 5, preambleAt, 6, preambleAt+8)},
		Tag{Number: 33629, Kind: 5, Count: uint64(len(times)), Data: planes},
	)
	return t
}
