package discrepancy

import (
	"context"
	"math"

	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/linear/kalman"
	"github.com/pestr/pestr/internal/linear/modal"
	"github.com/pestr/pestr/internal/num/lsq"
)

// floorOf returns the least RSS of readings with some sum of squares, since exact ones would take it below zero. It is a
// share of their plain sum: a larger forcing lowers the whitened one, and would pass for a better fit.
func floorOf(squares float64) float64 {
	const rounding, least = 1e-14, 1e-280 // the latter is for readings that are all the same
	return max(rounding*squares, least)
}

// penalized returns the factor of a filter's statistics, with a row of the prior for each of the leading
// coefficients, and the log of the determinant of the covariance of the readings.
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
	factor.T.Set(u, u, math.Sqrt(max(penalizedRSS(factor), floorOf(f.Squares))))
	factor.Uncentre(f.Centre)
	return factor, logDet, nil
}

// penalizedRSS returns the least sum of squares of such a factor, with the misfit of the prior.
func penalizedRSS(f *lsq.Factor) float64 { return math.Pow(f.T.At(f.Covariates(), f.Covariates()), 2) }

// whitened is the choose.Source of a binding under one filter.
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

// shrink fits the coefficients of a filter, and learns the prior of those of the modes.
func (b *binding) shrink(ctx context.Context, f *kalman.Filter) (*choose.Choice, error) {
	factor, _, err := penalized(ctx, f, nil)
	if err != nil {
		return nil, err
	}
	if b.columns.Width() > 0 {
		return choose.Shrink{MaxK: b.span.Len()}.Choose(ctx, whitened{binding: b, factor: factor})
	}
	// The plain fit makes the checks, which the forcing does not change.
	choice, err := choose.None{}.Choose(ctx, b.readings)
	if err != nil {
		return nil, err
	}
	choice.Span = b.span.Head(0)
	choice.Estimate, err = factor.EstimateAll(ctx)
	return choice, err
}
