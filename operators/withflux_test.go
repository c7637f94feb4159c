package operators_test

import (
	"bytes"
	"context"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/sim"
	. "github.com/pestr/pestr/operators"
)

func TestTheFluxThroughAMembrane(t *testing.T) {
	const thickness, d, final = 1e-4, 9e-11, 9e-11 / 1e-4
	lag := thickness * thickness / d
	for _, op := range []pestr.Operator{
		sim.Laplacian(d, both(thickness, Dirichlet())),
		SturmLiouville{Axis: both(thickness, Dirichlet()), Diffusivity: constant(d)},
		Differential{Max: thickness, Terms: []func(float64) float64{2: constant(-d)}, Lower: rows{{1}}, Upper: rows{{1}}},
		Scaling(sim.Laplacian(1, both(thickness, Dirichlet())))(d, 0),
	} {
		eq := pestr.Equation{Operator: WithFlux{Operator: op}, Initial: clean, Sources: []pestr.Source{held(pestr.Lower(0), 1)}}
		got := solved(t, eq, inFields([]float64{thickness}, []float64{0.1 * lag, 9 * lag}, 1))
		assert.InDeltaSlice(t, []float64{0.292899651842 * final, final}, got, 1e-8*final, "%T", op)
	}
}

func TestTheFluxIsContinuousBetweenLayers(t *testing.T) {
	const steady = 1 / (0.5/1 + 0.5/0.1)
	eq := pestr.Equation{Operator: WithFlux{Operator: twoLayers()}, Initial: clean,
		Sources: []pestr.Source{held(pestr.Lower(0), 1)}}
	places := []float64{0, 0.3, 0.5 - 1e-5, math.Nextafter(0.5, 0), 0.5, 0.5 + 1e-5, 1}
	for i, flux := range solved(t, eq, inFields(places, []float64{50}, 1)) {
		assert.InEpsilon(t, steady, flux, 1e-8, "at %g", places[i])
	}
}

// ownLine is an operator of the caller's, which knows its own flux.
type ownLine struct{ pestr.Operator }

func (ownLine) Transport(float64) (diffusivity, velocity float64) { return 0.3, 0 }

// plainBasis hides all but the modes and their quadrature.
func plainBasis(op pestr.Operator) pestr.Operator {
	return pestr.OperatorFunc(func(ctx context.Context, k int) (pestr.Basis, error) {
		b, err := op.Eigenpairs(ctx, k)
		return struct{ pestr.Integrator }{b.(pestr.Integrator)}, err
	})
}

// Whatever the operator, what flows in through the two sides of a stretch is what the field gains there.
func TestTheFluxBalancesTheField(t *testing.T) {
	rod := sim.Laplacian(0.3, both(1, Robin(2)))
	ring := AdvectionDiffusion{Axes: []Axis{both(1, Periodic())}, Diffusivity: 0.1, Velocity: []float64{2}}
	sphere := SturmLiouville{Axis: Axis{Max: 1, Upper: Dirichlet()}, Diffusivity: math.Exp, Capacity: constant(3), Radial: 2}
	fokkerPlanck := Differential{Max: 1, Lower: rows{{1}}, Upper: rows{{1}}, // of the flux 2u − ((1 + x)u)′/10
		Terms: []func(float64) float64{1: constant(1.8), 2: func(x float64) float64 { return -(1 + x) / 10 }}}
	cases := map[string]pestr.Operator{
		"a rod": rod, "weak drift": column(10), "strong drift": column(100), "a ring": ring, "a sphere": sphere,
		"Fokker–Planck": fokkerPlanck, "Legendre": legendre(), "Reuse": reused(rod), "the caller's": ownLine{plainBasis(rod)},
		"binding": Binding{Operator: rod, On: 3, Off: 2}, "binding in a flow": Binding{Operator: column(100), On: 3, Off: 2},
		"binding of a Differential": Binding{Operator: fokkerPlanck, On: 3, Off: 2},
	}
	const lo, hi, time, step = 0.2, 0.7, 0.1, 1e-5
	for name, op := range testkit.Few(cases, "weak drift", "a ring", "a sphere", "binding", "the caller's") {
		t.Run(name, func(t *testing.T) {
			radial, capacity := 0, 1.0
			if name == "a sphere" {
				radial, capacity = 2, 3
			}
			stretch, b := sim.Must(Means(Axis{Min: lo, Max: hi}, radial, []float64{0}, nil)), basis(t, WithFlux{Operator: op}, 3)
			power := float64(radial + 1)
			volume := (math.Pow(hi, power) - math.Pow(lo, power)) / power
			gain := make([]float64, 3)
			for i, weight := range stretch.Weights {
				x := []float64{stretch.X.At(i, 0), 0}
				floats.AddScaled(gain, capacity*volume*weight/(2*step), sim.ModesAt(b, x, time+step))
				floats.AddScaled(gain, -capacity*volume*weight/(2*step), sim.ModesAt(b, x, time-step))
			}
			inflow := make([]float64, 3)
			floats.AddScaled(inflow, math.Pow(lo, power-1), sim.ModesAt(b, []float64{lo, 1}, time))
			floats.AddScaled(inflow, -math.Pow(hi, power-1), sim.ModesAt(b, []float64{hi, 1}, time))
			sim.Near(t, gain, inflow, 1e-6)
		})
	}
}

