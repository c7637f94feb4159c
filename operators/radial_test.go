package operators_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/sim"
	. "github.com/pestr/pestr/operators"
)

// layered is below up to a join, and above past it.
func layered(join, below, above float64) func(float64) float64 {
	return func(x float64) float64 {
		if x < join {
			return below
		}
		return above
	}
}

func twoLayers() SturmLiouville {
	return SturmLiouville{Axis: both(1, Dirichlet()), Diffusivity: layered(0.5, 1, 0.1), Capacity: layered(0.5, 1, 4),
		Breaks: []float64{0.5}}
}

// held is boundary data that does not change.
func held(side pestr.Side, value float64) pestr.Source {
	return pestr.Source{On: side, Shape: func([]float64) float64 { return value }}
}

func TestRoundBodiesAndLayersHaveTheirSpectra(t *testing.T) {
	const radius, d = 1e-4, 9e-11
	for radial, want := range map[int][]float64{1: {0, 14.681970642, 49.218456322}, 2: {0, 20.190728556, 59.679515944}} {
		got := basis(t, SturmLiouville{Axis: Axis{Max: radius}, Diffusivity: constant(d * 4e6), Capacity: constant(4e6),
			Radial: radial}, 3).Eigenvalues()
		for j := range want {
			assert.InDelta(t, want[j], got[j]*radius*radius/d, 2e-9)
		}
	}
	spectrumIs(t, []float64{0.80950791957, 3.16002540254, 6.82140358674}, basis(t, twoLayers(), 3).Eigenvalues(), 1e-10, 0)
}

func TestTheUptakeOfASphere(t *testing.T) {
	sphere := SturmLiouville{Axis: Axis{Max: 2, Upper: Dirichlet()}, Diffusivity: constant(4), Radial: 2}
	soaked := pestr.Equation{Operator: sphere, Initial: clean, Sources: []pestr.Source{held(pestr.Upper(0), 1)}}
	early := func(t float64) float64 { return 6*math.Sqrt(t/math.Pi) - 3*t }
	want := []float64{early(1e-4), early(0.01), 0.606939756679}
	uptake := sim.Must(Means(sphere.Axis, 2, []float64{1e-4, 0.01, 0.05}, want))
	m := sim.Fit(t, pestr.Regressor{Operator: soaked}, uptake)
	assert.InDeltaSlice(t, want, sim.Must(m.PredictAll(t.Context(), uptake)), 1e-8)

	alone := sim.Must(Means(sphere.Axis, 2, []float64{0.05}, want[2:]))
	assert.InDelta(t, 0, sim.Must(sim.Fit(t, pestr.Regressor{Operator: soaked}, alone).Residuals(t.Context(), alone))[0], 1e-8)
}

func TestMeansIntegrateALayerAtAWall(t *testing.T) {
	const depth = 2e-3 // 2√(Dt)
	a := sim.Must(Means(Axis{Min: 3, Max: 4}, 0, []float64{0}, nil, 3.3))
	mean := 0.0
	for i, weight := range a.Weights {
		mean += weight * (math.Erfc((a.X.At(i, 0)-3)/depth) + math.Abs(a.X.At(i, 0)-3.3))
	}
	assert.InDelta(t, depth/math.Sqrt(math.Pi)+0.29, mean, 1e-11)

	for message, err := range map[string]error{
		"Radial is 3":            second(Means(Axis{Max: 1}, 3, []float64{1}, nil)),
		"1 times and 2 readings": second(Means(Axis{Max: 1}, 0, []float64{1}, []float64{1, 2})),
		"the break at 2":         second(Means(Axis{Max: 1}, 0, []float64{1}, nil, 2)),
	} {
		assert.ErrorContains(t, err, message)
	}
}

func second[T any](_ T, err error) error { return err }

// The field is u = (1 + t)·cos 2x, in a body with C = 2 + x² and D = 3, which loses heat at its surface.
func TestARoundBodyIsDrivenUpToItsCentre(t *testing.T) {
	capacity := func(x float64) float64 { return 2 + x*x }
	u := func(x []float64, t float64) float64 { return (1 + t) * math.Cos(2*x[0]) }
	for radial := range 3 {
		heat := func(x []float64, t float64) float64 {
			return capacity(x[0])*u(x, 0) + 3*(1+t)*(4*math.Cos(2*x[0])+float64(radial)*2*math.Sin(2*x[0])/x[0])
		}
		surface := func(x []float64, t float64) float64 { return -2*(1+t)*math.Sin(2) + 0.7*u(x, t) }
		eq := pestr.Equation{
			Operator: SturmLiouville{Axis: Axis{Max: 1, Upper: Robin(0.7)}, Diffusivity: constant(3), Capacity: capacity,
				Radial: radial},
			Sources: []pestr.Source{{Func: heat}, {On: pestr.Upper(0), Func: surface}},
			Initial: func(x []float64) float64 { return u(x, 0) },
		}
		assert.Less(t, miss(t, pestr.Regressor{Operator: eq}, exactly(u, along(6, 0, 1), 0.01, 0.3, 1)), 1e-7, radial)
	}
}

func TestTheCentreIsNoWall(t *testing.T) {
	sphere := SturmLiouville{Axis: both(1, Dirichlet()), Diffusivity: constant(1), Radial: 2}
	assert.ErrorContains(t, second(sphere.Eigenpairs(t.Context(), 1)), "takes no condition")
	sphere.Axis.Lower = Neumann()
	fed := pestr.Equation{Operator: sphere, Sources: []pestr.Source{held(pestr.Lower(0), 1)}}
	assert.ErrorContains(t, second(pestr.Regressor{Operator: fed}.Fit(t.Context(), sim.RodData())), "centre of a round body")
}

func TestAnUptakeCurveGivesTheDiffusivity(t *testing.T) {
	const radius, d = 5e-4, 2e-10
	times, rng := sim.Span(25, 10, 600), testkit.Rand(1)
	var readings []float64
	for _, time := range times {
		left := 0.0
		for k := 1.0; k < 200; k++ {
			left += 6 / (k * k * math.Pi * math.Pi) * math.Exp(-d*k*k*math.Pi*math.Pi*time/(radius*radius))
		}
		readings = append(readings, 1-left+0.005*rng.NormFloat64())
	}
	bead := Axis{Max: radius, Upper: Dirichlet()}
	c, err := pestr.Regressor{Operator: pestr.Equation{
		Operator: SturmLiouville{Axis: bead, Diffusivity: constant(1e-9), Radial: 2},
		Sources:  []pestr.Source{held(pestr.Upper(0), 1)},
		Initial:  clean,
	}}.CalibrateScale(t.Context(), sim.Must(Means(bead, 2, times, readings)))
	require.NoError(t, err)
	assert.InDelta(t, d, 1e-9*c.Theta[0], 3e-9*c.StdErr[0])
	assert.Less(t, c.StdErr[0], 0.01*c.Theta[0])
}
