package robust

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func TestMedianAndQuantileAreThoseOfASort(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		few := rapid.SampledFrom([]float64{-3, 0, 1, 1.5, 8}) // so that there are ties
		values := rapid.SliceOfN(rapid.OneOf(few, rapid.Float64Range(-9, 9)), 1, 60).Draw(t, "values")
		sorted, n := slices.Sorted(slices.Values(values)), len(values)
		for rank, want := range sorted {
			assert.Equal(t, want, Quantile(append(slices.Clone(values), math.NaN()), float64(rank)/float64(max(n-1, 1))))
		}
		assert.Equal(t, (sorted[(n-1)/2]+sorted[n/2])/2, Median(values))
	})
	assert.True(t, math.IsNaN(Quantile([]float64{math.NaN()}, 0.5)))
}

func TestScaleIgnoresJunkAndGaps(t *testing.T) {
	values := testkit.Fill(50_000, testkit.Rand(1).NormFloat64)
	for i := 0; i < len(values); i += 100 {
		values[i], values[i+1] = 1e9, math.NaN()
	}
	assert.InEpsilon(t, 1, Scale(values), 0.05)
}
