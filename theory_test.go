package pestr_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
)

func TestTheoryOfThePapersSimulation(t *testing.T) {
	r := Must(pestr.WeylExponent(2, 1))
	theory := Must(pestr.NewTheory(r, 2, pestr.MomentExponent(r)))
	assert.Equal(t, 0.5, theory.Exponent())
	// At n = 10⁶ the cutoff is 10, where bias and variance balance at the rate.
	assert.InEpsilonSlice(t, []float64{10, 1e-3, 1e-3, 1e-3, 1e-3, math.Pow(10, -4.8), 800},
		[]float64{theory.Cutoff(1e6), theory.Rate(1e6), theory.MinimaxRate(1e6), theory.Bias(10), theory.Variance(10, 1e6),
			theory.ClassicalRate(1e6), Must(theory.SampleSize(200, 2))}, 1e-12)
	assert.Equal(t, 1.0, pestr.MomentExponent(Must(pestr.WeylExponent(2, 2))))
}

func TestInadmissibleExponents(t *testing.T) {
	for says, e := range map[string][3]float64{"A1": {2, 2, -1},
		"A2": {0.4, 2, 1}, "A3": {2, 1, 0}, "finite": {NaN, 2, 0}} {
		_, err := pestr.NewTheory(e[0], e[1], e[2])
		assert.ErrorIs(t, err, pestr.ErrSetting)
		assert.ErrorContains(t, err, says)
	}
}

func TestPlanOfThePapersDesign(t *testing.T) {
	r := pestr.Regressor{Operator: paper.Rod{}.Operator()}
	at := paper.Rod{}.Sample(testkit.Rand(1), 300000, 0)
	at.U = nil
	p := Must(r.Plan(Ctx, at, 10))
	t.Logf("r = %.3f", p.Exponent)
	assert.InDelta(t, 2, p.Exponent, 0.2)
	// For uniform places and times, ν_K = 1/2λ_K, and E(1 + z₂²)² follows from E cos⁴ = 3/8.
	lambda := math.Pi * math.Pi
	assert.InEpsilonSlice(t, []float64{1, 1 / (2 * lambda), 1 / (8 * lambda), 1 / (18 * lambda)},
		p.MinEigenvalue[:4], 0.05)
	assert.InEpsilonSlice(t, []float64{1, 1 + 1/lambda + 1.5/(4*lambda)}, p.Moment[:2], 0.01)
}

func TestPlannedVarianceMatchesMonteCarlo(t *testing.T) {
	testkit.Study(t)
	const k, noise, runs = 5, 0.2, 2000
	rng := testkit.Rand(1)
	r := pestr.Regressor{Operator: paper.Rod{}.Operator(), Select: pestr.Fixed(k)}
	at := paper.Rod{}.Sample(rng, 800, 0)
	p, ise := Must(r.Plan(Ctx, at, 30)), 0.0
	for range runs {
		at.U = testkit.Fill(800, func() float64 { return noise * rng.NormFloat64() })
		ise += math.Pow(floats.Norm(Fit(t, r, at).Coefficients(), 2), 2) / runs
	}
	t.Logf("variance term: planned %.5f, simulated %.5f", noise*noise*p.Variance[k-1], ise)
	assert.InEpsilon(t, ise, noise*noise*p.Variance[k-1], 0.1)
	assert.Equal(t, k, p.Recoverable(noise, 1.1*math.Sqrt(ise)))
	assert.Less(t, len(p.Variance), 30, "the design cannot identify them all")
}

func TestSmoothness(t *testing.T) {
	op, rng := Laplacian(1e-4, Unit), testkit.Rand(1)
	for _, want := range []float64{1, 2} {
		alpha := make([]float64, 100)
		for j := range alpha {
			alpha[j] = rng.NormFloat64() * math.Pow(float64(j+1), -want)
		}
		g := Observe(pestr.Grid{Axes: [][]float64{Centres(500, 1)}, T: []float64{0, 1}},
			Expansion(Must(op.Eigenpairs(Ctx, 100)), alpha), 0.005, rng)
		s, stdErr, err := Fit(t, pestr.Regressor{Operator: op}, g).Smoothness()
		require.NoError(t, err)
		assert.InDelta(t, want, s, 3*stdErr)
		assert.Less(t, stdErr, 0.2)
	}
	_, _, err := Fit(t, pestr.Regressor{Operator: op}, threePoints()).Smoothness()
	assert.ErrorIs(t, err, pestr.ErrNoData)
}
