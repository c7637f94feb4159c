package frap

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A band is a run of patterns of similar fineness, whose errors share one covariance in time: white noise, plus the
// texture of the cell. The texture x obeys x′ = −rate·x + v, where its velocity v is an Ornstein–Uhlenbeck process that
// decays at velocityRate. If v decays quickly, x is nearly an Ornstein–Uhlenbeck process itself. If v decays slowly, x
// moves smoothly, as with a drift.
type band struct {
	lo            int     // the first pattern
	hi            int     // one past the last pattern
	noise         float64 // the standard deviation of the white noise
	varianceRatio float64 // the variance of the texture, over the variance of the noise
	rate          float64 // the rate at which the texture decays, in 1/s
	velocityRate  float64 // the rate at which its velocity decays, in 1/s
}

// newBands divides the patterns into bands, whose covariances are yet to be estimated. The bands widen towards the fine
// patterns, where the spectrum of a texture flattens.
func newBands(patterns, frames int) (bands []band) {
	const (
		narrowest   = 6   // the fewest patterns in a band
		minReadings = 120 // the fewest readings, patterns times frames, to estimate a covariance from
		growth      = 1.5 // the ratio of the widths of successive bands
	)
	width := max(narrowest, minReadings/float64(frames))
	for lo := 0; lo < patterns; width *= growth {
		hi := lo + int(width)
		if patterns-hi < int(width) {
			hi = patterns
		}
		bands, lo = append(bands, band{lo: lo, hi: hi}), hi
	}
	return bands
}

// whiten replaces each column of series, whose rows are at the given times, by its standardised innovations under the
// band's Kalman filter. That multiplies it by L⁻¹, where LLᵀ is the covariance of a column. It returns log det LLᵀ.
func (b band) whiten(series kernel.Mat, times []float64) (logDet float64) {
	// The state is (x, v), estimated for each column. In units of the noise's variance, its covariance is P = P₀ − C,
	// where P₀ = (xx0, xv0, vv0) is the stationary covariance, and C = (xx, xv, vv) is the part that the readings so far
	// have explained.
	x, v := make([]float64, series.Cols), make([]float64, series.Cols)
	xx0, xv0, vv0 := b.varianceRatio, b.varianceRatio*b.rate, b.varianceRatio*b.rate*(b.rate+b.velocityRate)
	var xx, xv, vv float64
	for f := range series.Rows {
		if f > 0 {
			// Predict, with the transition matrix T: the state becomes T·(x, v), and C becomes T·C·Tᵀ.
			keepX, push, keepV := b.transition(times[f] - times[f-1])
			floats.Scale(keepX, x)
			kernel.Axpy(x, push, v)
			floats.Scale(keepV, v)
			xx, xv, vv = keepX*keepX*xx+2*keepX*push*xv+push*push*vv, keepV*(keepX*xv+push*vv), keepV*keepV*vv
		}

		// Update: the innovation y − x has the variance F = Pxx + 1, the gain is K = (Pxx, Pxv)/F, and C gains K·F·Kᵀ.
		innovations, variance := series.Row(f), max(xx0-xx, 0)+1
		gainX, gainV := (variance-1)/variance, (xv0-xv)/variance
		floats.Sub(innovations, x)
		kernel.Axpy(x, gainX, innovations)
		kernel.Axpy(v, gainV, innovations)
		xx, xv, vv = xx+gainX*gainX*variance, xv+gainX*gainV*variance, min(vv+gainV*gainV*variance, vv0)
		floats.Scale(1/(b.noise*math.Sqrt(variance)), innovations)
		logDet += math.Log(b.noise * b.noise * variance)
	}
	return logDet
}

// transition returns the entries of the matrix that takes the mean of (x, v) to (keepX·x + push·v, keepV·v) in elapsed
// seconds. Here push is (keepX − keepV)/(velocityRate − rate), in a form that stays accurate as the two rates meet.
func (b band) transition(elapsed float64) (keepX, push, keepV float64) {
	keepX, keepV = math.Exp(-b.rate*elapsed), math.Exp(-b.velocityRate*elapsed)
	apart := max(math.Abs(b.rate-b.velocityRate), 1e-9*b.rate)
	return keepX, -max(keepX, keepV) * math.Expm1(-apart*elapsed) / apart, keepV
}

