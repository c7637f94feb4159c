package minimize

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/testkit"
)

// decay returns the problem of fitting a·e^(−bt) + c to simulated readings, and counts its sums.
func decay(withResiduals bool, mostB float64, sums *int) Problem {
	const n = 200
	noise := testkit.Fill(n, testkit.Rand(1).NormFloat64)
	residuals := func(theta []float64) (float64, []float64, error) {
		*sums++
		r := make([]float64, n)
		for i := range r {
			t := 2 * float64(i) / n
			r[i] = 3*math.Exp(-2*t) - 1 + 0.05*noise[i] - theta[0]*math.Exp(-theta[1]*t) - theta[2]
		}
		return floats.Dot(r, r), r, nil
	}
	p := Problem{DOF: n - 3, Ranges: []Range{{Min: 0.01, Max: 100}, {Min: 0.01, Max: mostB}, {Min: -9, Max: 9, Unit: 1}}}
	p.RSS = func(theta []float64) (float64, error) {
		rss, _, err := residuals(theta)
		return rss, err
	}
	if withResiduals {
		p.Residuals = residuals
	}
	return p
}

func TestGaussNewtonAgreesWithNewtonInFewerSums(t *testing.T) {
	var slowSums, fastSums int
	slow, fast := decay(false, 100, &slowSums), decay(true, 100, &fastSums)
	start, all := []float64{0.2, 10, 2}, []int{0, 1, 2}
	want, got := testkit.Must(slow.Minimize(start, all)), testkit.Must(fast.Minimize(start, all))
	for j := range all {
		assert.InDelta(t, want.Theta[j], got.Theta[j], math.Sqrt(want.Covariance(j, j))/10)
		assert.InEpsilon(t, want.Covariance(j, j), got.Covariance(j, j), 0.02)
		wantCurve, _, err := slow.Curve(want, j)
		require.NoError(t, err)
		gotCurve, verdict, err := fast.Curve(got, j)
		require.NoError(t, err)
		assert.Equal(t, Estimated, verdict)
		for i, point := range wantCurve {
			assert.InDelta(t, point.Deviance, gotCurve[i].Deviance, 0.1+0.05*point.Deviance)
		}
	}
	assert.Less(t, 3*fastSums, slowSums)
}

func TestGaussNewtonStopsOnABound(t *testing.T) {
	start, all := []float64{1, 0.3, 0}, []int{0, 1, 2}
	want := testkit.Must(decay(false, 1.5, new(int)).Minimize(start, all))
	got := testkit.Must(decay(true, 1.5, new(int)).Descend(start, all))
	assert.InEpsilon(t, 1.5, got.Theta[1], 1e-12)
	assert.InEpsilon(t, want.RSS, got.RSS, 1e-3)
}

func TestAScanTriesSlowValuesOnlyIfTheyMayWin(t *testing.T) {
	for centre, wantSlow := range map[float64]bool{0.01: false, 500: true} {
		slow := false
		well := func(theta []float64) float64 { return 100 * math.Abs(math.Log(theta[0]/centre)) }
		p := Problem{Ranges: []Range{{Min: 1e-4, Max: 1e4}}, RSS: func(theta []float64) (float64, error) {
			slow = slow || theta[0] > 1
			return well(theta), nil
		}}
		best := testkit.Must(p.Scan([]float64{0.1}, 1, func(theta []float64) (float64, error) {
			if theta[0] > 1 {
				return math.NaN(), nil
			}
			return well(theta), nil
		}))
		assert.InDelta(t, math.Log(centre), math.Log(best[0]), 0.5)
		assert.Equal(t, wantSlow, slow)
	}
}
