package calib

import (
	"context"

	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/model/fitted"
)

// An estimator is the fit.Estimator of a calibration. The noise may weigh the readings
// many times, and each search starts where the last one ended.
type estimator struct {
	prepare func(s *search) error
	meter   meter
	workers int // 0 until they are counted

	theta   []float64 // the last minimum, or nil
	scanned float64   // the RSS at the minimum after the last scan
	ceiling int       // of the task then

	result *Result
}

// calibrate runs a task whose data is not yet surveyed. If a parameter is not an
// estimate, it returns an ErrUnidentified along with the result.
func calibrate(ctx context.Context, t fit.Task, prepare func(s *search) error) (*Result, error) {
	e := &estimator{prepare: prepare}
	var method fit.Estimator = e
	if t.Discrepancy {
		method = forcedEstimator{e}
	}
	e.meter.report, t.Pool = t.Pool.Progress, t.Pool.Quiet()
	model, err := t.Estimate(ctx, method)
	if err != nil {
		return nil, err
	}
	e.meter.finish()
	e.result.Model = model
	return e.result, e.result.failure
}

// Pilot implements fit.Estimator.
func (e *estimator) Pilot(ctx context.Context, t fit.Task, selector choose.Selector) (*fitted.Model, error) {
	s, found, err := e.minimize(ctx, t)
	if err != nil {
		return nil, err
	}
	return s.from(found.nearby).fit(found.Theta, selector, fit.Full)
}

// Final implements fit.Estimator.
func (e *estimator) Final(ctx context.Context, t fit.Task) (*fitted.Model, error) {
	s, found, err := e.minimize(ctx, t)
	if err != nil {
		return nil, err
	}
	if e.result, err = s.conclude(found); err != nil {
		return nil, err
	}
	return e.result.Model, nil
}

func (e *estimator) newSearch(ctx context.Context, t fit.Task) (*search, error) {
	return search{ctx: ctx, Settings: t.Settings, selector: t.Selector, prepare: e.prepare, meter: &e.meter}.on(t.Data)
}

// changed is the RSS, over that after the last scan, below which another is due.
const changed = 0.5

// minimize finds the least RSS. It scans the ranges again if the readings have changed
// so much that the last scan may have been misled.
func (e *estimator) minimize(ctx context.Context, t fit.Task) (*search, location, error) {
	s, err := e.newSearch(ctx, t)
	if err != nil {
		return nil, location{}, err
	}
	if e.workers == 0 {
		e.workers = s.countWorkers()
	}
	s.workers = e.workers
	s.meter.enter(searching)
	if e.theta != nil && e.ceiling == t.Ceiling {
		found, err := s.settle(s.clamp(e.theta))
		if err == nil && found.RSS > changed*e.scanned {
			e.theta = found.Theta
			return s, found, nil
		}
	}
	found, err := s.locate()
	if err == nil {
		e.theta, e.scanned, e.ceiling = found.Theta, found.RSS, t.Ceiling
	}
	return s, found, err
}
