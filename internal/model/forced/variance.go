package forced

import (
	"context"
	"math"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/linear/design"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/kernel"
)

// Variance returns the variance of the prediction of the whole field at one footprint and time, in units of the noise
// variance. The weights are those of the prediction on the total amplitude of each mode, and then on the coefficient of
// each covariate.
func (f *Field) Variance(tau float64, weights, footprint []float64) (float64, error) {
	variance := []float64{0}
	if f.Network != nil {
		local := f.weightsAt(footprint)
		weights, variance[0] = slices.Concat(weights, local.Rows.Data), local.Remainders[0]
	}
	err := f.addVariances(context.Background(), variance, tau, kernel.Wrap(weights, 1, len(weights)))
	return max(variance[0], 0), err
}

// addVariances adds to dst the variance of each row of weights at one time, as kalman.Posterior defines it.
func (f *Field) addVariances(ctx context.Context, dst []float64, tau float64, weights kernel.Mat) error {
	queries := []kalman.Query{{Time: tau, Rows: weights.Rows}}
	return f.Posteriors(ctx, queries, func(_ int, posterior kalman.Posterior) error {
		posterior.Variances(dst, weights, new(kernel.Buffer))
		return nil
	})
}

// Variances sets dst to the variance of the prediction of each reading of a problem, in units of the noise variance.
// The terms are the gradients of the predictions by the coefficients that follow the columns, as in
// design.LeastSquares.Forms.
func (f *Field) Variances(ctx context.Context, dst kernel.Mat, p design.LeastSquares, terms []kernel.Mat) error {
	p.Columns = modal.NewColumns(f.Span.Columns.Frozen(), nil)
	return f.eachBatch(p.Sample, func(b batch) error {
		times, groups, period := groupByTime(p.Sample, b.readings)
		if period >= 0 {
			return fault.New(fault.ErrSetting,
				"reading %d is a mean over a period, which has no interval with a Discrepancy; use Draws", period)
		}
		queries := make([]kalman.Query, len(times))
		for n, t := range times {
			queries[n] = kalman.Query{Time: t - p.Origin, Rows: len(groups[n])}
		}
		return f.Posteriors(ctx, queries, func(n int, posterior kalman.Posterior) error {
			// Each column of g has a reading's weights on the modes and the terms. Append its kriging weights.
			form := func(sums []float64, g kernel.Mat, readings []int, buf *kernel.Buffer) {
				weights := kernel.Reuse(g.Cols, g.Rows+f.Local.Drift.Rows+f.Local.Constant.Rows)
				defer kernel.Recycle(weights.Data)
				weights.ColRange(0, g.Rows).CopyTransposed(g)
				for i := 0; b.Weights != nil && i < len(readings); i++ {
					row := b.row(readings[i] % dst.Cols)
					copy(weights.Row(i)[g.Rows:], b.Rows.Row(row))
					sums[i] = b.Remainders[row]
				}
				posterior.Variances(sums, weights, buf)
			}
			return p.FormsOf(ctx, dst, groups[n], terms, form)
		})
	})
}

// Offsets returns the estimate and the standard error of each site's offset: the part of its constant that is peculiar
// to the site. The field must have a Network with constants.
func (f *Field) Offsets(ctx context.Context) (values, stdErrs []float64, err error) {
	state, err := f.Smoother.At(ctx, f.Last())
	if err != nil {
		return nil, nil, err
	}
	local := f.Network.offsetWeights()
	weights := kernel.New(local.Rows.Rows, f.Span.Len()+f.Covariates+local.Rows.Cols)
	weights.ColRange(f.Span.Len()+f.Covariates, weights.Cols).Copy(local.Rows)
	stdErrs = local.Remainders
	err = f.addVariances(ctx, stdErrs, f.Last(), weights)
	for site, variance := range stdErrs {
		stdErrs[site] = f.Noise * math.Sqrt(max(variance, 0))
	}
	return kernel.Product(local.Rows, f.LocalTerms(state).T()).Data, stdErrs, err
}
