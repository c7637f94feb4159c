package calib

import (
	"context"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/fit/marginal"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/minimize"
)

// An estimator is the fit.Estimator of a calibration. A noise law may reweight the readings many times, and each search
// for θ starts where the last one ended.
type estimator struct {
	prepare func(s *calibration) error // sets the parameters, problem, family and reacts of a new calibration
	meter   *parallel.Meter            // reports progress to the caller
	workers int                        // how many values of θ may be fitted at once; 0 until countWorkers has run

	start       *marginal.Point // the last minimum that outliers have not spoiled, or nil
	noiseAtScan float64         // the noise variance at the minimum that the last global search found

	result *Result // set by Final
}

// calibrate runs a task whose data is not yet surveyed. If a parameter is not an
// estimate, it returns an ErrUnidentified along with the result.
func calibrate(ctx context.Context, t fit.Task, prepare func(s *calibration) error) (*Result, error) {
	e := &estimator{prepare: prepare}
	var method fit.Estimator = e
	if t.Discrepancy {
		method = &discrepancyEstimator{estimator: e}
	}
	e.meter, t.Pool = t.Pool.Meter(), t.Pool.Quiet()
	model, err := t.WithSteadyMixture(ctx).Estimate(ctx, method)
	if err != nil {
		return nil, err
	}
	e.meter.Finish()
	e.result.Model = model
	return e.result, e.result.failure
}

// Pilot implements fit.Estimator.
func (e *estimator) Pilot(ctx context.Context, t fit.Task, selector choose.Selector) (*fitted.Model, error) {
	_, found, err := e.minimize(ctx, t, marginal.Family{Pilot: true})
	if err != nil {
		return nil, err
	}
	point := marginal.Of(found)
	return point.Model(ctx, point.Theta(), selector)
}

// Final implements fit.Estimator.
func (e *estimator) Final(ctx context.Context, t fit.Task) (*fitted.Model, error) {
	s, found, err := e.minimize(ctx, t, marginal.Family{})
	if err != nil {
		return nil, err
	}
	e.meter.Enter(parallel.Concluding)
	if e.result, err = s.conclude(ctx, found); err != nil {
		return nil, err
	}
	return e.result.Model, nil
}

// newCalibration prepares the calibration of a task. Each problem that it binds counts as one tick of progress.
func (e *estimator) newCalibration(ctx context.Context, t fit.Task) (*calibration, error) {
	s := &calibration{Task: t}
	if err := e.prepare(s); err != nil {
		return nil, err
	}
	problem := s.problem
	s.problem = func(theta []float64) (*fit.Problem, error) {
		e.meter.Tick()
		return problem(theta)
	}
	e.meter.Enter(parallel.Searching)
	return s, nil
}

// rescanRatio decides when new weights call for a new global search: once the noise variance has fallen to this share
// of what the last one left.
const rescanRatio = 0.5

// minimize finds the final estimate under the task's weights. It resumes from the last minimum, but searches the whole
// of the ranges again if the noise has fallen so much that outliers may have misled the last such search. It fills in
// the family, of which the caller sets only Pilot.
func (e *estimator) minimize(
	ctx context.Context, t fit.Task, family marginal.Family,
) (*calibration, *minimize.Minimum, error) {
	s, err := e.newCalibration(ctx, t)
	if err != nil {
		return nil, nil, err
	}
	if e.workers == 0 {
		e.workers = s.countWorkers(ctx)
	}
	family.Problem, family.Ranges, family.Workers, family.Reacts = s.problem, s.ranges(), e.workers, s.reacts
	if s.likelihood, err = marginal.New(t, family); err != nil {
		return nil, nil, err
	}
	m, err := s.likelihood.Resume(ctx, e.start)
	if err == nil && (m == nil || !(marginal.Of(m).Noise() > rescanRatio*e.noiseAtScan)) {
		if m, err = s.findMinimum(ctx); err == nil {
			e.noiseAtScan = marginal.Of(m).Noise()
		}
	}
	if err == nil {
		m, err = s.likelihood.FinalEstimate(ctx, m)
	}
	if err != nil {
		return nil, nil, err
	}
	// Robust puts doubtful readings back on trial. If they are outliers, the noise grows and θ may end far off, where a
	// later descent would stay. So such a minimum does not become the next start.
	if found := marginal.Of(m); e.start == nil || rescanRatio*found.Noise() < e.start.Noise() {
		e.start = found
	}
	return s, m, nil
}
