package frap

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr"
	"github.com/pestr/pestr/internal/app/raster"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/robust"
)

// A study is the frames of an experiment, reduced to a few hundred patterns.
type study struct {
	*Experiment
	Settings
	ctx context.Context

	// patterns are over the observed bins: count of them mixed, and then the same in their order.
	patterns  kernel.Mat
	count     int
	runs      []int // which run of like patterns each is from
	functions []raster.Image
	readings  kernel.Mat // frames×patterns
	means     []float64  // of each frame
}

func (e *Experiment) newStudy(ctx context.Context, s Settings, closed domain) (_ *study, err error) {
	t := &study{Experiment: e, Settings: s, ctx: ctx, patterns: patterns(closed.modesIn(e.Observed))}
	if t.patterns.Rows == 0 {
		return nil, errors.New("-modes is too few to see the spot")
	}
	if t.functions, err = e.confine(ctx, t.patterns); err != nil {
		return nil, err
	}
	if t.functions == nil {
		return nil, errors.New("the spot is too small for the modes; crop the frames around it, or raise -modes")
	}
	t.count = t.patterns.Rows
	t.patterns, t.runs = withMixtures(t.patterns)
	frames := kernel.New(len(e.Frames), t.patterns.Cols)
	for f, frame := range e.Frames {
		copy(frames.Row(f), e.Observed.Of(frame))
		t.means = append(t.means, stat.Mean(frames.Row(f), nil))
	}
	t.readings = kernel.Product(frames, t.patterns.T())
	return t, nil
}

// withMixtures returns a random turn of each run of like patterns, and then the patterns. A round
// bleach lies in a few of those, and a jackknife needs many that each see some of it.
func withMixtures(patterns kernel.Mat) (both kernel.Mat, runs []int) {
	const run = 24
	both, rng := kernel.New(2*patterns.Rows, patterns.Cols), rand.New(rand.NewPCG(1, 2))
	both.RowRange(patterns.Rows, both.Rows).Copy(patterns)
	for lo := 0; lo < patterns.Rows; lo += run {
		n := min(run, patterns.Rows-lo)
		random := mat.NewDense(n, n, nil)
		random.Apply(func(int, int, float64) float64 { return rng.NormFloat64() }, random)
		var factors mat.QR
		factors.Factorize(random)
		factors.QTo(random)
		kernel.Gemm(both.RowRange(lo, lo+n), 1, kernel.View(random), patterns.RowRange(lo, lo+n))
	}
	// It leaves out neighbours together, so those are dealt out from all the runs.
	mixed, order := both.RowRange(0, patterns.Rows), rng.Perm(patterns.Rows)
	mixed.Copy(mixed.Gather(order))
	for _, pattern := range append(order, indices.Range(patterns.Rows)...) {
		runs = append(runs, pattern/run)
	}
	return both, runs
}

// A trial is the fit of a study in one domain.
type trial struct {
	*study
	op    confined
	modes kernel.Mat // at the observed bins
	open  bool

	brightness  []float64  // of each frame, over that of the first, by fading
	scatter     kernel.Mat // frames×runs, over that of the noise; empty means 1
	calibration *pestr.Calibration
	model       *pestr.Model
	d, stdErr   float64 // NaN if it is not identified
}

// newTrial returns one that is not yet fitted. Its places are the patterns, and then each mode alone.
func (s *study) newTrial(d domain) *trial {
	t := &trial{study: s, modes: d.modesIn(s.Observed)}
	t.op = confined{rates: d.basis.Eigenvalues(), start: d.amplitudes(s.functions, s.reach)}
	t.op.relax = t.op.decay
	t.op.view = kernel.New(s.patterns.Rows+t.modes.Cols, t.modes.Cols)
	kernel.Gemm(t.op.view.RowRange(0, s.patterns.Rows), 1, s.patterns, t.modes)
	t.op.view.RowRange(s.patterns.Rows, t.op.view.Rows).Copy(kernel.Identity(t.modes.Cols))

	// To begin with, no dye leaves, and so the mean would stay as it is but for fading.
	t.brightness = slices.Repeat([]float64{1}, len(s.means))
	if !s.NoFade {
		floats.ScaleTo(t.brightness, 1/s.means[0], s.means)
	}
	return t
}

// groups returns the frames to average, so that a long record takes no longer than a short one.
// Those of a group are within 8% of each other in their time since the bleach.
func (s *study) groups() (groups [][]int) {
	const few, near = 40, 1.08
	for f, t := range s.Times {
		last := len(groups) - 1
		switch {
		case slices.Contains(s.Skipped, f):
		case last >= 0 && len(s.Times) > few && t-s.Times[0] < near*(s.Times[groups[last][0]]-s.Times[0]):
			groups[last] = append(groups[last], f)
		default:
			groups = append(groups, []int{f})
		}
	}
	return groups
}

