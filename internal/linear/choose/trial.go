package choose

import (
	"context"

	"github.com/pestr/pestr/internal/linear/modal"
)

// This file serves the searches that compare many fits, such as a calibration.
// They need sums of squares, which take fewer digits than coefficients do.

// Scores returns the criterion at each cutoff up to a ceiling. There is at least one score. A ceiling of 0 scores the
// covariates alone.
func Scores(ctx context.Context, src Source, ceiling int, criterion Criterion) ([]Score, error) {
	if ceiling == 0 {
		sys, err := noModes(ctx, src)
		if err != nil {
			return nil, err
		}
		rss := sys.Factor.Path()[0]
		value := sys.record.score(criterion, float64(sys.Factor.Covariates()), max(rss, sys.rssFloor()))
		return []Score{{RSS: rss, Value: value}}, nil
	}
	most := src.Record().autoCoefficientLimit()
	sys, err := candidates(ctx, src, modeCeiling(ceiling), most)
	if err != nil {
		return nil, err
	}

	// Ask for more digits only if the best cutoff is the last usable one.
	err = sys.solveForSums(ctx, func(sys *System) int {
		if Best(sys.path(criterion, most)).K < sys.Usable {
			return 0
		}
		return sys.Usable
	})
	if err != nil {
		return nil, err
	}
	path := sys.path(criterion, most)
	if len(path) == 0 {
		return nil, sys.RankError(1)
	}
	return path, nil
}

// paddedRSS returns the RSS of the fit to the usable modes, plus a little more than its rounding error. A search on
// exact readings then sees a smooth minimum, and not rounding noise.
func (sys *System) paddedRSS() float64 {
	const margin = 10 // the padding, in units of rssFloor
	return sys.Factor.Path()[sys.Columns.Count(sys.Usable)] + margin*sys.rssFloor()
}

// A PointEstimate is a fit with no covariance.
type PointEstimate struct {
	Span *modal.Span
	Coef []float64 // the coefficients of the span's columns, and then of the covariates
	RSS  float64
}

// PointEstimateOf returns the least-squares fit with k modes, or as many as are usable.
func PointEstimateOf(ctx context.Context, src Source, k int) (PointEstimate, error) {
	sys, err := systemForSums(ctx, src, k)
	if err != nil {
		return PointEstimate{}, err
	}
	span := sys.Span
	if sys.Usable < span.Len() {
		span = sys.Pick(sys.Picked[:sys.Usable])
	}
	return PointEstimate{Span: span, Coef: sys.Factor.Coefficients(span.Columns.Width()), RSS: sys.paddedRSS()}, nil
}

// systemForSums returns the system of up to k of the lowest visible modes, factored by solveForSums. It returns an
// error if no mode is usable.
func systemForSums(ctx context.Context, src Source, k int) (*System, error) {
	sys, err := lowestSystem(ctx, src, k, keepCutoff)
	if err != nil {
		return nil, err
	}

	// Ask for more digits only if some mode is not usable.
	err = sys.solveForSums(ctx, func(sys *System) int {
		if sys.Usable == sys.Len() {
			return 0
		}
		return sys.Usable
	})
	if err == nil && sys.Usable == 0 {
		err = sys.RankError(k)
	}
	return sys, err
}

// doubleCutoff returns a ceiling whose lower half holds the cutoff k, with a mode to spare.
func doubleCutoff(k int) int { return 2*k + 2 }

// LowestClusters returns the span of up to k of the lowest visible modes, without splitting a cluster.
func LowestClusters(ctx context.Context, src Source, k int) (*modal.Span, error) {
	sys, err := lowestSystem(ctx, src, k, betweenClusters)
	if err != nil {
		return nil, err
	}
	return sys.Span, nil
}
