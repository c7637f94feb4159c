// Package robust computes statistics that outliers hardly move: medians, quantiles, and a standard deviation from the
// median absolute value.
package robust

import (
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
)

// Median returns the middle of the values, or the mean of the middle two, or 0 if there
// are none. It reorders them, and none may be NaN.
func Median(values []float64) float64 {
	if len(values) == 0 {
		return 0
	}
	middle := len(values) / 2
	upper := selectRank(values, middle)
	if len(values)%2 == 1 {
		return upper
	}
	return (slices.Max(values[:middle]) + upper) / 2
}

// Quantile returns the value below which the given share of the values lies, to the nearest rank. It skips NaN, and
// returns NaN if nothing else is left. It takes a subsample of a long list.
func Quantile(values []float64, share float64) float64 {
	const enough = 1 << 14 // values in the subsample, for a standard error of 0.4% in the share
	sample := subsample(values, enough)
	if len(sample) == 0 {
		return math.NaN()
	}
	return selectRank(sample, int(share*float64(len(sample)-1)+0.5))
}

// Scale estimates the standard deviation of values that scatter about zero, as median|v| / Φ⁻¹(¾), where Φ is the
// normal distribution function. It skips NaN, and takes a subsample of a long list.
func Scale(values []float64) float64 {
	const (
		normalMedian = 0.6744897501960817 // Φ⁻¹(¾)
		enough       = 1 << 12            // values in the subsample, for a standard error of 2%
	)
	sizes := subsample(values, enough)
	for i, v := range sizes {
		sizes[i] = math.Abs(v)
	}
	return Median(sizes) / normalMedian
}

// subsample copies the values that are not NaN. If there are more than most values, it looks at only that many,
// evenly spread.
func subsample(values []float64, most int) []float64 {
	sample := make([]float64, 0, min(len(values), most))
	for i := range cap(sample) {
		if len(values) > most {
			i = indices.Golden(i, len(values))
		}
		if !math.IsNaN(values[i]) {
			sample = append(sample, values[i])
		}
	}
	return sample
}

// selectRank returns the value that a sort would put at index rank, and reorders v so that no larger value comes
// before it. It is Hoare's quickselect, which takes linear time on average.
func selectRank(v []float64, rank int) float64 {
	for lo, hi := 0, len(v)-1; lo < hi; {
		pivot, i, j := v[rank], lo, hi
		for i <= j {
			for v[i] < pivot {
				i++
			}
			for v[j] > pivot {
				j--
			}
			if i <= j {
				v[i], v[j] = v[j], v[i]
				i, j = i+1, j-1
			}
		}
		if j < rank {
			lo = i
		}
		if i > rank {
			hi = j
		}
	}
	return v[rank]
}
