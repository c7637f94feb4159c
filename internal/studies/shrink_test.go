package studies_test

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/paper"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
)

const replications = 200

// covered returns the share of the points at which the 95% interval holds the truth.
func covered(m *pestr.Model, truth func([]float64, float64) float64, points [][]float64, t float64) (share float64) {
	for _, x := range points {
		lo, hi, err := m.Interval(x, t, 0.95)
		if u := truth(x, t); err == nil && lo <= u && u <= hi {
			share += 1 / float64(len(points))
		}
	}
	return share
}

func TestStudyShrinkOnThePapersSimulation(t *testing.T) {
	testkit.Study(t)
	rod := paper.Rod{}
	points := slices.Collect(slices.Chunk(Centres(20, 1), 1))
	for n, bestCutoff := range map[int]float64{200: 0.162, 800: 0.083, 3200: 0.037} {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			t.Parallel()
			ise, coverage := 0.0, make([]float64, 3)
			for seed := range uint64(replications) {
				m := Fit(t, pestr.Regressor{Operator: rod.Operator(), Select: pestr.Shrink{}},
					rod.Sample(testkit.Rand(seed), n, 0.2))
				ise += paper.ISE(m.Coefficients()) / replications
				for i, when := range []float64{0, 0.02, 0.2} {
					coverage[i] += covered(m, func(x []float64, t float64) float64 { return rod.At(x[0], t) },
						points, when) / replications
				}
			}
			t.Logf("n = %d: mean ISE %.4f, coverage at t = 0, 0.02, 0.2: %.3f", n, ise, coverage)
			assert.LessOrEqual(t, ise, bestCutoff)
			assert.InDeltaSlice(t, []float64{0.9475, 0.9475, 0.9475}, coverage, 0.0475)
		})
	}
}

func TestStudyShrinkOnSmoothFieldsAtFixedSites(t *testing.T) {
	testkit.Study(t)
	t.Parallel()
	a, b := Blob(0.02, 0.12, 0.35, 0.6), Blob(0.02, 0.2, 0.7, 0.3)
	field := func(x []float64, t float64) float64 { return a(x, t) - 0.6*b(x, t) }
	op := Laplacian(0.02, Unit, Unit)
	truth := Observe(Square(20, 5), field, 0, testkit.Rand(0))
	selectors := []pestr.Selector{pestr.Shrink{}, pestr.BIC{}}
	for k := 18; k <= 48; k += 2 {
		selectors = append(selectors, pestr.Fixed(k))
	}
	rmse := make([]float64, len(selectors))
	for seed := range uint64(replications) {
		data := Sensors(seed, 250, Span(8, 0, 1), field, 0.1)
		for i, s := range selectors {
			rmse[i] += floats.Norm(Must(Fit(t, pestr.Regressor{Operator: op, Select: s}, data).Residuals(Ctx, truth)),
				2) / math.Sqrt(float64(len(truth.U))) / replications
		}
	}
	t.Logf("RMSE: Shrink %.5f, BIC %.5f, best cutoff %.5f", rmse[0], rmse[1], slices.Min(rmse[2:]))
	assert.Less(t, rmse[0], rmse[1])
	assert.Less(t, rmse[0], 1.1*slices.Min(rmse[2:]))
	assert.NotContains(t, []int{0, len(rmse) - 3}, floats.MinIdx(rmse[2:]), "the best cutoff must be among those tried")
}
