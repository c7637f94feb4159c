package frap

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A band is a run of patterns of like fineness, whose errors have one covariance in time: white noise, and the texture
// of the cell. The texture x obeys x′ = −rate·x + v, and its velocity v is an Ornstein–Uhlenbeck process. If v
// forgets quickly, x churns as such a process does. If slowly, x moves smoothly, as with a drift.
type band struct {
	lo, hi       int     // its patterns
	noise        float64 // a standard deviation
	contrast     float64 // the variance of the texture, over that of the noise
	rate, jitter float64 // in 1/s, at which the texture and its velocity forget
}

// newBands divides some patterns into bands that widen as the spectrum of a texture flattens.
func newBands(patterns, frames int) (bands []band) {
	const narrowest, enough, growth = 6, 120, 1.5 // patterns; readings to learn a covariance from; a ratio of widths
	width := max(narrowest, enough/float64(frames))
	for lo := 0; lo < patterns; width *= growth {
		hi := lo + int(width)
		if patterns-hi < int(width) {
			hi = patterns
		}
		bands, lo = append(bands, band{lo: lo, hi: hi}), hi
	}
	return bands
}

// whiten replaces each column of series, whose rows are at the given times, by its standardized innovations under the
// Kalman filter of the band. It returns the logarithm of the determinant of the covariance.
func (b band) whiten(series kernel.Mat, times []float64) (logDet float64) {
	x, v := make([]float64, series.Cols), make([]float64, series.Cols)                  // the filter's estimates
	xx0, xv0, vv0 := b.contrast, b.contrast*b.rate, b.contrast*b.rate*(b.rate+b.jitter) // the stationary covariance
	var xx, xv, vv float64                                                              // what the readings so far have taken from it
	for f := range series.Rows {
		if f > 0 {
			keepX, push, keepV := b.transition(times[f] - times[f-1])
			floats.Scale(keepX, x)
			kernel.Axpy(x, push, v)
			floats.Scale(keepV, v)
			xx, xv, vv = keepX*keepX*xx+2*keepX*push*xv+push*push*vv, keepV*(keepX*xv+push*vv), keepV*keepV*vv
		}
		innovations, total := series.Row(f), max(xx0-xx, 0)+1
		gainX, gainV := (total-1)/total, (xv0-xv)/total
		floats.Sub(innovations, x)
		kernel.Axpy(x, gainX, innovations)
		kernel.Axpy(v, gainV, innovations)
		xx, xv, vv = xx+gainX*gainX*total, xv+gainX*gainV*total, min(vv+gainV*gainV*total, vv0)
		floats.Scale(1/(b.noise*math.Sqrt(total)), innovations)
		logDet += math.Log(b.noise * b.noise * total)
	}
	return logDet
}

// transition returns the matrix that takes (x, v) to (keepX·x + push·v, keepV·v) in some time.
func (b band) transition(elapsed float64) (keepX, push, keepV float64) {
	keepX, keepV = math.Exp(-b.rate*elapsed), math.Exp(-b.jitter*elapsed)
	apart := max(math.Abs(b.rate-b.jitter), 1e-9*b.rate)
	return keepX, -max(keepX, keepV) * math.Expm1(-apart*elapsed) / apart, keepV
}

// A record is the readings of every pattern in some frames. Those are over the mean of the frames before the bleach,
// whose own texture and noise leave an unknown constant in each pattern, which fades as the light does.
type record struct {
	times    []float64  // in seconds from the first frame after the bleach
	light    []float64  // the multiple of that constant in each frame
	readings kernel.Mat // frames×patterns
}

// whitened returns the whitened readings of a band, and whitened courses in time that are given one to a column. Both
// are without their parts along the unknown constant. The deviance is that of the restricted likelihood, but for the
// sum of the squares of the readings.
func (r record) whitened(b band, courses kernel.Mat) (readings, white kernel.Mat, deviance float64) {
	patterns := b.hi - b.lo
	all := kernel.New(len(r.times), patterns+courses.Cols+1)
	for f, light := range r.light {
		row := append(all.Row(f)[:0], r.readings.Row(f)[b.lo:b.hi]...)
		if courses.Cols > 0 {
			row = append(row, courses.Row(f)...)
		}
		all.Set(f, len(row), light)
	}
	logDet := b.whiten(all, r.times)
	constant := all.ColRange(all.Cols-1, all.Cols).Clone()
	squared := kernel.Dot(constant.Data, constant.Data)
	kernel.Gemm(all, -1/squared, constant, kernel.Product(constant.T(), all))
	return all.ColRange(0, patterns), all.ColRange(patterns, all.Cols-1), float64(patterns) * (logDet + math.Log(squared))
}

// learn returns the band with the covariance that makes the readings likeliest, taken as errors alone.
func (r record) learn(b band) (band, error) {
	const (
		slowest, fastest = 0.3, 3    // e-foldings of the texture in the record; in the shortest step
		roughest         = 30        // e-foldings of its velocity in the shortest step
		least, most      = 1e-4, 1e7 // contrasts
		leastNoise       = 1e-7      // of the brightness, for frames that are simulated without any
	)
	n := len(r.times)
	duration, step := r.times[n-1]-r.times[0], slices.Min(floats.SubTo(make([]float64, n-1), r.times[1:], r.times[:n-1]))
	problem := minimize.Problem{DOF: float64((n - 1) * (b.hi - b.lo)), Ranges: []minimize.Range{
		{Min: least, Max: most}, {Min: slowest / duration, Max: fastest / step}, {Min: slowest / duration, Max: roughest / step},
	}}
	// The noise has a closed form, given the rest.
	profile := func(x []float64) (deviance float64, at band) {
		at = band{lo: b.lo, hi: b.hi, noise: 1, contrast: x[0], rate: x[1], jitter: x[2]}
		white, _, deviance := r.whitened(at, kernel.Mat{})
		at.noise = max(math.Sqrt(sumOfSquares(white)/problem.DOF), leastNoise)
		return deviance + 2*problem.DOF*math.Log(at.noise), at
	}
	deviance := func(x []float64) (float64, error) {
		deviance, _ := profile(x)
		return deviance, nil
	}
	start, err := problem.Scan([]float64{1, 2 / duration, 1 / step}, minimize.Thorough, deviance, nil)
	if err != nil {
		return b, err
	}
	found, err := problem.Minimize(func(x []float64) (float64, []float64, error) {
		deviance, err := deviance(x)
		return deviance, nil, err
	}, start, indices.Range(len(start)))
	if err != nil {
		return b, err
	}
	_, b = profile(found.X())
	return b, nil
}

func sumOfSquares(m kernel.Mat) (sum float64) {
	for i := range m.Rows {
		sum += kernel.Dot(m.Row(i), m.Row(i))
	}
	return sum
}
