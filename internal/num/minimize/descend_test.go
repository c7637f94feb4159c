package minimize

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr/internal/testkit"
)

const readings = 200

// simulated returns the time and the value of reading i of 3e^(−2t) − 1.
func simulated(i int) (t, u float64) {
	t = 2 * float64(i) / readings
	return t, 3*math.Exp(-2*t) - 1 + 0.05*testkit.Rand(uint64(i)).NormFloat64()
}

// decay returns the function that fits a·e^(−bt) + c to them, and counts its calls.
func decay(withResiduals bool, calls *int) Function {
	return func(theta []float64) (float64, []float64, error) {
		*calls++
		r := make([]float64, readings)
		for i := range r {
			t, u := simulated(i)
			r[i] = u - theta[0]*math.Exp(-theta[1]*t) - theta[2]
		}
		deviance := (readings - 3) * math.Log(floats.Dot(r, r))
		if !withResiduals {
			r = nil
		}
		return deviance, r, nil
	}
}

func decayProblem(mostB float64) Problem {
	return Problem{DOF: readings - 3,
		Ranges: []Range{{Min: 0.01, Max: 100}, {Min: 0.01, Max: mostB}, {Min: -9, Max: 9, Unit: 1}}}
}

// bestAt returns a, c and the RSS for a given b, by linear regression.
func bestAt(b float64) (a, c, rss float64) {
	var x, y []float64
	for i := range readings {
		t, u := simulated(i)
		x, y = append(x, math.Exp(-b*t)), append(y, u)
	}
	c, a = stat.LinearRegression(x, y, nil, false)
	for i := range x {
		rss += math.Pow(y[i]-a*x[i]-c, 2)
	}
	return a, c, rss
}

// The twin solves for a and c on a fine grid of b, and has the covariance σ²(JᵀJ)⁻¹.
func TestDescentFindsALeastSquaresFitItsErrorsAndItsProfile(t *testing.T) {
	b, least := 0.0, math.Inf(1)
	for _, trial := range floats.Span(make([]float64, 101), 1.9, 2.1) {
		if _, _, rss := bestAt(trial); rss < least {
			b, least = trial, rss
		}
	}
	a, c, _ := bestAt(b)
	jacobian := mat.NewDense(readings, 3, nil)
	for i := range readings {
		time, _ := simulated(i)
		jacobian.SetRow(i, []float64{math.Exp(-b * time), -a * time * math.Exp(-b*time), 1})
	}
	var covariance mat.Dense
	covariance.Mul(jacobian.T(), jacobian)
	require.NoError(t, covariance.Inverse(&covariance))
	noise, p, calls := least/(readings-3), decayProblem(100), map[bool]int{}
	for _, withResiduals := range []bool{false, true} {
		count := 0
		m := testkit.Must(p.Minimize(t.Context(), decay(withResiduals, &count), []float64{0.2, 10, 2}, []int{0, 1, 2}))
		calls[withResiduals] = count
		m = testkit.Must(p.Measure(t.Context(), m))
		for j, want := range []float64{a, b, c} {
			assert.InDelta(t, want, m.X()[j], math.Sqrt(m.Covariance(j, j))/10)
			assert.InEpsilon(t, noise*covariance.At(j, j), m.Covariance(j, j), 0.03)
		}
		curve, err := p.Profile(t.Context(), m, 1, 1)
		require.NoError(t, err)
		assert.Equal(t, Estimated, curve.Verdict)
		for _, node := range curve.Nodes {
			_, _, rss := bestAt(node.Theta)
			assert.InDelta(t, (rss-least)/noise, node.Deviance, 0.05+0.02*node.Deviance)
		}
	}
	assert.Less(t, calls[true], calls[false], "residuals save calls")
}

func TestDescentStopsOnABound(t *testing.T) {
	a, c, _ := bestAt(1.5)
	for _, withResiduals := range []bool{false, true} {
		p := decayProblem(1.5)
		m := testkit.Must(p.Minimize(t.Context(), decay(withResiduals, new(int)), []float64{1, 0.3, 0}, []int{0, 1, 2}))
		m = testkit.Must(p.Measure(t.Context(), m))
		assert.InEpsilon(t, 1.5, m.X()[1], 1e-12)
		assert.InDeltaSlice(t, []float64{a, 1.5, c}, m.X(), 3e-3)
	}
}

// The variance v of some readings, beside others of variance 1, has a determinant in its deviance.
func TestResidualsServeADevianceWithADeterminant(t *testing.T) {
	const n = 100
	y := testkit.Fill(2*n, testkit.Rand(1).NormFloat64)
	floats.Scale(5, y[n:])
	f := func(v []float64) (float64, []float64, error) {
		r := append(y[:n:n], floats.ScaleTo(make([]float64, n), 1/math.Sqrt(v[0]), y[n:])...)
		return 2*n*math.Log(floats.Dot(r, r)) + n*math.Log(v[0]), r, nil
	}
	p := Problem{DOF: 2 * n, Ranges: []Range{{Min: 1e-3, Max: 1e3}}}
	m := testkit.Must(p.Measure(t.Context(), testkit.Must(p.Minimize(t.Context(), f, []float64{0.01}, []int{0}))))
	ratio := floats.Dot(y[n:], y[n:]) / floats.Dot(y[:n], y[:n])
	assert.InEpsilon(t, ratio, m.X()[0], 0.01)
	assert.InEpsilon(t, ratio*math.Sqrt(4./n), math.Sqrt(m.Covariance(0, 0)), 0.02) // the error of a ratio of variances
}
