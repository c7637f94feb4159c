package kalman_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"
	"pgregory.net/rapid"

	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const modes = 3

// The lowest mode is a random walk. The other two share a rate and a forcing, so a drift may turn them.
var (
	rates   = []float64{0, 0.3, 0.3}
	forcing = []float64{5, 2, 2}
)

// A process is the dense twin of a filter: the Gaussian process u = Zβ + Rw(t) + local terms + ε, with unit noise ε,
// the forced amplitudes w, and the prior β ~ N(centre, I). See Rasmussen and Williams (2006), "Gaussian Processes for
// Machine Learning", sections 2.2 and 2.7.
type process struct {
	spin          float64 // the angular speed at which modes 1 and 2 turn into each other
	sparse        bool    // the turn is given as entries, and not as a dense matrix
	relaxes       bool    // the initial amplitudes fade as 1/(1 + (k+1)t), unlike the forced ones
	known, static bool    // there are no initial amplitudes; each mode has a static one too
	covariates    int
	memory        float64 // of the forcing; it does not go with a spin
	local         kalman.Local

	record   kalman.Record
	readings []functional
	u        []float64
}

// A functional is the combination r·w(time) + z·β + at·(the drifts and the constants of the sites).
type functional struct {
	time     float64
	r, z, at []float64
}

const sites = 3

// Covariances between the sites.
var (
	drifts    = kernel.Wrap([]float64{2, 0.6, -0.3, 0.6, 1, 0.2, -0.3, 0.2, 0.7}, sites, sites)
	constants = kernel.Wrap([]float64{3, 1, 0, 1, 2, 0.5, 0, 0.5, 1}, sites, sites)
)

func (p *process) hasSites() bool { return p.local.Drift.Rows+p.local.Constant.Rows > 0 }

// transition returns the matrix M by which the amplitudes a become aM.
func (p *process) transition(elapsed float64) kernel.Mat {
	sin, cos := math.Sincos(p.spin * elapsed)
	decay := math.Exp(-rates[1] * elapsed)
	return kernel.Wrap([]float64{1, 0, 0, 0, decay * cos, decay * sin, 0, -decay * sin, decay * cos}, modes, modes)
}

func relaxation(elapsed float64) []float64 {
	return []float64{1 / (1 + elapsed), 1 / (1 + 2*elapsed), 1 / (1 + 3*elapsed)}
}

func (p *process) system() kalman.System {
	s := kalman.System{Forcing: forcing, Memory: p.memory, Covariates: p.covariates, Local: p.local}
	s.Rates, s.Columns = rates, modal.NewColumns(&modal.Modes{Rates: rates}, func(int) bool { return p.static })
	if p.known {
		s.Columns = modal.NewColumns(new(modal.Modes), nil)
	}
	if p.relaxes {
		s.Start = func(elapsed float64) (kalman.Map, error) { return kalman.Map{Diagonal: relaxation(elapsed)}, nil }
	}
	if p.spin != 0 {
		s.Step = p.step
	}
	return s
}

func (p *process) step(elapsed float64) (m kalman.Map, _ error) {
	if !p.sparse {
		return kalman.Map{Dense: p.transition(elapsed)}, nil
	}
	for i, value := range p.transition(elapsed).Data {
		if value != 0 {
			m.Entries = append(m.Entries, kalman.Entry{From: i / modes, To: i % modes, Value: value})
		}
	}
	return m, nil
}

// field returns the functional of the whole field, with the weights r on the modes.
func (p *process) field(r []float64, time float64) functional {
	f := functional{time: time, r: r, at: make([]float64, sites)}
	for k := 0; k < modes && !p.known; k++ {
		initial := floats.Dot(p.transition(time).Row(k), r)
		if p.relaxes {
			initial = relaxation(time)[k] * r[k]
		}
		if f.z = append(f.z, initial); p.static {
			f.z = append(f.z, r[k])
		}
	}
	f.z = append(f.z, make([]float64, p.covariates)...)
	return f
}

// forced returns the covariance of the random parts of two functionals. For s ≤ t, Cov(w(s), w(t)) = P(s)M(t − s),
// where P is diagonal, with qₖ(1 − e^(−2λₖs))/2λₖ, or qₖs if λₖ = 0.
func (p *process) forced(a, b functional) (sum float64) {
	if a.time > b.time {
		a, b = b, a
	}
	for i := range sites {
		for j := range sites {
			if p.local.Drift.Rows > 0 {
				sum += a.at[i] * b.at[j] * p.local.Drift.At(i, j) * math.Exp((a.time-b.time)/p.local.Memory)
			}
			if p.local.Constant.Rows > 0 {
				sum += a.at[i] * b.at[j] * p.local.Constant.At(i, j)
			}
		}
	}
	m := p.transition(b.time - a.time)
	for k, rate := range rates {
		if p.memory > 0 {
			sum += a.r[k] * b.r[k] * forcing[k] * testkit.ForcedCovariance(rate, p.memory, a.time, b.time)
			continue
		}
		variance := forcing[k] * a.time
		if rate > 0 {
			variance = forcing[k] * (1 - math.Exp(-2*rate*a.time)) / (2 * rate)
		}
		sum += a.r[k] * variance * floats.Dot(m.Row(k), b.r)
	}
	return sum
}