// data returns the readings of some patterns in some groups of frames, with the fading undone.
func (t *trial) data(groups [][]int, patterns []int) pestr.Points {
	var p pestr.Points
	var x []float64
	for _, group := range groups {
		light := floats.Sum(indices.Gather(t.brightness, group))
		for _, pattern := range patterns {
			sum := 0.0
			for _, f := range group {
				sum += t.readings.At(f, pattern)
			}
			x, p.T = append(x, float64(pattern)), append(p.T, stat.Mean(indices.Gather(t.Times, group), nil))
			sd := math.Sqrt(float64(len(group))) / light
			if t.scatter.Rows > 0 {
				sd *= t.scatter.At(group[0], t.runs[pattern])
			}
			p.U, p.StdDev = append(p.U, sum/light), append(p.StdDev, sd)
		}
	}
	p.X = mat.NewDense(len(x), 1, x)
	return p
}

func (t *trial) allData() pestr.Points { return t.data(t.groups(), indices.Range(t.count)) }

func (t *trial) regressor(op confined) pestr.Regressor {
	return pestr.Regressor{Operator: op, Select: pestr.Fixed(op.start.Rows), Origin: t.Times[0], Static: t.Static}
}

// fitAt fits with a known D.
func (t *trial) fitAt(d float64) (err error) {
	op := t.op
	op.relax = func(factors []float64, elapsed float64) { t.op.relax(factors, d*elapsed) }
	t.model, err = t.regressor(op).Fit(t.ctx, t.allData())
	return err
}

// fit finds D, unless it is given.
func (t *trial) fit() (err error) {
	if t.D > 0 {
		t.d, t.stdErr = t.D, math.NaN()
		return t.fitAt(t.D)
	}
	t.calibration, err = t.regressor(t.op).CalibrateScale(t.ctx, t.allData())
	if t.calibration == nil {
		return err
	}
	t.model, t.d, t.stdErr = t.calibration.Model, t.calibration.Theta[0], t.calibration.StdErr[0]
	return nil
}

// reweigh fits again, if some frames and patterns scatter far more than the rest. In a living
// cell the coarse ones do, more and more as its texture moves on from the frames before the bleach.
func (t *trial) reweigh() error {
	const around, quiet, uneven = 2, 0.25, 3 // groups of frames; a quantile; a ratio of variances
	if math.IsNaN(t.d) {
		return nil
	}
	groups, data := t.groups(), t.allData()
	residuals, err := t.model.Residuals(t.ctx, data)
	if err != nil {
		return err
	}
	floats.Div(residuals, data.StdDev)
	runs := slices.Max(t.runs) + 1
	variances, counts := kernel.New(len(groups), runs), kernel.New(len(groups), runs)
	for i, residual := range residuals {
		for g := max(i/t.count-around, 0); g <= min(i/t.count+around, len(groups)-1); g++ {
			variances.Row(g)[t.runs[i%t.count]] += residual * residual
			counts.Row(g)[t.runs[i%t.count]]++
		}
	}
	floats.Div(variances.Data, counts.Data)
	noise := robust.Quantile(variances.Data, quiet)
	if !(floats.Max(variances.Data) > uneven*noise && noise > 0) {
		return nil
	}
	t.scatter = kernel.New(len(t.Times), runs)
	for g, group := range groups {
		for run, variance := range variances.Row(g) {
			t.scatter.Set(group[0], run, math.Sqrt(max(variance/noise, 1)))
		}
	}
	return t.fit()
}

// modePlaces returns those that read each mode alone.
func (t *trial) modePlaces() []float64 {
	return floats.Span(make([]float64, t.modes.Cols), float64(t.patterns.Rows), float64(t.op.view.Rows-1))
}

// amplitudes returns those of the fitted change in each mode, at some times.
func (t *trial) amplitudes(times ...float64) (kernel.Mat, error) {
	u, err := t.model.PredictAll(t.ctx, pestr.Grid{Axes: [][]float64{t.modePlaces()}, T: times})
	return kernel.Wrap(u, len(times), t.modes.Cols), err
}

// modeMeans returns the mean of each mode over a region, as far as that is observed.
func (t *trial) modeMeans(r raster.Region) []float64 {
	means, observed := make([]float64, t.modes.Cols), t.Observed.List()
	rows := indices.Where(len(observed), func(n int) bool { return r.Has[observed[n]] })
	for _, n := range rows {
		kernel.Axpy(means, 1/float64(len(rows)), t.modes.Row(n))
	}
	return means
}

// refade tells fading from the dye that has crossed an open edge, by the fit at some D.
func (t *trial) refade(d float64) error {
	const rounds = 4 // each leaves about a third of the error
	for round := 0; round < rounds && !t.NoFade; round++ {
		if err := t.fitAt(d); err != nil {
			return err
		}
		amplitudes, err := t.amplitudes(t.Times...)
		if err != nil {
			return err
		}
		means := t.modeMeans(t.Observed)
		for f := range t.brightness {
			change := kernel.Dot(means, amplitudes.Row(f)) - kernel.Dot(means, amplitudes.Row(0))
			if unfaded := t.means[0] + change; unfaded/t.means[0] > 0 {
				t.brightness[f] = t.means[f] / unfaded
			}
		}
	}
	return nil
}

// fitOpen fits with edges that the dye crosses, from a rough D.
func (t *trial) fitOpen(d float64) error {
	const rounds = 2
	t.open = true
	for range rounds {
		if err := t.refade(d); err != nil {
			return err
		}
		if err := t.fit(); err != nil || math.IsNaN(t.d) {
			return err
		}
		d = t.d
	}
	return nil
}
