package residual

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/kernel"
	"github.com/pestr/pestr/internal/num/robust"
)

// Report is what the residuals of a model show. The zero value shows nothing amiss.
type Report struct {
	Pattern
	outliers []outlier // the worst first
	ranges   Ranges    // of the readings
}

// An outlier is a reading far from the fit.
type outlier struct {
	name     string  // for a message; empty for all but the worst few
	distance float64 // in standard deviations
	alone    bool    // no reading within two places of it in U is even half the limit from the fit
}

// Inspect examines the residuals of a model, on the surveyed sample that it was fitted to. It looks for a pattern in a
// window of the sample. It looks for outliers in the whole sample, unless that is large and the window's residuals are
// as large as the whole's.
func Inspect(ctx context.Context, m *fitted.Model, data *design.Sample) (Report, error) {
	const (
		leastDOF = 10      // degrees of freedom; with fewer, no pattern stands out from chance
		cheap    = 1 << 17 // readings, whose residuals take a millisecond or two
	)
	part := window(data)
	report := Report{ranges: RangesOf(part)}
	if m.DOF() < leastDOF {
		return report, nil
	}
	residuals, err := Standardized(ctx, m, part)
	if err != nil {
		return report, err
	}
	scale := robust.Scale(residuals.Data)
	if WithinNumericalError(m.Evolution, m.Span.Basis, scale, part) {
		return report, nil
	}
	if m.Errors == nil {
		report.Pattern = findPattern(part, residuals, scale)
	} else if report.Pattern, err = whitenedPattern(ctx, m, part); err != nil {
		return report, err
	}
	if part != data {
		if data.Rows > cheap && typical(m, residuals.Data) {
			return report, nil
		}
		if residuals, err = Standardized(ctx, m, data); err != nil {
			return report, err
		}
		report.ranges = RangesOf(data)
	}
	report.outliers = findOutliers(data, residuals, max(scale, robust.Scale(residuals.Data)))
	return report, nil
}

// whitenedPattern returns the pattern that is left once the residuals are whitened by the model's errors of the sites.
func whitenedPattern(ctx context.Context, m *fitted.Model, data *design.Sample) (Pattern, error) {
	residuals, err := m.Residuals(ctx, data)
	if err != nil {
		return Pattern{}, err
	}
	errors := design.SiteErrors{ErrorSizes: *m.Errors, Histories: data.Histories()}
	return patternIn(withResiduals(data, errors.Whiten(residuals))), nil
}

// PatternOf measures the dependence of standardized residuals, which are given for each element of U in a surveyed
// sample. Of a large sample it reads a window.
func PatternOf(data *design.Sample, residuals []float64) Pattern {
	return patternIn(window(withResiduals(data, residuals)))
}

// withResiduals returns a sample with the residuals in place of the readings, and no covariates.
func withResiduals(data *design.Sample, residuals []float64) *design.Sample {
	u := kernel.New(data.Shape())
	for i := range u.Data {
		u.Data[i] = math.NaN()
	}
	for r, c := range data.Readings() {
		u.Set(r, c, residuals[r*u.Cols+c])
	}
	return data.WithoutCovariates().WithU(u)
}

// patternIn measures the dependence of a sample whose readings are standardized residuals.
func patternIn(residuals *design.Sample) Pattern {
	return findPattern(residuals, residuals.U(), robust.Scale(residuals.U().Data))
}

// WithinNumericalError reports whether residuals with the standard deviation size are no more than the error of the
// numerics.
func WithinNumericalError(e *evolve.Evolution, b *modal.Basis, size float64, data *design.Sample) bool {
	const (
		closedForm  = 1e-10 // of the largest reading, if the solution is in closed form
		discretized = 1e-5  // of the largest reading, if the modes or the evolution are numerical
	)
	relative := closedForm
	if e.Driven() || e.Unsteady || b.Errors != nil {
		relative = discretized
	}
	return !(size > relative*data.LargestStandardized())
}

// typical reports whether the mean square of some residuals agrees with the model's RSS/N, to within chance.
func typical(m *fitted.Model, residuals []float64) bool {
	const chance = 4 // standard errors; a mean square of n residuals has the relative error √(2/n)
	var squares, n float64
	for _, residual := range residuals {
		if !math.IsNaN(residual) {
			squares += residual * residual
			n++
		}
	}
	return math.Abs(squares/n/(m.Estimate.RSS/m.N)-1) < chance*math.Sqrt(2/n)
}

