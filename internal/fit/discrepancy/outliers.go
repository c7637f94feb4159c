package discrepancy

import (
	"context"
	"math"
	"slices"
	"strings"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/fit/noise"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/model/residual"
	"github.com/pestr/pestr/internal/num/kernel"
)

// rejectOutliers leaves out the new readings that lie too far from what all the other readings predict. It works in
// rounds, the worst first, since an outlier bends the model. Here m is the model before the new readings, and next the
// model with them all. It returns the model with the readings that are kept, and those readings.
func rejectOutliers(
	ctx context.Context, m, next *fitted.Model, data *design.Sample,
) (*fitted.Model, *design.Sample, error) {
	// A round rejects only residuals within this factor of the worst, since an outlier gives the next reading of its site
	// a residual of up to half its own.
	const factor = 1.5
	for data.Rows > 0 {
		residuals, err := studentized(ctx, next, data)
		if err != nil {
			return nil, nil, err
		}
		worst := 0.0
		for r, c := range data.Readings() {
			worst = max(worst, math.Abs(residuals.At(r, c)))
		}
		limit := max(noise.RejectionLimit, worst/factor)
		far := indices.Where(len(residuals.Data), func(i int) bool { return math.Abs(residuals.Data[i]) > limit })
		if far == nil {
			break
		}
		data = data.Without(far)
		if err := data.Survey(ctx, m.Pool); err != nil {
			return nil, nil, err
		}
		if next, err = extend(ctx, m, data); err != nil {
			return nil, nil, err
		}
	}
	return next, data, nil
}

// studentized returns the residuals of readings that a model has been fitted to, each over its own standard deviation.
// For a reading with the leverage h, that is σ√(1 − h).
func studentized(ctx context.Context, m *fitted.Model, data *design.Sample) (kernel.Mat, error) {
	const leastLeft = 1e-6 // the floor of 1 − h, below which it has no digits left
	residuals, err := residual.Standardized(ctx, m, data)
	if err != nil {
		return residuals, err
	}
	variances := kernel.New(data.Shape())
	// With errors of the sensors, the residuals hold those errors, on which the field has little leverage.
	if m.Errors == nil {
		if variances, err = m.Variances(ctx, data); err != nil {
			return residuals, err
		}
	}
	for r, c := range data.Readings() {
		left := max(1+(m.SensorDrift()-variances.At(r, c))*data.InverseVariance(r, c), leastLeft)
		residuals.Set(r, c, residuals.At(r, c)/(m.Noise()*math.Sqrt(left)))
	}
	return residuals, nil
}

// contradiction starts the warning of an update. A later such warning replaces it, so that a model that is updated
// again and again does not pile them up.
const contradiction = "New readings contradict the model"

// reportUpdate records in the updated model which of the new readings in data were not kept, and warns if the old model
// did not expect those readings.
func reportUpdate(ctx context.Context, old, next *fitted.Model, data, kept *design.Sample) error {
	const (
		outlierShare = 0.25 // of the new readings; more outliers than this suggest a real change
		fewOutliers  = 3    // outliers, which never cause a warning
		ratio        = 2    // χ² may be this many times its mean, plus gross
		gross        = 50   // about the square of seven standard deviations
		remedy       = "Something has changed, such as a new source or a failed sensor, and the intervals may be " +
			"too narrow. Check the readings, or fit them all anew."
	)
	rows, cols := data.Shape()
	next.Elements, next.Discounted = old.Elements+rows*cols, slices.Clip(old.Discounted)
	for r, c := range data.Readings() {
		if !kept.Present(r, c) {
			next.Discounted = append(next.Discounted, old.Elements+r*cols+c)
		}
	}
	if kept.Rows == 0 && data.Rows == 0 {
		return nil
	}
	warn := func(kind, format string, first, second float64) {
		next.Warnings = slices.DeleteFunc(slices.Clone(old.Warnings), func(w fault.Warning) bool {
			return strings.HasPrefix(w.Message, contradiction)
		})
		next.Warn(kind, contradiction+", from time %g to %g: "+format+". "+remedy, data.First, data.Last, first, second)
	}
	if lost := float64(data.Rows - kept.Rows); lost > max(outlierShare*float64(data.Rows), fewOutliers) {
		warn(fault.WarnOutliers, "Robust left out %g of %g, which Model.Discounted lists", lost, float64(data.Rows))
		return nil
	}
	if kept.Rows == 0 {
		return nil
	}
	// What the new readings add to the generalized RSS is the χ² of their forecast.
	before, _, err := penalized(ctx, old.Forced.Filter, old.Forced.Precisions)
	if err != nil {
		return err
	}
	chiSquared := (next.Forced.Estimate.RSS - penalizedRSS(before)) / (old.Forced.Noise * old.Forced.Noise)
	if chiSquared > ratio*kept.N+gross {
		warn(fault.WarnLackOfFit, "the %g of them miss its forecast by %.2g times what it expected",
			kept.N, math.Sqrt(chiSquared/kept.N))
	}
	return nil
}
