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
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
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
	zeroStart    = evolve.Equation{Operator: rod.Operator(d), Modes: 4, Initial: func([]float64) float64 { return 0 }}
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
	return testkit.Must(task.Estimate(t.Context(), Known(unknownStart)))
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
	assert.Greater(t, cramped.Forced.Noise, 2*sigma, "the finer detail counts as noise")

	roomy := estimate(t, data, 20)
	assert.False(t, roomy.Warns(fault.WarnCeiling), "the warnings are %v", roomy.Warnings)
	assert.InEpsilon(t, sigma, roomy.Forced.Noise, 0.1)
}

// A process is the dense twin of a discrepancy with a known start: a Gaussian process of mean zero and unit noise.
// See Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning", algorithm 2.1.
type process struct {
	q, x, t  []float64
	weights  mat.VecDense // Σ⁻¹u
	deviance float64      // n·log(uᵀΣ⁻¹u) + log|Σ|, which is −2 log of the likelihood at the best noise
}

// covariance returns Σ qₖψₖ(x)ψₖ(y)·e^(−λₖ|t − s|)·variance(k, min(s, t)), where y and s are those of reading i.
func (p *process) covariance(x, t float64, i int) (sum float64) {
	for k, q := range p.q {
		sum += q * rod.Cosine(k, x) * rod.Decayed(k, d, p.x[i], math.Abs(t-p.t[i])) * variance(k, min(t, p.t[i]))
	}
	return sum
}

func newProcess(t *testing.T, q []float64, samples ...*design.Sample) *process {
	p := &process{q: q}
	var u []float64
	for _, data := range samples {
		for r, c := range data.Readings() {
			p.x, p.t, u = append(p.x, data.Sites.Data[c]), append(p.t, data.T[r]), append(u, data.U().At(r, c))
		}
	}
	n := len(u)
	covariance := mat.NewSymDense(n, nil)
	for i := range n {
		for j := range i + 1 {
			covariance.SetSym(i, j, p.covariance(p.x[j], p.t[j], i))
		}
		covariance.SetSym(i, i, covariance.At(i, i)+1)
	}
	var factor mat.Cholesky
	require.True(t, factor.Factorize(covariance))
	require.NoError(t, factor.SolveVecTo(&p.weights, mat.NewVecDense(n, u)))
	p.deviance = float64(n)*math.Log(floats.Dot(u, p.weights.RawVector().Data)) + factor.LogDet()
	return p
}

func (p *process) mean(x, t float64) (sum float64) {
	for i := range p.x {
		sum += p.covariance(x, t, i) * p.weights.AtVec(i)
	}
	return sum
}

// searchFromZero learns the forcing of a field that is known to start at zero.
func searchFromZero(t *testing.T, data *design.Sample) *Found {
	s := &Search{Task: fit.Task{Data: data, Selector: choose.None{}, Discrepancy: true}}
	require.NoError(t, s.Survey(t.Context(), data))
	s.Problem = func([]float64) (*fit.Problem, error) { return s.Bind(t.Context(), zeroStart, data) }
	return testkit.Must(s.Run(t.Context(), nil, false, false))
}

// The search minimizes −2 log of the posterior of the spectrum. That is the deviance of the Gaussian process, less
// twice the log of a Student density, with 4 degrees of freedom, for the log of each hyperparameter but the level.
func TestTheObjectiveIsTheDenseLikelihoodTimesTheHyperprior(t *testing.T) {
	data := simulate(powerLaw(4), 6, 7)
	found := searchFromZero(t, data)
	_, minimum, err := found.Minimum()
	require.NoError(t, err)
	deviances := func(h []float64) (got, want float64) {
		want = newProcess(t, testkit.Must(found.Neighbour(h)).Forced.System.Forcing, data).deviance
		for _, i := range []int{slope, knee, lowest} {
			law := distuv.StudentsT{Mu: math.Log(hyperpriors[i].centre), Sigma: hyperpriors[i].spread, Nu: 4}
			want -= 2 * law.LogProb(math.Log(h[i]))
		}
		return testkit.Must(minimum.Move(h)).Deviance(), want
	}
	gotLeast, wantLeast := deviances(minimum.X())
	for _, i := range []int{level, slope, knee, lowest} {
		for _, factor := range []float64{0.5, 2} {
			h := slices.Clone(minimum.X())
			h[i] *= factor
			got, want := deviances(h)
			assert.InDelta(t, want-wantLeast, got-gotLeast, 1e-6, "hyperparameter %d times %g", i, factor)
			assert.Greater(t, want, wantLeast, "hyperparameter %d times %g", i, factor)
		}
	}
}

func TestAnUpdatedModelIsTheGaussianProcessOfAllTheReadings(t *testing.T) {
	early, later := simulate(powerLaw(4), 6, 7), simulate(powerLaw(4), 5, 3)
	m := testkit.Must(searchFromZero(t, early).Model())
	require.Positive(t, m.Forced.System.Forcing[1])
	floats.AddConst(1.4, later.T)
	later.U().Set(1, 2, math.NaN())
	require.NoError(t, later.Survey(t.Context(), parallel.Serial))
	updated := testkit.Must(Update(t.Context(), m, later))

	q, x := m.Forced.System.Forcing, []float64{0.3}
	before, after := newProcess(t, q, early), newProcess(t, q, early, later)
	for _, time := range []float64{0.1, 1, 1.2, 1.9, 3} {
		assert.InDelta(t, before.mean(x[0], time), testkit.Must(m.At(x, time)), 1e-8, "at time %g", time)
		assert.InDelta(t, after.mean(x[0], time), testkit.Must(updated.At(x, time)), 1e-8, "at time %g", time)
	}
	_, err := Update(t.Context(), updated, early)
	assert.ErrorIs(t, err, fault.ErrOrigin, "readings must come in order of time")
}
