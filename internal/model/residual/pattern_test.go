package residual

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pestr/pestr/internal/num/robust"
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
	return findPattern(data, data.U(), robust.Scale(data.U().Data))
}

func TestPatternsAreMeasuredAndNamed(t *testing.T) {
	assert.False(t, pattern(0, 0).Dependent())
	assert.InEpsilon(t, (1+0.6)/(1-0.6), pattern(0.6, 0).Inflation(), 0.2)
	assert.Contains(t, pattern(0.6, 0).cause(), "successive ones")
	assert.Contains(t, pattern(0, 1).cause(), "Offsets")
}
