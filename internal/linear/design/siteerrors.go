package design

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/lsq"
)

// ErrorSizes describes the error of a reading as the sum of white noise, a constant of its site, and a drift of its
// site. The drift is an Ornstein–Uhlenbeck process, whose correlation over a time t is e^(−t/Memory). Sites are
// independent. Each size is a variance, in units of the variance that the weights give the site's readings.
type ErrorSizes struct {
	White, Constant, Drift float64 // the variance of each part
	Memory                 float64 // the drift's correlation time, in the units of the sample's times
}

// SiteErrors turns least squares into generalized least squares, for errors with the given sizes. A Kalman filter runs
// along the history of each site, and replaces every term of each reading by its standardized innovation. The
// innovations of the errors are white. Filtering the regressors along with the readings is known as the augmented
// Kalman filter.
type SiteErrors struct {
	ErrorSizes
	*Histories

	// Padding is added to the residual sum of squares. A caller that has raised White uses it to keep the noise level as
	// it was.
	Padding float64
}

// WithErrors returns a copy of s with the errors e, which may be nil. Their constants replace the free ones of any
// Offsets.
func (s *Sample) WithErrors(e *SiteErrors) *Sample {
	t := *s
	t.Errors = e
	return &t
}

// A siteFilter holds the covariance of the constant c and the drift d of a site, given its readings so far.
type siteFilter struct {
	cc, cd, dd float64 // var(c), cov(c, d) and var(d)
	drift      float64 // the stationary variance of d
	time       float64 // the time of the last reading, or NaN before the first

	step, decay float64 // the last step in time, and e^(−step/Memory), kept for an equal step
}

// A gain is the Kalman update for one reading. Each term z of the reading has its own estimates of c and d, and
//
//	d ← decay·d,   e = z − c − d,   c ← c + constant·e,   d ← d + drift·e,   z ← scale·e.
type gain struct{ decay, constant, drift, scale float64 }

// newFilter returns the filter of a site before any reading. variance is the site's unit for the ErrorSizes.
func (e *SiteErrors) newFilter(variance float64) siteFilter {
	drift := variance * e.Drift
	return siteFilter{cc: variance * e.Constant, dd: drift, drift: drift, time: math.NaN()}
}

// advance updates the covariance of a filter for a reading at time t, with the given weight, and returns the gain.
func (e *SiteErrors) advance(f *siteFilter, t, weight float64) gain {
	// Predict: the drift decays, and its variance relaxes toward the stationary one.
	decay := 1.0
	if step := t - f.time; step > 0 && f.drift > 0 {
		if step != f.step {
			f.step, f.decay = step, math.Exp(-step/e.Memory)
		}
		decay = f.decay
		f.cd, f.dd = decay*f.cd, f.drift+decay*decay*(f.dd-f.drift)
	}

	// Update: the reading is c + d plus white noise. withC and withD are its covariances with c and with d, and precision
	// is 1 over the variance of its innovation.
	withC, withD := f.cc+f.cd, f.cd+f.dd
	precision := 1 / (max(withC+withD, 0) + e.White/weight)
	g := gain{decay: decay, constant: withC * precision, drift: withD * precision, scale: math.Sqrt(precision)}
	f.cc, f.cd, f.dd, f.time = f.cc-g.constant*withC, f.cd-g.constant*withD, f.dd-g.drift*withD, t
	return g
}

// A whitener runs the filters of a group of sites over the terms of their readings.
type whitener struct {
	*SiteErrors
	first           int          // the first site of the group
	filters         []siteFilter // one for each site of the group
	constant, drift kernel.Mat   // the estimates of c and of d, sites×terms
}

// newWhitener returns the whitener of a group, before any reading, for the given number of terms.
func (e *SiteErrors) newWhitener(g group, terms int) *whitener {
	w := &whitener{SiteErrors: e, first: g.first,
		constant: kernel.New(g.count, terms), drift: kernel.New(g.count, terms)}
	for _, variance := range e.variance[g.first:][:g.count] {
		w.filters = append(w.filters, e.newFilter(variance))
	}
	return w
}

// next advances the filter of a reading's site past that reading. It returns the site, counted within the group, the
// gain, and the reading's weight. The readings of a site must come in order of time.
func (w *whitener) next(reading int) (site int, g gain, weight float64) {
	r, c := w.sample.Cell(reading)
	site, weight = w.site[c]-w.first, w.sample.Weight(r, c)
	return site, w.advance(&w.filters[site], w.sample.Time(r, c), weight), weight
}

// whiten replaces z, the terms×readings block of the next readings, by their standardized innovations.
func (w *whitener) whiten(z kernel.Mat, readings []int) {
	for n, reading := range readings {
		site, g, _ := w.next(reading)
		constant, drift := w.constant.Row(site), w.drift.Row(site)
		for j, at := 0, n*z.ColStep; j < len(constant); j, at = j+1, at+z.RowStep {
			d := g.decay * drift[j]
			e := z.Data[at] - constant[j] - d
			constant[j] += g.constant * e
			drift[j] = d + g.drift*e
			z.Data[at] = g.scale * e
		}
	}
}

