// Package discrepancy fits an equation that also has an unknown random forcing. It is a
// fit.Estimator: package kalman whitens the forced part, Shrink fits the coefficients to what
// is left, and the spectrum of the forcing is that of the greatest marginal likelihood.
// Package calib adds θ to that search.
//
// The search goes in stages of more and more modes, until they no longer raise the likelihood.
// Past the number that it can afford, a stage keeps θ and the spectrum of the last.
package discrepancy

import (
	"context"
	"slices"

	"github.com/pestr/pestr/internal/base/fault"
	"github.com/pestr/pestr/internal/evolve"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/minimize"
)

// Search is one fit or calibration.
type Search struct {
	fit.Task // with its data surveyed and weighed

	// Problem returns that of any θ. With no Ranges, that is empty.
	Problem func(theta []float64) (*fit.Problem, error)
	Ranges  []minimize.Range

	ctx    context.Context
	counts []int // of the readings at each time
}

// Found is the end of a search.
type Found struct {
	searched, last *stage
	crowded        bool // more modes would have helped
}

// Theta returns the best θ.
func (f *Found) Theta() []float64 {
	theta, _ := f.last.split(f.last.x)
	return theta
}

// RSS returns a measure of the misfit.
func (f *Found) RSS() float64 { return f.last.score.rss }

// Run searches from some θ, and if it scans, over the whole of the ranges. A pilot stops at
// the last stage that is searched.
func (s *Search) Run(ctx context.Context, theta []float64, scans, pilot bool) (*Found, error) {
	const negligible = 2 // a gain in deviance that is no evidence
	s.ctx, s.counts = ctx, count(s.Data)
	if err := s.check(); err != nil {
		return nil, err
	}
	first := &stage{Search: s, k: s.first(), x: slices.Clone(theta)}
	for _, prior := range hyperpriors {
		first.x = append(first.x, prior.centre)
	}
	if err := first.explore(scans); err != nil {
		return nil, err
	}
	if err := first.descend(); err != nil {
		return nil, err
	}
	found := &Found{searched: first, last: first}
	for gain := 0.0; ; {
		last := found.last
		k, err := last.next(gain)
		if k == 0 || err != nil {
			found.crowded = last.wantsMore(gain)
			return found, err
		}
		next := &stage{Search: s, k: k, x: slices.Clone(last.x), prior: last.prior}
		searched, err := next.follow(last, pilot)
		if next.filter == nil || err != nil {
			return found, err
		}
		if found.last = next; searched {
			found.searched = next
		}
		if gain = last.score.deviance(s.Data.N) - next.score.deviance(s.Data.N); gain < negligible {
			return found, nil
		}
	}
}

// follow fits a stage after another, and reports whether it searched. A pilot does only that.
func (s *stage) follow(last *stage, pilot bool) (searched bool, err error) {
	if s.k <= s.searchable(last.binding.diagonal()) {
		if err := s.refit(); err != nil {
			return false, err
		}
		return true, s.descend()
	}
	if pilot {
		return false, nil
	}
	return false, s.inherit(last)
}

// wantsMore reports whether the last stage, which gained so much, was held back from modes
// that the readings could show.
func (s *stage) wantsMore(gain float64) bool {
	capped := slices.ContainsFunc(s.choice.Warnings, func(w fault.Warning) bool { return w.Kind == fault.WarnCeiling })
	return (capped || gain > float64(s.k)) && 2*s.k < slices.Max(s.counts)
}

// Minimum returns the likelihood of θ, followed by the hyperparameters, and its minimum with
// the Axes. It is that of the last stage that was searched.
func (f *Found) Minimum() (minimize.Problem, *minimize.Minimum, error) {
	s := f.searched
	objective := s.search()
	minimum, err := s.minimize(s.x)
	if err == nil {
		minimum, err = objective.Measure(minimum)
	}
	if err != nil {
		return objective, nil, err
	}
	if f.last != s { // whose θ stands, since it differs by a small part of its error
		copy(minimum.X(), f.Theta())
		return objective, minimum, nil
	}
	f.last = &stage{Search: s.Search, k: s.k, x: slices.Clone(minimum.X()), prior: s.prior}
	return objective, minimum, f.last.refit()
}

// Neighbour returns the model at another θ and hyperparameters, with the same modes. It is nil
// if the last stage was past a search: θ is then known far better than the forcing is.
func (f *Found) Neighbour(x []float64) (*fitted.Model, error) {
	if f.last.k != f.searched.k {
		return nil, nil
	}
	s := &stage{Search: f.last.Search, k: f.last.k, x: slices.Clone(x), bindings: f.last.bindings}
	if err := s.refit(); err != nil {
		return nil, err
	}
	return s.model()
}

// Known is the fit.Estimator of an equation with no unknown parameters.
type Known evolve.Equation

// Pilot implements fit.Estimator.
func (eq Known) Pilot(ctx context.Context, t fit.Task, _ choose.Selector) (*fitted.Model, error) {
	return eq.fit(ctx, t, true)
}

// Final implements fit.Estimator.
func (eq Known) Final(ctx context.Context, t fit.Task) (*fitted.Model, error) {
	return eq.fit(ctx, t, false)
}

func (eq Known) fit(ctx context.Context, t fit.Task, pilot bool) (*fitted.Model, error) {
	s := Search{Task: t, Problem: func([]float64) (*fit.Problem,
		error) {
		return t.Bind(ctx, evolve.Equation(eq), t.Data)
	}}
	found, err := s.Run(ctx, nil, false, pilot)
	if err != nil {
		return nil, err
	}
	return found.Model()
}