// A design is one of the filter, and its matrix R written out.
type design struct {
	*kalman.Design
	rows [][]float64
}

func (p *process) general(rows int, rng *rand.Rand) design {
	s := &kalman.Design{Rows: rows, Data: testkit.Fill(rows*modes, rng.NormFloat64)}
	for i := 0; i < rows && p.hasSites(); i++ {
		s.Sites, s.Roots = append(s.Sites, rng.IntN(sites)), append(s.Roots, 0.5+rng.Float64())
	}
	return design{s, slices.Collect(slices.Chunk(s.Data, modes))}
}

func triangular(rng *rand.Rand) design {
	d := testkit.Fill(6, func() float64 { return 1 + rng.Float64() })
	return design{&kalman.Design{Rows: modes, Data: d, Triangular: true}, [][]float64{
		{d[0], d[1], d[2]}, {0, d[3], d[4]}, {0, 0, d[5]},
	}}
}

func scaled(scale float64) design {
	return design{&kalman.Design{Rows: modes, Scale: scale}, [][]float64{{scale, 0, 0}, {0, scale, 0}, {0, 0, scale}}}
}

// read adds a frame of random values to the record, and each of its readings to the twin.
func (p *process) read(time float64, d design, rng *rand.Rand) {
	values := kernel.Wrap(testkit.Fill((p.covariates+1)*d.Rows, rng.NormFloat64), p.covariates+1, d.Rows)
	p.record.Frames = append(p.record.Frames, kalman.Frame{Time: time, Design: d.Design, Values: values})
	for i, row := range d.rows {
		f := p.field(row, time)
		effects := f.z[len(f.z)-p.covariates:]
		for v := range p.covariates {
			effects[v] = values.At(v, i)
		}
		if p.hasSites() {
			f.at[d.Sites[i]] = d.Roots[i]
		}
		p.readings, p.u = append(p.readings, f), append(p.u, values.At(p.covariates, i))
	}
}

// smooth filters the first few frames, extends the filter by the rest, and fits β under its unit prior.
func (p *process) smooth(t *testing.T, first int) *kalman.Smoother {
	part := func(frames []kalman.Frame) kalman.Record {
		return kalman.Record{Frames: frames, Rest: kernel.New(p.covariates+1, p.covariates+1), Level: p.record.Level}
	}
	f := testkit.Must(p.system().Filter(t.Context(), part(p.record.Frames[:first])))
	if first < len(p.record.Frames) {
		f = testkit.Must(f.Extend(t.Context(), part(p.record.Frames[first:]), p.local))
	}
	stats, _ := f.Whitened()
	for j := range stats.Gram.N {
		*stats.Gram.Diag(j)++
	}
	for j := range p.covariates {
		stats.Values.Row(j)[j]++
	}
	factor := testkit.Must(stats.Factor(t.Context()))
	factor.Uncentre(f.Centre)
	return testkit.Must(f.Smooth(testkit.Must(factor.EstimateAll(t.Context()))))
}

// A posterior is a process given its readings, whose covariance is K = Σ + ZZᵀ. Σ is that of Rw + ε alone.
type posterior struct {
	*process
	centre      []float64
	factor      mat.Cholesky // of K
	weights     mat.VecDense // K⁻¹(u − Z·centre)
	rss, logDet float64      // (u − Z·centre)·weights, and log|Σ|
}

func (p *process) condition(t require.TestingT, centre []float64) *posterior {
	n := len(p.u)
	post := &posterior{process: p, centre: make([]float64, len(p.readings[0].z))}
	copy(post.centre, centre)
	sigma, total, centred := mat.NewSymDense(n, nil), mat.NewSymDense(n, nil), mat.NewVecDense(n, nil)
	for i, a := range p.readings {
		for j, b := range p.readings[:i+1] {
			covariance := p.forced(a, b)
			if i == j {
				covariance++
			}
			sigma.SetSym(i, j, covariance)
			total.SetSym(i, j, covariance+floats.Dot(a.z, b.z))
		}
		centred.SetVec(i, p.u[i]-floats.Dot(a.z, post.centre))
	}
	require.True(t, post.factor.Factorize(sigma))
	post.logDet = post.factor.LogDet()
	require.True(t, post.factor.Factorize(total))
	require.NoError(t, post.factor.SolveVecTo(&post.weights, centred))
	post.rss = mat.Dot(centred, &post.weights)
	return post
}

