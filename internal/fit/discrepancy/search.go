package discrepancy

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/minimize"
)

// Search is one fit or calibration with a discrepancy. The caller sets the exported fields, and calls Run.
type Search struct {
	fit.Task // with its data surveyed and weighed, and a quiet Pool

	// Problem binds the readings to the equation at θ. With no Ranges, θ is empty.
	Problem func(theta []float64) (*fit.Problem, error)
	Ranges  []minimize.Range // of each element of θ
	Meter   *parallel.Meter  // ticks for each likelihood, score and model

	counts []int     // the number of readings at each time that has any
	sites  *siteList // nil unless the record is a network

	recorder recorder
}

// A stage is the search with a fixed number of modes.
type stage struct {
	*Search
	k        int   // the modes asked for; a binding may have fewer, so as not to split a cluster
	tail     *tail // nil without a network
	bindings bindingCache
}

// Result is what a search found.
type Result struct {
	minimum *minimize.Minimum // of the last stage that was searched
	onRidge bool              // θ may trade off against the memory of the forcing

	last    *point  // in the last stage of all; it has the modes and the parts of the model
	gain    float64 // in deviance, by that stage
	atLimit bool    // no larger stage was possible
}

// Theta returns the best θ.
func (f *Result) Theta() []float64 { return f.last.theta() }

// Noise returns the variance of the white noise, as the search found it.
func (f *Result) Noise() float64 { return pointOf(f.minimum).RSS / pointOf(f.minimum).readings }

// RunOptions says how far a search goes.
type RunOptions struct {
	Scan  bool // look over the whole of the Ranges, and not just near the start
	Pilot bool // stop at the last stage that is searched, which is enough for a fit that only weighs the readings
}

// Run searches for the best θ, hyperparameters, parts and number of modes, starting from theta.
func (s *Search) Run(ctx context.Context, theta []float64, o RunOptions) (*Result, error) {
	s.counts = readingsPerTime(s.Data)
	if err := s.check(ctx, theta); err != nil {
		return nil, err
	}

	// Locate the minimum roughly, with few modes and a white forcing, and then give the forcing a memory.
	p, full, err := s.start(ctx, theta, o.Scan)
	if err == nil {
		p, err = p.explore(ctx, o.Scan)
	}
	if err != nil {
		return nil, err
	}
	if p.err != nil {
		return nil, p.err
	}
	found := new(Result)
	if p, found.onRidge, err = p.withMemory(ctx); err != nil {
		return nil, err
	}

	// Add modes while a search is affordable, descend closely there, and drop the parts that are not significant.
	g := &growth{point: p, full: full}
	if err := g.grow(ctx, searchEachStage); err != nil {
		return nil, err
	}
	if found.minimum, err = g.minimizeOnFullTiles(ctx); err != nil {
		return nil, err
	}
	if err := g.adopt(ctx, pointOf(found.minimum)); err != nil {
		return nil, err
	}

	// Add any further modes without searching.
	if !o.Pilot {
		s.recorder.release() // the stages that are left are the largest, and need no score
		err = g.grow(ctx, inheritEachStage)
	}
	found.last, found.gain, found.atLimit = g.point, g.gain, g.atLimit
	return found, err
}

// start returns the first point, on coarse tiles, and the full tiles. The point has every part that the readings may
// have, except the memory and the past of the forcing.
func (s *Search) start(ctx context.Context, theta []float64, scans bool) (_ *point, full []*tile, err error) {
	p := &point{stage: &stage{Search: s, k: s.firstModes()}, present: forcingPart, x: slices.Clone(theta)}
	for _, prior := range hyperpriors {
		p.x = append(p.x, prior.centre)
	}
	if !s.Selector.Scope().None() {
		p.present |= initialPart
	}
	if s.Static {
		p.present |= staticPart
	}
	if s.sites != nil {
		p.present |= networkPart | driftPart | constantPart | staticTailPart
	}
	b, err := p.bindingAt(ctx, theta)
	if err != nil && scans {
		b, err = p.anyBinding(ctx, err)
	}
	if err != nil {
		return nil, nil, err
	}
	if p.tail, err = s.newTail(ctx, b); err != nil {
		return nil, nil, err
	}
	full = s.fullTiles(len(b.Frames))
	p.tiles = s.coarseTiles(full, b.Record, p.k)
	p, err = p.evaluated(ctx)
	return p, full, err
}

// anyBinding returns the binding at the first θ of a scan that has one. If none has, it returns the given failure.
func (p *point) anyBinding(ctx context.Context, failure error) (b *binding, err error) {
	grid := minimize.Problem{Ranges: p.Ranges}
	_, err = grid.Scan(ctx, p.theta(), minimize.Thorough, func(theta []float64) (float64, error) {
		if b == nil {
			if bound, err := p.bindingAt(ctx, theta); err == nil {
				b = bound
			}
		}
		return 0, ctx.Err()
	}, nil)
	if b == nil && err == nil {
		err = failure
	}
	return b, err
}

// Minimum returns the objective over θ and the hyperparameters, and its minimum with the Axes of its errors. Both
// belong to the last stage that was searched. Measuring the errors may refine θ, which a later Model then has.
func (f *Result) Minimum(ctx context.Context) (minimize.Problem, *minimize.Minimum, error) {
	objective := pointOf(f.minimum).objective(tightTolerance)
	minimum, err := objective.Measure(ctx, f.minimum)
	if err == nil && pointOf(minimum) != pointOf(f.minimum) { // θ has moved by a small part of its error
		last := *f.last
		last.x = slices.Concat(pointOf(minimum).theta(), f.last.hyper()[:])
		f.last = &last
	}
	if err == nil && f.onRidge && f.last.present.has(memoryPart) {
		err = followRidge(ctx, minimum)
	}
	return objective, minimum, err
}

// knownEquation is the fit.Estimator of an equation with no unknown parameters.
type knownEquation struct {
	evolve.Equation
	meter *parallel.Meter
}

// Fit fits an equation with no unknown parameters, plus a discrepancy, to data that is not yet surveyed.
func Fit(ctx context.Context, t fit.Task, eq evolve.Equation) (*fitted.Model, error) {
	known := knownEquation{Equation: eq, meter: t.Pool.Meter()}
	t.Pool = t.Pool.Quiet()
	model, err := t.Estimate(ctx, known)
	if err == nil {
		known.meter.Finish()
	}
	return model, err
}

// Pilot implements fit.Estimator.
func (eq knownEquation) Pilot(ctx context.Context, t fit.Task, _ choose.Selector) (*fitted.Model, error) {
	const pilot = true
	return eq.fit(ctx, t, pilot)
}

// Final implements fit.Estimator.
func (eq knownEquation) Final(ctx context.Context, t fit.Task) (*fitted.Model, error) {
	const pilot = false
	return eq.fit(ctx, t, pilot)
}

// fit runs a search with an empty θ, and returns its model.
func (eq knownEquation) fit(ctx context.Context, t fit.Task, pilot bool) (*fitted.Model, error) {
	s := Search{Task: t, Meter: eq.meter}
	s.Problem = func([]float64) (*fit.Problem, error) { return t.Bind(ctx, eq.Equation, t.Data) }
	found, err := s.Run(ctx, nil, RunOptions{Pilot: pilot})
	if err != nil {
		return nil, err
	}
	return found.Model(ctx)
}
