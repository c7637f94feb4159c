package sim

import (
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/testkit"
)

// RandomlyForced simulates a field whose modes start at random, and are forced by white noise of the given size, with
// a variance that falls with their rate. The field may be evaluated only at 0 and at the given times, which ascend.
func RandomlyForced(b pestr.Basis, size float64, times []float64, rng *rand.Rand) func([]float64, float64) float64 {
	lambda := b.Eigenvalues()
	shape := func(k int) float64 { return 1 / (1 + (lambda[k]-lambda[0])/(lambda[2]-lambda[0])) }
	starts := append([]float64{0}, times...)
	// increments[0] is the initial amplitudes, and increments[i] is what the forcing adds between two times.
	increments := make([][]float64, len(starts))
	for i, t := range starts {
		for k, rate := range lambda {
			sd := shape(k)
			if i > 0 {
				sd *= size * math.Sqrt(kalman.AddedVariance(rate, 0, t-starts[i-1]))
			}
			increments[i] = append(increments[i], sd*rng.NormFloat64())
		}
	}
	if _, travels := b.(pestr.Evolver); travels {
		return func(x []float64, t float64) (u float64) {
			for i := 0; i < len(starts) && starts[i] <= t; i++ {
				u += floats.Dot(increments[i], ModesAt(b, x, t-starts[i]))
			}
			return u
		}
	}

	// The modes only decay, so the increments can be summed into the amplitudes at each time.
	for i := 1; i < len(starts); i++ {
		for k, rate := range lambda {
			increments[i][k] += math.Exp(-rate*(starts[i]-starts[i-1])) * increments[i-1][k]
		}
	}
	return func(x []float64, t float64) float64 {
		i, _ := slices.BinarySearch(starts, t)
		return floats.Dot(increments[i], ModesAt(b, x, 0))
	}
}

// A ForcedRod is a rod with D = 0.02, read at 20 random sites and 40 times. Its truth is known
// between those times too, and after them.
type ForcedRod struct {
	pestr.Grid
	Truth func([]float64, float64) float64
	Known []float64 // the times of the truth
}

// NewForcedRod draws a ForcedRod with a forcing of the given size.
func NewForcedRod(size float64, seed uint64) ForcedRod {
	rng := testkit.Rand(seed)
	r := ForcedRod{Known: Span(90, 0.025, 2.25)}
	r.Truth = RandomlyForced(Must(Laplacian(0.02, Unit).Eigenpairs(Ctx, 60)), size, r.Known, rng)
	r.Axes = [][]float64{testkit.Fill(20, rng.Float64)}
	slices.Sort(r.Axes[0])
	for i := range 40 {
		r.T = append(r.T, r.Known[2*i])
	}
	r.Grid = Observe(r.Grid, r.Truth, 0.1, rng)
	return r
}

// Score returns the mean squared error of a model at ten places and the given times, and the share of those at which
// its 95% intervals cover the truth.
func (r ForcedRod) Score(m *pestr.Model, times []float64) (squares, covered float64) {
	for _, t := range times {
		for _, x := range Centres(10, 1) {
			lo, hi, _ := m.Interval([]float64{x}, t, 0.95)
			truth := r.Truth([]float64{x}, t)
			squares += math.Pow((lo+hi)/2-truth, 2)
			if lo <= truth && truth <= hi {
				covered++
			}
		}
	}
	n := float64(10 * len(times))
	return squares / n, covered / n
}

// ForcedFit is the regressor for a ForcedRod.
var ForcedFit = pestr.Regressor{Operator: Laplacian(0.02, Unit), Discrepancy: true}

// A Network is a ForcedRod whose sites each have errors of their own: a constant, and a drift that is an AR(1)
// process.
type Network struct {
	ForcedRod
	Own    []float64  // the site's error in each element of U
	Hidden pestr.Grid // readings of the same kind at ten other sites, which a fit does not see
}

// NewNetwork draws a Network whose constants and drifts have the given standard deviations. The drifts have a
// correlation of 0.8 over a step.
func NewNetwork(constant, drift float64, seed uint64) Network {
	const hidden, rho = 10, 0.8
	rng := testkit.Rand(seed + 1<<32)
	n := Network{ForcedRod: NewForcedRod(1, seed)}
	addSiteErrors := func(g pestr.Grid) (own []float64) {
		sites := len(g.Axes[0])
		own = make([]float64, len(g.U))
		for site := range sites {
			level, now := constant*rng.NormFloat64(), drift*rng.NormFloat64()
			for i := site; i < len(g.U); i += sites {
				now = rho*now + drift*math.Sqrt(1-rho*rho)*rng.NormFloat64()
				own[i] = level + now
				g.U[i] += own[i]
			}
		}
		return own
	}
	n.Own = addSiteErrors(n.Grid)
	n.Hidden = Observe(pestr.Grid{Axes: [][]float64{Centres(hidden, 1)}, T: n.T}, n.Truth, 0.1, rng)
	addSiteErrors(n.Hidden)
	return n
}

// RemembersForcing simulates 12 sensors on an insulated rod with D = 0.05, read 61 times, under an Ornstein–Uhlenbeck
// forcing. The forcing's correlation time is steps intervals between readings, and the record starts late intervals
// after the simulation. It takes Euler's steps in each of 24 modes.
func RemembersForcing(steps float64, late int, rng *rand.Rand) pestr.Grid {
	const substeps, dt = 50, 0.002
	memory := steps * substeps * dt
	g := pestr.Grid{Axes: [][]float64{Span(12, 0.05, 0.94)}, T: Span(61, 0, 60*substeps*dt)}
	amplitudes, forcing := [24]float64{1, -1, 0.6}, [24]float64{}
	for range late + len(g.T) {
		for _, x := range g.Axes[0] {
			u := 0.03 * rng.NormFloat64()
			for k, a := range amplitudes {
				u += a * math.Cos(float64(k)*math.Pi*x)
			}
			g.U = append(g.U, u)
		}
		for step := range substeps * len(amplitudes) {
			k := step % len(amplitudes)
			forcing[k] += -forcing[k]*dt/memory + math.Sqrt(2*dt/memory)*rng.NormFloat64()/float64(1+k)
			amplitudes[k] = amplitudes[k]*math.Exp(-0.05*math.Pow(float64(k)*math.Pi, 2)*dt) + forcing[k]*dt
		}
	}
	g.U = g.U[late*len(g.Axes[0]):]
	return g
}
