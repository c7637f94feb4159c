package studies_test

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

// The sensors of these studies have errors that the caller has not declared, or has declared only by their kind.

func TestStudyTwoParametersFromAFewSensorsWithRealNoise(t *testing.T) {
	testkit.Study(t)
	const d, decay = 0.04, 0.8
	family := func(theta []float64) pestr.Operator {
		return operators.AdvectionDiffusion{Axes: []operators.Axis{Unit}, Diffusivity: theta[0], Decay: theta[1]}
	}
	truth := Expansion(Must(family([]float64{d, decay}).Eigenpairs(Ctx, 5)), []float64{2, 0.6, -0.5, 0.2, 0.1})
	at := pestr.Grid{Axes: [][]float64{{0.05, 0.3, 0.45, 0.7, 0.9}}, T: Span(60, 0, 1.5)}
	for name, disturbance := range map[string]Disturbance{
		"white": {}, "drifting": {Correlation: 0.85}, "offset": {Offset: 2}, "both": {Correlation: 0.7, Offset: 2},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const runs = replications / 2
			coverage, warned := make([]float64, 2), 0.0
			for seed := range uint64(runs) {
				c, err := pestr.Regressor{}.Calibrate(Ctx, disturbance.Of(at, truth, 0.02, testkit.Rand(seed)), family,
					pestr.Parameter{Start: 1, Min: 1e-4, Max: 10}, pestr.Parameter{Start: 0.1, Max: 10})
				if !assert.NoError(t, err, "seed %d", seed) {
					continue
				}
				for j, want := range []float64{d, decay} {
					assert.Less(t, math.Abs(math.Log(c.Theta[j]/want)), math.Ln2, "seed %d", seed)
					if math.Abs(c.Theta[j]-want) < 1.96*c.StdErr[j] {
						coverage[j] += 1. / runs
					}
				}
				warned += min(float64(len(c.Model.Warnings())), 1) / runs
			}
			t.Logf("%s: coverage %.2f, and %.0f%% warned", name, coverage, 100*warned)
			assert.GreaterOrEqual(t, slices.Min(coverage), 0.85)
			assert.True(t, disturbance != Disturbance{} || warned <= 0.05)
		})
	}
}

func TestStudyCorrelatedIntervalsCoverTheField(t *testing.T) {
	testkit.Study(t)
	at := pestr.Grid{Axes: [][]float64{Centres(7, 1)}, T: []float64{0.05, 0.3, 1}}
	for name, c := range map[string]struct {
		Disturbance
		sensors int
		truth   Field
	}{
		"no drift":       {Disturbance{}, 20, WarmRod},
		"AR(1) of 0.8":   {Disturbance{Correlation: 0.8}, 20, WarmRod},
		"AR(1) of 0.97":  {Disturbance{Correlation: 0.97}, 20, WarmRod},
		"with offsets":   {Disturbance{Correlation: 0.8, Offset: 2}, 20, WarmRod},
		"four sensors":   {Disturbance{Correlation: 0.85}, 4, coarseRod},
		"eight, too few": {Disturbance{Correlation: 0.9}, 8, WarmRod},
	} {
		for _, selector := range []pestr.Selector{nil, pestr.BIC{}, pestr.Shrink{MaxK: 32}} {
			t.Run(fmt.Sprintf("%s/%T", name, selector), func(t *testing.T) {
				t.Parallel()
				const runs = replications / 2
				want, coverage := Observe(at, c.truth, 0, testkit.Rand(0)).U, 0.0
				r := pestr.Regressor{Operator: Laplacian(RodD, Unit), Select: selector, Correlated: true}
				warned := 0
				for seed := range uint64(runs) {
					m := Fit(t, r, c.Of(Logged(c.sensors, 60), c.truth, 0.05, testkit.Rand(seed)))
					lo, hi, err := m.IntervalAll(Ctx, at, 0.95)
					assert.NoError(t, err)
					for i, u := range want {
						if lo[i] <= u && u <= hi[i] {
							coverage += 1 / float64(runs*len(want))
						}
					}
					warned += min(len(m.Warnings()), 1)
				}
				t.Logf("%s %T: coverage %.3f, and %d warned", name, selector, coverage, warned)
				assert.InDelta(t, 0.945, coverage, 0.045)
			})
		}
	}
}
