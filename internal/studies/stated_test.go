package studies_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/mat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/testkit"
	. "github.com/pestr/pestr/internal/testkit/sim"
	"github.com/pestr/pestr/operators"
)

// A stated problem has a family that takes a few lines, and a simulation that shares nothing with it.
type stated struct {
	family   func(theta []float64) pestr.Operator
	truth    float64
	simulate func() pestr.Grid // without noise
	noise    float64
}

func fixed(c float64) func(float64) float64 { return func(float64) float64 { return c } }

func gaussian(centre, width float64) func(float64) float64 {
	return func(x float64) float64 { return math.Exp(-(x - centre) * (x - centre) / (2 * width * width)) }
}

func sampled(f func(float64) float64, x []float64) (values []float64) {
	for _, v := range x {
		values = append(values, f(v))
	}
	return values
}

// every keeps one value in so many, from the first one given.
func every(values []float64, step, first int) (kept []float64) {
	for i := first; i < len(values); i += step {
		kept = append(kept, values[i])
	}
	return kept
}

func clampedBeam(theta []float64) pestr.Operator {
	return operators.Differential{
		Max:   1,
		Terms: []func(float64) float64{4: fixed(theta[0])},
		Lower: [][]float64{{1}, {0, 1}},
		Upper: [][]float64{{1}, {0, 1}},
	}
}

// creepingBeam sums the modes cosh βx − cos βx − σ(sinh βx − sin βx), where cos β·cosh β = 1.
func creepingBeam(stiffness float64) func(x []float64, t float64) float64 {
	return func(x []float64, t float64) (u float64) {
		for j, beta := range []float64{4.730040744862704, 7.853204624095838, 10.995607838001671, 14.137165491257464} {
			sigma, s := (math.Cosh(beta)-math.Cos(beta))/(math.Sinh(beta)-math.Sin(beta)), beta*x[0]
			mode := math.Cosh(s) - math.Cos(s) - sigma*(math.Sinh(s)-math.Sin(s))
			u += mode * math.Exp(-stiffness*math.Pow(beta, 4)*t) / math.Pow(float64(j+1), 2)
		}
		return u
	}
}

func statedProblems() map[string]stated {
	pair := func(v ...float64) *mat.Dense { return mat.NewDense(2, 2, v) }
	closedForm := func(x, times []float64, field func([]float64, float64) float64) func() pestr.Grid {
		return func() pestr.Grid {
			return Observe(pestr.Grid{Axes: [][]float64{x}, T: times}, field, 0, testkit.Rand(1))
		}
	}
	rooms := func(rate float64) *Rates {
		r := NewRates(30)
		for i := range 30 {
			r.Link(i, (i+1)%30, rate)
			r.Link(i, 7*i%30, rate/4)
		}
		return r
	}
	illness := func(relapse float64) *Rates {
		r := NewRates(4)
		r.Flow(0, 1, 1)
		r.Flow(1, 2, 0.6)
		r.Flow(2, 0, relapse)
		r.Flow(2, 3, 0.2)
		return r
	}
	onNodes := func(r *Rates, start func(float64) float64, times []float64) func() pestr.Grid {
		n, _ := r.Dims()
		return func() pestr.Grid {
			return pestr.Grid{Axes: [][]float64{Span(n, 0, float64(n-1))}, T: times,
				U: r.Solve(func(x []float64) float64 { return start(x[0]) }, times)}
		}
	}
	return map[string]stated{
		"beam": {clampedBeam, 2e-3, closedForm(Centres(20, 1), Span(20, 0, 1), creepingBeam(2e-3)), 0.03},
		"Fokker–Planck": {func(theta []float64) pestr.Operator { // p′ = (θxp)′ + p″/2, between walls that reflect
			return operators.Differential{
				Min: -5, Max: 5,
				Terms: []func(float64) float64{fixed(-theta[0]), func(x float64) float64 { return -theta[0] * x }, fixed(-0.5)},
				Lower: [][]float64{{-5 * theta[0], 0.5}},
				Upper: [][]float64{{5 * theta[0], 0.5}},
			}
		}, 0.8, closedForm(Span(25, -3, 3), Span(16, 0, 2), func(x []float64, t float64) float64 { // by Ornstein and Uhlenbeck
			variance := 0.625 + (0.16-0.625)*math.Exp(-1.6*t)
			return gaussian(1.5*math.Exp(-0.8*t), math.Sqrt(variance))(x[0]) / math.Sqrt(2*math.Pi*variance)
		}), 0.01},
		"graph": {func(theta []float64) pestr.Operator { return operators.Matrix{Stiffness: rooms(theta[0])} },
			0.7, onNodes(rooms(0.7), gaussian(8, 2), Span(14, 0, 4)), 0.02},
		"Markov chain": {func(theta []float64) pestr.Operator { return operators.Matrix{Stiffness: illness(theta[0])} },
			0.4, onNodes(illness(0.4), gaussian(0, 0.5), Span(40, 0, 10)), 0.01},
		"decay chain": {func(theta []float64) pestr.Operator {
			return operators.Coupled{
				Operator:  operators.Laplacian{Axes: []operators.Axis{{Max: 1}}, Diffusivity: 0.02},
				Transport: pair(1, 0, 0, 0.25),
				Rates:     pair(-theta[0], 0, theta[0], -0.3),
			}
		}, 1.2, func() pestr.Grid { // by finite differences; only the daughter is read
			const cells = 180
			x, times := Centres(cells, 1), Span(20, 0, 3)
			u := testkit.March(slices.Concat(sampled(gaussian(0.35, 0.1), x), make([]float64, cells)), times, 5e-4,
				func(dst, u []float64, _ float64) {
					testkit.Diffuse(dst[:cells], u[:cells], cells, 0.02, 1.0/cells, nil)
					testkit.Diffuse(dst[cells:], u[cells:], cells, 0.005, 1.0/cells, nil)
					for i, parent := range u[:cells] {
						dst[i] -= 1.2 * parent
						dst[cells+i] += 1.2*parent - 0.3*u[cells+i]
					}
				})
			g := pestr.Grid{Axes: [][]float64{every(x, 9, 4), {1}}, T: times}
			for frame := range slices.Chunk(u, 2*cells) {
				g.U = append(g.U, every(frame[cells:], 9, 4)...)
			}
			return g
		}, 0.005},
		"damped string": {func(theta []float64) pestr.Operator {
			ends := operators.Axis{Max: 1, Lower: operators.Dirichlet(), Upper: operators.Dirichlet()}
			return operators.Coupled{
				Operator:  operators.Laplacian{Axes: []operators.Axis{ends}, Diffusivity: 1},
				Transport: pair(0, 0, theta[0]*theta[0], 0),
				Rates:     pair(0, 1, 0, -0.5),
			}
		}, 1.3, func() pestr.Grid { // plucked at 0.3, by Fourier's series
			g := pestr.Grid{Axes: [][]float64{Centres(8, 1), {0}}, T: Span(50, 0, 4)}
			return Observe(g, func(x []float64, t float64) (u float64) {
				for j := 1.0; j < 200; j++ {
					k := j * math.Pi
					omega := math.Sqrt(1.3*1.3*k*k - 0.0625)
					u += 2 * math.Sin(0.3*k) / (0.21 * k * k) * math.Sin(k*x[0]) * math.Exp(-t/4) *
						(math.Cos(omega*t) + math.Sin(omega*t)/(4*omega))
				}
				return u
			}, 0, testkit.Rand(1))
		}, 0.02},
	}
}

