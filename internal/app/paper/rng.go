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

// An rSource draws numbers as R does by default: from the Mersenne Twister, and by inversion for normal ones.
type rSource struct{ *prng.MT19937 }

// NewR returns the generator that R uses by default, after set.seed(seed).
func NewR(seed uint32) Source {
	const words = 624 // 32-bit words in the Mersenne Twister's state
	// R fills the state from a linear congruential generator. Its first 50 values only scramble the seed, and the next is
	// overwritten by the position in the state.
	var state []byte
	for i := range 51 + words {
		seed = 69069*seed + 1
		if i >= 51 {
			state = binary.BigEndian.AppendUint32(state, seed)
		}
	}
	// The position is set to the end of the state, so that the first draw regenerates it.
	mt := prng.NewMT19937()
	_ = mt.UnmarshalBinary(binary.BigEndian.AppendUint32(state, words)) // it fails only on a short state
	return rSource{mt}
}

// Float64 returns a uniform number in [0, 1), of 32 bits.
func (r rSource) Float64() float64 { return float64(r.Uint32()) / (1 << 32) }

// NormFloat64 returns the normal quantile of a uniform number of 59 bits, which it makes from two draws.
func (r rSource) NormFloat64() float64 {
	high := math.Floor((1 << 27) * r.Float64())
	return mathext.NormalQuantile((high + r.Float64()) / (1 << 27))
}
