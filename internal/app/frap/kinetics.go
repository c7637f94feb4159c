package frap

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/operators"
)

// The parameters of a recovery, as indices into its kinetics.
const (
	diffusivity = iota // D in µm²/s: of the free dye, or of the quicker population
	immobile           // φ, the share of the bleach that never moves
	delay              // δ, the seconds from the bleach to the first frame
	slowShare          // the share of the mobile dye that is in a second, slow population; 0 if there is none
	slowRatio          // the D of the slow population, over the D of the quick one
	onRate             // k_on in 1/s; 0 if the dye does not bind
	offRate            // k_off in 1/s
	parameterCount
)

// kinetics holds the value of each parameter.
type kinetics [parameterCount]float64

// with returns a copy of k in which parameters[n] has the value values[n].
func (k kinetics) with(parameters []int, values []float64) kinetics {
	for n, j := range parameters {
		k[j] = values[n]
	}
	return k
}

// A relaxation says how the modes of a bleach decay in one domain.
type relaxation struct {
	eigenvalues []float64 // the eigenvalues μ of −Δ, in 1/µm²

	// spotVariance is σ² in µm², for a line scan through a round spot of Gaussian width σ, and otherwise 0. Dye then comes
	// from beside the line too, which leaves 1/√(1 + 2Dt/σ²) of the bleach on it.
	spotVariance float64
}

// factors returns the times×modes matrix of the share of each mode of the bleach that remains: φ + (1 − φ)·m(t + δ),
// where m is the remaining share of the mobile part. The times t are in seconds from the first frame after the bleach.
func (s relaxation) factors(ctx context.Context, k kinetics, times []float64) (kernel.Mat, error) {
	relax, err := s.mobile(ctx, k)
	if err != nil {
		return kernel.Mat{}, err
	}
	factors := kernel.New(len(times), len(s.eigenvalues))
	for f, t := range times {
		row, elapsed := factors.Row(f), t+k[delay]
		relax(row, elapsed)
		mobile := 1 - k[immobile]
		if s.spotVariance > 0 {
			mobile /= math.Sqrt(1 + 2*k[diffusivity]*elapsed/s.spotVariance)
		}
		floats.Scale(mobile, row)
		floats.AddConst(k[immobile], row)
	}
	return factors, nil
}

// mobile returns a function that sets dst to the remaining share of each mode of the mobile part, elapsed seconds after
// the bleach. With binding, that share comes from operators.Binding. Otherwise it is
//
//	(1 − slowShare)·exp(−Dμt) + slowShare·exp(−slowRatio·Dμt).
func (s relaxation) mobile(ctx context.Context, k kinetics) (func(dst []float64, elapsed float64), error) {
	if k[onRate] > 0 {
		free := spectrum(floats.ScaleTo(make([]float64, len(s.eigenvalues)), k[diffusivity], s.eigenvalues))
		binding := operators.Binding{Operator: operators.Reuse(free), On: k[onRate], Off: k[offRate]}
		pools, err := binding.Eigenpairs(ctx, len(free))
		if err != nil {
			return nil, err
		}
		return pools.(pestr.Relaxer).Relax, nil
	}
	quick := slices.Repeat([]float64{1 - k[slowShare]}, len(s.eigenvalues))
	slow := slices.Repeat([]float64{k[slowShare]}, len(s.eigenvalues))
	second := make([]float64, len(s.eigenvalues))
	return func(dst []float64, elapsed float64) {
		kernel.Decay(dst, quick, k[diffusivity]*elapsed, s.eigenvalues)
		kernel.Decay(second, slow, k[slowRatio]*k[diffusivity]*elapsed, s.eigenvalues)
		floats.Add(dst, second)
	}, nil
}

// A spectrum is a pestr.Basis of which only the eigenvalues matter. Its modes are zero everywhere.
type spectrum []float64

func (spectrum) Dim() int                 { return 1 }
func (s spectrum) Eigenvalues() []float64 { return slices.Clone(s) }
func (spectrum) Contains([]float64) bool  { return true }
func (spectrum) Eval(dst, _ []float64)    { clear(dst) }
