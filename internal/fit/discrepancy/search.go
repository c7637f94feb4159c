// Package discrepancy fits an equation that also has an unknown random forcing:
//
//	reading = field + covariates + a drift and a constant of its site + white noise.
//
// The field has a random initial state, a forcing with a memory, and perhaps a static part, each with a power law in the
// eigenvalue. Past the last mode those laws go on as a covariance between the sites. One marginal likelihood gives θ and
// the sizes of all these parts. Package kalman finds it, with its gradient and its average information, and package
// minimize descends by those. For the model, Shrink then fits the coefficients to the whitened readings.
//
// The search goes in stages of more and more modes, until they no longer raise the likelihood.
// Past the number that it can afford, a stage keeps θ and the sizes of the last.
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

// Search is one fit or calibration.
type Search struct {
	fit.Task // with its data surveyed and weighed, and a quiet Pool

	// Problem binds the readings to the equation at θ. With no Ranges, θ is empty.
	Problem func(theta []float64) (*fit.Problem, error)
	Ranges  []minimize.Range
	Meter   *parallel.Meter

	ctx    context.Context
	counts []int // of the readings at each time
	sites  *siteList

	recorder recorder
}

// A stage is the search with some number of modes.
type stage struct {
	*Search
	k        int
	tail     *tail // nil without a network
	bindings bindingCache
}

// Found is the end of a search.
type Found struct {
	minimum *minimize.Minimum // of the last stage that was searched
	onRidge bool              // θ may trade off against the memory of the forcing

	last    *point  // has the modes and the parts of the model
	gain    float64 // in deviance, by its stage
	crowded bool    // no more modes could be tried
}

// Theta returns the best θ.
func (f *Found) Theta() []float64 { return f.last.theta() }

// Noise returns the variance of the white noise, as the search found it.
func (f *Found) Noise() float64 { return pointOf(f.minimum).RSS / pointOf(f.minimum).readings }

// Run searches from some θ, and if it scans, over the whole of the ranges. A pilot stops at
// the last stage that is searched.
func (s *Search) Run(ctx context.Context, theta []float64, scans, pilot bool) (*Found, error) {
	s.ctx, s.counts = ctx, count(s.Data)
	if err := s.check(theta); err != nil {
		return nil, err
	}
	p, whole, err := s.start(theta, scans)
	if err == nil {
		p, err = p.explore(scans)
	}
	if err != nil {
		return nil, err
	}
	if p.err != nil {
		return nil, p.err
	}
	found := new(Found)
	if p, found.onRidge, err = p.withMemory(); err != nil {
		return nil, err
	}
	g := &growth{point: p, whole: whole}
	if err := g.grow(true); err != nil {
		return nil, err
	}
	if found.minimum, err = g.concludeOnWhole(); err != nil {
		return nil, err
	}
	if err := g.adopt(pointOf(found.minimum)); err != nil {
		return nil, err
	}
	if !pilot {
		s.recorder.release() // the stages that are left are the largest, and need no score
		err = g.grow(false)
	}
	found.last, found.gain, found.crowded = g.point, g.gain, g.crowded
	return found, err
}

// start returns the first point, with every part that the readings may have but a memory, and the whole tiles.
func (s *Search) start(theta []float64, scans bool) (_ *point, whole []*tile, err error) {
	p := &point{stage: &stage{Search: s, k: s.first()}, present: forcingPart, x: slices.Clone(theta)}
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
	b, err := p.at(theta)
	if err != nil && scans {
		b, err = p.anyBinding(err)
	}
	if err != nil {
		return nil, nil, err
	}
	if p.tail, err = s.newTail(b); err != nil {
		return nil, nil, err
	}
	whole = s.wholeTiles(len(b.Frames))
	p.tiles = s.roughTiles(whole, b.Record, p.k)
	p, err = p.evaluated()
	return p, whole, err
}

// anyBinding returns the binding at some θ of a scan, or else the given failure of the start.
func (p *point) anyBinding(failure error) (b *binding, err error) {
	_, err = minimize.Problem{Ranges: p.Ranges}.Scan(p.theta(), minimize.Thorough, func(theta []float64) (float64, error) {
		if b == nil {
			if bound, err := p.at(theta); err == nil {
				b = bound
			}
		}
		return 0, p.ctx.Err()
	}, nil)
	if b == nil && err == nil {
		err = failure
	}
	return b, err
}

// Minimum returns the likelihood of θ, followed by the sizes, and its minimum with the Axes. Both belong to the last
// stage that was searched.
func (f *Found) Minimum() (minimize.Problem, *minimize.Minimum, error) {
	objective := pointOf(f.minimum).search(closely)
	minimum, err := objective.Measure(f.minimum)
	if err == nil && pointOf(minimum) != pointOf(f.minimum) { // it has moved by a small part of its error
		last := *f.last
		last.x = slices.Concat(pointOf(minimum).theta(), f.last.sizes()[:])
		f.last = &last
	}
	if err == nil && f.onRidge && f.last.present.has(memoryPart) {
		err = followRidge(minimum)
	}
	return objective, minimum, err
}

// known is the fit.Estimator of an equation with no unknown parameters.
type known struct {
	evolve.Equation
	meter *parallel.Meter
}

// Fit fits an equation to data that is not yet surveyed.
func Fit(ctx context.Context, t fit.Task, eq evolve.Equation) (*fitted.Model, error) {
	known := known{Equation: eq, meter: t.Pool.Meter()}
	t.Pool = t.Pool.Quiet()
	model, err := t.Estimate(ctx, known)
	if err == nil {
		known.meter.Finish()
	}
	return model, err
}

// Pilot implements fit.Estimator.
func (eq known) Pilot(ctx context.Context, t fit.Task, _ choose.Selector) (*fitted.Model, error) {
	return eq.fit(ctx, t, true)
}

// Final implements fit.Estimator.
func (eq known) Final(ctx context.Context, t fit.Task) (*fitted.Model, error) {
	return eq.fit(ctx, t, false)
}

func (eq known) fit(ctx context.Context, t fit.Task, pilot bool) (*fitted.Model, error) {
	s := Search{Task: t, Meter: eq.meter}
	s.Problem = func([]float64) (*fit.Problem, error) { return t.Bind(ctx, eq.Equation, t.Data) }
	found, err := s.Run(ctx, nil, false, pilot)
	if err != nil {
		return nil, err
	}
	return found.Model()
}
