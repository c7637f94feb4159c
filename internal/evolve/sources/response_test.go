package sources_test

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/integrate"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve/sources"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

// drifting returns three cosines with a coupling Ω. Its first column is zero, so the mass is still conserved.
func drifting() modal.Carrier {
	c := insulated(3)
	c.Coupling = kernel.Wrap([]float64{0, -1.5, 0.5, 0, 0, 3, 0, -3, 0}, 3, 3)
	return c
}

// In plain time the amplitudes obey a′ = rate·scale·(−Λa + aΩ + boundary loads) + interior loads. Each kind of
// term takes another path, by whether the clock has a rate and whether the modes are coupled.
func TestEveryKindOfTermMatchesRungeKutta(t *testing.T) {
	const origin, scale, x = 2, 1.7, 0.15
	knots, values := []float64{origin - 1, origin + 0.25, origin + 1.5}, []float64{6, 1, 3.5}
	series := func(t float64) float64 { return max(1-4*(t-knots[1]), 1+2*(t-knots[1])) }
	ends := insulated(3).Loads
	terms := map[string]struct {
		sources.Term
		load func(j int, t float64) float64
	}{
		"a steady shape": {
			sources.Term{Shape: cosine(2)},
			func(j int, _ float64) float64 { return []float64{0, 0, 1}[j] },
		},
		"a series times a shape": {
			sources.Term{Shape: cosine(1), T: knots, V: values},
			func(j int, t float64) float64 { return []float64{0, series(t), 0}[j] },
		},
		"a Func that changes shape": {
			sources.Term{Func: func(x []float64, t float64) float64 { return t + math.Sin(5*t)*rod.Cosine(1, x[0]) }},
			func(j int, t float64) float64 { return []float64{t, math.Sin(5 * t), 0}[j] },
		},
		"a series at an end": {
			sources.Term{Side: lower, T: knots, V: values},
			func(j int, t float64) float64 { return ends[0][j] * series(t) },
		},
		"a Func at an end": {
			sources.Term{Side: upper, Func: func(x []float64, t float64) float64 { return math.Cos(4*t + x[0]) }},
			func(j int, t float64) float64 { return ends[1][j] * math.Cos(4*t+1) },
		},
	}
	start := func(x []float64) float64 { return 1 - 2*rod.Cosine(1, x[0]) }
	since := []float64{0.1, 0.25, 0.8, 1, 1.2} // with the kink of the series, and a time past the record
	rates := map[string]func(float64) float64{"plain": nil, "rate": func(t float64) float64 { return t }}
	for pace, rate := range rates {
		clock := testkit.Must(sources.NewClock(t.Context(), origin, origin+1, rate, nil))
		for coupling, carrier := range map[string]modal.Carrier{"still": insulated(3), "drifting": drifting()} {
			for name, c := range terms {
				t.Run(fmt.Sprintf("%s/%s/%s", pace, coupling, name), func(t *testing.T) {
					want := testkit.March([]float64{1, -2, 0}, since, 1e-3, func(dst, a []float64, s float64) {
						speed := scale
						if rate != nil {
							speed *= rate(origin + s)
						}
						for j := range dst {
							dst[j] = c.load(j, origin+s)
							if c.Side.Boundary() {
								dst[j] *= speed
							}
							dst[j] -= speed * carrier.Basis.Rates[j] * a[j]
							for i := range carrier.Coupling.Rows {
								dst[j] += speed * a[i] * carrier.Coupling.At(i, j)
							}
						}
					})
					field := respond(t, space(carrier), clock, scale, start, c.Term)
					for i, s := range since {
						u := rod.Field(0, want[3*i:][:3]...)(x, 0)
						assert.InDelta(t, u, field(origin+s, x), 1e-6, "after %g", s)
					}
				})
			}
		}
	}
}

// The mass of an insulated rod is the integral of the flux into it, which is the trapezoid rule for a measured
// series. The rows may come in any order, and with gaps.
func TestTheMassIsTheIntegralOfAMeasuredFlux(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		values := rapid.SliceOfN(rapid.Float64Range(-5, 5), 2, 8).Draw(rt, "values")
		times := floats.Span(make([]float64, len(values)), 0, 1)
		rows := [][2]float64{{0.123, math.NaN()}}
		for i := range times {
			rows = append(rows, [2]float64{times[i], values[i]})
		}
		flux := sources.Term{Side: lower}
		for _, row := range rapid.Permutation(rows).Draw(rt, "rows") {
			flux.T, flux.V = append(flux.T, row[0]), append(flux.V, row[1])
		}
		carrier, given := insulated(3), slices.Clone(flux.T)
		if rapid.Bool().Draw(rt, "drifting") {
			carrier = drifting()
		}
		field := respond(t, space(carrier), plainClock(t), 1, sources.ZeroStart, flux)
		assert.InDelta(rt, integrate.Trapezoidal(times, values), mass(field, 1), 1e-8)
		assert.Equal(rt, given, flux.T, "the caller's series is left as it was")
	})
}

