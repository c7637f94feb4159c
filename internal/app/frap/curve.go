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

// spotCurve returns the mean of the spot in each of some frames, which lie end to end.
func (e *Experiment) spotCurve(frames []float64) (means []float64) {
	spot := e.Spot.And(e.Observed).Has
	for frame := range slices.Chunk(frames, len(spot)) {
		means = append(means, Mean(frame, spot))
	}
	return means
}

// readCurve sets the half-time, and warns before all else if the fitted curve of the spot does not follow the observed
// one. Then, or without a D, the half-time is that of the observed curve.
func (t *trial) readCurve(ctx context.Context, r *Recovery) (err error) {
	const astray = 0.15 // of the depth of the bleach
	observed, fitted := t.spotCurve(r.Observed), r.Alone
	depth := math.Abs(observed[0] - Mean(r.Observed[:len(t.Spot.Has)], t.Spot.Not().Has))
	misfit := smoothPart(floats.SubTo(make([]float64, len(fitted)), observed, fitted))
	if misfit > astray*depth && !math.IsNaN(r.D) {
		r.Warnings = slices.Insert(r.Warnings, 0, fmt.Sprintf("The fitted curve of the spot does not follow the observed "+
			"one: they differ by %.0f%% of the depth of the bleach. Either texture moves through the spot, or the recovery "+
			"is not diffusion and D is wrong. Look at recovery.png.", 100*misfit/depth))
	}
	if math.IsNaN(r.D) {
		curve, err := fitCurve(t.after(), observed)
		r.HalfTime = curve.halfTime
		return err
	}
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

// smoothPart returns the root mean square of a series without its white noise: the root of its mean product at lag 1.
func smoothPart(series []float64) float64 {
	return math.Sqrt(max(floats.Dot(series[1:], series[:len(series)-1]), 0) / float64(len(series)-1))
}

// A curve is the stretched exponential end + (start − end)·2^(−(t/halfTime)^β), which follows a recovery of any cause.
type curve struct {
	start, end float64
	halfTime   float64 // NaN if the readings do not show it
	values     []float64
}

// fitCurve fits a curve to readings at times from 0 on, by least squares.
func fitCurve(times, readings []float64) (curve, error) {
	const (
		flattest, steepest = 0.5, 1.5 // β
		margin, clearly    = 4, 8     // on the times; the change, over the scatter
	)
	last := times[len(times)-1]
	problem := minimize.Problem{DOF: float64(len(times)),
		Ranges: []minimize.Range{{Min: times[1] / margin, Max: margin * last}, {Min: flattest, Max: steepest}}}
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
	found, err := problem.Minimize(func(x []float64) (float64, []float64, error) {
		_, residuals := at(x)
		return problem.DOF * math.Log(floats.Dot(residuals, residuals)+math.SmallestNonzeroFloat64), residuals, nil
	}, []float64{math.Sqrt(times[1] * last), 1}, []int{0, 1})
	if err != nil {
		return curve{}, err
	}
	c, residuals := at(found.X())
	if !(math.Abs(c.end-c.start) > clearly*robust.Scale(residuals) && c.halfTime > 2*times[1]/margin && c.halfTime < last) {
		c.halfTime = math.NaN()
	}
	return c, nil
}

// fitWhole describes the recovery of a body that was bleached whole, by the curve of its mean.
func (e *Experiment) fitWhole(s Settings, r *Recovery) error {
	r.NoD = "the whole of the cell or droplet is bleached, so any recovery is by exchange with the outside, and tells " +
		"no D. For that, bleach a part of it"
	for _, frame := range e.Frames {
		r.Observed = append(r.Observed, frame.Pixels...)
	}
	times := slices.Clone(s.Times[len(e.Reference):])
	floats.AddConst(-times[0], times)
	c, err := fitCurve(times, e.spotCurve(r.Observed))
	if err != nil {
		return err
	}
	for _, level := range c.values {
		r.Fitted = appendFrame(r.Fitted, e.Frames[0], e.Observed.List(), slices.Repeat([]float64{level}, e.Observed.Count()))
	}
	r.HalfTime = c.halfTime
	if fraction := (1 - c.end) / (1 - c.start); s.Static && !math.IsNaN(c.halfTime) && IsFraction(fraction) && !e.Lit {
		r.Immobile = fraction
	}
	r.Findings = append(r.Findings, "Any fading is left in, since it cannot be told from the recovery.")
	return nil
}
