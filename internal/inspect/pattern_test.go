package inspect

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

// pattern returns that of residuals which are AR(1) in time, plus an offset for each site.
func pattern(correlation, offset float64) Pattern {
	const sites, times = 30, 200
	data, rng := rod.Read(rod.Field(0), sites, times, 0), testkit.Rand(1)
	for site := range sites {
		level, noise := offset*rng.NormFloat64(), rng.NormFloat64()
		for f := range times {
			noise = correlation*noise + math.Sqrt(1-correlation*correlation)*rng.NormFloat64()
			data.U().Set(f, site, level+noise)
		}
	}
	return findPattern(data, data.U(), Scale(data.U().Data))
}

func TestPatternsAreMeasuredAndNamed(t *testing.T) {
	assert.False(t, pattern(0, 0).Dependent())
	assert.InEpsilon(t, (1+0.6)/(1-0.6), pattern(0.6, 0).Inflation(), 0.2)
	assert.Contains(t, pattern(0.6, 0).cause(), "successive ones")
	assert.Contains(t, pattern(0, 1).cause(), "Offsets")
}

func TestScaleIgnoresJunkAndGaps(t *testing.T) {
	values := testkit.Fill(20000, testkit.Rand(1).NormFloat64)
	for i := range 200 {
		values[2*i], values[2*i+1] = 1e9, math.NaN()
	}
	assert.InEpsilon(t, 1, Scale(values), 0.05)
}

func TestMedianIsTheMiddleOfASort(t *testing.T) {
	rng := testkit.Rand(1)
	for n := 1; n < 60; n++ {
		v := testkit.Fill(n, func() float64 { return float64(rng.IntN(1 + n%20)) })
		sorted := slices.Sorted(slices.Values(v))
		assert.Equal(t, (sorted[(n-1)/2]+sorted[n/2])/2, median(v))
	}
}
