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
)

func TestPlanOfThePapersDesign(t *testing.T) {
	r := pestr.Regressor{Operator: paper.Rod{}.Operator()}
	at := paper.Rod{}.Sample(testkit.Rand(1), 300000, 0)
	at.U = nil
	p := must(r.Plan(bg, at, 10))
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
	p, ise := must(r.Plan(bg, at, 30)), 0.0
	for range runs {
		at.U = testkit.Fill(800, func() float64 { return noise * rng.NormFloat64() })
		ise += math.Pow(floats.Norm(fit(t, r, at).Coefficients(), 2), 2) / runs
	}
	t.Logf("variance term: planned %.5f, simulated %.5f", noise*noise*p.Variance[k-1], ise)
	assert.InEpsilon(t, ise, noise*noise*p.Variance[k-1], 0.1)
	assert.Equal(t, k, p.Recoverable(noise, 1.1*math.Sqrt(ise)))
	assert.Less(t, len(p.Variance), 30, "the design cannot identify them all")
}

func TestSmoothness(t *testing.T) {
	op, rng := laplacian(1e-4, unit), testkit.Rand(1)
	for _, want := range []float64{1, 2} {
		alpha := make([]float64, 100)
		for j := range alpha {
			alpha[j] = rng.NormFloat64() * math.Pow(float64(j+1), -want)
		}
		g := observe(pestr.Grid{Axes: [][]float64{centres(500, 1)}, T: []float64{0, 1}},
			expansion(must(op.Eigenpairs(bg, 100)), alpha), 0.005, rng)
		s, stdErr, err := fit(t, pestr.Regressor{Operator: op}, g).Smoothness()
		require.NoError(t, err)
		assert.InDelta(t, want, s, 3*stdErr)
		assert.Less(t, stdErr, 0.2)
	}
	_, _, err := fit(t, pestr.Regressor{Operator: op}, threePoints()).Smoothness()
	assert.ErrorIs(t, err, pestr.ErrNoData)
}