// coolingRod has D = 0.1 and insulated ends. Its second field is the flux.
func coolingRod(x []float64, t float64) (u float64) {
	for j, amplitude := range []float64{2, 1, -0.5} {
		k := float64(j) * math.Pi
		u += amplitude * math.Exp(-0.1*k*k*t) * []float64{math.Cos(k * x[0]), 0.1 * k * math.Sin(k*x[0])}[int(x[1])]
	}
	return u
}

func TestFieldAndFluxEachHaveTheirNoise(t *testing.T) {
	rng := testkit.Rand(1)
	g := sim.Observe(inFields([]float64{0.2, 0.6, 0.9}, sim.Span(60, 0, 2), 0, 1), coolingRod, 0, rng)
	for i := range g.U {
		g.U[i] += []float64{0.05, 0.0005}[i%2] * rng.NormFloat64()
	}
	family := func(theta []float64) pestr.Operator { return WithFlux{Operator: sim.Laplacian(theta[0], Axis{Max: 1})} }
	c, err := pestr.Regressor{}.Calibrate(t.Context(), g, family, pestr.Parameter{Start: 1, Min: 0.01, Max: 10})
	require.NoError(t, err)
	assert.InDelta(t, 0.1, c.Theta[0], 3*c.StdErr[0])
	assert.Less(t, c.StdErr[0], 1e-4, "the fluxes, which are sharp, decide")
	assert.Empty(t, c.Model.Warnings())
	loaded := sim.Must(pestr.LoadCalibratedModel(t.Context(), bytes.NewReader(sim.ModelBytes(t, c.Model)), family))
	assert.InEpsilon(t, 0.05, sim.Must(loaded.NoiseAt([]float64{0.5, 0})), 0.15)
	assert.InEpsilon(t, 0.0005, sim.Must(loaded.NoiseAt([]float64{0.5, 1})), 0.15)
}

func TestAKnownStartHasAFlux(t *testing.T) {
	g := sim.Observe(inFields([]float64{0, 0.3}, []float64{0, 0.5}, 0, 1), coolingRod, 0, testkit.Rand(1))
	eq := pestr.Equation{Operator: WithFlux{Operator: sim.Laplacian(0.1, Axis{Max: 1})},
		Initial: func(x []float64) float64 { return coolingRod([]float64{x[0], 0}, 0) }}
	m := sim.Fit(t, pestr.Regressor{Operator: eq}, g)
	loaded := sim.Must(pestr.LoadModel(t.Context(), bytes.NewReader(sim.ModelBytes(t, m)), eq))
	sim.Near(t, g.U, sim.Must(loaded.PredictAll(t.Context(), g)), 1e-8)
	assert.InEpsilon(t, g.U[3], sim.Must(m.Initial([]float64{0.3, 1})), 1e-8)
}

func TestWithFluxRefusesWhatHasNone(t *testing.T) {
	rod := WithFlux{Operator: sim.Laplacian(0.1, Axis{Max: 1})}
	g := sim.Observe(inFields([]float64{0.3}, sim.Span(9, 0, 1), 0, 1), coolingRod, 0.01, testkit.Rand(1))
	fit := func(op pestr.Operator) error { return second(pestr.Regressor{Operator: op}.Fit(t.Context(), g)) }
	for _, op := range []pestr.Operator{
		sim.Laplacian(1, Axis{Max: 1}, Axis{Max: 1}), driftingBeam(), linearElements(5), rod, plainBasis(rod.Operator),
		FluxConcentration{Operator: column(10)},
	} {
		assert.ErrorContains(t, fit(WithFlux{Operator: op}), "needs transport along one axis", "%T", op)
	}
	assert.ErrorContains(t, fit(WithFlux{}), "is nil")
	assert.ErrorContains(t, fit(Scaling(rod)(2, 0)), "put the WithFlux outermost")
	assert.ErrorContains(t, fit(pestr.Equation{Operator: rod, Rate: constant(2)}), "a Rate is not supported")
	assert.ErrorContains(t, second(pestr.Regressor{Operator: rod}.CalibrateScale(t.Context(), g)), "use Calibrate")
}