// Standardized returns the residuals, scaled to the noise of a reading of weight 1.
// They are NaN where a reading is not present.
func Standardized(ctx context.Context, m *fitted.Model, data *design.Sample) (kernel.Mat, error) {
	residuals, err := m.Residuals(ctx, data)
	if err != nil || data.Weights == nil && data.Precision.Rows == 0 {
		return residuals, err
	}
	for r := range residuals.Rows {
		for c, residual := range residuals.Row(r) {
			residuals.Set(r, c, math.NaN())
			if data.Present(r, c) {
				residuals.Set(r, c, residual*math.Sqrt(data.InverseVariance(r, c)))
			}
		}
	}
	return residuals, nil
}

// findOutliers returns the readings whose standardized residuals are gross, the worst first. The scale is a robust
// estimate of the residuals' standard deviation.
func findOutliers(data *design.Sample, residuals kernel.Mat, scale float64) (outliers []outlier) {
	const (
		gross = 7  // standard deviations, which normal noise reaches once in 4e11 readings
		named = 10 // the most outliers that a message names
	)
	var far []int
	for i, residual := range residuals.Data {
		if math.Abs(residual) > gross*scale {
			far = append(far, i)
		}
	}
	size := func(i int) float64 {
		if i < 0 || i >= len(residuals.Data) {
			return 0
		}
		return math.Abs(residuals.Data[i])
	}
	slices.SortStableFunc(far, func(i, j int) int { return cmp.Compare(size(j), size(i)) })
	for n, i := range far {
		o := outlier{distance: size(i) / scale}
		beside := []int{i - 2, i - 1, i + 1, i + 2}
		o.alone = !slices.ContainsFunc(beside, func(j int) bool { return size(j) > gross*scale/2 })
		if n < named {
			o.name = data.ReadingName(data.Cell(i))
		}
		outliers = append(outliers, o)
	}
	return outliers
}

// MayHideDetail reports whether the residuals could hold a pattern finer than the modes.
func (r Report) MayHideDetail() bool { return r.structured() || r.outliers != nil }

// Truncated returns the report for a model that already warns that the caller allowed it too few modes. The missing
// modes explain any pattern and any cluster of outliers, so the outliers are kept only if one of them stands alone.
func (r Report) Truncated() Report {
	r.Pattern = Pattern{}
	if !slices.ContainsFunc(r.outliers, func(o outlier) bool { return o.alone }) {
		r.outliers = nil
	}
	return r
}

// Warn adds to a model the warnings that its report calls for.
func (r Report) Warn(m *fitted.Model) {
	if r.outliers != nil && m.Law == fitted.Gaussian {
		m.Warn(fault.WarnOutliers, "%d of the readings lie far from the fit, by up to %.0f standard deviations: %s. "+
			"If they are junk, set them to NaN or use Robust noise. If not, the field has detail that the fit misses.",
			len(r.outliers), r.outliers[0].distance, r.outlierNames())
	}
	if cause := r.cause(); cause != "" {
		advice := "If the sensors drift, set Regressor.Correlated. It may also be a sign that the equation is wrong: " +
			"if it is only nearly right, set Regressor.Discrepancy."
		switch {
		case m.Forced != nil:
			advice = "It is what the modes of the Discrepancy leave."
		case m.Errors != nil:
			advice = "That is beyond what errors of the sensors explain, so check the walls and the sources. " +
				"If the equation is only nearly right, set Regressor.Discrepancy."
		}
		m.Warn(fault.WarnCorrelated, "The residuals are not independent: %s. Interval and StdErrs are too narrow "+
			"for such noise, by a factor of up to %.2g. %s", cause, math.Sqrt(r.Inflation()), advice)
	}
	WarnIfUncertain(m, r.ranges)
}

// outlierNames lists the worst outliers for a message, and counts the rest.
func (r Report) outlierNames() string {
	var names []string
	for n, o := range r.outliers {
		if o.name == "" {
			names = append(names, fmt.Sprintf("and %d more", len(r.outliers)-n))
			break
		}
		names = append(names, o.name)
	}
	return strings.Join(names, ", ")
}

// Variance returns the weighted variance of the readings of a surveyed sample about their mean, Σw(u − ū)²/N.
func Variance(data *design.Sample) float64 {
	var mean, squares, total float64
	for r, c := range data.Readings() { // by Welford's method
		weight, deviation := data.Weight(r, c), data.U().At(r, c)-mean
		total += weight
		mean += deviation * weight / total
		squares += weight * (1 - weight/total) * deviation * deviation
	}
	return squares / data.N
}
