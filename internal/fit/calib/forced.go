package calib

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/fit/discrepancy"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/model/fitted"
)

// forcedEstimator is the fit.Estimator of a calibration with a discrepancy. Package discrepancy
// searches θ along with the spectrum of the forcing, so the errors of θ allow for both.
type forcedEstimator struct{ *estimator }

// Pilot implements fit.Estimator.
func (e forcedEstimator) Pilot(ctx context.Context, t fit.Task, _ choose.Selector) (*fitted.Model, error) {
	_, found, err := e.find(ctx, t, true)
	if err != nil {
		return nil, err
	}
	return found.Model()
}

// Final implements fit.Estimator.
func (e forcedEstimator) Final(ctx context.Context, t fit.Task) (*fitted.Model, error) {
	s, found, err := e.find(ctx, t, false)
	if err != nil {
		return nil, err
	}
	s.meter.enter(concluding)
	objective, minimum, err := found.Minimum()
	if err != nil {
		return nil, err
	}
	findings := make([]finding, len(s.parameters))
	for j, p := range s.parameters {
		curve, verdict, err := objective.Curve(minimum, j)
		if err != nil {
			return nil, err
		}
		findings[j] = finding{curve: curve, status: p.status(verdict)}
	}
	model, err := found.Model()
	if err != nil {
		return nil, err
	}
	var neighbours []*fitted.Model
	for _, x := range objective.Neighbours(minimum, len(s.parameters)) {
		if neighbour, _ := found.Neighbour(x); neighbour != nil && slices.Equal(neighbour.Names, model.Names) {
			neighbours = append(neighbours, neighbour)
		}
	}
	model.SetNeighbours(neighbours)
	e.result = s.report(model, errorBars{Minimum: minimum, noiseOnly: minimum}, findings)
	return model, ctx.Err()
}

// find runs a search, which scans as in estimator.minimize.
func (e forcedEstimator) find(ctx context.Context, t fit.Task, pilot bool) (*search, *discrepancy.Found, error) {
	s, err := e.newSearch(ctx, t)
	if err != nil {
		return nil, nil, err
	}
	s.meter.enter(searching)
	problem := func(theta []float64) (*fit.Problem, error) { return s.problemAt(theta, fit.Full) }
	joint := discrepancy.Search{Task: t, Problem: problem, Ranges: s.ranges()}
	if e.theta != nil {
		found, err := joint.Run(ctx, s.clamp(e.theta), false, pilot)
		if err == nil && found.RSS() > changed*e.scanned {
			e.theta = found.Theta()
			return s, found, nil
		}
	}
	found, err := joint.Run(ctx, Starts(s.parameters), true, pilot)
	if err == nil {
		e.theta, e.scanned = found.Theta(), found.RSS()
	}
	return s, found, err
}
