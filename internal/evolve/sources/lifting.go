package sources

import (
	"cmp"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/expint"
	"github.com/pestr/pestr/internal/num/kernel"
)

// nearlySingular is the lowest rate, over its gap to the next, below which a steady state
// is too large to start from.
const nearlySingular = 0.01

// lifting returns the amplitudes that boundary data starts with. They
// solve (𝓛 + shift)u = 0, with a shift only if 𝓛 is nearly singular.
func (r *response) lifting(l load) []float64 {
	lifting := floats.ScaleTo(make([]float64, len(r.rates)), l.gain*l.signal.Predict(r.clock.Origin), l.shape)
	sorted := slices.Sorted(slices.Values(r.rates))
	gap := sorted[min(1, len(sorted)-1)] - sorted[0]
	if r.Spins() {
		if gap = max(gap, sorted[min(2, len(sorted)-1)]/4); gap == 0 { // several fields share the lowest rate
			distinct := slices.Compact(sorted)
			gap = cmp.Or(distinct[min(1, len(distinct)-1)]-distinct[0], 1/r.clock.Horizon)
		}
		return r.coupledLifting(lifting, gap)
	}
	shift := 0.0
	if sorted[0] < nearlySingular*gap {
		shift = gap - sorted[0]
	}
	for m, rate := range r.rates {
		lifting[m] /= rate + shift
	}
	return lifting
}

// coupledLifting returns ∫ g·e^((A − shift)t) dt over all time, by Smith's method: the
// integral to 2t is that to t, plus the same advanced by t. Each factor advances alone.
func (r *response) coupledLifting(g []float64, gap float64) []float64 {
	const (
		settled = 1e-12
		first   = 1e-6 // of a ladder's step, over which nothing changes
		lasting = 30   // lifetimes, after which a mode is gone
	)
	for _, f := range r.factors[len(r.ladders.factors):] {
		ladder := expint.NewLadder(expint.Generator(f.Modes.Rates, f.Coupling, r.scale))
		r.ladders.factors = append(r.ladders.factors, ladder)
	}
	ladders, start := r.ladders.factors, math.Inf(1)
	for _, ladder := range ladders {
		start = min(start, first*ladder.Step())
	}
	start = math.Ldexp(1, math.Ilogb(start)) // so that each time is one rung
	var sum []float64
	for _, shift := range []float64{0, gap, 8 * gap, 64 * gap} { // the later ones are for solutions that grow
		sum = floats.ScaleTo(make([]float64, len(g)), start, g)
		for t := start; t*nearlySingular*gap < lasting; t *= 2 {
			later := r.alongFactors(sum, func(a int, rows kernel.Mat) kernel.Mat {
				ladders[a].Advance(rows, t)
				return rows
			})
			fade := math.Exp(-shift * t)
			kernel.Axpy(sum, fade, later)
			if size := kernel.MaxAbs(sum); fade*kernel.MaxAbs(later) <= settled*size && fault.Finite(size) {
				return sum
			}
		}
	}
	return sum
}

// alongFactors maps amplitudes along each factor in turn. The map gets a copy, in rows.
func (s *Space) alongFactors(amplitudes []float64, apply func(factor int, rows kernel.Mat) kernel.Mat) []float64 {
	// Each step takes the leading axis, and puts it at the end.
	for a, f := range s.factors {
		byMode := kernel.Wrap(amplitudes, f.Modes.Len(), len(amplitudes)/f.Modes.Len())
		amplitudes = apply(a, byMode.T().Clone()).Data
	}
	return amplitudes
}
