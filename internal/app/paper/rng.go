package paper

import (
	"encoding/binary"
	"math"

	"gonum.org/v1/gonum/mathext"
	"gonum.org/v1/gonum/mathext/prng"
)

// Source supplies uniform and standard normal numbers. A *rand.Rand is one.
type Source interface {
	Float64() float64
	NormFloat64() float64
}

// Seed is the seed of the authors' simulation.
const Seed = 117592

type rSource struct{ *prng.MT19937 }

// NewR returns the generator that R uses by default, after set.seed(seed).
func NewR(seed uint32) Source {
	const words = 624
	var state []byte
	for i := range 51 + words {
		seed = 69069*seed + 1
		if i >= 51 {
			state = binary.BigEndian.AppendUint32(state, seed)
		}
	}
	mt := prng.NewMT19937()
	_ = mt.UnmarshalBinary(binary.BigEndian.AppendUint32(state, words)) // it fails only on a short state
	return rSource{mt}
}

func (r rSource) Float64() float64 { return float64(r.Uint32()) / (1 << 32) }

// NormFloat64 inverts the normal distribution at a uniform number of 59 bits.
func (r rSource) NormFloat64() float64 {
	high := math.Floor((1 << 27) * r.Float64())
	return mathext.NormalQuantile((high + r.Float64()) / (1 << 27))
}
