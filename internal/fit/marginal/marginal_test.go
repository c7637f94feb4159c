package marginal

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

var equation = evolve.Equation{Operator: rod.Operator(0.05)}

// level returns the likelihood of a short record with uneven times and a gap, whose field is one level.
func level(t *testing.T) *Likelihood {
	task := fit.Task{Data: rod.Read(rod.Field(0, 3), 4, 9, 0.5), Selector: choose.Fixed(1), Correlated: true}
	for i, time := range task.Data.T {
		task.Data.T[i] = time * (1 + time)
	}
	task.Data.U().Set(3, 2, math.NaN())
	require.NoError(t, task.Survey(t.Context(), task.Data))
	problem := testkit.Must(task.Bind(t.Context(), equation, task.Data))
	only := func([]float64) (*fit.Problem, error) { return problem, nil }
	return testkit.Must(New(task, Family{Problem: only, Workers: 1}))
}

// dense returns the readings, and the covariance that some errors give them.
func dense(data *design.Sample, e design.ErrorSizes) (u *mat.VecDense, covariance *mat.SymDense) {
	var values, times []float64
	var sites []int
	for r, c := range data.Readings() {
		values, times, sites = append(values, data.U().At(r, c)), append(times, data.T[r]), append(sites, c)
	}
	covariance = mat.NewSymDense(len(values), nil)
	for i := range values {
		for j := range i {
			if sites[i] == sites[j] {
				covariance.SetSym(i, j, e.Constant+e.Drift*math.Exp(-math.Abs(times[i]-times[j])/e.Memory))
			}
		}
		covariance.SetSym(i, i, e.White+e.Constant+e.Drift)
	}
	return mat.NewVecDense(len(values), values), covariance
}

func invert(t *testing.T, covariance *mat.SymDense) (inverse *mat.SymDense, logDet float64) {
	var factor mat.Cholesky
	require.True(t, factor.Factorize(covariance))
	inverse = &mat.SymDense{}
	require.NoError(t, factor.InverseTo(inverse))
	return inverse, factor.LogDet()
}

func TestTheDevianceIsThatOfTheDenseRestrictedLikelihood(t *testing.T) {
	l := level(t)
	for _, sizes := range []Sizes{{0, 0, 1}, {2, 0, 1}, {0, 0.5, 3}, {0.3, 20, 6}, {1e5, 0.01, 1.5}} {
		siteErrors := design.ErrorSizes{White: 1, Memory: 1}
		if e := l.siteErrors(sizes); e != nil {
			siteErrors = e.ErrorSizes
		}
		u, covariance := dense(l.Data, siteErrors)
		precision, logDet := invert(t, covariance)
		n := float64(u.Len())
		ones := mat.NewVecDense(u.Len(), testkit.Fill(u.Len(), func() float64 { return 1 }))
		gram, cross := mat.Inner(ones, precision, ones), mat.Inner(ones, precision, u)
		want := (n-1)*math.Log(mat.Inner(u, precision, u)-cross*cross/gram) + math.Log(gram) + logDet - math.Log(n)

		p := testkit.Must((&Point{l: l, x: sizes[:]}).Resolved(t.Context()))
		require.NoError(t, p.Err())
		assert.InDelta(t, want, p.Deviance(), 1e-6, "%v", sizes)
	}
}

func TestTheScorePartsAreTheMeatOfTheDenseSandwich(t *testing.T) {
	l, sizes := level(t), Sizes{constant: 2, driftRatio: 3, memory: 4}
	p := testkit.Must(testkit.Must((&Point{l: l, x: sizes[:]}).Resolved(t.Context())).temperedForTheta(t.Context()))
	require.True(t, p.Tempered())
	u, found := dense(l.Data, l.siteErrors(sizes).ErrorSizes)
	weightsOf := func(p *Point) *mat.SymDense {
		_, assumed := dense(l.Data, p.siteErrors().ErrorSizes)
		weights, _ := invert(t, assumed)
		return weights
	}
	parts := testkit.Must(p.ScoreParts(func(weights *Point) (*mat.SymDense, error) { // the readings serve as J
		return mat.NewSymDense(1, []float64{mat.Inner(u, weightsOf(weights), u)}), nil
	}))
	var weighed mat.VecDense
	weighed.MulVec(weightsOf(p), u)
	sum := 0.0
	for _, part := range parts {
		sum += part.Covariance.At(0, 0)
	}
	assert.InEpsilon(t, mat.Inner(&weighed, found, &weighed), sum, 1e-3)
}

func TestTheSizesOfALongRecordAreRecovered(t *testing.T) {
	const sites, times = 60, 200
	want := design.ErrorSizes{White: 0.01, Constant: 0.25, Drift: 0.04, Memory: 0.03}
	data, rng := rod.Read(rod.Field(0.05, 1, 2, 3), sites, times, math.Sqrt(want.White)), testkit.Rand(2)
	addSiteErrors(data.U(), want, data.T[1], rng.NormFloat64)
	task := fit.Task{Data: data, Selector: choose.Fixed(3), Correlated: true}
	model := testkit.Must(task.Estimate(t.Context(), &Known{Known: fit.Known{Equation: equation}}))
	require.Empty(t, model.Warnings)
	assert.InEpsilon(t, want.White, model.Errors.White, 0.15)
	assert.InEpsilon(t, want.Drift, model.Errors.Drift, 0.15)
	assert.InEpsilon(t, want.Memory, model.Errors.Memory, 0.25)
	assert.InEpsilon(t, want.Constant, model.Errors.Constant, 3*math.Sqrt(2./sites))
}

// addSiteErrors adds a constant and a stationary drift to each column of u, whose rows are a step apart.
func addSiteErrors(u kernel.Mat, e design.ErrorSizes, step float64, normal func() float64) {
	rho := math.Exp(-step / e.Memory)
	for c := range u.Cols {
		level, drift := math.Sqrt(e.Constant)*normal(), math.Sqrt(e.Drift)*normal()
		for r := range u.Rows {
			u.Set(r, c, u.At(r, c)+level+drift)
			drift = rho*drift + math.Sqrt(e.Drift*(1-rho*rho))*normal()
		}
	}
}
