package discrepancy

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/minimize"
	"github.com/pestr/pestr/internal/testkit"
	"github.com/pestr/pestr/internal/testkit/rod"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const (
	d     = 0.05 // the diffusivity
	sigma = 0.02 // the noise
)

var (
	unknownStart = evolve.Equation{Operator: rod.Operator(d)}
)

func rate(k int) float64 { return d * math.Pow(float64(k)*math.Pi, 2) }

// variance returns (1 − e^(−2λt))/2λ, which white noise of unit strength leaves in mode k after the time t.
func variance(k int, t float64) float64 {
	if k == 0 {
		return t
	}
	return (1 - math.Exp(-2*rate(k)*t)) / (2 * rate(k))
}

// simulate returns noisy frames of the rod, from time 0 to 1. Mode k starts at zero, and is an Ornstein–Uhlenbeck
// process that receives the variance q[k] in unit time.
func simulate(q []float64, sites, times int) *design.Sample {
	data, rng := rod.Read(rod.Field(d), sites, times, sigma), testkit.Rand(2)
	w, step := make([]float64, len(q)), data.T[1]
	for f := 1; f < times; f++ {
		for k := range w {
			w[k] = w[k]*math.Exp(-rate(k)*step) + math.Sqrt(q[k]*variance(k, step))*rng.NormFloat64()
		}
		for i, x := range data.Sites.Data {
			data.U().Row(f)[i] += rod.Field(d, w...)(x, 0)
		}
	}
	return data
}

// powerLaw returns the forcing 1/(1 + k²) of so many modes.
func powerLaw(modes int) []float64 {
	q := make([]float64, modes)
	for k := range q {
		q[k] = 1 / float64(1+k*k)
	}
	return q
}

func estimate(t *testing.T, data *design.Sample, modes int) *fitted.Model {
	task := fit.Task{Data: data, Selector: choose.Shrink{MaxK: modes}, Discrepancy: true}
	return testkit.Must(Fit(t.Context(), task, unknownStart))
}

// learned returns the variance that each mode receives in unit time, in the units of the readings.
func learned(m *fitted.Model) []float64 {
	return floats.ScaleTo(make([]float64, m.Modes()), m.Forced.Noise*m.Forced.Noise, m.Forced.System.Forcing)
}

// The mean of a field may wander far more than its shape, as under the weather, or far less, as when its mass is all
// but conserved. No power law holds both the mean and the other modes then.
func TestTheForcingOfTheMeanIsLearnedApartFromThatOfTheOtherModes(t *testing.T) {
	const modes, times = 6, 100
	for _, factor := range []float64{1, 1e3, 0.01} {
		q := powerLaw(modes)
		q[0] *= factor
		m := estimate(t, simulate(q, 12, times), modes)
		assert.InEpsilon(t, sigma, m.Forced.Noise, 0.1)
		for k, got := range learned(m) {
			// A variance from n steps has the relative error √(2/n), which is 0.14.
			assert.InDelta(t, 0, math.Log(got/q[k]), 0.45, "mode %d, with %g times the law in the mean", k, factor)
		}
	}
}

func TestReadingsThatObeyTheEquationGetNoForcing(t *testing.T) {
	field := rod.Field(d, 1, 2, -1)
	m := estimate(t, rod.Read(field, 12, 20, sigma), 6)
	assert.Equal(t, make([]float64, 6), learned(m))
	assert.Equal(t, 1.0, m.Forced.Explained)
	assert.InDelta(t, field(0.2, 0.5), testkit.Must(m.At([]float64{0.2}, 0.5)), sigma/2)
}

func TestTooFewModesAreWarnedOfWithTheRemedy(t *testing.T) {
	const modes = 10
	data := simulate(powerLaw(modes), 48, 15)
	for i, x := range data.Sites.Data { // a start with detail in every mode
		for f, time := range data.T {
			data.U().Row(f)[i] += rod.Field(d, slices.Repeat([]float64{1}, modes)...)(x, time)
		}
	}
	cramped := estimate(t, data, 5)
	i := slices.IndexFunc(cramped.Warnings, func(w fault.Warning) bool { return w.Kind == fault.WarnCeiling })
	require.GreaterOrEqual(t, i, 0, "the warnings are %v", cramped.Warnings)
	assert.Contains(t, cramped.Warnings[i].Message, "stopped at 5 modes")
	assert.Contains(t, cramped.Warnings[i].Message, "Raise MaxK")
	assert.InEpsilon(t, sigma, cramped.Forced.Noise, 0.1, "the tail takes the finer detail, and not the noise")

	roomy := estimate(t, data, 20)
	assert.False(t, roomy.Warns(fault.WarnCeiling), "the warnings are %v", roomy.Warnings)
	assert.InEpsilon(t, sigma, roomy.Forced.Noise, 0.1)
}

// A twin is the covariance of the readings of a rod at some θ and hyperparameters, written out from their laws.
type twin struct {
	scale             float64
	h                 *hyperparameters
	modes, tail       int
	step, information float64
}

func (w twin) law(k int, level, knee, slope float64) float64 {
	x := float64(k*k) / math.Pow(float64(min(pivotMode, w.modes-1)), 2)
	return level / w.h.noise() / w.information * math.Pow((knee+x)/(knee+1), -slope)
}

