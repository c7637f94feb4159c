package pestr_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pestr/pestr"
)

func TestTheoryOfThePapersSimulation(t *testing.T) {
	r := must(pestr.WeylExponent(2, 1))
	theory := must(pestr.NewTheory(r, 2, pestr.MomentExponent(r)))
	assert.Equal(t, 0.5, theory.Exponent())
	// At n = 10⁶ the cutoff is 10, where bias and variance balance at the rate.
	assert.InEpsilonSlice(t, []float64{10, 1e-3, 1e-3, 1e-3, 1e-3, math.Pow(10, -4.8), 800},
		[]float64{theory.Cutoff(1e6), theory.Rate(1e6), theory.MinimaxRate(1e6), theory.Bias(10), theory.Variance(10, 1e6),
			theory.ClassicalRate(1e6), must(theory.SampleSize(200, 2))}, 1e-12)
	assert.Equal(t, 1.0, pestr.MomentExponent(must(pestr.WeylExponent(2, 2))))
}

func TestInadmissibleExponents(t *testing.T) {
	for says, e := range map[string][3]float64{"A1": {2, 2, -1},
		"A2": {0.4, 2, 1}, "A3": {2, 1, 0}, "finite": {nan, 2, 0}} {
		_, err := pestr.NewTheory(e[0], e[1], e[2])
		assert.ErrorIs(t, err, pestr.ErrSetting)
		assert.ErrorContains(t, err, says)
	}
}
