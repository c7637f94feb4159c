package studies_test

import (
	"fmt"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
)

// heated returns the slab under a flux, without noise, at so many times up to 1.8.
func heated(flux func(float64) float64, times int, sites ...float64) pestr.Grid {
	at := pestr.Grid{Axes: [][]float64{sites}, T: Span(times, 1.8/float64(times), 1.8)}
	return Observe(at, HeatedSlab(1, flux), 0, testkit.Rand(1))
}

func TestTheIntervalsOfAHistoryCover(t *testing.T) {
	testkit.Study(t)
	const runs = 100
	for name, c := range map[string]struct {
		flux    func(float64) float64
		largest float64 // RMSE: the first is that of a learned random walk, and the rest are a fifth of the flux's range
	}{
		"triangle": {Triangle, 0.025},
		"sine":     {func(t float64) float64 { return math.Sin(7*t) / 2 }, 0.2},
		"pulse":    {gaussian(0.7, 0.07), 0.2},
		"switch":   {func(t float64) float64 { return min(max(100*(0.35-math.Abs(t-0.75)), 0), 0.5) }, 0.1},
	} {
		start := c.flux(0) // the simulation starts from no flux
		flux := func(t float64) float64 { return c.flux(t) - start }
		exact, rmse, coverage, warned := heated(flux, 60, 1), 0.0, 0.0, 0
		for seed := range uint64(runs) {
			m := Fit(t, pestr.Regressor{Operator: UnknownHeating(1)}, withNoise(exact, 0.002, testkit.Rand(seed)))
			miss, covered := ScoreHistory(m, flux, Span(81, 0, 1.6))
			rmse, coverage, warned = rmse+miss/runs, coverage+covered/runs, warned+min(len(m.Warnings()), 1)
		}
		t.Logf("%s: RMSE %.4f, covered %.0f%%, warned in %d runs", name, rmse, 100*coverage, warned)
		assert.Less(t, rmse, c.largest, name)
		assert.Greater(t, coverage, 0.88, name)
		assert.Less(t, warned, runs/10, name)
	}
}

func TestTheErrorOfAParameterAllowsForAHistory(t *testing.T) {
	testkit.Study(t)
	const runs = 40
	exact, covered := heated(Triangle, 60, 0.3, 1), 0
	for seed := range uint64(runs) {
		c, err := pestr.Regressor{}.Calibrate(Ctx, withNoise(exact, 0.002, testkit.Rand(seed)),
			func(theta []float64) pestr.Operator { return UnknownHeating(theta[0]) },
			pestr.Parameter{Name: "D", Start: 0.2, Min: 0.01, Max: 50})
		require.NoError(t, err)
		if math.Abs(c.Theta[0]-1) < 1.96*c.StdErr[0] {
			covered++
		}
	}
	t.Logf("covered in %d of %d runs", covered, runs)
	assert.GreaterOrEqual(t, covered, 35)
}

func BenchmarkHistory(b *testing.B) {
	for _, readings := range []int{60, 600, 6000} {
		data := withNoise(heated(Triangle, readings, 1), 0.002, testkit.Rand(1))
		b.Run(fmt.Sprint(readings), func(b *testing.B) {
			for b.Loop() {
				Fit(b, pestr.Regressor{Operator: UnknownHeating(1)}, data)
			}
		})
	}
}