// moments returns the mean z·centre + k·weights of a functional, and its variance Var(f) − kᵀK⁻¹k. Here k is its
// covariance with each reading.
func (p *posterior) moments(t require.TestingT, f functional) (mean, variance float64) {
	k := mat.NewVecDense(len(p.u), nil)
	for i, reading := range p.readings {
		k.SetVec(i, p.forced(f, reading)+floats.Dot(f.z, reading.z))
	}
	var solved mat.VecDense
	require.NoError(t, p.factor.SolveVecTo(&solved, k))
	mean = floats.Dot(f.z, p.centre) + mat.Dot(k, &p.weights)
	return mean, p.forced(f, f) + floats.Dot(f.z, f.z) - mat.Dot(k, &solved)
}

// The combinations of the modes and of the sites at which the tests read the field.
var probe, siteProbe = []float64{1, -2, 0.5}, []float64{0.4, 1, -0.7}

// probed returns the functional of the probes.
func (p *process) probed(time float64) functional {
	f := p.field(probe, time)
	f.at = siteProbe
	return f
}

// localProbe returns the weights of that functional for the local terms.
func (p *process) localProbe() []float64 {
	return slices.Concat(siteProbe[:p.local.Drift.Rows], siteProbe[:p.local.Constant.Rows])
}

// random returns the part of that functional that is in a state.
func (p *process) random(s *kalman.Smoother, state kernel.Mat) float64 {
	return kernel.Dot(probe, state.Data) + floats.Dot(p.localProbe(), s.LocalTerms(state).Row(0))
}

// check compares the likelihood of a smoother, and its field plus some covariates at some times, with the twin's.
func (p *process) check(t *testing.T, report require.TestingT, s *kalman.Smoother, times ...float64) {
	const tolerance = 1e-8
	want := p.condition(report, s.Centre)
	_, logDet := s.Whitened()
	assert.InDelta(report, want.logDet, logDet, tolerance, "log|Σ|")
	assert.InDelta(report, want.rss, s.Estimate.RSS, tolerance, "the RSS")
	slices.Sort(times)
	effects := []float64{0.7, -1}[:p.covariates]
	weights, variances := slices.Concat(probe, effects, p.localProbe()), make([]float64, len(times))
	for i, time := range times {
		f := p.probed(time)
		copy(f.z[s.Columns.Width():], effects)
		var mean float64
		mean, variances[i] = want.moments(report, f)
		got := floats.Dot(f.z, s.Estimate.Coef) + p.random(s, testkit.Must(s.At(t.Context(), time)))
		assert.InDelta(report, mean, got, tolerance, "the mean at time %g", time)
	}
	for _, rows := range []int{1, 5, 100} { // one by one, by matrix products, and from a table
		var queries []kalman.Query
		for _, time := range times {
			queries = append(queries, kalman.Query{Time: time, Rows: rows})
		}
		visits := 0
		require.NoError(report, s.Posteriors(t.Context(), queries, func(i int, spread kalman.Posterior) error {
			got := make([]float64, rows)
			spread.Variances(got, kernel.Wrap(slices.Repeat(weights, rows), rows, len(weights)), new(kernel.Buffer))
			assert.InDelta(report, variances[i], got[rows-1], tolerance, "the variance at time %g", times[i])
			visits++
			return nil
		}))
		assert.Len(report, times, visits)
	}
}

func TestAnyShortRecordMatchesADenseGaussianProcess(t *testing.T) {
	for name, kinds := range map[string][]int{"diagonal": {0}, "mixed": {0, 0, 1, 2}, "with sites": {2}} {
		t.Run(name, func(t *testing.T) {
			rapid.Check(t, func(rt *rapid.T) {
				p := &process{
					spin:       rapid.SampledFrom([]float64{0, 1.7}).Draw(rt, "spin"),
					sparse:     rapid.Bool().Draw(rt, "sparse"),
					relaxes:    rapid.IntRange(0, 3).Draw(rt, "relaxes") == 3,
					known:      rapid.IntRange(0, 3).Draw(rt, "known") == 3,
					static:     rapid.Bool().Draw(rt, "static"),
					covariates: rapid.IntRange(0, 2).Draw(rt, "covariates"),
				}
				if name == "with sites" {
					p.local = rapid.SampledFrom([]kalman.Local{
						{Drift: drifts, Memory: 1.5, Constant: constants}, {Drift: drifts, Memory: 0.2}, {Constant: constants},
					}).Draw(rt, "local")
				}
				if p.spin == 0 {
					p.memory = rapid.SampledFrom([]float64{0.8, 0, 0.1}).Draw(rt, "memory")
				}
				p.record.Level = rapid.SampledFrom([]float64{0, 3}).Draw(rt, "level")
				rng, now := testkit.Rand(rapid.Uint64().Draw(rt, "seed")), 0.0
				steps := rapid.SliceOfN(rapid.SampledFrom([]float64{1, 0.25, 0, 4}), 2, 8).Draw(rt, "steps")
				for _, step := range steps {
					now += step
					designs := []design{scaled(0.5 + rng.Float64()), triangular(rng), p.general(1+rng.IntN(4), rng)}
					p.read(now, designs[rapid.SampledFrom(kinds).Draw(rt, "design")], rng)
				}
				s := p.smooth(t, rapid.IntRange(1, len(steps)).Draw(rt, "frames before Extend"))
				p.check(t, rt, s, 0, steps[0], 0.37*now, now, now+2)
			})
		})
	}
}

