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

// A profileResult is the profile likelihood of one parameter, and the status that it implies.
type profileResult struct {
	curve  []minimize.Node
	status string // fitted.Estimated, AtMin, AtMax or Unidentified
	cause  string // why it is not identified, if there is more to say than a flat profile
}

// conclude turns a minimum into the result: it measures the errors of θ, profiles each parameter, and fits the model
// and its neighbours.
func (s *calibration) conclude(ctx context.Context, m *minimize.Minimum) (*Result, error) {
	model, bars, err := s.measure(ctx, m)
	if err != nil {
		return nil, err
	}
	profiles, err := s.profileParameters(ctx, bars)
	if err != nil {
		return nil, err
	}
	// A parameter on a bound is held there. One that is not identified stays free, or the errors of the others would be
	// too small.
	free := indices.Where(len(profiles), func(j int) bool {
		return profiles[j].status == fitted.Estimated || profiles[j].status == fitted.Unidentified
	})
	if len(free) < len(profiles) {
		if m, err = s.likelihood.Minimization().Descend(ctx, bars.Point, free); err != nil {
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
	setNeighbours(model, s.likelihood.Minimization().Neighbours(bars.Minimum, len(profiles)),
		func(x []float64) (*fitted.Model, error) { return point.Model(ctx, x[:len(profiles)], model.Repeat()) })
	if err := point.WarnOfMisfit(ctx, model, bars.pattern); err != nil {
		return nil, err
	}
	return s.report(model, bars, profiles), ctx.Err()
}

// setNeighbours gives a model its neighbours: the fits one standard error away along each direction of θ. Of each pair
// of points it takes the first that can be fitted, with the same covariates as the model.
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

// profileParameters traces the profile of each parameter, and derives its status.
func (s *calibration) profileParameters(ctx context.Context, bars errorBars) ([]profileResult, error) {
	const branches = 2 // the sides of a profile, which take a worker each
	profiles, problem := make([]profileResult, len(s.parameters)), s.likelihood.Minimization()
	pool := parallel.Pool{Workers: min(max(problem.Workers/branches, 1), len(profiles))}
	problem.Workers /= pool.Workers
	return profiles, parallel.Each(ctx, pool, len(profiles), func(j int) error {
		profile, err := problem.Profile(ctx, bars.Minimum, j, bars.inflation(bars.Minimum, j))
		profiles[j].curve = profile.Nodes
		if err == nil && profile.Verdict == minimize.Unidentified && bars.method != "" {
			// Misfit widens the jackknife's errors too, as when a bound holds θ far from its best. That flattens the profile,
			// but does not mean that other values fit as well. So judge it without the jackknife.
			profile, err = problem.Profile(ctx, bars.modelled, j, bars.inflation(bars.modelled, j))
		}
		profiles[j].status = s.parameters[j].status(profile.Verdict)
		if profile.Verdict == minimize.Unidentified && profile.Obstacle != nil {
			profiles[j].cause = fmt.Sprintf("the search ended at %.4g, next to values that cannot be fitted (%v)",
				bars.X()[j], marginal.Of(profile.Obstacle).Err())
		}
		return err
	})
}
