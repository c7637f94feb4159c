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

// An estimator is the fit.Estimator of a calibration. The noise may weigh the readings
// many times, and each search starts where the last one ended.
type estimator struct {
	prepare func(s *search) error
	meter   *parallel.Meter
	workers int // 0 until they are counted

	start   *marginal.Point // the last minimum that junk has not spoiled, or nil
	scanned float64         // the noise at the minimum after the last scan

	result *Result
}

// calibrate runs a task whose data is not yet surveyed. If a parameter is not an
// estimate, it returns an ErrUnidentified along with the result.
func calibrate(ctx context.Context, t fit.Task, prepare func(s *search) error) (*Result, error) {
	e := &estimator{prepare: prepare}
	var method fit.Estimator = e
	if t.Discrepancy {
		method = &forcedEstimator{estimator: e}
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
	_, found, err := e.minimize(ctx, t)
	if err != nil {
		return nil, err
	}
	point := marginal.Of(found)
	return point.Model(point.Theta(), selector)
}

// Final implements fit.Estimator.
func (e *estimator) Final(ctx context.Context, t fit.Task) (*fitted.Model, error) {
	s, found, err := e.minimize(ctx, t)
	if err != nil {
		return nil, err
	}
	e.meter.Enter(parallel.Concluding)
	if e.result, err = s.conclude(ctx, found); err != nil {
		return nil, err
	}
	return e.result.Model, nil
}

func (e *estimator) newSearch(ctx context.Context, t fit.Task) (*search, error) {
	s := &search{Task: t}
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

// changed is the variance of the noise, over that after the last scan, below which another is due.
const changed = 0.5

// minimize finds the least deviance. It scans the ranges again if the readings have changed
// so much that the last scan may have been misled.
func (e *estimator) minimize(ctx context.Context, t fit.Task) (*search, *minimize.Minimum, error) {
	s, err := e.newSearch(ctx, t)
	if err != nil {
		return nil, nil, err
	}
	if e.workers == 0 {
		e.workers = s.countWorkers(ctx)
	}
	family := marginal.Family{Problem: s.problem, Ranges: s.ranges(), Workers: e.workers, Reacts: s.reacts}
	if s.likelihood, err = marginal.New(ctx, t, family); err != nil {
		return nil, nil, err
	}
	m, err := s.likelihood.Resume(e.start)
	if err == nil && (m == nil || !(marginal.Of(m).Noise() > changed*e.scanned)) {
		if m, err = s.locate(ctx); err == nil {
			e.scanned = marginal.Of(m).Noise()
		}
	}
	if err == nil {
		m, err = s.likelihood.FinalEstimate(m)
	}
	if err != nil {
		return nil, nil, err
	}
	// Robust tries doubtful readings out. If they are junk, θ may end far off, where a descent would stay.
	if found := marginal.Of(m); e.start == nil || changed*found.Noise() < e.start.Noise() {
		e.start = found
	}
	return s, m, nil
}