// Over even frames the covariance settles, and the filter reuses one gain. That gain is wrong for a frame that
// comes after another step, or from another design.
func TestASteadyGainIsDroppedWhenTheFramesChange(t *testing.T) {
	const even = 20 // frames, which settle the covariance to rounding
	for name, c := range map[string]struct {
		step      float64
		newDesign bool
	}{
		"a gap":          {step: 30},
		"a short step":   {step: 0.01},
		"the same time":  {step: 0},
		"another design": {step: 1, newDesign: true},
	} {
		t.Run(name, func(t *testing.T) {
			p, rng := &process{static: true}, testkit.Rand(1)
			d := triangular(rng)
			for i := range even {
				p.read(float64(i+1), d, rng)
			}
			if c.newDesign {
				d = p.general(2, rng)
			}
			for i := range 3 {
				p.read(even+c.step+float64(i), d, rng)
			}
			p.check(t, t, p.smooth(t, len(p.record.Frames)), even-1, even+c.step/2, even+c.step, even+c.step+5)
		})
	}
}

// uneven gives a process a few frames of two readings each.
func uneven(p *process) *process {
	rng := testkit.Rand(2)
	for _, time := range []float64{0.5, 1, 3, 3.5} {
		p.read(time, p.general(2, rng), rng)
	}
	return p
}

func TestDrawsHaveTheMomentsOfThePosterior(t *testing.T) {
	checkDraws(t, uneven(&process{spin: 1.7, covariates: 1}))
	checkDraws(t, uneven(&process{memory: 0.8, local: kalman.Local{Drift: drifts, Memory: 1.5, Constant: constants}}))
}

func checkDraws(t *testing.T, p *process) {
	const noise = 0.5
	n := testkit.Size(1000, 20000)
	s := p.smooth(t, 4)
	times := []float64{0.25, 1, 1.75, 5.25} // before the first frame, on one, between two, and after the last
	drawn := make([][]float64, len(times))
	require.NoError(t, s.Draws(t.Context(), n, noise, 1, func(d *kalman.Draw) error {
		for i, time := range times {
			w := testkit.Must(d.At(t.Context(), time))
			drawn[i] = append(drawn[i], floats.Dot(p.field(probe, time).z, d.Coef)+p.random(s, w))
		}
		return nil
	}))
	want := p.condition(t, s.Centre)
	for i, time := range times {
		mean, variance := want.moments(t, p.probed(time))
		variance *= noise * noise
		// Four standard errors: σ/√n for the mean, and σ²√(2/n) for the variance.
		assert.InDelta(t, mean, stat.Mean(drawn[i], nil), 4*math.Sqrt(variance/float64(n)), "at time %g", time)
		assert.InEpsilon(t, variance, stat.Variance(drawn[i], nil), 4*math.Sqrt(2/float64(n)), "at time %g", time)
	}
}

// Under w′ + λw = push, the mean at one frame must arrive at the mean at the next.
func TestThePushCarriesTheMeanFromFrameToFrame(t *testing.T) {
	for _, memory := range []float64{0, 0.8} {
		s := uneven(&process{covariates: 1, memory: memory}).smooth(t, 4)
		push := testkit.Must(s.MeanForcing(t.Context(), 2))
		from, to := testkit.Must(s.At(t.Context(), 1)), testkit.Must(s.At(t.Context(), 3))
		got := testkit.March(from.Data[:modes], []float64{2}, 0.01, func(dst, w []float64, _ float64) {
			for k := range dst {
				dst[k] = push[k] - rates[k]*w[k]
			}
		})
		assert.InDeltaSlice(t, to.Data[:modes], got, 1e-9)
		assert.Equal(t, make([]float64, modes), testkit.Must(s.MeanForcing(t.Context(), 4)), "after the last frame")
	}
}
