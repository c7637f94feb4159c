package frap

import (
	"context"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/minimize"
	"github.com/pestr/pestr/internal/num/robust"
)

// spotCurve returns the mean over the observed part of the spot in each frame. The frames lie end to end in one slice.
func (e *Experiment) spotCurve(frames []float64) (means []float64) {
	spot := e.Spot.And(e.Observed).Has
	for frame := range slices.Chunk(frames, len(spot)) {
		means = append(means, Mean(frame, spot))
	}
	return means
}

// setHalfTime sets r.HalfTime from the fitted mean of the spot, or from the observed mean if there is no D. If the
// fitted curve does not follow the observed one, it puts a warning before all the others.
func (t *trialFit) setHalfTime(ctx context.Context, r *Recovery) (err error) {
	const maxMisfit = 0.15 // the misfit that earns the warning, as a share of the depth of the bleach
	observed, fitted := t.spotCurve(r.Observed), r.SpotCurve
	depth := math.Abs(observed[0] - Mean(r.Observed[:len(t.Spot.Has)], t.Spot.Not().Has))
	misfit := correlatedRMS(floats.SubTo(make([]float64, len(fitted)), observed, fitted))
	if misfit > maxMisfit*depth && !math.IsNaN(r.D) {
		r.Warnings = slices.Insert(r.Warnings, 0, fmt.Sprintf("The fitted curve of the spot does not follow the observed "+
			"one: they differ by %.0f%% of the depth of the bleach. Either texture moves through the spot, or the recovery "+
			"is not diffusion and D is wrong. Look at recovery.png.", 100*misfit/depth))
	}
	if math.IsNaN(r.D) {
		curve, err := fitCurve(ctx, t.after(), observed)
		r.HalfTime = curve.halfTime
		return err
	}

	// Up to a constant, the spot's mean is Σ amplitude_k(t)·means[k], where means[k] is the mean of mode k there.
	spot := indices.Gather(t.Spot.Image().Pixels, t.Observed.List())
	means := kernel.Product(kernel.Wrap(spot, 1, len(spot)), t.modes).Data
	floats.Scale(1/floats.Sum(spot), means)
	r.HalfTime, err = HalfTime(t.after(), func(time float64) (float64, error) {
		amplitudes, err := t.amplitudes(ctx, time)
		if time == 0 { // the modes round off a sharp spot, so the curve starts at what was observed
			return kernel.Dot(amplitudes.Data, means) + observed[0] - fitted[0], err
		}
		return kernel.Dot(amplitudes.Data, means), err
	})
	return err
}

// correlatedRMS returns the root mean square of a series without its white noise: the square root of the mean product
// of neighbouring values, to which white noise adds nothing on average.
func correlatedRMS(series []float64) float64 {
	return math.Sqrt(max(floats.Dot(series[1:], series[:len(series)-1]), 0) / float64(len(series)-1))
}

// A curve is the stretched exponential end + (start − end)·2^(−(t/halfTime)^β), which follows a recovery of any cause.
type curve struct {
	start    float64   // the level at t = 0
	end      float64   // the level as t → ∞
	halfTime float64   // in seconds; NaN if the readings do not show it
	values   []float64 // the curve at the time of each reading
}

// fitCurve fits a curve by least squares to readings whose times start at 0. It searches over halfTime and β, and finds
// start and end by linear regression at each trial.
func fitCurve(ctx context.Context, times, readings []float64) (curve, error) {
	const (
		minBeta   = 0.5 // the least exponent β, for a recovery with a long tail
		maxBeta   = 1.5 // the greatest exponent β
		margin    = 4   // the factor by which the search for halfTime reaches past the range of the times
		minChange = 8   // the least |end − start| that shows a half-time, in standard deviations of the residuals
	)
	last := times[len(times)-1]
	problem := minimize.Problem{DOF: float64(len(times)),
		Ranges: []minimize.Range{{Min: times[1] / margin, Max: margin * last}, {Min: minBeta, Max: maxBeta}}}
	at := func(x []float64) (c curve, residuals []float64) {
		c = curve{halfTime: x[0], values: make([]float64, len(times))}
		for f, t := range times {
			c.values[f] = math.Exp2(-math.Pow(t/x[0], x[1]))
		}
		end, change := stat.LinearRegression(c.values, readings, nil, false)
		c.start, c.end = end+change, end
		floats.Scale(change, c.values)
		floats.AddConst(end, c.values)
		return c, floats.SubTo(make([]float64, len(times)), readings, c.values)
	}
	found, err := problem.Minimize(ctx, func(x []float64) (float64, []float64, error) {
		_, residuals := at(x)
		return problem.DOF * math.Log(floats.Dot(residuals, residuals)+math.SmallestNonzeroFloat64), residuals, nil
	}, []float64{math.Sqrt(times[1] * last), 1}, []int{0, 1})
	if err != nil {
		return curve{}, err
	}

	// The half-time counts only if the change is clear, and takes from half a step to the length of the recording.
	c, residuals := at(found.X())
	if !(math.Abs(c.end-c.start) > minChange*robust.Scale(residuals) &&
		c.halfTime > 2*times[1]/margin && c.halfTime < last) {
		c.halfTime = math.NaN()
	}
	return c, nil
}