func withNoise(g pestr.Grid, noise float64, rng *rand.Rand) pestr.Grid {
	g.U = slices.Clone(g.U)
	for i := range g.U {
		g.U[i] += noise * rng.NormFloat64()
	}
	return g
}

func TestStatedOperatorsAreCalibrated(t *testing.T) {
	for name, p := range testkit.Few(statedProblems(), "beam", "Markov chain") {
		t.Run(name, func(t *testing.T) {
			clean, runs := p.simulate(), testkit.Size(1, 50)
			covered, warned := 0, 0
			for seed := range uint64(runs) {
				c, err := pestr.Regressor{Select: pestr.Shrink{}}.Calibrate(Ctx, withNoise(clean, p.noise, testkit.Rand(seed)),
					p.family, pestr.Parameter{Start: 2.5 * p.truth, Min: p.truth / 8, Max: 6 * p.truth})
				require.NoError(t, err)
				assert.InDelta(t, p.truth, c.Theta[0], 4*c.StdErr[0])
				assert.Less(t, c.StdErr[0], p.truth/10)
				if math.Abs(c.Theta[0]-p.truth) <= 1.96*c.StdErr[0] {
					covered++
				}
				if w := c.Model.Warnings(); w != nil {
					warned++
					t.Log(w[0].Message)
				}
			}
			t.Logf("covered in %d of %d runs, and warned in %d", covered, runs, warned)
			if !testkit.Quick() {
				assert.GreaterOrEqual(t, float64(covered), 0.88*float64(runs))
				assert.LessOrEqual(t, warned, runs/5)
			}
		})
	}
}

// BenchmarkCalibrateBeam sets a beam beside a rod that SturmLiouville solves, each with 400 scattered readings.
func BenchmarkCalibrateBeam(b *testing.B) {
	rod := func(theta []float64) pestr.Operator {
		ends := operators.Axis{Max: 1, Lower: operators.Dirichlet(), Upper: operators.Dirichlet()}
		return operators.SturmLiouville{Axis: ends, Diffusivity: fixed(theta[0])}
	}
	cooling := func(x []float64, t float64) (u float64) {
		for j := 1.0; j <= 4; j++ {
			u += math.Sqrt2 * math.Sin(j*math.Pi*x[0]) * math.Exp(-0.1*j*j*math.Pi*math.Pi*t) / (j * j)
		}
		return u
	}
	for _, c := range []struct {
		name   string
		family func([]float64) pestr.Operator
		field  func([]float64, float64) float64
		truth  float64
	}{{"Differential", clampedBeam, creepingBeam(2e-3), 2e-3}, {"SturmLiouville", rod, cooling, 0.1}} {
		rng := testkit.Rand(1)
		x := testkit.Fill(400, rng.Float64)
		data := pestr.Points{X: mat.NewDense(len(x), 1, x), T: testkit.Fill(len(x), rng.Float64)}
		for i, t := range data.T {
			data.U = append(data.U, c.field(x[i:], t)+0.03*rng.NormFloat64())
		}
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				Must(pestr.Regressor{}.Calibrate(Ctx, data, c.family, pestr.Parameter{Start: 3 * c.truth, Min: c.truth / 100, Max: 100 * c.truth}))
			}
		})
	}
}
