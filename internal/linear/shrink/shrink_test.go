package shrink

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/diff/fd"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/num/kernel"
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
	e := testkit.Must(testkit.Must(Fit(t.Context(), parallel.Pool{}, f, k*n, prior, nil)).Estimate(t.Context()))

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
	for _, hyperprior := range []hyperprior{kinkedField, smoothField} {
		s := newHyperSearch(f, 120, prior)
		s.hyperprior = hyperprior
		h := s.centre()
		floats.AddConst(0.3, h)
		gradient, _, err := s.derivatives(t.Context(), testkit.Must(s.fitAt(t.Context(), h)))
		require.NoError(t, err)
		want := fd.Gradient(nil, func(h []float64) float64 { return testkit.Must(s.fitAt(t.Context(), h)).deviance },
			h, &fd.Settings{Formula: fd.Central})
		assert.InDeltaSlice(t, want, gradient, 1e-3)
	}
}

func TestTheSecantStepIsThatOfTheUpdatedHessian(t *testing.T) {
	b := mat.NewSymDense(3, []float64{4, 1, 0, 1, 3, -1, 0, -1, 2})
	factor := lsq.NewDense(3)
	copy(factor.Data, b.RawSymmetric().Data)
	require.True(t, testkit.Must(factor.Cholesky(t.Context())))
	origin := iterate{h: make([]float64, 3), gradient: []float64{-2, 1, 0.5}}
	here := iterate{h: []float64{1, -0.5, 0.2}, gradient: []float64{-1, 0.7, 0.9}}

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

// The twin is the restricted likelihood of the readings themselves, whose covariance is I + ZVZᵀ, with a flat prior on
// the coefficient of the first column z.
func TestTheEvidenceIsTheRestrictedLikelihood(t *testing.T) {
	const k, n = 6, 40
	rng := testkit.Rand(3)
	design, u := mat.NewDense(n, k, testkit.Fill(n*k, rng.NormFloat64)), mat.NewVecDense(n, testkit.Fill(n, rng.NormFloat64))
	stats, prior := lsq.NewStats(k, k, 1), Prior{Static: make([]bool, k), Dim: 1, Pivot: 9}
	stats.Values.Data[0] = mat.Dot(u, u)
	for j := range k {
		_, row := stats.Gram.Row(j)
		for i := range row {
			row[i] = mat.Dot(design.ColView(i), design.ColView(j))
		}
		stats.Cross.Data[j], prior.Excess = mat.Dot(design.ColView(j), u), append(prior.Excess, float64(j*j))
	}
	f := testkit.Must(stats.Factor(t.Context()))
	learned := testkit.Must(Learn(t.Context(), parallel.Pool{}, f, n, prior))
	shape := &Shape{hyperprior: learned.Shape.hyperprior, h: slices.Clone(learned.Shape.h)}
	shape.h[level] = -1
	held := testkit.Must(shape.Evidence(t.Context(), f, n, prior))

	s := newHyperSearch(f, n, prior)
	s.hyperprior = shape.hyperprior
	logV, _ := s.logVariances(shape.h)
	covariance := mat.NewSymDense(n, kernel.Identity(n).Data)
	for j := 1; j < k; j++ {
		covariance.SymRankOne(covariance, math.Exp(logV[j]), design.ColView(j))
	}
	var factor mat.Cholesky
	require.True(t, factor.Factorize(covariance))
	var inverse mat.SymDense
	require.NoError(t, factor.InverseTo(&inverse))
	z := design.ColView(0)
	zz, zu := mat.Inner(z, &inverse, z), mat.Inner(z, &inverse, u)
	deviations, constant := s.hyperpriorResiduals(shape.h)
	assert.InEpsilon(t, mat.Inner(u, &inverse, u)-zu*zu/zz, held.Sum, 1e-9)
	assert.InDelta(t, factor.LogDet()+math.Log(zz), held.Volume-floats.Dot(deviations, deviations)-constant, 1e-9)
	assert.InDelta(t, zu/zz, held.Coef[0], 1e-9)

	deviance := func(e Evidence) float64 { return s.dof*math.Log(e.Sum) + e.Volume }
	assert.InDelta(t, deviance(learned), deviance(testkit.Must(shape.MaxEvidence(t.Context(), f, n, prior))), 0.1)
}
