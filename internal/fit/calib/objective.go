package calib

import (
	"cmp"
	"math"
	"slices"
	"sync"

	"github.com/pestr/pestr/internal/base/parallel"
	"github.com/pestr/pestr/internal/fit"
	"github.com/pestr/pestr/internal/linear/choose"
	"github.com/pestr/pestr/internal/model/fitted"
	"github.com/pestr/pestr/internal/num/minimize"
)

// problemAt returns the problem of one of the search's many fits.
func (s *search) problemAt(theta []float64, effort fit.Effort) (*fit.Problem, error) {
	s.meter.tick()
	problem, err := s.problem(theta)
	if err != nil {
		return nil, err
	}
	problem = problem.With(effort)
	problem.Nearby = s.nearby
	return problem, nil
}

func (s *search) fit(theta []float64, selector choose.Selector, effort fit.Effort) (*fitted.Model, error) {
	problem, err := s.problemAt(theta, effort)
	if err != nil {
		return nil, err
	}
	return problem.Fit(s.ctx, selector)
}

// trial is problemAt for one of several fits that may run at once.
func (s *search) trial(theta []float64, effort fit.Effort) (*fit.Problem, error) {
	problem, err := s.problemAt(theta, effort)
	if err == nil && s.workers > 1 && s.Pool.Workers > 0 { // the caller's limit is on all of them together
		problem.Pool = parallel.Serial
	}
	return problem, err
}

// source returns the factors of such a fit.
func (s *search) source(theta []float64, effort fit.Effort) (*fit.Readings, error) {
	problem, err := s.trial(theta, effort)
	if err != nil {
		return nil, err
	}
	return problem.Source(s.ctx, s.selector)
}

// from returns the search whose fits of a reaction start from a model.
func (s search) from(nearby *fitted.Model) *search {
	s.nearby = nearby
	return &s
}

// near returns the search whose fits of a reaction start from the one at θ. Since they all start
// from the same one, their order does not matter.
func (s *search) near(theta []float64) (*search, error) {
	if !s.reacts {
		return s, nil
	}
	model, err := s.fit(theta, s.selector, fit.Trial)
	return s.from(model), err
}

// objective returns the problem of the RSS with k modes.
func (s *search) objective(k int, effort fit.Effort) minimize.Problem {
	const mostResiduals = 1 << 24 // in a Jacobian: 128 MiB
	coefficients := k + len(s.data.Names) + len(s.parameters)
	if s.Static {
		coefficients += k
	}
	p := minimize.Problem{Ranges: s.ranges(), DOF: max(s.n-float64(coefficients), 1), Workers: s.workers}
	p.RSS = func(theta []float64) (float64, error) {
		rss, err := s.rss(theta, k, effort)
		if err != nil {
			return math.Inf(1), s.excuse(theta, err)
		}
		return rss, nil
	}
	if rows, cols := s.data.Shape(); !s.dear() || rows*cols*len(s.parameters) > mostResiduals {
		return p
	}
	p.Residuals = func(theta []float64) (float64, []float64, error) {
		rss, residuals, err := s.residuals(theta, k, effort)
		if err != nil {
			return math.Inf(1), nil, s.excuse(theta, err)
		}
		return rss, residuals, nil
	}
	return p
}

// dear reports whether each θ takes a pass over the readings. With a projection, none does.
func (s *search) dear() bool { return s.family != nil || s.reacts }

func (s *search) rss(theta []float64, k int, effort fit.Effort) (float64, error) {
	src, err := s.source(theta, effort)
	if err != nil {
		return 0, err
	}
	return choose.RSS(s.ctx, src, k)
}

func (s *search) residuals(theta []float64, k int, effort fit.Effort) (float64, []float64, error) {
	src, err := s.source(theta, effort)
	if err != nil {
		return 0, nil, err
	}
	sketch, err := choose.SketchOf(s.ctx, src, k)
	if err != nil {
		return 0, nil, err
	}
	residuals, err := src.Residuals(s.ctx, sketch)
	return sketch.RSS, residuals, err
}

// excuse notes an error at some θ, which makes that θ impossible. It returns an
// error only if the whole search must stop.
func (s *search) excuse(theta []float64, err error) error {
	s.failures.mu.Lock()
	defer s.failures.mu.Unlock()
	s.failures.all = append(s.failures.all, failure{theta: theta, err: err})
	return s.ctx.Err()
}

// failures says why some values of θ were impossible.
type failures struct {
	mu  sync.Mutex
	all []failure
}

type failure struct {
	theta []float64
	err   error
}

// nearest returns the error nearest to θ, or nil if there was none.
func (f *failures) nearest(ranges []minimize.Range, theta []float64) error {
	if f.all == nil {
		return nil
	}
	return slices.MinFunc(f.all, func(a, b failure) int {
		nearer := cmp.Compare(minimize.Distance(ranges, a.theta, theta), minimize.Distance(ranges, b.theta, theta))
		return cmp.Or(nearer, slices.Compare(a.theta, b.theta))
	}).err
}
