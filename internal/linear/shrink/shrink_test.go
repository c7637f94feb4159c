package shrink

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/diff/fd"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/lsq"
	"github.com/pestr/pestr/internal/testkit"
)

// sequence returns the factor of n readings of each coefficient on its own, with
// noise of 1 in each, and a prior with the eigenvalues of a rod.
func sequence(t *testing.T, alpha []float64, n int) (*lsq.Factor, Prior) {
	rng, k := testkit.Rand(1), len(alpha)
	stats := lsq.NewStats(k, k, 1)
	prior := Prior{Static: make([]bool, k), Dim: 1, Pivot: 9}
	for j, a := range alpha {
		for range n {
			u := a + rng.NormFloat64()
			*stats.Gram.Diag(j)++
			stats.Cross.Data[j] += u
			stats.Values.Data[0] += u * u
		}
		prior.Excess = append(prior.Excess, float64(j*j))
	}
	return testkit.Must(stats.Factor(t.Context())), prior
}

// powerLaw draws coefficients whose standard deviation is 10/j².
func powerLaw(k int) (alpha, variance []float64) {
	rng := testkit.Rand(2)
	for j := range k {
		sd := 10 / math.Pow(float64(max(j, 1)), 2)
		alpha = append(alpha, sd*rng.NormFloat64())
		variance = append(variance, sd*sd)
	}
	return alpha, variance
}

func TestTheLearnedPriorIsNearlyAsGoodAsTheTrueOne(t *testing.T) {
	const k, n = 60, 25
	alpha, variance := powerLaw(k)
	f, prior := sequence(t, alpha, n)
	e := testkit.Must(testkit.Must(Fit(t.Context(), parallel.Pool{}, f, k*n, prior, nil)).Estimate())

	raw := f.Coefficients(k)
	oracle := make([]float64, k)
	for j := range oracle { // Wiener's filter
		oracle[j] = raw[j] * variance[j] / (variance[j] + 1.0/n)
	}
	assert.Less(t, floats.Distance(e.Coef, alpha, 2), 1.15*floats.Distance(oracle, alpha, 2))
	assert.Less(t, floats.Distance(e.Coef, alpha, 2), floats.Distance(raw, alpha, 2)/2)
	assert.InDelta(t, raw[0], e.Coef[0], 1e-12, "the first is not shrunk")
	assert.InEpsilon(t, 1, e.RSS/(k*n-e.DOF), 0.1)
}

func TestTheGradientIsThatOfTheDeviance(t *testing.T) {
	alpha, _ := powerLaw(12)
	f, prior := sequence(t, alpha, 10)
	for _, belief := range []belief{kinked, smooth} {
		s := newSearch(t.Context(), f, 120, prior)
		s.belief = belief
		h := s.centre()
		floats.AddConst(0.3, h)
		gradient, _, err := s.derivatives(testkit.Must(s.at(h)))
		require.NoError(t, err)
		want := fd.Gradient(nil, func(h []float64) float64 { return testkit.Must(s.at(h)).deviance },
			h, &fd.Settings{Formula: fd.Central})
		assert.InDeltaSlice(t, want, gradient, 1e-3)
	}
}

func TestTheSecantStepIsThatOfTheUpdatedHessian(t *testing.T) {
	b := mat.NewSymDense(3, []float64{4, 1, 0, 1, 3, -1, 0, -1, 2})
	factor := lsq.NewDense(3)
	copy(factor.Data, b.RawSymmetric().Data)
	require.True(t, testkit.Must(factor.Cholesky(t.Context())))
	origin := tangent{h: make([]float64, 3), gradient: []float64{-2, 1, 0.5}}
	here := tangent{h: []float64{1, -0.5, 0.2}, gradient: []float64{-1, 0.7, 0.9}}

	// B + yyᵀ/yᵀs − BssᵀB/sᵀBs, for the move s and the change y of the gradient.
	s, y := mat.NewVecDense(3, here.h), mat.NewVecDense(3, []float64{1, -0.3, 0.4})
	var bs, want mat.VecDense
	bs.MulVec(b, s)
	b.SymRankOne(b, 1/mat.Dot(y, s), y)
	b.SymRankOne(b, -1/mat.Dot(&bs, s), &bs)
	require.NoError(t, want.SolveVec(b, mat.NewVecDense(3, here.gradient)))

	step, ok := secantStep(factor, origin, here)
	require.True(t, ok)
	assert.InDeltaSlice(t, want.RawVector().Data, step, 1e-12)

	origin.gradient, here.gradient = here.gradient, origin.gradient
	_, ok = secantStep(factor, origin, here)
	assert.False(t, ok, "the deviance is concave along the move")
}
