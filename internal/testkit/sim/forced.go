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

// RandomlyForced simulates a field whose modes receive white noise, of a variance that falls
// with their rate. It is known at the given times, which ascend, and at 0.
func RandomlyForced(b pestr.Basis, size float64, times []float64, rng *rand.Rand) func([]float64, float64) float64 {
	lambda := b.Eigenvalues()
	shape := func(k int) float64 { return 1 / (1 + (lambda[k]-lambda[0])/(lambda[2]-lambda[0])) }
	starts := append([]float64{0}, times...)
	kicks := make([][]float64, len(starts))
	for i, t := range starts {
		for k, rate := range lambda {
			sd := shape(k)
			if i > 0 {
				sd *= size * math.Sqrt(kalman.Gained(rate, 0, t-starts[i-1]))
			}
			kicks[i] = append(kicks[i], sd*rng.NormFloat64())
		}
	}
	if _, travels := b.(pestr.Evolver); travels {
		return func(x []float64, t float64) (u float64) {
			for i := 0; i < len(starts) && starts[i] <= t; i++ {
				u += floats.Dot(kicks[i], ModesAt(b, x, t-starts[i]))
			}
			return u
		}
	}
	for i := 1; i < len(starts); i++ {
		for k, rate := range lambda {
			kicks[i][k] += math.Exp(-rate*(starts[i]-starts[i-1])) * kicks[i-1][k]
		}
	}
	return func(x []float64, t float64) float64 {
		i, _ := slices.BinarySearch(starts, t)
		return floats.Dot(kicks[i], ModesAt(b, x, 0))
	}
}

// A ForcedRod is a rod with D = 0.02, read at 20 random sites and 40 times. Its truth is known
// between those times too, and after them.
type ForcedRod struct {
	pestr.Grid
	Truth func([]float64, float64) float64
	Known []float64 // the times of the truth
}

// NewForcedRod draws one with a forcing of the given size.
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

// Score returns the mean squared error of a model, and how much of the truth its 95% intervals cover.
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

// ForcedFit suits a ForcedRod.
var ForcedFit = pestr.Regressor{Operator: Laplacian(0.02, Unit), Discrepancy: true}

// A Network is a ForcedRod whose places each have a constant and a drift of their own. Its last few are not read.
type Network struct {
	ForcedRod
	Own    []float64 // of each element of U, as Grid orders them
	Hidden pestr.Grid
}

// NewNetwork draws one, with constants and drifts of the given sizes. The drifts have a correlation of 0.8 over a step.
func NewNetwork(constant, drift float64, seed uint64) Network {
	const hidden, rho = 10, 0.8
	rng := testkit.Rand(seed + 1<<32)
	n := Network{ForcedRod: NewForcedRod(1, seed)}
	addOwn := func(g pestr.Grid) (own []float64) {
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
	n.Own = addOwn(n.Grid)
	n.Hidden = Observe(pestr.Grid{Axes: [][]float64{Centres(hidden, 1)}, T: n.T}, n.Truth, 0.1, rng)
	addOwn(n.Hidden)
	return n
}

// RemembersForcing simulates 12 sensors on an insulated rod with D = 0.05, read 61 times, under a forcing that lasts for
// the given number of those steps. The record starts so many steps late. It takes Euler's steps in each of 24 modes.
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
