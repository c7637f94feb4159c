package studies_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
)

func TestStudyDiscrepancyCovers(t *testing.T) {
	testkit.Study(t)
	const runs = 200
	var ofD, ofField, ofForecast, mean float64
	for seed := range uint64(runs) {
		rod := NewForcedRod(1, seed)
		c, err := ForcedFit.CalibrateScale(Ctx, rod.Grid)
		require.NoError(t, err, "seed %d", seed)
		require.InDelta(t, 1, c.Theta[0], 5*c.StdErr[0], "seed %d", seed)
		mean += c.Theta[0] / runs
		if math.Abs(c.Theta[0]-1) < 1.96*c.StdErr[0] {
			ofD += 1. / runs
		}
		_, field := rod.Score(c.Model, rod.Known[:79])
		_, forecast := rod.Score(c.Model, rod.Known[79:])
		ofField, ofForecast = ofField+field/runs, ofForecast+forecast/runs
	}
	t.Logf("D is %.3f of the truth; covered: D %.3f, the field %.3f, forecasts %.3f", mean, ofD, ofField, ofForecast)
	assert.InDelta(t, 0.935, ofField, 0.055)
	assert.InDelta(t, 0.935, ofD, 0.055)
	assert.InDelta(t, 0.935, ofForecast, 0.055)
}

func TestStudyDiscrepancyCostsLittleWithoutForcing(t *testing.T) {
	testkit.Study(t)
	var initial, field [2]float64
	for seed := range uint64(200) {
		rod := NewForcedRod(0, seed)
		for i, r := range []pestr.Regressor{ForcedFit, {Operator: ForcedFit.Operator, Select: pestr.Shrink{}}} {
			m := Fit(t, r, rod.Grid)
			atStart, _ := rod.Score(m, []float64{0})
			later, _ := rod.Score(m, rod.Known[:79])
			initial[i], field[i] = initial[i]+atStart, field[i]+later
		}
	}
	t.Logf("squared errors, over Shrink's: %.3f at the start, %.3f in the record", initial[0]/initial[1],
		field[0]/field[1])
	assert.Less(t, initial[0]/initial[1], 1.15)
	assert.Less(t, field[0]/field[1], 1.15)
}

// In a record that starts late, the forcing holds up the field at the first reading, and D is harder to tell.
func TestStudyDiscrepancyCoversDUnderAForcingThatLasts(t *testing.T) {
	testkit.Study(t)
	const runs = 100
	r := pestr.Regressor{Operator: Laplacian(0.05, Unit), Discrepancy: true}
	for late, mostBias := range map[int]float64{0: 0.08, 100: 0.15} {
		var mean, covered float64
		for seed := range uint64(runs) {
			c, err := r.CalibrateScale(Ctx, RemembersForcing(3, late, testkit.Rand(seed)))
			require.NoError(t, err, "seed %d", seed)
			if mean += c.Theta[0] / runs; math.Abs(c.Theta[0]-1) < 1.96*c.StdErr[0] {
				covered += 1. / runs
			}
		}
		t.Logf("%d steps late, D is %.3f of the truth, and covered in %.2f", late, mean, covered)
		assert.InDelta(t, 1, mean, mostBias)
		assert.GreaterOrEqual(t, covered, 0.88)
	}
}