func TestAPulseDeliversItsWholeMass(t *testing.T) {
	pulse := func(from, to float64) func([]float64, float64) float64 {
		return func(_ []float64, t float64) float64 { return within(t, from, to) / (to - from) }
	}
	for name, c := range map[string]struct {
		sources.Term
		breaks []float64
	}{
		"a series with repeated times": {Term: sources.Term{
			T: []float64{0, 0.3, 0.3, 0.4, 0.4, 1}, V: []float64{0, 0, 10, 10, 0, 0},
		}},
		"a Func":                   {Term: sources.Term{Func: pulse(0.3, 0.4)}},
		"a Func at an end":         {Term: sources.Term{Func: pulse(0.3, 0.4), Side: upper}},
		"a brief Func with breaks": {sources.Term{Func: pulse(0.3, 0.30001)}, []float64{0.3, 0.30001}},
	} {
		for coupling, carrier := range map[string]modal.Carrier{"still": insulated(3), "drifting": drifting()} {
			field := respond(t, space(carrier), plainClock(t, c.breaks...), 1, sources.ZeroStart, c.Term)
			assert.InDelta(t, 0, mass(field, 0.29), 1e-6, "%s, %s", name, coupling)
			assert.InDelta(t, 1, mass(field, 0.9), 1e-6, "%s, %s", name, coupling)
		}
	}
}

func TestTheFarTailOfAPulseCostsFewSteps(t *testing.T) {
	const centre, width = 0.6, 0.015
	evaluations := func(background float64) (count int) {
		pulse := sources.Term{Func: func(_ []float64, t float64) float64 {
			count++
			return background + math.Exp(-math.Pow((t-centre)/width, 2)/2)
		}}
		field := respond(t, space(insulated(3)), plainClock(t), 1, sources.ZeroStart, pulse)
		assert.InEpsilon(t, background+width*math.Sqrt(2*math.Pi), mass(field, 1), 1e-8)
		return count
	}
	assert.Less(t, evaluations(0), 2*evaluations(1))
}

// A steady flux into a rod that loses heat at the rate c has the steady state cosh(m(1 − x))/(d·m·sinh m), where
// m² = c/d. The flux acts through the operator, so the scale of that does not matter.
func TestALiftedStartIsTheSteadyStateOfItsBoundaryData(t *testing.T) {
	const loss, modes = 0.4, 64
	m, carrier := math.Sqrt(loss/d), insulated(modes)
	floats.AddConst(loss, carrier.Basis.Rates)
	for name, flux := range map[string]sources.Term{
		"a series": {Side: lower, T: []float64{0, 1}, V: []float64{3, 3}},
		"a Func":   {Side: lower, Func: func([]float64, float64) float64 { return 3 }},
	} {
		field := respond(t, space(carrier), plainClock(t), 2.5, sources.LiftedStart, flux)
		// The modes past the last one hold about 2·3/(64²·λ) of the field in the middle.
		assert.InDelta(t, 3*math.Cosh(m/2)/(d*m*math.Sinh(m)), field(0, 0.5), 2e-3, name)
		assert.InDelta(t, field(0, 0.5), field(0.7, 0.5), 1e-8, name)
	}
}

func TestALiftedStartOfCoupledModesStaysStill(t *testing.T) {
	lossy := drifting()
	floats.AddConst(0.4, lossy.Basis.Rates)
	flux := sources.Term{Side: lower, Shape: func(x []float64) float64 { return 2 + math.Sin(2*math.Pi*x[len(x)-1]) }}
	for _, carriers := range [][]modal.Carrier{{lossy}, {lossy, ring(0.7)}} {
		field := respond(t, space(carriers...), plainClock(t), 2.5, sources.LiftedStart, flux)
		x := []float64{0.2, 0.6}[:len(carriers)]
		require.Greater(t, math.Abs(field(0, x...)), 1.0)
		assert.InEpsilon(t, field(0, x...), field(0.7, x...), 1e-6, "in %d dimensions", len(x))
	}
}

// A rod that loses nothing has no steady state under a flux. Its lifting must stay of a modest size, since a fit
// has to cancel it, and its mass must still grow by the flux.
func TestALiftedStartWithoutASteadyStateIsModest(t *testing.T) {
	for name, carrier := range map[string]modal.Carrier{"still": insulated(3), "drifting": drifting()} {
		flux := sources.Term{Side: upper, T: []float64{0, 1}, V: []float64{2, 2}}
		field := respond(t, space(carrier), plainClock(t), 1, sources.LiftedStart, flux)
		assert.Less(t, math.Abs(field(0, 1)), 2/d, "%s: flux·length/d is the natural size", name)
		assert.InDelta(t, 2*0.7, mass(field, 0.7)-mass(field, 0), 1e-8, name)
	}
}

