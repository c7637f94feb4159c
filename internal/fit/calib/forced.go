package calib

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/fit/discrepancy"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/model/fitted"
)

// forcedEstimator is the fit.Estimator of a calibration with a discrepancy. Package discrepancy
// searches θ along with the sizes of the random parts, so the errors of θ allow for both.
type forcedEstimator struct {
	*estimator
	theta []float64 // the last minimum, or nil
}

// Pilot implements fit.Estimator.
func (e *forcedEstimator) Pilot(ctx context.Context, t fit.Task, _ choose.Selector) (*fitted.Model, error) {
	_, found, err := e.find(ctx, t, true)
	if err != nil {
		return nil, err
	}
	return found.Model()
}

// Final implements fit.Estimator.
func (e *forcedEstimator) Final(ctx context.Context, t fit.Task) (*fitted.Model, error) {
	s, found, err := e.find(ctx, t, false)
	if err != nil {
		return nil, err
	}
	e.meter.Enter(parallel.Concluding)
	objective, minimum, err := found.Minimum()
	if err != nil {
		return nil, err
	}
	findings := make([]finding, len(s.parameters))
	for j, p := range s.parameters {
		profile, err := objective.Profile(minimum, j, 1)
		if err != nil {
			return nil, err
		}
		findings[j] = finding{curve: profile.Nodes, status: p.status(profile.Verdict)}
	}
	model, err := found.Model()
	if err != nil {
		return nil, err
	}
	setNeighbours(model, objective.Neighbours(minimum, len(s.parameters)), found.Neighbour)
	e.result = s.report(model, errorBars{Minimum: minimum, white: minimum}, findings)
	return model, ctx.Err()
}

// find runs a search, which scans as in estimator.minimize.
func (e *forcedEstimator) find(ctx context.Context, t fit.Task, pilot bool) (*search, *discrepancy.Found, error) {
	s, err := e.newSearch(ctx, t)
	if err != nil {
		return nil, nil, err
	}
	joint := discrepancy.Search{Task: t, Problem: s.problem, Ranges: s.ranges(), Meter: e.meter}
	if e.theta != nil {
		for j, p := range s.parameters { // the range of a scale depends on the readings
			e.theta[j] = p.Range.Clamp(e.theta[j])
		}
		found, err := joint.Run(ctx, e.theta, false, pilot)
		if err == nil && found.Noise() > changed*e.scanned {
			e.theta = slices.Clone(found.Theta())
			return s, found, nil
		}
	}
	found, err := joint.Run(ctx, Starts(s.parameters), true, pilot)
	if err == nil {
		e.theta, e.scanned = slices.Clone(found.Theta()), found.Noise()
	}
	return s, found, err
}
