package forced

import (
	"encoding/binary"
	"hash/fnv"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
)

// A draw of a remainder is a draw of the local detail from its prior, less what kriging predicts from that same draw at
// the sites. It must be the same wherever and whenever it is read, so each amplitude in it is a sum of waves in time:
// random Fourier features. Their frequencies follow the Cauchy distribution, which is the spectrum of an
// Ornstein–Uhlenbeck process.

// drawWaves returns, at the given times, a sum of random waves with unit variance and the autocorrelation
// e^(−|t|/memory).
func drawWaves(source *rand.Rand, waves int, memory float64, times []float64) []float64 {
	values, size := make([]float64, len(times)), 1/math.Sqrt(float64(waves))
	for range waves {
		frequency := math.Tan(math.Pi*(source.Float64()-0.5)) / memory
		a, b := size*source.NormFloat64(), size*source.NormFloat64()
		for i, t := range times {
			sin, cos := math.Sincos(frequency * t)
			values[i] += a*cos + b*sin
		}
	}
	return values
}

// placeSource returns random numbers that depend on only a seed and a footprint.
func placeSource(seed uint64, footprint []float64) *rand.Rand {
	hash := fnv.New64a()
	for _, v := range footprint {
		_, _ = hash.Write(binary.LittleEndian.AppendUint64(nil, math.Float64bits(v+0))) // adding 0 turns −0 into 0
	}
	return rand.New(rand.NewPCG(seed, hash.Sum64()))
}

// drawRemainders returns a draw of the remainder of each place at some times, one place to a row.
func (n *Network) drawRemainders(w *Weights, times []float64, seed uint64) kernel.Mat {
	// The tail needs only one wave for each mode, since its modes are many.
	const ownWaves = 8 // for what is peculiar to a place
	remainders := kernel.New(w.Rows.Rows, len(times))
	for i := 0; i < len(n.parts) && w.kriged != nil; i++ {
		p, seed := n.parts[i], seed+uint64(i+1)
		// Draw the amplitudes of the tail, and with them the part at the sites.
		amplitudes, source := kernel.New(len(p.Tail), len(times)), rand.New(rand.NewPCG(seed, 0))
		for k, variance := range p.Tail {
			kernel.Axpy(amplitudes.Row(k), math.Sqrt(variance), drawWaves(source, 1, p.memory, times))
		}
		addOwn := func(dst, footprint []float64) {
			kernel.Axpy(dst, math.Sqrt(p.Own), drawWaves(placeSource(seed, footprint), ownWaves, p.memory, times))
		}
		atSites := kernel.Product(n.table.ColRange(0, len(p.Tail)), amplitudes)
		for site, footprint := range n.Sites {
			addOwn(atSites.Row(site), footprint)
		}
		// At each place, take the tail less the kriged prediction, and add what is peculiar to the place.
		for places := range slices.Chunk(w.kriged, tailBlock) {
			drawn := kernel.Product(n.tailAt(indices.Gather(w.footprints, places)).ColRange(0, len(p.Tail)), amplitudes)
			kernel.Gemm(drawn, -1, w.Rows.Gather(places).ColRange(p.first, p.first+len(n.Sites)), atSites)
			for row, place := range places {
				if kernel.Axpy(remainders.Row(place), 1, drawn.Row(row)); !n.SensorErrors {
					addOwn(remainders.Row(place), w.footprints[place])
				}
			}
		}
	}
	return remainders
}