// covariance returns the covariance of readings at two sites and the times s ≤ t, without their white noise.
func (w twin) covariance(x, y, s, t float64) (sum float64) {
	h, tau := w.h, (0.01+w.h[forcingMemory])*w.step
	drifting := math.Exp((s-t)/(h[driftMemory]*w.step)) / (1 - math.Exp(-2/h[driftMemory]))
	if x == y {
		sum = (h[driftVariance]*drifting + h[constantVariance]) / h.noise()
	}
	for k := range w.tail {
		lambda, forced := w.scale*rate(k), w.law(k, h[forcingLevel], h[forcingKnee], h[forcingSlope])
		variance := 0.0
		if k > 0 {
			variance = w.law(k, h[staticLevel], 0.3, h[staticSlope])
		} else {
			forced *= h[lowestFactor]
		}
		if k >= w.modes {
			variance += h[tailFactor] * forced * drifting
		} else {
			unit := testkit.ForcedCovariance(lambda, tau, s, t)
			if k > 0 { // the record, and so the past, has a length of 1
				unit += h[pastShare] * (testkit.ForcedCovariance(lambda, tau, s+1, t+1) - unit)
			}
			variance += forced/kalman.AddedVariance(lambda, tau, w.step)*unit +
				w.law(k, h[initialLevel], 1, h[initialSlope])*math.Exp(-lambda*(s+t))
		}
		sum += variance * rod.Cosine(k, x) * rod.Cosine(k, y)
	}
	return sum
}

// deviance returns n·log(RSS) + log det V with the mean fitted, less twice the log of a Student density, with 4 degrees
// of freedom, for the log of each size that has a hyperprior.
func (w twin) deviance(t *testing.T, data *design.Sample) float64 {
	var x, times, u []float64
	for r, c := range data.Readings() {
		x, times, u = append(x, data.Sites.Data[c]), append(times, data.T[r]), append(u, data.U().At(r, c))
	}
	n := len(u)
	v := mat.NewSymDense(n, nil)
	for i := range n {
		for j := range i + 1 {
			v.SetSym(i, j, w.covariance(x[j], x[i], times[j], times[i]))
		}
		v.SetSym(i, i, v.At(i, i)+1)
	}
	var (
		factor       mat.Cholesky
		solved, sums mat.Dense
	)
	values := mat.NewDense(2, n, append(slices.Repeat([]float64{1}, n), u...))
	require.True(t, factor.Factorize(v))
	require.NoError(t, factor.SolveTo(&solved, values.T()))
	sums.Mul(values, &solved)
	deviance := float64(n)*math.Log(sums.At(1, 1)-sums.At(1, 0)*sums.At(1, 0)/sums.At(0, 0)) + factor.LogDet()
	for i, prior := range hyperpriors {
		if law := (distuv.StudentsT{Mu: math.Log(prior.centre), Sigma: prior.spread, Nu: 4}); prior.spread > 0 {
			deviance -= 2 * (law.LogProb(math.Log(w.h[i])) - law.LogProb(law.Mu))
		}
	}
	return deviance
}

func TestTheDevianceAndItsGradientMatchADenseTwin(t *testing.T) {
	const modes, sites, times = 4, 5, 9
	data := simulate(powerLaw(8), sites, times)
	data.U().Set(3, 1, math.NaN())
	s := &Search{Ranges: []minimize.Range{{Min: 0.1, Max: 10}}}
	s.Task = fit.Task{Settings: fit.Settings{Static: true}, Data: data, Selector: choose.Shrink{MaxK: modes}}
	require.NoError(t, s.Survey(t.Context(), data))
	s.Problem = func(theta []float64) (*fit.Problem, error) {
		return s.Bind(t.Context(), evolve.Equation{Operator: rod.Operator(theta[0] * d)}, data)
	}
	s.counts = readingsPerTime(data)
	require.NoError(t, s.check(t.Context(), []float64{1}))
	p, _, err := s.start(t.Context(), []float64{1}, false)
	require.NoError(t, err)
	p.present |= memoryPart | pastPart
	x := []float64{1.3, 40, 1.7, 0.5, 2, 0.6, 0.8, 0.4, 9, 2.2, 5, 1.1, 0.7, 0.4, 1.5, 2.5}
	p = testkit.Must(p.movedTo(t.Context(), x))

	want := func(j int, factor float64) float64 {
		moved := slices.Clone(x)
		moved[j] *= factor
		return twin{scale: moved[0], h: (*hyperparameters)(moved[1:]), modes: modes, tail: 8 * sites,
			step: p.binding.step, information: p.binding.information}.deviance(t, data)
	}
	assert.InDelta(t, want(0, 1), p.Deviance(), 1e-5)

	const step, central = 1e-6, 1e-4
	var nearby [][]float64
	for j := range x {
		nearby = append(nearby, slices.Clone(x))
		nearby[j][j] *= 1 + step
	}
	changes, _, err := p.Score(t.Context(), nearby)
	require.NoError(t, err)
	require.Len(t, changes, len(p.free()))
	for j, change := range changes {
		assert.InDelta(t, (want(j, 1+central)-want(j, 1-central))/(2*central), change/step, 1e-3, "element %d", j)
	}
}