// frameGains returns the gain of each of the frames that all the sites share, for readings of weight 1.
func (e *SiteErrors) frameGains() []gain {
	f, gains := e.newFilter(1), make([]gain, len(e.frames))
	for n, r := range e.frames {
		gains[n] = e.advance(&f, e.sample.T[r], 1)
	}
	return gains
}

// whitenFrames returns the standardized innovations down each column of values, which has a row for each frame. All the
// sites must share their frames. It does not apply the weights of the places.
func (e *SiteErrors) whitenFrames(values kernel.Mat) kernel.Mat {
	white, constant, drift := values.Clone(), make([]float64, values.Cols), make([]float64, values.Cols)
	for n, g := range e.frameGains() {
		row := white.Row(e.frames[n])
		for i, z := range row {
			d := g.decay * drift[i]
			innovation := z - constant[i] - d
			constant[i] += g.constant * innovation
			drift[i] = d + g.drift*innovation
			row[i] = g.scale * innovation
		}
	}
	return white
}

// Whiten returns the standardized innovations of a value matrix, flat. They are zero where a reading is missing.
func (e *SiteErrors) Whiten(values kernel.Mat) []float64 {
	if e.frames != nil {
		return e.sample.weighed(e.whitenFrames(values), nil)
	}
	plain := values.Clone().Data
	white := make([]float64, len(plain))
	for _, g := range e.groups() {
		z := kernel.New(1, len(g.readings))
		for n, reading := range g.readings {
			z.Data[n] = plain[reading]
		}
		e.newWhitener(g, 1).whiten(z, g.readings)
		for n, reading := range g.readings {
			white[reading] = z.Data[n]
		}
	}
	return white
}

// LogDet returns log det Σ − log det Σ₀, where Σ is the covariance of the errors, and Σ₀ is the covariance of white
// noise with the same weights. It sums the log variances of the innovations. A weight above 1 counts as repeats, whose
// differences are white noise.
func (e *SiteErrors) LogDet() (sum float64) {
	if e.frames != nil {
		for _, g := range e.frameGains() {
			sum -= 2 * math.Log(g.scale)
		}
		return sum * float64(e.Sites)
	}
	for _, group := range e.groups() {
		w := e.newWhitener(group, 0)
		for _, reading := range group.readings {
			_, g, weight := w.next(reading)
			sum += math.Log(weight / (g.scale * g.scale))
		}
	}
	return sum + (e.sample.N-float64(e.sample.Rows))*math.Log(e.White)
}

// whitenedFrames returns an equivalent problem with no Errors, whose frames are already whitened, so that frameStats
// can take it. If all the sites share their frames, the filter acts on time alone, and so whitens a column through its
// factor in time. It reports false if they do not, if the modes change shape, or if the frames exceed one chunk.
func (p *LeastSquares) whitenedFrames() (*LeastSquares, bool) {
	s := p.Sample
	if s.Errors.frames == nil || s.gaps.irregular() || p.Columns.Evolve != nil || len(s.T) > p.framesPerChunk() {
		return nil, false
	}
	white, sample := *p, *s
	white.Sample, white.Projection, white.columnFilter = &sample, nil, s.Errors
	sample.Errors, sample.Offsets, sample.Values = nil, nil, nil
	for _, values := range s.Values {
		sample.Values = append(sample.Values, s.Errors.whitenFrames(values))
	}
	return &white, true
}

// SensorPriors returns the covariates whose coefficients are the offsets of Sensors, and the prior precision of each,
// relative to the noise. Such an offset, times its Reach, has the same prior as the constant of the noisiest site.
// There are none unless the sample has Offsets, and Errors with a Constant.
func (s *Sample) SensorPriors() (covariates []int, precisions []float64) {
	e := s.Errors
	if e == nil || s.Offsets == nil || e.Constant == 0 {
		return nil, nil
	}
	for _, sensor := range s.Offsets.Sensors {
		if sensor.Reach > 0 {
			covariates = append(covariates, sensor.Covariate)
			precisions = append(precisions, sensor.Reach*sensor.Reach/(slices.Max(e.variance)*e.Constant))
		}
	}
	return covariates, precisions
}

// addPriorRows adds to a factor the rows that Errors bring besides the readings: each of SensorPriors, and the Padding.
func (s *Sample) addPriorRows(f *lsq.Factor) {
	if s.Errors == nil {
		return
	}
	covariates, precisions := s.SensorPriors()
	for n, j := range covariates {
		f.AddSquare(j, precisions[n])
	}
	f.AddSquare(f.Covariates(), s.Errors.Padding)
}

// siteConstants fills m, as SiteMeans does, for a sample with Errors. The mean of a term is the filter's last estimate
// of the constant c in it, which is the best linear unbiased prediction. The weight of a site is 1/var(c).
func (p *LeastSquares) siteConstants(ctx context.Context, m *SiteMeans) error {
	r, err := p.leastSquaresRows(ctx, nil)
	if err != nil {
		return err
	}
	var b rowScratch
	for task := range r.tasks() {
		if err := r.forEachBlock(ctx, &b, task, func(kernel.Mat, []int) {}); err != nil {
			return err
		}
		w := b.whitener
		m.ColRange(w.first, w.first+len(w.filters)).Copy(w.constant.T().Clone())
		for n, f := range w.filters {
			if f.cc > 0 {
				m.Weight[w.first+n] = 1 / f.cc
			}
		}
	}
	return nil
}
