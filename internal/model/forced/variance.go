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

// Variance returns the variance of a prediction at one footprint, in noise variances. It has the given weights for the
// whole amplitudes of the modes, and then for the covariates.
func (f *Field) Variance(tau float64, weights, footprint []float64) (float64, error) {
	variance := []float64{0}
	if f.Network != nil {
		local := f.weightsAt(footprint)
		weights, variance[0] = slices.Concat(weights, local.Rows.Data), local.Remainders[0]
	}
	err := f.addVariances(context.Background(), variance, tau, kernel.Wrap(weights, 1, len(weights)))
	return max(variance[0], 0), err
}

// addVariances adds to dst the variance of each row of weights at one time.
func (f *Field) addVariances(ctx context.Context, dst []float64, tau float64, weights kernel.Mat) error {
	return f.Spreads(ctx, []kalman.Query{{Time: tau, Rows: weights.Rows}}, func(_ int, spread kalman.Spread) error {
		spread.Variances(dst, weights, new(kernel.Buffer))
		return nil
	})
}

// Variances sets dst to the variance of the prediction of each reading of a problem. The terms are the gradients by the
// coefficients after the columns, as in design.Problem.Forms.
func (f *Field) Variances(ctx context.Context, dst kernel.Mat, p design.Problem, terms []kernel.Mat) error {
	p.Columns = modal.NewColumns(f.Span.Columns.Frozen(), nil)
	return f.eachBatch(p.Sample, func(b batch) error {
		times, groups, period := instants(p.Sample, b.readings)
		if period >= 0 {
			return fault.New(fault.ErrSetting,
				"reading %d is a mean over a period, which has no interval with a Discrepancy; use Draws", period)
		}
		queries := make([]kalman.Query, len(times))
		for n, t := range times {
			queries[n] = kalman.Query{Time: t - p.Origin, Rows: len(groups[n])}
		}
		return f.Spreads(ctx, queries, func(n int, spread kalman.Spread) error {
			return p.FormsOf(ctx, dst, groups[n], terms, func(sums []float64, g kernel.Mat, readings []int, buf *kernel.Buffer) {
				weights := kernel.Reuse(g.Cols, g.Rows+f.Local.Drift.Rows+f.Local.Constant.Rows)
				defer kernel.Recycle(weights.Data)
				weights.ColRange(0, g.Rows).CopyTransposed(g)
				for i := 0; b.Weights != nil && i < len(readings); i++ {
					row := b.row(readings[i] % dst.Cols)
					copy(weights.Row(i)[g.Rows:], b.Rows.Row(row))
					sums[i] = b.Remainders[row]
				}
				spread.Variances(sums, weights, buf)
			})
		})
	})
}

// Offsets returns what is peculiar to each site in its constant, and the standard errors of those.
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
