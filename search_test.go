package pestr_test

import (
	"context"
	"math"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/operators"
)

// These are about how Calibrate searches.

func TestCalibrateFindsTheLeastRSSFromAnyStart(t *testing.T) {
	data, r := spill(1.5, 3), pestr.Regressor{Select: pestr.Fixed(22)}
	rss := func(theta []float64) float64 {
		return fit(t, pestr.Regressor{Operator: river(theta), Select: r.Select}, data).RSS()
	}
	// The slow twin walks from the truth, on a lattice far finer than the standard errors.
	twin, steps := []float64{0.02, 0.3, 1.5}, []float64{2e-5, 1e-4, 2e-3}
	for least, moved := rss(twin), true; moved; {
		moved = false
		for move := range 2 * len(twin) {
			next := slices.Clone(twin)
			next[move/2] += steps[move/2] * float64(2*(move%2)-1)
			if value := rss(next); value < least {
				twin, least, moved = next, value, true
			}
		}
	}
	rng := testkit.Rand(1)
	for range testkit.Size(3, 40) {
		parameters := slices.Clone(riverParameters)
		parameters[0].Start = 1e-4 * math.Pow(1e5, rng.Float64())
		parameters[1].Start, parameters[2].Start = 4*rng.Float64()-2, 50*math.Pow(rng.Float64(), 3)
		c, err := r.Calibrate(bg, data, river, parameters...)
		require.NoError(t, err, "%v", parameters)
		for j, theta := range c.Theta {
			require.InDelta(t, twin[j], theta, c.StdErr[j]/5, "%v", parameters)
		}
	}
}

func calibrateWith(workers int, data pestr.Data, family func([]float64) pestr.Operator, p ...pestr.Parameter) []any {
	c := must(pestr.Regressor{Workers: workers}.Calibrate(bg, data, family, p...))
	return []any{c.Theta, c.StdErr, c.Profiles, c.Model.Coefficients()}
}

func TestCalibrateDoesNotDependOnTheThreads(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(5))
	data := spill(1.5, 1)
	assert.Equal(t, calibrateWith(1, data, river, riverParameters...), calibrateWith(5, data, river, riverParameters...))
}

func TestAReactionRateDoesNotDependOnTheThreads(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(5))
	growth := func(theta []float64) pestr.Operator {
		return pestr.Equation{Operator: laplacian(0.01, unit), Modes: testkit.Size(8, 16),
			Reaction: func(u float64, _ []float64, _ float64) float64 { return theta[0] * u * (1 - u) }}
	}
	g := react(1, testkit.Size(24, 60), 0.01, fisher, colony, span(6, 0.1, 1), 0.02, 1)
	rate := pestr.Parameter{Start: 3, Min: 1, Max: 20}
	assert.Equal(t, calibrateWith(1, g, growth, rate), calibrateWith(5, g, growth, rate))
}

// counting is not safe for concurrent use, as the race detector would tell.
type counting struct {
	pestr.Operator
	calls map[int]int
}

func (c counting) Eigenpairs(ctx context.Context, k int) (pestr.Basis, error) {
	c.calls[k]++
	defer func() { c.calls[-k]++ }()
	return c.Operator.Eigenpairs(ctx, k)
}

func TestAFamilyNeedNotBeSafeForConcurrentUse(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(5))
	data, calls := spill(1.5, 1), map[int]int{}
	counted := func(theta []float64) pestr.Operator {
		calls[0]++
		return counting{river(theta), calls}
	}
	assert.Equal(t, calibrateWith(1, data, river, riverParameters...), calibrateWith(5, data, counted, riverParameters...))

	var d float64 // which all of its operators read
	shared := func(theta []float64) pestr.Operator {
		d = theta[0]
		return operators.SturmLiouville{Axis: unit, Diffusivity: func(float64) float64 { return d }}
	}
	p := pestr.Parameter{Start: 1, Min: 1e-3, Max: 10}
	assert.Equal(t, calibrateWith(1, rodData(), shared, p), calibrateWith(5, rodData(), shared, p))
}

func TestCalibrateReportsProgressAsOnePass(t *testing.T) {
	var shares []float64
	r := pestr.Regressor{Noise: pestr.Robust{},
		Progress: func(done, total int) { shares = append(shares, float64(done)/float64(total)) }}
	must(r.Calibrate(bg, spill(1.5, 1), river, riverParameters...))
	assert.True(t, slices.IsSorted(shares))
	assert.Equal(t, len(shares)-1, slices.Index(shares, 1))
	assert.Greater(t, shares[len(shares)-2], 0.5)
	assert.Greater(t, len(slices.Compact(shares)), 20)
}
