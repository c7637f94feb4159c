package pestr_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/kalman"
	"github.com/pestr/pestr/internal/testkit"
)

// randomlyForced simulates a field whose modes receive white noise, of a variance that falls
// with their rate. It is known at the given times, which ascend, and at 0.
func randomlyForced(b pestr.Basis, size float64, times []float64, rng *rand.Rand) func([]float64, float64) float64 {
	lambda := b.Eigenvalues()
	shape := func(k int) float64 { return 1 / (1 + (lambda[k]-lambda[0])/(lambda[2]-lambda[0])) }
	starts := append([]float64{0}, times...)
	kicks := make([][]float64, len(starts))
	for i, t := range starts {
		for k, rate := range lambda {
			sd := shape(k)
			if i > 0 {
				sd *= size * math.Sqrt(kalman.Gained(rate, t-starts[i-1]))
			}
			kicks[i] = append(kicks[i], sd*rng.NormFloat64())
		}
	}
	if _, travels := b.(pestr.Evolver); travels {
		return func(x []float64, t float64) (u float64) {
			for i := 0; i < len(starts) && starts[i] <= t; i++ {
				u += floats.Dot(kicks[i], modesAt(b, x, t-starts[i]))
			}
			return u
		}
	}
	for i := 1; i < len(starts); i++ {
		for k, rate := range lambda {
			kicks[i][k] += math.Exp(-rate*(starts[i]-starts[i-1])) * kicks[i-1][k]
		}
	}
	return func(x []float64, t float64) float64 {
		i, _ := slices.BinarySearch(starts, t)
		return floats.Dot(kicks[i], modesAt(b, x, 0))
	}
}

// scatteredForcing reads such a field on the unit interval, at random places and times.
func scatteredForcing(b pestr.Basis, n int, noise float64, rng *rand.Rand) pestr.Points {
	data := pestr.Points{X: mat.NewDense(n, 1, testkit.Fill(n, rng.Float64)), T: testkit.Fill(n, rng.Float64)}
	slices.Sort(data.T)
	field := randomlyForced(b, 1, data.T, rng)
	for i, t := range data.T {
		data.U = append(data.U, field(mat.Row(nil, i, data.X), t)+noise*rng.NormFloat64())
	}
	return data
}

// A forcedRod is a rod with D = 0.02, read at 20 random sites and 40 times. Its truth is known
// between those times too, and after them.
type forcedRod struct {
	pestr.Grid
	truth func([]float64, float64) float64
	known []float64 // the times of the truth
}

func newForcedRod(size float64, seed uint64) forcedRod {
	rng := testkit.Rand(seed)
	r := forcedRod{known: span(90, 0.025, 2.25)}
	r.truth = randomlyForced(must(laplacian(0.02, unit).Eigenpairs(bg, 60)), size, r.known, rng)
	r.Axes = [][]float64{testkit.Fill(20, rng.Float64)}
	slices.Sort(r.Axes[0])
	for i := range 40 {
		r.T = append(r.T, r.known[2*i])
	}
	r.Grid = observe(r.Grid, r.truth, 0.1, rng)
	return r
}

// score returns the mean squared error of a model, and how much of the truth its 95% intervals cover.
func (r forcedRod) score(m *pestr.Model, times []float64) (squares, covered float64) {
	for _, t := range times {
		for _, x := range centres(10, 1) {
			lo, hi, _ := m.Interval([]float64{x}, t, 0.95)
			truth := r.truth([]float64{x}, t)
			squares += math.Pow((lo+hi)/2-truth, 2)
			if lo <= truth && truth <= hi {
				covered++
			}
		}
	}
	n := float64(10 * len(times))
	return squares / n, covered / n
}

var forcedFit = pestr.Regressor{Operator: laplacian(0.02, unit), Discrepancy: true}

func TestStudyDiscrepancyCovers(t *testing.T) {
	runs := testkit.Seeds(4, 200)
	var ofD, ofField, ofForecast, mean float64
	for seed := range runs {
		rod := newForcedRod(1, seed)
		c, err := forcedFit.CalibrateScale(bg, rod.Grid)
		require.NoError(t, err, "seed %d", seed)
		require.InDelta(t, 1, c.Theta[0], 5*c.StdErr[0], "seed %d", seed)
		mean += c.Theta[0] / float64(runs)
		if math.Abs(c.Theta[0]-1) < 1.96*c.StdErr[0] {
			ofD += 1 / float64(runs)
		}
		_, field := rod.score(c.Model, rod.known[:79])
		_, forecast := rod.score(c.Model, rod.known[79:])
		ofField, ofForecast = ofField+field/float64(runs), ofForecast+forecast/float64(runs)
	}
	t.Logf("D is %.3f of the truth; covered: D %.3f, the field %.3f, forecasts %.3f", mean, ofD, ofField, ofForecast)
	assert.InDelta(t, 0.935, ofField, 0.055)
	if runs > 100 {
		assert.InDelta(t, 0.935, ofD, 0.055)
		assert.InDelta(t, 0.935, ofForecast, 0.055)
	}
}

func TestStudyDiscrepancyCostsLittleWithoutForcing(t *testing.T) {
	var initial, field [2]float64
	for seed := range testkit.Seeds(6, 200) {
		rod := newForcedRod(0, seed)
		for i, r := range []pestr.Regressor{forcedFit, {Operator: forcedFit.Operator, Select: pestr.Shrink{}}} {
			m := fit(t, r, rod.Grid)
			atStart, _ := rod.score(m, []float64{0})
			later, _ := rod.score(m, rod.known[:79])
			initial[i], field[i] = initial[i]+atStart, field[i]+later
		}
	}
	t.Logf("squared errors, over Shrink's: %.3f at the start, %.3f in the record", initial[0]/initial[1],
		field[0]/field[1])
	assert.Less(t, initial[0]/initial[1], 1.15)
	assert.Less(t, field[0]/field[1], 1.15)
}
