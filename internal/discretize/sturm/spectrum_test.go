package sturm

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
)

const pi2 = math.Pi * math.Pi

var (
	dirichlet = End{H: math.Inf(1)}
	neumann   = End{}
	noFlux    = End{NoFlux: true}
)

// coefficients gives D, v and c at a point.
type coefficients func(s float64) (d, v, c float64)

func constant(d, v, c float64) coefficients {
	return func(float64) (_, _, _ float64) { return d, v, c }
}

// between returns the problem with two ends.
func (f coefficients) between(lower, upper End) Operator {
	return Operator{Ends: [2]End{lower, upper}, Inset: 1e-15, Coefficients: func(s float64) (d, v, c float64, _ error) {
		d, v, c = f(s)
		return d, v, c, nil
	}}
}

// ring returns the periodic problem.
func (f coefficients) ring() Operator {
	p := f.between(neumann, neumann)
	p.Periodic = true
	return p
}

// euler is −((1 + s)²u′)′ + 5(1 + s)u′ + 3u. In y = log(1 + s) it is −u″ + 4u′ + 3u, so between Dirichlet ends
// λ = (jπ/log 2)² + 7, and ψ is a multiple of (1 + s)²·sin(jπy/log 2).
var euler coefficients = func(s float64) (d, v, c float64) { return (1 + s) * (1 + s), 5 * (1 + s), 3 }

func TestSpectraMatchKnownEigenvalues(t *testing.T) {
	// Paine's and Mathieu's problems are on [0, π], so here D = 1/π².
	var paine coefficients = func(s float64) (d, v, c float64) { return 1 / pi2, 0, math.Pow(math.Pi*s+0.1, -2) }
	var mathieu coefficients = func(s float64) (d, v, c float64) { return 1 / pi2, 0, 2 * math.Cos(2*math.Pi*s) }
	eulerGap := pi2 / (math.Ln2 * math.Ln2)
	for name, c := range map[string]struct {
		problem Operator
		want    []float64
	}{
		"Paine":   {paine.between(dirichlet, dirichlet), []float64{1.5198658211, 4.9433098221, 10.284662645}},
		"Mathieu": {mathieu.between(dirichlet, dirichlet), []float64{-0.110248816992, 3.917024772998, 9.047739259809}},
		"Euler":   {euler.between(dirichlet, dirichlet), []float64{eulerGap + 7, 4*eulerGap + 7, 9*eulerGap + 7}},
		"ring":    {constant(2, 0, 1).ring(), []float64{1, 8*pi2 + 1, 8*pi2 + 1, 32*pi2 + 1}},
		// Past the steady state, λ = D(jπ)² + v²/4D.
		"no flux": {constant(2, 4, 0).between(noFlux, noFlux), []float64{0, 2*pi2 + 2, 8*pi2 + 2}},
		"Neumann": {constant(2, 4, 0).between(neumann, neumann), []float64{0, 2*pi2 + 2, 8*pi2 + 2}},
		// sin ωs meets H = −ω·cot ω, here for ω = 3π/4.
		"Robin": {constant(2, 0, 0).between(dirichlet, End{H: 0.75 * math.Pi}), []float64{2 * 0.75 * 0.75 * pi2}},
		// e^(−9s) meets both ends, and lies far below the least decay.
		"gain": {constant(2, 0, 0).between(End{H: -9}, End{H: 9}), []float64{-2 * 81, 2 * pi2}},
	} {
		s, err := testkit.Must(NewMedium(c.problem)).Spectrum(t.Context(), len(c.want))
		require.NoError(t, err, name)
		require.Len(t, s.Values, len(c.want), name)
		for j, want := range c.want {
			assert.InDelta(t, want, s.Values[j], 1e-10*math.Abs(want), "%s, mode %d", name, j)
			assert.Less(t, s.Errors[j], 1e-10*(math.Abs(want)+2), "%s, mode %d", name, j)
		}
	}
}

func TestModesAndGainOfEulersEquation(t *testing.T) {
	const k = 3
	m := testkit.Must(NewMedium(euler.between(dirichlet, dirichlet)))
	assert.InEpsilon(t, 5*math.Ln2, m.Peclet, 1e-12) // ∫v/D
	s := testkit.Must(m.Spectrum(t.Context(), k))

	rule := s.Rule(2) // more than one block of EvalAll
	values, leaning, one := kernel.New(k, len(rule.X)), kernel.New(k, len(rule.X)), make([]float64, k)
	s.EvalAll(values, s.Coef, rule.X, nil)
	s.EvalAll(leaning, s.Coef, rule.X, rule.X)
	assert.Less(t, distanceFromOrthonormal(values, rule.W), 1e-11)
	for i, x := range rule.X {
		require.InEpsilon(t, math.Pow(1+x, 2.5), m.Gain(x), 1e-12)
		s.Eval(one, s.Coef, x)
		for j := range k {
			// φ = ψ/𝓜 = √(2/((1 + s)·log 2))·sin ωy.
			omega, amplitude := float64(j+1)*math.Pi/math.Ln2, math.Sqrt(2/(math.Ln2*(1+x)))
			sin, cos := math.Sincos(omega * math.Log1p(x))
			require.InDelta(t, amplitude*sin, one[j], 1e-9)
			require.InDelta(t, amplitude*sin, values.At(j, i), 1e-9)
			require.InDelta(t, amplitude*(sin+x*(omega*cos-sin/2)/(1+x)), leaning.At(j, i), 1e-7)
		}
	}
}

// With D = 1 on [0, ⅓] and D = 4 beyond, a wave takes as long through either layer. The flux is continuous if
// 3·sin θ·cos θ = 0, for the phase θ = √λ/3 of a layer, so λ = (3jπ/2)².
func TestAJumpInDiffusivityIsResolvedWithOrWithoutItsBreak(t *testing.T) {
	var layers coefficients = func(s float64) (d, v, c float64) {
		if s < 1./3 {
			return 1, 0, 0
		}
		return 4, 0, 0
	}
	for _, breaks := range [][]float64{{1. / 3}, nil} {
		p := layers.between(dirichlet, dirichlet)
		p.Breaks = breaks
		s := testkit.Must(testkit.Must(NewMedium(p)).Spectrum(t.Context(), 3))
		assert.InEpsilonSlice(t, []float64{2.25 * pi2, 9 * pi2, 20.25 * pi2}, s.Values, 1e-10, "breaks %v", breaks)
	}
}

// The layer falls between the 33 samples of the whole axis.
func TestAThinLayerCountsInThePecletNumber(t *testing.T) {
	var layer coefficients = func(s float64) (d, v, c float64) {
		if math.Abs(s-0.525) < 0.001 {
			return 1, -500, 0
		}
		return 1, 0, 0
	}
	m := testkit.Must(NewMedium(layer.ring()))
	assert.InDelta(t, 1, m.Peclet, 1e-9)
	assert.InDelta(t, -1, m.Circulation, 1e-9)
	assert.True(t, m.Circulates())
	assert.False(t, m.withoutDrift().Circulates())
}

func TestASingularCoefficientIsRefused(t *testing.T) {
	var singular coefficients = func(s float64) (d, v, c float64) { return math.Abs(s-0.3) + 1e-300, 0, 0 }
	_, err := NewMedium(singular.between(dirichlet, dirichlet))
	assert.ErrorIs(t, err, fault.ErrConvergence)
}
