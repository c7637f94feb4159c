package minimize

import (
	"context"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/testkit"
)

const dof = 1000

// measured returns the problem of a sum of squares that has the given rise, and its minimum from a start.
func measured(t *testing.T, rise func(theta []float64) float64, start []float64, ranges ...Range) (Problem, *Minimum) {
	f := func(theta []float64) (float64, []float64, error) { return dof * math.Log1p(rise(theta)/dof), nil, nil }
	p := Problem{Ranges: ranges, DOF: dof}
	rough := testkit.Must(p.Minimize(t.Context(), f, start, indices.Range(len(start))))
	return p, testkit.Must(p.Measure(t.Context(), rough))
}

func TestMinimizeFindsAQuadraticAndItsCovariance(t *testing.T) {
	// The parameters are 1e-9 ± 2e-11 and −3 ± 0.1, with a correlation of 0.9.
	const rho = 0.9
	p, m := measured(t, func(theta []float64) float64 {
		a, b := (theta[0]-1e-9)/2e-11, (theta[1]+3)/0.1
		return (a*a - 2*rho*a*b + b*b) / (1 - rho*rho)
	}, []float64{2e-9, 1}, Range{Min: 1e-12, Max: 1e-6}, Range{Min: -10, Max: 10, Unit: 1})
	assert.InEpsilonSlice(t, []float64{1e-9, -3}, m.X(), 1e-3)
	assert.InEpsilonSlice(t, []float64{4e-22, rho * 2e-12, 0.01},
		[]float64{m.Covariance(0, 0), m.Covariance(0, 1), m.Covariance(1, 1)}, 0.03)

	curve, err := p.Profile(t.Context(), m, 1, 1)
	require.NoError(t, err)
	assert.Equal(t, Estimated, curve.Verdict)
	for _, point := range curve.Nodes {
		assert.InDelta(t, math.Pow((point.Theta+3)/0.1, 2), point.Deviance, 0.05)
	}
}

func TestVerdicts(t *testing.T) {
	about := func(centre, sd float64) func(float64) float64 {
		return func(x float64) float64 { return math.Pow((x-centre)/sd, 2) }
	}
	for name, c := range map[string]struct {
		deviance func(x float64) float64
		want     Verdict
	}{
		"inside":            {about(1, 0.05), Estimated},
		"near a bound":      {about(9.9, 0.1), Estimated},
		"below the range":   {about(-1, 0.5), AtMin},
		"above it":          {about(12, 1), AtMax},
		"flat":              {func(float64) float64 { return 0 }, Unidentified},
		"flat on one side":  {func(x float64) float64 { return about(2, 0.1)(max(x, 2)) }, Unidentified},
		"too shallow a dip": {func(x float64) float64 { return min(about(1, 0.3)(x), 2) }, Unidentified},
	} {
		rise := func(theta []float64) float64 { return c.deviance(theta[0]) }
		p, m := measured(t, rise, []float64{1.2}, Range{Min: 0.01, Max: 10})
		curve, err := p.Profile(t.Context(), m, 0, 1)
		require.NoError(t, err)
		assert.Equal(t, c.want, curve.Verdict, name)
	}
}

func TestScanFindsTheDeeperOfTwoWellsAndPassesOnAnError(t *testing.T) {
	wells := func(theta []float64) (float64, error) {
		if theta[0] > 1e3 {
			return math.Inf(1), nil
		}
		return min(math.Abs(math.Log(theta[0]/50)), math.Abs(math.Log(theta[0]/1e-4))-1), nil
	}
	ranges := []Range{{Min: 1e-6, Max: 1e6}}
	best := testkit.Must(Problem{Ranges: ranges}.Scan(t.Context(), []float64{50}, 1, wells, nil))
	assert.InDelta(t, math.Log(1e-4), math.Log(best[0]), 0.5)

	cancelled := func([]float64) (float64, error) { return 0, context.Canceled }
	_, err := Problem{Ranges: ranges}.Scan(t.Context(), []float64{50}, 1, cancelled, nil)
	assert.ErrorIs(t, err, context.Canceled)
}

func TestAScanTriesSlowValuesOnlyIfTheyMayWin(t *testing.T) {
	for centre, wantSlow := range map[float64]bool{0.01: false, 500: true} {
		slow := false
		well := func(theta []float64) float64 { return 100 * math.Abs(math.Log(theta[0]/centre)) }
		deviance := func(theta []float64) (float64, error) {
			slow = slow || theta[0] > 1
			return well(theta), nil
		}
		quick := func(theta []float64) (float64, error) {
			if theta[0] > 1 {
				return math.NaN(), nil
			}
			return well(theta), nil
		}
		problem := Problem{Ranges: []Range{{Min: 1e-4, Max: 1e4}}}
		best := testkit.Must(problem.Scan(t.Context(), []float64{0.1}, 1, deviance, quick))
		assert.InDelta(t, math.Log(centre), math.Log(best[0]), 0.5)
		assert.Equal(t, wantSlow, slow)
	}
}
