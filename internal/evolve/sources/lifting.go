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

// nearlySingular is the ratio of the lowest rate to the gap above it, below which the steady state is too large to
// start from.
const nearlySingular = 0.01

// lifting returns the amplitudes with which the response to a boundary load starts: the steady state for its force g
// at the origin. They solve (Λ + shift)a = aΩ + g, where the shift is 0 unless 𝓛 is nearly singular. Without
// coupling, the shift raises the lowest rate to the size of the gap between the two lowest.
func (r *response) lifting(l load) []float64 {
	lifting := floats.ScaleTo(make([]float64, len(r.rates)), l.gain*l.signal.Predict(r.clock.Origin), l.shape)
	sorted := slices.Sorted(slices.Values(r.rates))
	gap := sorted[min(1, len(sorted)-1)] - sorted[0]
	if r.Coupled() {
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

// coupledLifting returns g·(shift·I − A)⁻¹ = ∫₀^∞ g·e^((A − shift)t) dt for A = Ω − Λ, with the first shift for which
// the integral converges. It uses Smith's doubling method: the integral up to 2t is the integral up to t, plus that
// integral advanced by t. gap is the typical spacing of the lowest rates.
func (r *response) coupledLifting(g []float64, gap float64) []float64 {
	const (
		settled = 1e-12 // the integral has converged once a doubling changes it by less than this share
		first   = 1e-6  // the first t, as a share of the exponential's Step; the integrand is constant up to then
		lasting = 30    // the last t, in lifetimes of a mode whose rate is nearlySingular·gap
	)

	// A is the Kronecker sum of the factors' generators, so e^(At) is applied one factor at a time.
	for _, f := range r.factors[len(r.exponentials.factors):] {
		exponential := expint.NewExponential(expint.Generator(f.Modes.Rates, f.Coupling, r.scale))
		r.exponentials.factors = append(r.exponentials.factors, exponential)
	}
	exponentials, start := r.exponentials.factors, math.Inf(1)
	for _, exponential := range exponentials {
		start = min(start, first*exponential.Step())
	}
	start = math.Ldexp(1, math.Ilogb(start)) // a power of two, so that each Advance is one matrix product
	var sum []float64
	for _, shift := range []float64{0, gap, 8 * gap, 64 * gap} { // the larger shifts are for solutions that grow
		sum = floats.ScaleTo(make([]float64, len(g)), start, g)
		for t := start; t*nearlySingular*gap < lasting; t *= 2 {
			later := r.alongFactors(sum, func(a int, rows kernel.Mat) kernel.Mat {
				exponentials[a].Advance(rows, t)
				return rows
			})
			damping := math.Exp(-shift * t)
			kernel.Axpy(sum, damping, later)
			if size := kernel.MaxAbs(sum); damping*kernel.MaxAbs(later) <= settled*size && fault.Finite(size) {
				return sum
			}
		}
	}
	return sum
}

// alongFactors applies a linear map along each factor of the space in turn, to amplitudes that form a tensor with one
// axis for each factor. apply gets a copy of the amplitudes, with one column for each mode of its factor.
func (s *Space) alongFactors(amplitudes []float64, apply func(factor int, rows kernel.Mat) kernel.Mat) []float64 {
	// Each step transposes the leading axis to the end, so after the last the axes are in order again.
	for a, f := range s.factors {
		byMode := kernel.Wrap(amplitudes, f.Modes.Len(), len(amplitudes)/f.Modes.Len())
		amplitudes = apply(a, byMode.T().Clone()).Data
	}
	return amplitudes
}
