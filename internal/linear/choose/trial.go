package choose

import (
	"context"

	"github.com/pestr/pestr/internal/linear/modal"
)

// This file serves the searches that compare many fits, such as a calibration.
// They need sums of squares, which take fewer digits than coefficients do.

// Scores returns the criterion at each cutoff up to a ceiling. There is at least one.
func Scores(ctx context.Context, src Source, ceiling int, criterion Criterion) ([]Score, error) {
	_, path, err := scoreCutoffs(ctx, src, count(ceiling), criterion)
	return path, err
}

func scoreCutoffs(ctx context.Context, src Source, ceiling count, criterion Criterion) (*System, []Score, error) {
	if ceiling == 0 {
		sys, err := noModes(ctx, src)
		if err != nil {
			return nil, nil, err
		}
		rss := sys.Factor.Path()[0]
		value := criterion(sys.record.N, float64(sys.Factor.Covariates()), max(rss, sys.floor()))
		return sys, []Score{{RSS: rss, Value: value}}, nil
	}
	most := src.Record().mostCoefficients(false)
	sys, err := candidates(ctx, src, ceiling, most)
	if err != nil {
		return nil, nil, err
	}
	err = sys.solveForSums(ctx, func(sys *System) int {
		if Best(sys.path(criterion, most)).K < sys.Usable {
			return 0
		}
		return sys.Usable
	})
	if err != nil {
		return nil, nil, err
	}
	path := sys.path(criterion, most)
	if len(path) == 0 {
		return nil, nil, sys.RankError(1)
	}
	return sys, path, nil
}

// RSS returns the residual sum of squares with k modes, or as many as are usable.
func RSS(ctx context.Context, src Source, k int) (float64, error) {
	sys, err := summed(ctx, src, k)
	if err != nil {
		return 0, err
	}
	return sys.sum(), nil
}

func (sys *System) sum() float64 {
	const margin = 10 // floors, so that exact data has a smooth minimum, and not one of rounding error
	return sys.Factor.Path()[sys.Columns.Count(sys.Usable)] + margin*sys.floor()
}

// A Sketch is the fit that RSS makes, with no covariance.
type Sketch struct {
	Span *modal.Span
	Coef []float64
	RSS  float64
}

// SketchOf returns that with k modes.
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
	if k == 0 {
		return noModes(ctx, src)
	}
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

// UpTo takes the modes that RSS does: this many, or as many as are usable.
type UpTo int

// Scope implements Selector.
func (k UpTo) Scope() Scope { return Scope{Most: int(k), Exact: true, Cutoff: true} }

// Choose implements Selector.
func (k UpTo) Choose(ctx context.Context, src Source) (*Choice, error) {
	if k == 0 {
		return None{}.Choose(ctx, src)
	}
	sys, err := Lowest(ctx, src, int(k))
	if err != nil {
		return nil, err
	}
	if sys.Usable == 0 {
		return nil, sys.RankError(int(k))
	}
	return sys.choice("Fixed", sys.Usable), nil
}

// Cutoffs is two sizes of model.
type Cutoffs struct {
	// Generous is about twice what AIC keeps, since the detail that a cutoff
	// drops biases an estimate of the operator.
	Generous int

	// Sparing is what BIC keeps: the modes that surely hold signal.
	Sparing int
}

// FindCutoffs returns the cutoffs within the scope of a selector. Its ceiling
// starts at no fewer than so many modes.
func FindCutoffs(ctx context.Context, src Source, scope Scope, least int) (Cutoffs, error) {
	if scope.None() {
		return Cutoffs{}, nil
	}
	record := src.Record()
	mostCoefficients := record.mostCoefficients(false)
	most := count(modal.MaxModes)
	if scope.Most > 0 {
		most = count(scope.Most)
	}
	first := count(max(record.FirstCeiling(), least))
	if scope.Exact {
		first = most
	}
	var (
		sys  *System
		path []Score
	)
	err := grow(ctx, src, first, func(ceiling count) (_ round, err error) {
		if sys, path, err = scoreCutoffs(ctx, src, min(ceiling, most), AIC); err != nil {
			return round{}, err
		}
		canRise := ceiling < most && float64(ceiling) < mostCoefficients
		return round{system: sys, crowded: []bool{canRise && twice(Best(path).K) > int(ceiling)}}, nil
	})
	if err != nil {
		return Cutoffs{}, err
	}
	cutoffs := Cutoffs{Generous: scope.Most, Sparing: Best(sys.path(BIC, mostCoefficients)).K}
	if !scope.Exact {
		cutoffs.Generous = sys.generous(path)
	}
	return cutoffs, nil
}

// twice doubles a cutoff, with a little more for a very small one.
func twice(k int) int { return 2*k + 2 }

// generous returns the highest cutoff on the path up to twice its best. It leaves
// out modes that are barely identifiable: they absorb what the operator should explain.
func (sys *System) generous(path []Score) int {
	best := Best(path).K
	k, decay := best, sys.Decay(sys.record.Lag, sys.Reach())
	for _, score := range path {
		accurate := sys.Columns.Count(score.K) <= sys.rank.Accurate
		if score.K <= twice(best) && accurate && decay[score.K-1] < Vanished/2 {
			k = max(k, score.K)
		}
	}
	return k
}

// LowestClusters returns the span of up to k of the lowest visible modes.
func LowestClusters(ctx context.Context, src Source, k int) (*modal.Span, error) {
	sys, err := lowest(ctx, src, k, betweenClusters)
	if err != nil {
		return nil, err
	}
	return sys.Span, nil
}
