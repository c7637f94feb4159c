package infer

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

func TestTheTailOfFMatchesGonumOnBothSidesOfItsLimit(t *testing.T) {
	const extra, f = 7, 2.5
	for _, left := range []float64{12, 0.99 * manyDOF, 1.01 * manyDOF} {
		want := distuv.F{D1: extra, D2: left}.Survival(f)
		assert.InEpsilon(t, want, fTail(extra, left, 1/(1+f*extra/left)), 1e-3)
	}
}

// With one constant mode, a fit is a mean, and its intervals are the textbook's.
func TestTheIntervalsOfAMean(t *testing.T) {
	const student = 2.0930240544083087 // the 97.5% point with 19 degrees of freedom
	data := rod.Read(rod.Field(1, 5), 4, 5, 0.3)
	m := testkit.Must(fit.Task{Data: data, Selector: choose.Fixed(1)}.Fit(t.Context(),
		evolve.Equation{Operator: rod.Operator(1)}))
	mean, sd := stat.MeanStdDev(data.U().Data, nil)
	for target, variance := range map[Target]float64{Field: 1. / 20, Reading: 1 + 1./20} {
		lo, hi, err := Interval(m, []float64{0.3}, 0.5, 0.95, target)
		require.NoError(t, err)
		halfWidth := student * sd * math.Sqrt(variance)
		assert.InDeltaSlice(t, []float64{mean - halfWidth, mean + halfWidth}, []float64{lo, hi}, 1e-9)
	}
	assert.InDeltaSlice(t, []float64{sd / math.Sqrt(20)}, StdErrs(m), 1e-12)
	assert.InDelta(t, (mean-5)*(mean-5), testkit.Must(ISE(t.Context(), m, func([]float64) float64 { return 5 })), 1e-12)
}

func TestPeriodsCoverEveryTimeOnce(t *testing.T) {
	for times, want := range map[int]int{5: 5, 256: 256, 257: 32} {
		s := rod.Read(rod.Field(1), 3, times, 0)
		require.NoError(t, s.Survey(t.Context(), parallel.Serial))
		groups := periods(s)
		require.Len(t, groups, want)
		for _, when := range s.T {
			assert.Len(t, indices.Where(want, func(g int) bool { return groups[g].contains(when) }), 1)
		}
	}
}