// A start that is 1 left of an edge has the amplitudes a₀ = edge and aⱼ = √2·sin(jπ·edge)/jπ. The values at
// the nodes alone would place the edge only to half a cell, which is 2e-3.
func TestAKnownStepIsPlacedFarMoreFinelyThanTheNodes(t *testing.T) {
	const modes = 6
	s := sampledSpace(256, true, insulated(modes))
	rapid.Check(t, func(rt *rapid.T) {
		edge := 0.05 + 0.9*float64(rapid.IntRange(0, 997).Draw(rt, "edge"))/997
		field := respond(t, s, plainClock(t), 1, func(x []float64) float64 { return within(x[0], -1, edge) })
		alpha := []float64{edge}
		for j := 1.0; j < modes; j++ {
			alpha = append(alpha, math.Sqrt2*math.Sin(j*math.Pi*edge)/(j*math.Pi))
		}
		for _, x := range []float64{0, edge, 0.8} {
			assert.InDelta(rt, rod.Field(d, alpha...)(x, 0.2), field(0.2, x), 5e-5)
		}
		assert.Equal(rt, 1.0, field(0, edge-1e-6), "the start itself does not ring")
		assert.Zero(rt, field(0, edge+1e-6))
	})
}

// Once its other modes have decayed, the field on an insulated unit square is its mass, πr² for a disk.
func TestAKnownDiskKeepsItsArea(t *testing.T) {
	s := sampledSpace(48, true, insulated(2), insulated(2))
	for _, radius := range []float64{0.04, 0.07, 0.2} {
		disk := func(x []float64) float64 { return within(math.Hypot(x[0]-0.41, x[1]-0.57), 0, radius) }
		assert.InEpsilon(t, math.Pi*radius*radius, respond(t, s, plainClock(t), 1, disk)(40, 0.5, 0.5), 5e-3)
	}
}

// On a ring, the start 1 + cos 2πx becomes 1 + e^(−4λt)·cos 2π(x − vt). On a torus, the waves of the axes multiply.
func TestCoupledModesCarryAWaveAtTheirVelocity(t *testing.T) {
	const scale = 0.5
	wave := func(x, v, t float64) float64 {
		return 1 + math.Exp(-4*lambda*scale*t)*math.Cos(2*math.Pi*(x-v*scale*t))
	}
	// These modes state no coupling, so the space must find it from their own evolution.
	travelling := waves(0, 1)
	travelling.Evolve = func(t float64) (*modal.Modes, error) { return waves(0.7*t, math.Exp(-4*lambda*t)), nil }
	for name, c := range map[string]struct {
		carriers []modal.Carrier
		velocity []float64
	}{
		"a ring":            {[]modal.Carrier{ring(0.7)}, []float64{0.7}},
		"a strong drift":    {[]modal.Carrier{ring(-1234.5)}, []float64{-1234.5}},
		"modes that evolve": {[]modal.Carrier{{Basis: &modal.Basis{Modes: travelling}}}, []float64{0.7}},
		"a torus":           {[]modal.Carrier{ring(0.7), ring(-1.3)}, []float64{0.7, -1.3}},
	} {
		exact := func(x []float64, t float64) float64 {
			product := 1.0
			for a, v := range c.velocity {
				product *= wave(x[a], v, t)
			}
			return product
		}
		start := func(x []float64) float64 { return exact(x, 0) }
		field := respond(t, space(c.carriers...), plainClock(t), scale, start)
		for _, time := range []float64{0.83, 0.1, 1.4} {
			x := []float64{0.2, 0.9}[:len(c.velocity)]
			assert.InDelta(t, exact(x, time), field(time, x...), 1e-7, "%s at time %g", name, time)
		}
	}
}

func TestBadTermsAreRefusedByName(t *testing.T) {
	span, nan := []float64{0, 1}, func([]float64, float64) float64 { return math.NaN() }
	for name, c := range map[string]struct {
		sources.Term
		want error
	}{
		"nothing":             {sources.Term{}, fault.ErrSetting},
		"a Func and a series": {sources.Term{Func: nan, T: span, V: span}, fault.ErrSetting},
		"too few values":      {sources.Term{T: span, V: span[:1]}, fault.ErrShape},
		"an infinite value":   {sources.Term{T: span, V: []float64{0, math.Inf(1)}}, fault.ErrNotFinite},
		"a late series":       {sources.Term{T: []float64{0.1, 1}, V: span}, fault.ErrNoData},
		"a gap at the end":    {sources.Term{T: span, V: []float64{0, math.NaN()}}, fault.ErrNoData},
		"a Func that is NaN":  {sources.Term{Func: nan}, fault.ErrNotFinite},
		"an edge of a rod":    {sources.Term{T: span, V: span, Side: modal.Side{Kind: modal.Edge}}, fault.ErrSetting},
	} {
		c.Name = "the heater"
		term, err := c.Clean(plainClock(t))
		if err == nil {
			_, err = space(insulated(3)).Respond(t.Context(), plainClock(t), 1, []sources.Term{term}, sources.ZeroStart)
		}
		assert.ErrorIs(t, err, c.want, name)
		assert.ErrorContains(t, err, "the heater", name)
	}
}
