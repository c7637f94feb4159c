package calib

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/memo"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
)

// countWorkers returns how many values of θ may be fitted at once.
//
// A family may keep θ in a variable that all its operators share, such as a spline that it refits. Each operator is
// then valid only until the next is made. So countWorkers makes two, and allows concurrency only if the first is
// unchanged.
func (s *calibration) countWorkers(ctx context.Context) int {
	const manyReadings = 1 << 20 // above which a single fit keeps every core busy
	if s.family == nil || s.Data.Rows > manyReadings {
		return 1
	}
	start := Starts(s.parameters)
	first, err := s.family(start)
	if err != nil {
		return 1
	}
	before, err := s.fingerprint(ctx, first)
	// An operator that caches its modes in the context runs its own work in parallel.
	if err != nil || memo.HasEntries(ctx) || s.Pool.Size() == 1 {
		return 1
	}
	other := slices.Clone(start)
	for j, p := range s.parameters {
		other[j] = p.Range.Beside(start[j])
	}
	if _, err := s.family(other); err != nil {
		return 1
	}
	if after, err := s.fingerprint(ctx, first); err != nil || !slices.Equal(before, after) {
		return 1
	}
	return s.Pool.Size()
}

// fingerprint returns numbers that change if any part of an equation does: the RSS of a coarse linear fit, and the
// values of any reaction at some places, times and levels of the field.
func (s *calibration) fingerprint(ctx context.Context, eq evolve.Equation) ([]float64, error) {
	problem, err := s.Bind(ctx, eq, s.Data)
	if err != nil {
		return nil, err
	}
	linear, err := problem.With(fit.Coarse).Linear(ctx)
	if err != nil {
		return nil, err
	}
	path, err := choose.Scores(ctx, linear, s.scanCeiling(), choose.BIC)
	if err != nil {
		return nil, err
	}
	numbers := []float64{path[len(path)-1].RSS}
	if eq.Reaction == nil {
		return numbers, nil
	}
	const (
		places = 8 // at which the reaction is sampled
		times  = 8 // at each place, each with another level of the field
	)
	probe := linear.Data().Probe(places, times)
	for i := range probe.Sites.Rows {
		for n := range times {
			share := float64(n+1) / (times + 1)
			t := s.Data.First + share*(s.Data.Last-s.Data.First)
			numbers = append(numbers, eq.Reaction(share*s.Data.Largest(), probe.Sites.Row(i), t))
		}
	}
	return numbers, nil
}