// A timeSeries is the readings of every pattern in some frames. The frames were divided by the mean reference frame,
// whose own texture and noise leave an unknown offset in each pattern. That offset fades as the light does.
type timeSeries struct {
	times    []float64  // in seconds from the first frame after the bleach
	light    []float64  // the multiple of the offset in each frame
	readings kernel.Mat // frames×patterns
}

// whitened returns the frames×patterns readings of a band, and the frames×functions matrix timeBasis, both whitened by
// the band's covariance and with the whitened offset c projected out. The time basis may be empty. The deviance is
// patterns·(log det covariance + log cᵀc). Adding the sum of the squared readings to it gives the deviance of the
// restricted likelihood.
func (r timeSeries) whitened(b band, timeBasis kernel.Mat) (readings, white kernel.Mat, deviance float64) {
	patterns := b.hi - b.lo

	// Whiten the columns [readings, time basis, light] in one pass.
	all := kernel.New(len(r.times), patterns+timeBasis.Cols+1)
	for f, light := range r.light {
		row := append(all.Row(f)[:0], r.readings.Row(f)[b.lo:b.hi]...)
		if timeBasis.Cols > 0 {
			row = append(row, timeBasis.Row(f)...)
		}
		all.Set(f, len(row), light)
	}
	logDet := b.whiten(all, r.times)
	offset := all.ColRange(all.Cols-1, all.Cols).Clone()
	squared := kernel.Dot(offset.Data, offset.Data)
	kernel.Gemm(all, -1/squared, offset, kernel.Product(offset.T(), all))
	deviance = float64(patterns) * (logDet + math.Log(squared))
	return all.ColRange(0, patterns), all.ColRange(patterns, all.Cols-1), deviance
}

// estimateCovariance returns b with its noise, variance ratio and rates estimated by restricted maximum likelihood. The
// readings must be residuals, with no recovery left in them.
func (r timeSeries) estimateCovariance(ctx context.Context, b band) (band, error) {
	const (
		slowest    = 0.3  // the least of either rate, times the duration of the series
		fastest    = 3    // the greatest rate of the texture, times the shortest step
		roughest   = 30   // the greatest rate of its velocity, times the shortest step
		minRatio   = 1e-4 // the least variance ratio, for a cell without texture
		maxRatio   = 1e7  // the greatest variance ratio
		leastNoise = 1e-7 // the least noise, as a share of the brightness, for frames simulated without any
	)
	n := len(r.times)
	duration := r.times[n-1] - r.times[0]
	step := slices.Min(floats.SubTo(make([]float64, n-1), r.times[1:], r.times[:n-1]))
	problem := minimize.Problem{DOF: float64((n - 1) * (b.hi - b.lo)), Ranges: []minimize.Range{
		{Min: minRatio, Max: maxRatio},
		{Min: slowest / duration, Max: fastest / step},
		{Min: slowest / duration, Max: roughest / step},
	}}

	// Given x = (variance ratio, rate, velocity rate), the noise has a closed form, and is profiled out.
	profile := func(x []float64) (deviance float64, at band) {
		at = band{lo: b.lo, hi: b.hi, noise: 1, varianceRatio: x[0], rate: x[1], velocityRate: x[2]}
		white, _, deviance := r.whitened(at, kernel.Mat{})
		at.noise = max(math.Sqrt(sumOfSquares(white)/problem.DOF), leastNoise)
		return deviance + 2*problem.DOF*math.Log(at.noise), at
	}
	deviance := func(x []float64) (float64, error) {
		deviance, _ := profile(x)
		return deviance, nil
	}
	start, err := problem.Scan(ctx, []float64{1, 2 / duration, 1 / step}, minimize.Thorough, deviance, nil)
	if err != nil {
		return b, err
	}
	found, err := problem.Minimize(ctx, func(x []float64) (float64, []float64, error) {
		deviance, err := deviance(x)
		return deviance, nil, err
	}, start, indices.Range(len(start)))
	if err != nil {
		return b, err
	}
	_, b = profile(found.X())
	return b, nil
}

// sumOfSquares returns the squared Frobenius norm of m.
func sumOfSquares(m kernel.Mat) (sum float64) {
	for i := range m.Rows {
		sum += kernel.Dot(m.Row(i), m.Row(i))
	}
	return sum
}
