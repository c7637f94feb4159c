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

// A discrepancyEstimator is the fit.Estimator of a calibration with a discrepancy, that is, an unknown random forcing.
// Package discrepancy searches θ along with the sizes of the random parts, so the errors of θ allow for both.
type discrepancyEstimator struct {
	*estimator
	theta []float64 // the last minimum, or nil
}

// Pilot implements fit.Estimator.
func (e *discrepancyEstimator) Pilot(ctx context.Context, t fit.Task, _ choose.Selector) (*fitted.Model, error) {
	_, found, err := e.find(ctx, t, pilotFit)
	if err != nil {
		return nil, err
	}
	return found.Model(ctx)
}

// Final implements fit.Estimator.
func (e *discrepancyEstimator) Final(ctx context.Context, t fit.Task) (*fitted.Model, error) {
	s, found, err := e.find(ctx, t, finalFit)
	if err != nil {
		return nil, err
	}
	e.meter.Enter(parallel.Concluding)
	objective, minimum, err := found.Minimum(ctx)
	if err != nil {
		return nil, err
	}
	profiles := make([]profileResult, len(s.parameters))
	for j, p := range s.parameters {
		profile, err := objective.Profile(ctx, minimum, j, 1)
		if err != nil {
			return nil, err
		}
		profiles[j] = profileResult{curve: profile.Nodes, status: p.status(profile.Verdict)}
	}
	model, err := found.Model(ctx)
	if err != nil {
		return nil, err
	}
	setNeighbours(model, objective.Neighbours(minimum, len(s.parameters)),
		func(x []float64) (*fitted.Model, error) { return found.Neighbour(ctx, x) })
	e.result = s.report(model, errorBars{Minimum: minimum, white: minimum}, profiles)
	return model, ctx.Err()
}

// A fitKind says which method of fit.Estimator a search serves.
type fitKind int

const (
	pilotFit fitKind = iota // a fit for the noise law, which may stop with fewer modes
	finalFit                // the fit that the caller gets
)

// find runs the search of package discrepancy. Like estimator.minimize, it resumes from the last minimum, and scans the
// whole of the ranges only at first, after an error, or once the noise has fallen to rescanRatio.
func (e *discrepancyEstimator) find(
	ctx context.Context, t fit.Task, kind fitKind,
) (*calibration, *discrepancy.Result, error) {
	pilot := kind == pilotFit
	s, err := e.newCalibration(ctx, t)
	if err != nil {
		return nil, nil, err
	}
	joint := discrepancy.Search{Task: t, Problem: s.problem, Ranges: s.ranges(), Meter: e.meter}
	if e.theta != nil {
		for j, p := range s.parameters { // the range of a scale depends on the readings
			e.theta[j] = p.Range.Clamp(e.theta[j])
		}
		found, err := joint.Run(ctx, e.theta, discrepancy.RunOptions{Pilot: pilot})
		if err == nil && found.Noise() > rescanRatio*e.noiseAtScan {
			e.theta = slices.Clone(found.Theta())
			return s, found, nil
		}
	}
	found, err := joint.Run(ctx, Starts(s.parameters), discrepancy.RunOptions{Scan: true, Pilot: pilot})
	if err == nil {
		e.theta, e.noiseAtScan = slices.Clone(found.Theta()), found.Noise()
	}
	return s, found, err
}
