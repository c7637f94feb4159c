package choose

import (
	"context"

	"github.com/pestr/pestr/internal/linear/modal"
)

// This file serves the searches that compare many fits, such as a calibration.
// They need sums of squares, which take fewer digits than coefficients do.

// Scores returns the criterion at each cutoff up to a ceiling. There is at least one.
func Scores(ctx context.Context, src Source, ceiling int, criterion Criterion) ([]Score, error) {
	if ceiling == 0 {
		sys, err := noModes(ctx, src)
		if err != nil {
			return nil, err
		}
		rss := sys.Factor.Path()[0]
		value := sys.record.score(criterion, float64(sys.Factor.Covariates()), max(rss, sys.floor()))
		return []Score{{RSS: rss, Value: value}}, nil
	}
	most := src.Record().mostCoefficients(false)
	sys, err := candidates(ctx, src, count(ceiling), most)
	if err != nil {
		return nil, err
	}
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

func (sys *System) sum() float64 {
	const margin = 10 // floors, so that exact data has a smooth minimum, and not one of rounding error
	return sys.Factor.Path()[sys.Columns.Count(sys.Usable)] + margin*sys.floor()
}

// A Sketch is a fit with no covariance.
type Sketch struct {
	Span *modal.Span
	Coef []float64
	RSS  float64
}

// SketchOf returns the least-squares fit with k modes, or as many as are usable.
func SketchOf(ctx context.Context, src Source, k int) (Sketch, error) {
	sys, err := summed(ctx, src, k)
	if err != nil {
		return Sketch{}, err
	}
	span := sys.Span
	if sys.Usable < span.Len() {
		span = sys.Pick(sys.Picked[:sys.Usable])
	}
	return Sketch{Span: span, Coef: sys.Factor.Coefficients(span.Columns.Width()), RSS: sys.sum()}, nil
}

// summed returns the system of k modes, solved for its sums of squares.
func summed(ctx context.Context, src Source, k int) (*System, error) {
	sys, err := lowest(ctx, src, k, anywhere)
	if err != nil {
		return nil, err
	}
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

// twice doubles a cutoff, with a little more for a very small one.
func twice(k int) int { return 2*k + 2 }

// LowestClusters returns the span of up to k of the lowest visible modes.
func LowestClusters(ctx context.Context, src Source, k int) (*modal.Span, error) {
	sys, err := lowest(ctx, src, k, betweenClusters)
	if err != nil {
		return nil, err
	}
	return sys.Span, nil
}
