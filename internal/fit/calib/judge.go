package calib

import (
	"context"
	"fmt"
	"slices"

	"github.com/pestr/pestr/internal/base/indices"
	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/fit/marginal"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/minimize"
)

// A finding is the profile of a parameter, and what it shows.
type finding struct {
	curve  []minimize.Node
	status string
	cause  string // why it is not identified, if there is more to say than a flat profile
}

// conclude judges a minimum, and fits the model there.
func (s *search) conclude(ctx context.Context, m *minimize.Minimum) (*Result, error) {
	model, bars, err := s.measure(ctx, m)
	if err != nil {
		return nil, err
	}
	findings, err := s.judge(ctx, bars)
	if err != nil {
		return nil, err
	}
	// A parameter on a bound is held there. One that is not identified stays free, or the rest would look too sure.
	free := indices.Where(len(findings), func(j int) bool {
		return findings[j].status == fitted.Estimated || findings[j].status == fitted.Unidentified
	})
	if len(free) < len(findings) {
		if m, err = s.likelihood.Minimization().Descend(bars.Point, free); err != nil {
			return nil, err
		}
		if model, bars, err = s.measure(ctx, m); err != nil {
			return nil, err
		}
	}
	point := marginal.Of(bars.Minimum)
	if err := s.warnOfHiddenField(ctx, model, point); err != nil {
		return nil, err
	}
	setNeighbours(model, s.likelihood.Minimization().Neighbours(bars.Minimum, len(findings)),
		func(x []float64) (*fitted.Model, error) { return point.Model(x[:len(findings)], model.Repeat()) })
	if err := point.WarnOfMisfit(model, bars.pattern); err != nil {
		return nil, err
	}
	return s.report(model, bars, findings), ctx.Err()
}

// setNeighbours gives a model the first of each pair of neighbours that can be fitted as it was.
func setNeighbours(model *fitted.Model, pairs [][2][]float64, fit func(x []float64) (*fitted.Model, error)) {
	var neighbours []*fitted.Model
	for _, pair := range pairs {
		for _, x := range pair {
			if neighbour, err := fit(x); err == nil && neighbour != nil && slices.Equal(neighbour.Names, model.Names) {
				neighbours = append(neighbours, neighbour)
				break
			}
		}
	}
	model.SetNeighbours(neighbours)
}

// judge returns the finding of each parameter.
func (s *search) judge(ctx context.Context, bars errorBars) ([]finding, error) {
	const flanks = 2 // of a profile, which take a worker each
	findings, problem := make([]finding, len(s.parameters)), s.likelihood.Minimization()
	pool := parallel.Pool{Workers: min(max(problem.Workers/flanks, 1), len(findings))}
	problem.Workers /= pool.Workers
	return findings, parallel.Each(ctx, pool, len(findings), func(j int) error {
		profile, err := problem.Profile(bars.Minimum, j, bars.inflation(bars.Minimum, j))
		findings[j].curve = profile.Nodes
		if err == nil && profile.Verdict == minimize.Unidentified && bars.method != "" {
			// A misfit widens the errors too, as when a bound holds θ far from its best. That
			// flattens the profile, but does not mean that other values fit as well.
			profile, err = problem.Profile(bars.modelled, j, bars.inflation(bars.modelled, j))
		}
		findings[j].status = s.parameters[j].status(profile.Verdict)
		if profile.Verdict == minimize.Unidentified && profile.Obstacle != nil {
			findings[j].cause = fmt.Sprintf("the search ended at %.4g, next to values that cannot be fitted (%v)",
				bars.X()[j], marginal.Of(profile.Obstacle).Err())
		}
		return err
	})
}
