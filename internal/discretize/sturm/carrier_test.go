package sturm

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
)

// manufacturedError drives a carrier with the source and the end data that make u = eᵗ·w(s) a solution of p, for
// w = 2 + sin(2πs + 1). The amplitudes then solve a(1 + Λ − Ω) = g. It returns the largest error of u, ends included.
func manufacturedError(t *testing.T, p Operator, c Carrier) (worst float64) {
	const h = 1e-5
	w := func(s float64) float64 { return 2 + math.Sin(2*math.Pi*s+1) }
	slope := func(s float64) float64 { return 2 * math.Pi * math.Cos(2*math.Pi*s+1) }
	flux := func(s float64) float64 { d, _, _, _ := p.Coefficients(s); return d * slope(s) }

	n, rule := len(c.Spectrum.Values), c.Spectrum.Rule(1)
	g, modes := make([]float64, n), make([]float64, n)
	for q, s := range rule.X {
		_, v, decay, _ := p.Coefficients(s)
		source := w(s) - (flux(s+h)-flux(s-h))/(2*h) + v*slope(s) + decay*w(s)
		c.Spectrum.Eval(modes, c.Spectrum.Coef, s)
		floats.AddScaled(g, rule.W[q]*source/c.Medium.Gain(s), modes)
	}
	for side, end := range p.Ends {
		s, normal := float64(side), float64(2*side-1)
		switch d, v, _, _ := p.Coefficients(s); {
		case p.Periodic:
		case end == dirichlet:
			floats.AddScaled(g, w(s), c.Loads[side])
		case end.NoFlux:
			floats.AddScaled(g, normal*(slope(s)-v/d*w(s)), c.Loads[side])
		default:
			floats.AddScaled(g, normal*slope(s)+end.H*w(s), c.Loads[side])
		}
	}
	system := kernel.New(n, n)
	for j, rate := range c.Spectrum.Values {
		system.Set(j, j, 1+rate)
	}
	if c.Coupling.Rows > 0 {
		floats.Sub(system.Data, c.Coupling.Data)
	}
	var a mat.VecDense
	require.NoError(t, a.SolveVec(system.Dense().T(), mat.NewVecDense(n, g)))
	for _, s := range []float64{0, 0.02, 0.37, 0.8, 1} {
		c.Spectrum.Eval(modes, c.Spectrum.Coef, s)
		worst = max(worst, math.Abs(c.Medium.Gain(s)*floats.Dot(a.RawVector().Data, modes)-w(s)))
	}
	return worst
}

// everyEnd has each kind of end on both sides, and so both with the drift and against it.
func everyEnd(f coefficients) map[string]Operator {
	return map[string]Operator{
		"Dirichlet":          f.between(dirichlet, dirichlet),
		"no flux and Robin":  f.between(noFlux, End{H: 3}),
		"Robin and no flux":  f.between(End{H: 0.5}, noFlux),
		"Neumann, Dirichlet": f.between(neumann, dirichlet),
	}
}

const carrierSize = 30

func TestACarrierReproducesAManufacturedSolution(t *testing.T) {
	for name, p := range everyEnd(euler) {
		c := Carrier{Medium: testkit.Must(NewMedium(p))}
		var err error
		c.Spectrum, c.Loads, err = c.Medium.Carrier(t.Context(), carrierSize)
		require.NoError(t, err, name)
		assert.Less(t, manufacturedError(t, p, c), 1e-7, name)
		if name == "Dirichlet" { // too weak a penalty would let in a spurious mode below the first
			assert.InEpsilon(t, pi2/(math.Ln2*math.Ln2)+7, c.Spectrum.Values[0], 1e-9)
		}
	}
}

func TestACoupledCarrierReproducesAManufacturedSolution(t *testing.T) {
	var wavy coefficients = func(s float64) (d, v, c float64) {
		sin, cos := math.Sincos(2 * math.Pi * s)
		return 1 + 0.3*sin, 60 + 20*cos, 1 + cos
	}
	problems := everyEnd(euler)
	problems["a strong drift around a ring"] = wavy.ring()
	problems["a strong drift between walls"] = wavy.between(dirichlet, dirichlet)
	for name, p := range problems {
		c := testkit.Must(testkit.Must(NewMedium(p)).Coupled(t.Context(), carrierSize))
		assert.Less(t, manufacturedError(t, p, c), 1e-7, name)
	}
}

// The first two sets of coefficients share a template, so the second would show any change that the first made to it.
func TestAUniformCarrierReproducesAManufacturedSolution(t *testing.T) {
	for _, f := range []coefficients{constant(2, 3, 1), constant(0.3, 1, 0), constant(0.5, -2, 4), constant(3, 0, 2)} {
		problems := everyEnd(f)
		problems["ring"] = f.ring()
		d, v, _ := f(0)
		for name, p := range problems {
			c := testkit.Must(Uniform(t.Context(), p, carrierSize))
			assert.Less(t, manufacturedError(t, p, c), 1e-7, "%s, D = %g, v = %g", name, d, v)
		}
	}
}

// Between Dirichlet ends without data, d‖a‖²/dt = 2a(Ω − Λ)aᵀ must be negative however strong the drift is. Without
// the upwind term, the inflow end would feed the norm.
func TestAStrongDriftBetweenDirichletEndsIsStable(t *testing.T) {
	for _, v := range []float64{-1e6, 1e6} {
		c := testkit.Must(Uniform(t.Context(), constant(1, v, 0).between(dirichlet, dirichlet), carrierSize))
		loss := mat.NewSymDense(c.Coupling.Rows, nil)
		for i, rate := range c.Spectrum.Values {
			for j := range i {
				loss.SetSym(i, j, -(c.Coupling.At(i, j)+c.Coupling.At(j, i))/2)
			}
			loss.SetSym(i, i, rate-c.Coupling.At(i, i))
		}
		assert.True(t, new(mat.Cholesky).Factorize(loss), "v = %g", v)
	}
}
