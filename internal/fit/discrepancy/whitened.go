package discrepancy

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/lsq"
)

// leastRSS returns a floor for the RSS of readings with the given plain sum of squares, since rounding could take the
// RSS of exact readings below zero. The floor follows the plain sum, and not the whitened one, which a larger forcing
// lowers and would so pass for a better fit.
func leastRSS(squares float64) float64 {
	const (
		rounding = 1e-14  // the relative error of a sum of squares
		least    = 1e-280 // for readings that are all the same, whose centred sum is zero
	)
	return max(rounding*squares, least)
}

// penalized returns the Cholesky factor of a filter's whitened statistics, with the prior precisions added to the
// diagonal for the columns, as in ridge regression. It also returns log det V, for the covariance V of the readings.
func penalized(ctx context.Context, f *kalman.Filter, precisions []float64) (*lsq.Factor, float64, error) {
	stats, logDet := f.Whitened()
	for j, precision := range precisions[:min(len(precisions), stats.Gram.N)] {
		*stats.Gram.Diag(j) += precision
	}
	factor, err := stats.Factor(ctx)
	if err != nil {
		return nil, 0, err
	}
	u := factor.Covariates()
	factor.T.Set(u, u, math.Sqrt(max(penalizedRSS(factor), leastRSS(f.Squares))))
	factor.Uncentre(f.Centre)
	return factor, logDet, nil
}

// penalizedRSS returns the least sum of squares of a factor from penalized, which includes the penalty of the prior.
func penalizedRSS(f *lsq.Factor) float64 { return math.Pow(f.T.At(f.Covariates(), f.Covariates()), 2) }

// whitened is a choose.Source that offers a selector the whitened readings, in just the modes of a binding.
type whitened struct {
	*binding
	factor *lsq.Factor
}

// Record implements choose.Source.
func (w whitened) Record() choose.Record {
	r := w.readings.Record()
	r.N = w.data.N
	return r
}

// Modes implements choose.Source.
func (w whitened) Modes(context.Context, int) (choose.Supply, error) {
	return choose.Supply{Spectrum: w.span.Spectrum, Count: w.span.Len()}, nil
}

// Factor implements choose.Source.
func (w whitened) Factor(context.Context, *modal.Span) (*lsq.Factor, error) { return w.factor, nil }

// Refine implements choose.Source.
func (whitened) Refine(context.Context, *modal.Span, choose.Need) (*lsq.Factor, error) {
	return nil, nil
}

// Cheap implements choose.Source.
func (whitened) Cheap(context.Context, int) (bool, error) { return false, nil }

// shrink fits the coefficients to a filter's whitened readings, and learns a prior for those of the modes.
func (b *binding) shrink(ctx context.Context, f *kalman.Filter) (*choose.Choice, error) {
	factor, _, err := penalized(ctx, f, nil)
	if err != nil {
		return nil, err
	}
	if b.columns.Width() > 0 {
		return choose.Shrink{MaxK: b.span.Len()}.Choose(ctx, whitened{binding: b, factor: factor})
	}
	// With a known initial state there is nothing to shrink. The plain fit makes the checks, which the forcing does not
	// change, and the whitened estimate then replaces its own.
	choice, err := choose.None{}.Choose(ctx, b.readings)
	if err != nil {
		return nil, err
	}
	choice.Span = b.span.Head(0)
	choice.Estimate, err = factor.EstimateAll(ctx)
	return choice, err
}
