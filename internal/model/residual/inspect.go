// Package residual looks at a finished fit for what least squares assumes and cannot
// see: that the residuals are independent and free of junk, and that the readings
// pin down the field. Package fit runs it on every model, so it must cost little.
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

// Report is what the residuals of a model show. The zero value is nothing.
type Report struct {
	Pattern
	outliers []outlier // the worst first
	ranges   Ranges    // of the readings
}

// An outlier is a reading far from the fit.
type outlier struct {
	name     string
	distance float64 // in standard deviations
	alone    bool    // its neighbours in the data are not far out too
}

// Inspect inspects those of a model, on the surveyed sample that it was fitted to.
// Of a large sample it reads a window, unless that is not like the whole.
func Inspect(ctx context.Context, m *fitted.Model, data *design.Sample) (Report, error) {
	const (
		leastDOF = 10      // with fewer, no pattern stands out from chance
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
	if Exact(m.Evolution, m.Span.Basis, scale, part) {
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

// whitenedPattern returns the pattern that the errors of a model's sites do not explain.
func whitenedPattern(ctx context.Context, m *fitted.Model, data *design.Sample) (Pattern, error) {
	residuals, err := m.Residuals(ctx, data)
	if err != nil {
		return Pattern{}, err
	}
	errors := design.SiteErrors{ErrorSizes: *m.Errors, Histories: data.Histories()}
	return patternIn(withResiduals(data, errors.Whiten(residuals))), nil
}

// PatternOf measures the dependence of the standardized residuals, one for each element of U in a surveyed sample.
// Of a large one it reads a window.
func PatternOf(data *design.Sample, residuals []float64) Pattern {
	return patternIn(window(withResiduals(data, residuals)))
}

// withResiduals returns the sample that has those in place of its readings.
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

func patternIn(residuals *design.Sample) Pattern {
	return findPattern(residuals, residuals.U(), robust.Scale(residuals.U().Data))
}

// Exact reports whether residuals of some size are only the error of the numerics.
func Exact(e *evolve.Evolution, b *modal.Basis, size float64, data *design.Sample) bool {
	const closedForm, discretized = 1e-10, 1e-5 // of the largest reading
	relative := closedForm
	if e.Driven() || e.Unsteady || b.Errors != nil {
		relative = discretized
	}
	return !(size > relative*data.LargestStandardized())
}

// typical reports whether some residuals are as large as the model's are on the whole.
func typical(m *fitted.Model, residuals []float64) bool {
	const chance = 4 // standard errors of a variance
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
				residuals.Set(r, c, residual*math.Sqrt(data.Sureness(r, c)))
			}
		}
	}
	return residuals, nil
}

func findOutliers(data *design.Sample, residuals kernel.Mat, scale float64) (outliers []outlier) {
	const (
		gross = 7  // standard deviations, which normal noise reaches once in 4e11 readings
		named = 10 // a message names no more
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
		o.alone = !slices.ContainsFunc([]int{i - 2, i - 1, i + 1, i + 2}, func(j int) bool { return size(j) > gross*scale/2 })
		if n < named {
			o.name = data.ReadingName(data.Cell(i))
		}
		outliers = append(outliers, o)
	}
	return outliers
}

// MayHideDetail reports whether the residuals could hold a pattern finer than the modes.
func (r Report) MayHideDetail() bool { return r.structured() || r.outliers != nil }

// Truncated returns the report of a model that the caller kept from the modes that it
// needed, and that says so. Those explain any pattern, but for a lone outlier.
func (r Report) Truncated() Report {
	r.Pattern = Pattern{}
	if !slices.ContainsFunc(r.outliers, func(o outlier) bool { return o.alone }) {
		r.outliers = nil
	}
	return r
}

// Warn gives a model the warnings of its report.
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

// Variance returns that of the readings of a surveyed sample, in units of a reading of weight 1.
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
