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
	slowShare          // of the mobile dye, in a second population; 0 if there is none
	slowness           // the D of that population, over the other's
	onRate             // k_on in 1/s; 0 if the dye does not bind
	offRate            // k_off in 1/s
	parameterCount
)

// kinetics holds the value of each parameter.
type kinetics [parameterCount]float64

// with returns the kinetics in which the listed parameters have other values.
func (k kinetics) with(parameters []int, values []float64) kinetics {
	for n, j := range parameters {
		k[j] = values[n]
	}
	return k
}

// A spread says how a bleach spreads in one domain.
type spread struct {
	rates []float64 // the eigenvalues μ of −Δ, in 1/µm²

	// sideways is σ² in µm², for a line scan through a round spot of Gaussian width σ, and otherwise 0. Dye then comes
	// from beside the line too, which leaves 1/√(1 + 2Dt/σ²) of the bleach on it.
	sideways float64
}

// factors returns what is left of each mode of the bleach, with a row for each time since the first frame.
func (s spread) factors(ctx context.Context, k kinetics, times []float64) (kernel.Mat, error) {
	relax, err := s.mobile(ctx, k)
	if err != nil {
		return kernel.Mat{}, err
	}
	factors := kernel.New(len(times), len(s.rates))
	for f, t := range times {
		row, elapsed := factors.Row(f), t+k[delay]
		relax(row, elapsed)
		mobile := 1 - k[immobile]
		if s.sideways > 0 {
			mobile /= math.Sqrt(1 + 2*k[diffusivity]*elapsed/s.sideways)
		}
		floats.Scale(mobile, row)
		floats.AddConst(k[immobile], row)
	}
	return factors, nil
}

// mobile returns a function that sets what is left of each mode of the mobile dye, some time after the bleach.
func (s spread) mobile(ctx context.Context, k kinetics) (func(dst []float64, elapsed float64), error) {
	if k[onRate] > 0 {
		free := spectrum(floats.ScaleTo(make([]float64, len(s.rates)), k[diffusivity], s.rates))
		binding := operators.Binding{Operator: operators.Reuse(free), On: k[onRate], Off: k[offRate]}
		pools, err := binding.Eigenpairs(ctx, len(free))
		if err != nil {
			return nil, err
		}
		return pools.(pestr.Relaxer).Relax, nil
	}
	quick, slow := slices.Repeat([]float64{1 - k[slowShare]}, len(s.rates)), slices.Repeat([]float64{k[slowShare]}, len(s.rates))
	second := make([]float64, len(s.rates))
	return func(dst []float64, elapsed float64) {
		kernel.Decay(dst, quick, k[diffusivity]*elapsed, s.rates)
		kernel.Decay(second, slow, k[slowness]*k[diffusivity]*elapsed, s.rates)
		floats.Add(dst, second)
	}, nil
}

// A spectrum is a basis of which only the eigenvalues matter.
type spectrum []float64

func (spectrum) Dim() int                 { return 1 }
func (s spectrum) Eigenvalues() []float64 { return slices.Clone(s) }
func (spectrum) Contains([]float64) bool  { return true }
func (spectrum) Eval(dst, _ []float64)    { clear(dst) }
