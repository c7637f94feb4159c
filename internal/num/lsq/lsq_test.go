package lsq

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// A problem is the columns of Z and of the values, one to a row.
type problem struct{ z, v kernel.Mat }

func drawProblem(t *rapid.T) problem {
	rng := testkit.Rand(rapid.Uint64().Draw(t, "seed"))
	k, covariates := rapid.IntRange(1, 3*panel).Draw(t, "k"), rapid.IntRange(0, 2).Draw(t, "covariates")
	n := 2*k + 10
	p := problem{
		z: kernel.Wrap(testkit.Fill(k*n, rng.NormFloat64), k, n),
		v: kernel.Wrap(testkit.Fill((covariates+1)*n, rng.NormFloat64), covariates+1, n),
	}
	for j := range k { // as unlike in size as decayed modes are
		floats.Scale(math.Exp(-5*rng.Float64()), p.z.Row(j))
	}
	return p
}

// stats is a Source by the definition.
func (p problem) stats(centre []float64) (*Stats, error) {
	v := p.v.Clone()
	for j, c := range centre {
		floats.AddScaled(v.Row(v.Rows-1), -c, p.column(j, p.z.Rows))
	}
	gram := AsBand(kernel.Product(p.z, p.z.T()))
	return &Stats{Gram: gram, Cross: kernel.Product(v, p.z.T()), Values: kernel.Product(v, v.T())}, nil
}

// column counts through the first k of Z, and then the covariates.
func (p problem) column(j, k int) []float64 {
	if j < k {
		return p.z.Row(j)
	}
	return p.v.Row(j - k)
}

// solve is gonum's fit to the first k columns and the covariates.
func (p problem) solve(k int) (coef []float64, rss float64, covariance *mat.Dense) {
	a := mat.NewDense(p.z.Cols, k+p.v.Rows-1, nil)
	for j := range a.RawMatrix().Cols {
		a.SetCol(j, p.column(j, k))
	}
	u := mat.NewVecDense(p.v.Cols, p.v.Row(p.v.Rows-1))
	var x, residuals mat.VecDense
	_ = x.SolveVec(a, u) // a large condition number is not an error here
	residuals.MulVec(a, &x)
	residuals.SubVec(u, &residuals)
	covariance = new(mat.Dense)
	covariance.Mul(a.T(), a)
	_ = covariance.Inverse(covariance)
	return x.RawVector().Data, mat.Dot(&residuals, &residuals), covariance
}

// byQR factors the rows [lo, hi).
func (p problem) byQR(lo, hi int) *Factor {
	f := NewFactor(p.z.Rows, p.z.Rows, p.v.Rows)
	f.AddRows(p.z.ColRange(lo, hi).Clone(), p.v.ColRange(lo, hi).Clone())
	return f
}

func TestEveryFactorGivesEveryNestedFit(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		p := drawProblem(rt)
		split, k := rapid.IntRange(1, p.z.Cols-1).Draw(rt, "split"), rapid.IntRange(1, p.z.Rows).Draw(rt, "cutoff")
		merged := p.byQR(0, split)
		merged.Merge(p.byQR(split, p.z.Cols))
		coef, rss, covariance := p.solve(k)
		for _, f := range []*Factor{testkit.Must(Reduce(t.Context(), p.stats)), p.byQR(0, p.z.Cols), merged} {
			require.InEpsilon(rt, rss, f.Path()[k], 1e-10)
			require.InEpsilon(rt, rss, f.Head(k).RSS(coef), 1e-10)
			e := f.Estimate(testkit.Must(f.Rank(t.Context(), k)), k)
			require.InDeltaSlice(rt, coef, e.Coef, 1e-9*floats.Norm(coef, 2))
			for j, v := range e.Variances() {
				require.InEpsilon(rt, covariance.At(j, j), v, 1e-8)
			}
		}
	})
}

func TestSubsetIsTheFitToThoseColumns(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		p := drawProblem(rt)
		columns := rapid.Permutation(indices.Range(p.z.Rows)).Draw(rt, "columns")[:(p.z.Rows+1)/2]
		part := problem{z: kernel.New(len(columns), p.z.Cols), v: p.v}
		for i, j := range columns {
			copy(part.z.Row(i), p.z.Row(j))
		}
		_, want, _ := part.solve(len(columns))
		whole := p.byQR(0, p.z.Cols)
		f := testkit.Must(Reduce(t.Context(), whole.Subset(whole.L.Square(LLT), columns)))
		require.InEpsilon(rt, want, f.Path()[len(columns)], 1e-10)
	})
}

func TestReduceKeepsTheRSSUnderALargeOffset(t *testing.T) {
	const n = 50
	noise := testkit.Fill(n, testkit.Rand(1).NormFloat64)
	u := slices.Clone(noise)
	floats.AddConst(1e9, u)
	p := problem{z: kernel.Wrap(slices.Repeat([]float64{1}, n), 1, n), v: kernel.Wrap(u, 1, n)}
	f := testkit.Must(Reduce(t.Context(), p.stats))
	assert.InEpsilon(t, (n-1)*stat.Variance(noise, nil), f.Path()[1], 1e-6)
}

func TestRankStopsAtARepeatedColumnOrCovariate(t *testing.T) {
	rng := testkit.Rand(1)
	p := problem{z: kernel.Wrap(testkit.Fill(100, rng.NormFloat64), 5, 20),
		v: kernel.Wrap(testkit.Fill(40, rng.NormFloat64), 2, 20)}
	copy(p.z.Row(3), p.z.Row(1))
	rank := testkit.Must(testkit.Must(Reduce(t.Context(), p.stats)).Rank(t.Context(), 5))
	assert.Equal(t, 3, rank.Identifiable)
	assert.Equal(t, -1, rank.Confounded)

	copy(p.v.Row(0), p.z.Row(2))
	rank = testkit.Must(p.byQR(0, 20).Rank(t.Context(), 5))
	assert.Equal(t, 2, rank.Identifiable)
	assert.Equal(t, 0, rank.Confounded)
}

func TestNearestPointOfSomeHalfspaces(t *testing.T) {
	var h Halfspaces
	h.Add([]float64{1, 0, 0}, 2)
	h.Add([]float64{0.6, 0.8, 0}, 2)
	h.Add([]float64{0, 0, 1}, -1) // met already
	assert.InDeltaSlice(t, []float64{2, 1, 0}, testkit.Must(h.Nearest(t.Context())), 1e-9)
	h.Add([]float64{-1, 0, 0}, 0)
	assert.Nil(t, testkit.Must(h.Nearest(t.Context())))
}

func TestLogDetIsThatOfTheColumnsAndTheCovariatesTogether(t *testing.T) {
	const rows, k, values = 30, 4, 3
	terms := kernel.Wrap(testkit.Fill((k+values)*rows, testkit.Rand(1).NormFloat64), k+values, rows)
	design := terms.RowRange(0, k+values-1) // all but U
	want, _ := mat.LogDet(kernel.Product(design, design.T()).Dense())
	f := NewFactor(k, k, values)
	f.AddRows(terms.RowRange(0, k), terms.RowRange(k, k+values))
	assert.InDelta(t, want, f.LogDet(), 1e-10)
}
